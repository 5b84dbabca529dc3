//! Sending data packets, and errors about them.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddrV6};
use std::num::NonZeroU32;

use hpim_ebpf_common::mark;
use hpim_proto::{Family, InterfaceId};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

use super::raw;

const SEND_BUFFER: usize = 8 << 20;
const PACKET_TOO_BIG: u8 = 2;
/// An ICMPv6 error must fit the smallest MTU, with its own two headers.
const LONGEST_QUOTE: usize = 1280 - 40 - 8;

pub struct Injector {
    released: Socket,
    finished: Socket,
}

pub(super) fn link_address(
    interface: InterfaceId,
    family: Family,
    [a, b, c, d, e, f]: [u8; 6],
) -> SockAddr {
    let ethertype = if family == Family::V4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the platform's address types, and the length given is its own.
    unsafe {
        *storage.view_as() = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (ethertype as u16).to_be(),
            sll_ifindex: interface.0 as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 6,
            sll_addr: [a, b, c, d, e, f, 0, 0],
        };
        // An IPv6 tunnel's link-layer address has 16 bytes, and the kernel wants room for them.
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t + 8)
    }
}

fn group_address(interface: InterfaceId, group: IpAddr) -> SockAddr {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            link_address(interface, Family::V4, [1, 0, 0x5e, b & 0x7f, c, d])
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            link_address(interface, Family::V6, [0x33, 0x33, a, b, c, d])
        }
    }
}

impl Injector {
    pub fn open() -> io::Result<Self> {
        let marked = |mark| -> io::Result<Socket> {
            let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
            socket.set_mark(mark)?;
            _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
            Ok(socket)
        };
        Ok(Self { released: marked(mark::RELEASED)?, finished: marked(mark::FINISHED)? })
    }

    /// Makes a held packet arrive once more. The egress program turns it around.
    pub fn release(&self, input: InterfaceId, group: IpAddr, packet: &[u8]) -> io::Result<()> {
        self.released.send_to(packet, &group_address(input, group)).map(drop)
    }

    /// Sends a packet as it is.
    pub fn send(&self, output: InterfaceId, group: IpAddr, packet: &[u8]) -> io::Result<()> {
        self.finished.send_to(packet, &group_address(output, group)).map(drop)
    }

    /// Tells the source of `packet`, which came in by `input`, how much fits (RFC 4443, 3.2).
    pub fn packet_too_big(
        input: InterfaceId,
        source: Ipv6Addr,
        mtu: u32,
        packet: &[u8],
    ) -> io::Result<()> {
        let socket = raw::open(Family::V6, libc::IPPROTO_ICMPV6 as u8)?;
        socket.bind_device_by_index_v6(NonZeroU32::new(input.0))?;
        let quote = packet.get(..LONGEST_QUOTE).unwrap_or(packet);
        let message = [&[PACKET_TOO_BIG, 0, 0, 0], &mtu.to_be_bytes(), quote].concat();
        socket.send_to(&message, &SocketAddrV6::new(source, 0, 0, 0).into()).map(drop)
    }
}
