//! A device's `allmulticast` flag. Unlike a socket's hold on the filter, it outlives this process.

use std::io;
use std::os::fd::AsRawFd;

use hpim_proto::InterfaceId;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

/// Returns whether the flag was different before.
pub fn set_open(id: InterfaceId, open: bool) -> io::Result<bool> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_ifindex: id.0 as i32 },
    };
    // SAFETY: each call reads and writes one `ifreq`, and the second fills the flags that are read.
    unsafe {
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFNAME, &mut request))?;
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS, &mut request))?;
        let (flags, bit) = (request.ifr_ifru.ifru_flags, libc::IFF_ALLMULTI as i16);
        if (flags & bit != 0) == open {
            return Ok(false);
        }
        request.ifr_ifru.ifru_flags = flags ^ bit;
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &mut request))?;
    }
    Ok(true)
}
