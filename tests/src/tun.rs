//! A link without Ethernet: two tun devices, and a thread that carries packets between them.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::poll::{PollFd, PollFlags, poll};

use crate::Namespace;
use crate::namespace::interface_request;

pub struct Tunnel(Arc<AtomicBool>);

impl Tunnel {
    /// Makes a device called `name` in each namespace.
    pub fn between(ends: [&Namespace; 2], name: &str) -> Self {
        let devices = ends.map(|namespace| namespace.enter(|| open(name)));
        let closed = Arc::<AtomicBool>::default();
        let is_closed = closed.clone();
        std::thread::spawn(move || {
            let mut packet = vec![0; 1 << 16];
            while !is_closed.load(Ordering::Relaxed) {
                let mut waits =
                    devices.each_ref().map(|device| PollFd::new(device.as_fd(), PollFlags::POLLIN));
                _ = poll(&mut waits, 100_u8);
                for (side, _) in
                    waits.iter().enumerate().filter(|(_, wait)| wait.any() == Some(true))
                {
                    // A device that is down refuses packets, as a real link would lose them.
                    _ = (&devices[side])
                        .read(&mut packet)
                        .and_then(|size| (&devices[1 - side]).write(&packet[..size]));
                }
            }
        });
        Self(closed)
    }
}

fn open(name: &str) -> File {
    let device =
        File::options().read(true).write(true).open("/dev/net/tun").expect("opening /dev/net/tun");
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as i16;
    // SAFETY: the request is a whole `ifreq`, which outlives the call.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &mut request) };
    nix::errno::Errno::result(status).expect("making a tun device");
    device
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
