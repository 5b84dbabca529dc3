//! Making load: many flows, as prepared frames.

use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use hpim_lab::{Lab, Numbering, Wire, frames};
use hpim_proto::Address;
use hpim_proto::membership::{Message, Record, RecordKind, Version};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg};
use nix::unistd::Pid;

pub const GROUPS: u32 = 100;
pub const BATCH: usize = 64;
pub const SENDER_CPU: usize = 0;

pub fn pin(thread: Pid, cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(thread, &set))
        .expect("the benchmark needs two CPUs");
}

pub fn on_senders_cpu<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        pin(Pid::from_raw(0), SENDER_CPU);
        _ = nix::sys::prctl::set_timerslack(1);
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join()).expect("the sender")
}

pub fn sleep_until(time: Instant) {
    std::thread::sleep(time.saturating_duration_since(Instant::now()));
}

/// The prefix of the flows' sources, which lies apart from the lab's own addresses.
pub fn sources<A: Address>() -> &'static str {
    if A::LEN == 4 { "172.16.0.0/12" } else { "fd01::/64" }
}

pub fn source<A: Address>(number: u32) -> A {
    A::from_u128(if A::LEN == 4 { 0xac10_0001 } else { (0xfd01 << 112) + 1 } + u128::from(number))
}

/// One frame of `size` bytes for each of so many flows, spread over [`GROUPS`] groups.
pub fn flow_frames<A: Address>(flows: u32, size: usize) -> Vec<Vec<u8>> {
    let payload = vec![0; size - 14 - A::HEADER_LEN - 8];
    (0..flows)
        .map(|flow| frames::udp(source(flow / GROUPS), A::group(flow % GROUPS), 8, &payload))
        .collect()
}

/// A host's report that joins these groups.
pub fn report<A: Address>(lab: &Lab, host: &str, groups: std::ops::Range<u32>) -> Vec<u8> {
    report_of::<A>(lab, host, RecordKind::ToExclude, groups)
}

pub fn report_of<A: Address>(
    lab: &Lab,
    host: &str,
    kind: RecordKind,
    groups: std::ops::Range<u32>,
) -> Vec<u8> {
    let record = |group| Record { kind, group: A::group(group), sources: Vec::new() };
    let message = Message::Report(Version::SourceFilters, groups.map(record).collect());
    frames::membership(lab.topology.port(host).control_address(), &message)
}

pub fn join_all<A: Address>(lab: &Lab, host: &str) {
    let wire = Wire::for_sending(lab.node(host), "eth0");
    [0..GROUPS / 2, GROUPS / 2..GROUPS]
        .into_iter()
        .for_each(|groups| wire.send(&report::<A>(lab, host, groups)));
}

#[derive(Clone, Copy)]
pub struct Blast {
    pub began: Instant,
    pub sent: usize,
    /// How often the router's queue was full.
    pub refused: usize,
}

/// Sends the frames in turn from `position` on, as fast as it can.
pub fn blast(wire: &Wire, frames: &[Vec<u8>], position: usize, duration: Duration) -> Blast {
    let slices = frames.iter().cycle().take(frames.len() + BATCH);
    let slices: Vec<_> = slices.map(|frame| [IoSlice::new(frame)]).collect();
    let (fd, mut headers) = (wire.socket.as_raw_fd(), MultiHeaders::<()>::preallocate(BATCH, None));
    let mut blast = Blast { began: Instant::now(), sent: 0, refused: 0 };
    while blast.began.elapsed() < duration {
        // A full queue ends a call at the frame that it refused, and the next call begins with that.
        let batch = &slices[(position + blast.sent) % frames.len()..][..BATCH];
        let sent = sendmmsg(fd, &mut headers, batch, [None; BATCH], [], MsgFlags::empty());
        let sent = sent.map_or(0, Iterator::count);
        blast.sent += sent;
        blast.refused += usize::from(sent < BATCH);
    }
    blast
}

/// Sends up to `count` frames of a batch, over and over, until the router's queue is full. Gives how many.
pub fn offer(wire: &Wire, batch: &[Vec<u8>], count: usize) -> usize {
    let slices = Vec::from_iter(batch.iter().map(|frame| [IoSlice::new(frame)]));
    let (fd, mut headers) = (wire.socket.as_raw_fd(), MultiHeaders::<()>::preallocate(BATCH, None));
    let mut sent = 0;
    while sent < count {
        let part = &slices[..slices.len().min(count - sent)];
        let taken = sendmmsg(fd, &mut headers, part, [None; BATCH], [], MsgFlags::empty());
        let taken = taken.map_or(0, Iterator::count);
        sent += taken;
        if taken < part.len() {
            break;
        }
    }
    sent
}

/// Sends up to a batch, and waits while the router's queue is full.
pub fn send_all(wire: &Wire, frames: &[Vec<u8>]) {
    let slices = Vec::from_iter(frames.iter().map(|frame| [IoSlice::new(frame)]));
    let (fd, mut headers) = (wire.socket.as_raw_fd(), MultiHeaders::<()>::preallocate(BATCH, None));
    let (mut rest, began) = (&slices[..], Instant::now());
    while !rest.is_empty() {
        assert!(began.elapsed() < Duration::from_secs(5), "the router takes no more frames");
        let sent = sendmmsg(fd, &mut headers, rest, [None; BATCH], [], MsgFlags::empty());
        rest = &rest[sent.map_or(0, Iterator::count)..];
    }
}

/// Sends each frame once, at no more than `rate` a second.
pub fn pace(wire: &Wire, frames: &[Vec<u8>], rate: u32) {
    let start = Instant::now();
    for (number, batch) in (0..).zip(frames.chunks(BATCH)) {
        sleep_until(start + Duration::from_secs(BATCH as u64) * number / rate);
        batch.iter().for_each(|frame| wire.send(frame));
    }
}
