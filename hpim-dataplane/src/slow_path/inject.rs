//! Sending data packets, and errors about them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;

use hpim_ebpf_common::mark;
use hpim_linux::overlay::{Overlay, PeerId};
use hpim_linux::socket::{group_address, group_mac, open_raw};
use hpim_linux::{InterfaceIndex, IpVersion};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::vxlan;

const SEND_BUFFER: usize = 8 << 20;
const PACKET_TOO_BIG: u8 = 2;
/// An ICMPv6 error must fit the smallest MTU, with its own two headers.
const LONGEST_QUOTE: usize = 1280 - 40 - 8;

pub struct Injector {
    released: Socket,
    finished: Socket,
    /// For each address of the router in an underlay that has needed one.
    tunnels: BTreeMap<IpAddr, Socket>,
}

impl Injector {
    pub fn open() -> io::Result<Self> {
        let marked = |mark| -> io::Result<Socket> {
            let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
            socket.set_mark(mark)?;
            _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
            Ok(socket)
        };
        Ok(Self {
            released: marked(mark::RELEASED)?,
            finished: marked(mark::FINISHED)?,
            tunnels: BTreeMap::new(),
        })
    }

    /// Makes a held packet arrive once more. The egress program turns it around.
    pub fn release(&self, input: InterfaceIndex, group: IpAddr, packet: &[u8]) -> io::Result<()> {
        self.released.send_to(packet, &group_address(input, group)).map(drop)
    }

    /// Whether the kernel still has a released packet. It charges each to the socket until it frees it.
    pub fn has_backlog(&self) -> bool {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the socket is open, and this request writes one integer.
        let status =
            unsafe { libc::ioctl(self.released.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        status == 0 && bytes > 0
    }

    /// Sends a packet as it is.
    pub fn send(&self, output: InterfaceIndex, group: IpAddr, packet: &[u8]) -> io::Result<()> {
        self.finished.send_to(packet, &group_address(output, group)).map(drop)
    }

    /// Sends a packet in VXLAN from an ordinary socket, whose datagrams the kernel does fragment.
    pub fn send_to_peer(
        &mut self,
        overlay: &Overlay,
        peer: PeerId,
        group: IpAddr,
        packet: &[u8],
    ) -> io::Result<()> {
        let (from, to) =
            (overlay.endpoint, overlay.peers.get(&peer).ok_or(io::ErrorKind::HostUnreachable)?);
        let socket = match self.tunnels.entry(from.address) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let address = SocketAddr::new(from.address, 0);
                let socket =
                    Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
                socket.bind(&address.into())?;
                _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
                place.insert(socket)
            }
        };
        let ethertype = if group.is_ipv4() { libc::ETH_P_IP } else { libc::ETH_P_IPV6 } as u16;
        let macs = [group_mac(group), PeerId::of(from.address).mac()].concat();
        let datagram = [&vxlan::header(from)[..], &macs, &ethertype.to_be_bytes(), packet].concat();
        socket.send_to(&datagram, &SocketAddr::new(to.address, from.port).into()).map(drop)
    }

    /// Tells the source of `packet`, which came in by `input`, how much fits (RFC 4443, 3.2).
    pub fn packet_too_big(
        input: InterfaceIndex,
        source: Ipv6Addr,
        mtu: u32,
        packet: &[u8],
    ) -> io::Result<()> {
        let socket = open_raw(IpVersion::V6, libc::IPPROTO_ICMPV6 as u8, mark::FINISHED)?;
        socket.bind_device_by_index_v6(NonZeroU32::new(input.0))?;
        let quote = packet.get(..LONGEST_QUOTE).unwrap_or(packet);
        let message = [&[PACKET_TOO_BIG, 0, 0, 0], &mtu.to_be_bytes(), quote].concat();
        socket.send_to(&message, &SocketAddrV6::new(source, 0, 0, 0).into()).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{leave_the_machines_network, shell};

    #[test]
    fn a_released_packet_is_a_backlog_for_as_long_as_the_kernel_has_it() {
        leave_the_machines_network();
        shell("ip link set lo up");
        // The bucket lets one packet through, and keeps the others for many minutes.
        shell("tc qdisc add dev lo root tbf rate 8bit burst 1500 limit 9000");
        let injector = Injector::open().unwrap();
        assert!(!injector.has_backlog());
        for _ in 0..3 {
            injector.release(InterfaceIndex(1), [239, 0, 0, 1].into(), &[0; 1000]).unwrap();
        }
        assert!(injector.has_backlog());
        shell("tc qdisc del dev lo root");
        assert!(!injector.has_backlog());
    }
}
