//! Socket calls that several components need.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use tokio::io::unix::AsyncFd;

use crate::{InterfaceIndex, IpVersion};

/// Messages stay charged to the socket while a neighbor's address is being resolved.
const SEND_BUFFER: usize = 2 << 20;

/// A raw IP socket that does not block, and gives its packets this `skb->mark`.
pub fn open_raw(family: IpVersion, protocol: u8, mark: u32) -> io::Result<Socket> {
    let domain = if family == IpVersion::V4 { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(i32::from(protocol).into()))?;
    socket.set_mark(mark)?;
    _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
    Ok(socket)
}

/// Where a packet socket binds or sends to.
pub fn link_address(
    interface: InterfaceIndex,
    family: IpVersion,
    [a, b, c, d, e, f]: [u8; 6],
) -> SockAddr {
    let ethertype = if family == IpVersion::V4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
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

/// Where a packet socket sends to reach a group.
pub fn group_address(interface: InterfaceIndex, group: IpAddr) -> SockAddr {
    link_address(interface, IpVersion::of(group), group_mac(group))
}

/// RFC 1112 and RFC 2464.
pub fn group_mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [1, 0, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

/// Goes past the system's maximum where that is permitted. A smaller buffer still works.
pub fn enlarge_receive_buffer(socket: &impl AsFd, size: usize) {
    if setsockopt(socket, sockopt::RcvBufForce, &size).is_err() {
        _ = setsockopt(socket, sockopt::RcvBuf, &size);
    }
}

/// Has the runtime watch a copy of a descriptor.
pub(crate) fn watch(fd: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = fd.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps the one descriptor open until it is dropped with the `AsyncFd`.
    Ok(unsafe { AsyncFd::register(copy) }?)
}

/// Sets an option that neither socket2 nor nix has.
pub fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, size) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `size` bytes of `value`, which is that long.
    let status =
        unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), size) };
    Ok(nix::errno::Errno::result(status).map(drop)?)
}
