//! Raw IP sockets that send by one interface.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use hpim_dataplane::BYPASS_MARK;
use hpim_linux::socket::{open_raw, set_option};
use hpim_proto::{Address, Family, Transmit};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::convert::ToPlane;

/// Internetwork Control, so that queues prefer our messages to the data that they steer.
const TRAFFIC_CLASS: u32 = 0xc0;
/// `TC_PRIO_CONTROL`, which the kernel gives its own IGMP and MLD. Its queues go by this.
const PRIORITY: i32 = 7;

const ROUTED_TTL: u8 = 64;

/// How far a message may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Its receiver is on the link, whatever the routing table says.
    Link,
    Routed,
}

pub fn open_link_local(family: Family, protocol: u8) -> io::Result<Socket> {
    let socket = open_raw(family.to_plane(), protocol, BYPASS_MARK)?;
    match family {
        Family::V4 => {
            socket.set_ttl_v4(1)?;
            socket.set_tos_v4(TRAFFIC_CLASS)?;
        }
        Family::V6 => {
            socket.set_unicast_hops_v6(1)?;
            socket.set_tclass_v6(TRAFFIC_CLASS)?;
        }
    }
    // Last, since setting the TOS changes the priority.
    set_option(&socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &PRIORITY)?;
    Ok(socket)
}

/// For packets whose IP header we write ourselves.
pub fn open_packet_sender() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
    socket.set_mark(BYPASS_MARK)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &PRIORITY)?;
    Ok(socket)
}

/// For a socket that only sends.
pub fn receive_nothing(socket: &Socket) -> io::Result<()> {
    socket.attach_filter(&[SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)])
}

pub fn send<A: Address>(socket: &Socket, transmit: &Transmit<A>, reach: Reach) -> io::Result<()> {
    let index = transmit.interface.0;
    let to = SockaddrStorage::from(SocketAddr::new(transmit.destination.into(), 0));
    let (ttl, flags) = match reach {
        Reach::Link => (None, MsgFlags::from_bits_retain(libc::MSG_DONTROUTE)),
        Reach::Routed => (Some(libc::c_int::from(ROUTED_TTL)), MsgFlags::empty()),
    };
    let ttl = ttl.as_ref().map(match A::FAMILY {
        Family::V4 => ControlMessage::Ipv4Ttl,
        Family::V6 => ControlMessage::Ipv6HopLimit,
    });
    let send_with = |source: ControlMessage<'_>| {
        let control = Vec::from_iter([source].into_iter().chain(ttl));
        sendmsg(socket.as_raw_fd(), &[IoSlice::new(&transmit.payload)], &control, flags, Some(&to))
    };
    match transmit.source.into() {
        IpAddr::V4(source) => send_with(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
            ipi_ifindex: index as i32,
            ipi_spec_dst: libc::in_addr { s_addr: source.to_bits().to_be() },
            ipi_addr: libc::in_addr { s_addr: 0 },
        })),
        IpAddr::V6(source) => send_with(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
            ipi6_ifindex: index,
            ipi6_addr: libc::in6_addr { s6_addr: source.octets() },
        })),
    }?;
    Ok(())
}
