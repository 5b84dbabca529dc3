//! The time that a datagram takes through a router.

use std::io::IoSliceMut;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use hpim_lab::{Numbering, Receiver, frames};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use super::rig::{Rig, TURN};
use super::{Summary, load};

const PROBES: u32 = 10_000;
const HEADERS: usize = 42;

/// Microseconds from the call that sends a datagram until the last of `receivers` has it.
pub fn measure(rig: &Rig, receivers: &[Receiver], frame_size: usize, rate: f64) -> Result<Summary> {
    for receiver in receivers {
        setsockopt(&receiver.socket, sockopt::ReceiveTimestampns, &true)?;
        while receiver.socket.recv(&mut [0]).is_ok() {}
    }
    let probe = |number: u32| {
        let payload = [&number.to_be_bytes()[..], &vec![0; frame_size - HEADERS - 4]].concat();
        frames::udp(load::source(0), Ipv4Addr::group(0), 8, &payload)
    };
    let (probes, wire) = (Vec::from_iter((0..PROBES).map(probe)), rig.wire());
    let sent = load::on_senders_cpu(|| {
        let start = Instant::now();
        let send = |(number, probe): (u32, &Vec<u8>)| {
            load::sleep_until(start + Duration::from_secs_f64(f64::from(number) / rate));
            let sent = SystemTime::now();
            load::send_all(&wire, std::slice::from_ref(probe));
            sent
        };
        Vec::from_iter((0..).zip(&probes).map(send))
    });
    std::thread::sleep(TURN);
    let mut delays = vec![0.0_f64; probes.len()];
    for receiver in receivers {
        let arrivals = arrivals(receiver)?;
        ensure!(arrivals.len() == probes.len(), "{} of {PROBES} probes arrived", arrivals.len());
        for (number, time) in arrivals {
            let delay = time.duration_since(sent[number]).unwrap_or_default();
            delays[number] = delays[number].max(delay.as_secs_f64() * 1e6);
        }
    }
    Ok(Summary::of(delays))
}

/// Each probe's number, and when the host's kernel got it.
fn arrivals(receiver: &Receiver) -> Result<Vec<(usize, SystemTime)>> {
    let (mut number, mut control, mut all) = ([0; 4], nix::cmsg_space!(TimeSpec), Vec::new());
    loop {
        let (fd, mut parts) = (receiver.socket.as_raw_fd(), [IoSliceMut::new(&mut number)]);
        let Ok(message) = recvmsg::<()>(fd, &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT)
        else {
            return Ok(all);
        };
        if let Some(ControlMessageOwned::ScmTimestampns(stamp)) = message.cmsgs()?.next() {
            all.push((u32::from_be_bytes(number) as usize, UNIX_EPOCH + Duration::from(stamp)));
        }
    }
}
