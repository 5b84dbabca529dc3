//! The sockets for control messages, and for the packets that the forwarding plane hands over.

mod hpim;
mod inject;
mod listeners;
mod membership;
mod raw;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

pub use hpim::HpimSocket;
use hpim_proto::Address;
use hpim_proto::wire::Envelope;
pub use inject::Injector;
pub use listeners::local_listeners;
pub use membership::{MembershipSender, MembershipSocket};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::unix::AsyncFd;

/// A control message as it arrived.
pub struct Datagram<'a, A> {
    pub ip: Envelope<A>,
    pub ttl: u8,
    pub payload: &'a [u8],
}

impl<'a, A: Address> Datagram<'a, A> {
    fn new(source: IpAddr, destination: IpAddr, ttl: u8, payload: &'a [u8]) -> Option<Self> {
        Some(Self {
            ip: Envelope { source: A::from_ip(source)?, destination: A::from_ip(destination)? },
            ttl,
            payload,
        })
    }
}

/// Goes past the system's maximum where that is permitted. A smaller buffer still works.
pub fn enlarge_receive_buffer(socket: &impl AsFd, size: usize) {
    if setsockopt(socket, sockopt::RcvBufForce, &size).is_err() {
        _ = setsockopt(socket, sockopt::RcvBuf, &size);
    }
}

/// Has the runtime watch a copy of a descriptor.
pub fn watch(fd: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = fd.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps the one descriptor open until it is dropped with the `AsyncFd`.
    Ok(unsafe { AsyncFd::register(copy) }?)
}

/// Sets an option that neither socket2 nor nix has.
fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, size) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `size` bytes of `value`, which is that long.
    let status =
        unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), size) };
    Ok(nix::errno::Errno::result(status).map(drop)?)
}
