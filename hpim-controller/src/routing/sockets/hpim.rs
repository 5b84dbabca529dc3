//! HPIM-DM or PIM messages on one interface.
//!
//! A socket for each interface keeps a noisy link from crowding out the others, and stays clear of
//! the kernel's limit on the groups of one socket.

use std::io::{self, IoSliceMut};
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use etherparse::Ipv4Slice;
use hpim_linux::socket::{enlarge_receive_buffer, set_option};
use hpim_proto::wire::IP_PROTOCOL;
use hpim_proto::{Address, Family, InterfaceId, Transmit};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrIn6, recv, recvmsg, setsockopt, sockopt,
};
use socket2::{InterfaceIndexOrAddress, Socket};

use super::datagram::Datagram;
use super::raw::{self, Reach};

/// Room for a full window from each of some dozen neighbors, with their ACKs.
const RECEIVE_BUFFER: usize = 4 << 20;

pub struct HpimSocket<A> {
    socket: Socket,
    family: PhantomData<A>,
}

impl<A: Address> HpimSocket<A> {
    pub fn open(interface: InterfaceId) -> io::Result<Self> {
        let socket = raw::open_link_local(A::FAMILY, IP_PROTOCOL)?;
        socket.bind_device_by_index_v4(NonZeroU32::new(interface.0))?;
        enlarge_receive_buffer(&socket, RECEIVE_BUFFER);
        // A goodbye must come from the address that the neighbors know, which may have been deleted.
        // Only a transparent socket can send from that.
        match A::ALL_HPIM_ROUTERS.into() {
            IpAddr::V4(group) => {
                socket.set_ip_transparent_v4(true)?;
                socket.set_multicast_loop_v4(false)?;
                socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface.0))?;
            }
            IpAddr::V6(group) => {
                set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_TRANSPARENT, &1_i32)?;
                socket.set_multicast_loop_v6(false)?;
                socket.set_recv_hoplimit_v6(true)?;
                setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
                socket.join_multicast_v6(&group, interface.0)?;
            }
        }
        // Until it was bound, the socket heard every interface.
        while recv(socket.as_raw_fd(), &mut [0], MsgFlags::empty()).is_ok() {}
        Ok(Self { socket, family: PhantomData })
    }

    pub fn send(&self, transmit: &Transmit<A>, reach: Reach) -> io::Result<()> {
        raw::send(&self.socket, transmit, reach)
    }

    /// Gives `None` for a datagram that is of no use.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<Datagram<'a, A>>> {
        let fd = self.socket.as_raw_fd();
        if A::FAMILY == Family::V4 {
            let length = recv(fd, buffer, MsgFlags::empty())?;
            let packet = buffer.get(..length).and_then(|bytes| Ipv4Slice::from_slice(bytes).ok());
            return Ok(packet.and_then(|packet| {
                let (header, payload) = (packet.header(), packet.payload().payload);
                Datagram::new(
                    header.source_addr().into(),
                    header.destination_addr().into(),
                    header.ttl(),
                    payload,
                )
            }));
        }
        let (mut control, mut destination, mut ttl) = ([0; 128], Ipv6Addr::UNSPECIFIED, 0);
        let mut parts = [IoSliceMut::new(buffer)];
        let message =
            recvmsg::<SockaddrIn6>(fd, &mut parts, Some(&mut control), MsgFlags::empty())?;
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    destination = info.ipi6_addr.s6_addr.into()
                }
                ControlMessageOwned::Ipv6HopLimit(limit) => ttl = limit as u8,
                _ => {}
            }
        }
        let (source, length) = (message.address, message.bytes);
        let received = source.zip(buffer.get(..length));
        Ok(received.and_then(|(source, payload)| {
            Datagram::new(source.ip().into(), destination.into(), ttl, payload)
        }))
    }
}

impl<A> AsFd for HpimSocket<A> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
