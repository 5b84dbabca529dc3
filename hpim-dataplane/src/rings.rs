//! What the programs send up through the ring buffers.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use hpim_ebpf_common::{ReportHeader, ReportKind};
use hpim_linux::InterfaceIndex;
use hpim_linux::Wakeup;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use crate::fanouts::OutputId;
use crate::flow::SourceGroup;
use crate::flows::sg_of;
use crate::program_log::ProgramLog;
use crate::{object, sys};

pub struct Packet {
    pub sg: SourceGroup,
    pub input: InterfaceIndex,
    /// From the IP header on.
    pub bytes: Vec<u8>,
    /// Not zero if the packet awaits UDP segmentation.
    pub segment_size: usize,
    /// When it came in, on `CLOCK_MONOTONIC`.
    pub time: Duration,
}

impl Packet {
    /// Its own length, or that of its datagrams if it is a batch.
    pub fn longest_segment(&self) -> u32 {
        let headers = if self.sg.source.is_ipv4() { 28 } else { 48 };
        let segment = Some(headers + self.segment_size).filter(|_| self.segment_size != 0);
        segment.unwrap_or(usize::MAX).min(self.bytes.len()) as u32
    }

    pub fn age(&self) -> Duration {
        sys::monotonic_time().saturating_sub(self.time)
    }
}

/// A held packet's place among its flow's. Newer packets are held too until it has been handed back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(pub u32);

impl Place {
    pub fn is_behind_others(self) -> bool {
        self.0 > 1
    }
}

pub enum Record {
    /// A packet of an unknown flow, to be handed back once the flow is installed.
    Held(Packet, Place),
    /// A watched flow has accepted a packet.
    Seen(SourceGroup, InterfaceIndex),
    /// A packet with this TTL has come in here, which is not its flow's input.
    Stray(SourceGroup, InterfaceIndex, u8),
    /// The packet exceeds the MTU of this output.
    TooBig(Packet, InterfaceIndex),
    /// The kernel cannot send the packet to this peer.
    TooBigForPeer(Packet, OutputId),
    /// A program on the router may have joined or left a group.
    ListenersChanged,
    /// What became of a packet that came in here, in words, and whether it was forwarded.
    Traced(SourceGroup, InterfaceIndex, String, bool),
}

pub struct Rings {
    rings: [RingBuf<MapData>; 2],
    log: ProgramLog,
    /// Holds the rings, and the workers' wake-up.
    epoll: Epoll,
    /// From the rings of an earlier layout.
    added: Vec<Record>,
    has_more: bool,
}

impl Rings {
    pub fn new(ebpf: &mut Ebpf, wakeup: &Wakeup) -> Result<Self> {
        let ring = |name| {
            crate::maps::typed(object::map(ebpf, name)?).context("cannot read a ring buffer")
        };
        let this = Self {
            rings: [ring("UNKNOWN")?, ring("OVERSIZE")?],
            log: ProgramLog::take_from(ebpf)?,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            added: Vec::new(),
            has_more: false,
        };
        for fd in this.rings.iter().map(AsFd::as_fd).chain([this.log.as_fd(), wakeup.as_fd()]) {
            this.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        Ok(this)
    }

    /// Puts a record ahead of those in the rings.
    pub fn add(&mut self, head: ReportHeader, rest: &[u8]) {
        self.added.extend(parse(head, rest));
        self.has_more = true;
    }

    /// Up to `most` from each ring.
    pub fn read(&mut self, most: usize) -> Vec<Record> {
        let mut records = std::mem::take(&mut self.added);
        self.has_more = false;
        for ring in &mut self.rings {
            let mut count = 0;
            while count < most
                && let Some(record) = ring.next()
            {
                count += 1;
                if let Some((head, rest)) = record.split_at_checked(size_of::<ReportHeader>()) {
                    records.extend(parse(bytemuck::pod_read_unaligned(head), rest));
                }
            }
            self.has_more |= count == most;
        }
        let traced = self.log.read();
        records.extend(traced.map(|it| Record::Traced(it.sg, it.input, it.fate, it.is_forwarded)));
        records
    }

    /// Whether the last reading may have left records behind.
    pub fn has_more(&self) -> bool {
        self.has_more
    }
}

impl AsFd for Rings {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

fn parse(head: ReportHeader, rest: &[u8]) -> Option<Record> {
    let (sg, input, detail) = (sg_of(&head.key), InterfaceIndex(head.input), head.detail);
    let packet = || {
        let bytes = rest.get(..head.length as usize)?.to_vec();
        // Older programs write no time. Their packets count as fresh, or an upgrade would drop them.
        let now = sys::monotonic_time();
        let time = now.saturating_sub(head.age(now.as_nanos() as u64).unwrap_or_default());
        Some(Packet { sg, input, bytes, segment_size: head.segment_size as usize, time })
    };
    Some(match ReportKind::of(head.kind)? {
        ReportKind::Held => Record::Held(packet()?, Place(detail)),
        ReportKind::Seen => Record::Seen(sg, input),
        ReportKind::Stray => Record::Stray(sg, input, detail as u8),
        ReportKind::TooBig => Record::TooBig(packet()?, InterfaceIndex(detail)),
        ReportKind::TooBigForPeer => Record::TooBigForPeer(packet()?, OutputId(detail as u16)),
        ReportKind::ListenersChanged => Record::ListenersChanged,
        _ => return None,
    })
}
