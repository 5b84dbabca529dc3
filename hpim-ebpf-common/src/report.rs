//! The records in the ring buffers.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::FlowKey;

/// The target of the trace's messages in aya-log. Each has a packet's source and group, and as numbers
/// its input, one of the `Traced` kinds of [`ReportKind`], and that kind's detail.
pub const TRACE_TARGET: &str = "trace";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum ReportKind {
    /// A packet to hand back once its flow is installed. `detail` is its place in the flow's
    /// [`Opening`](crate::Opening), or zero.
    Held,
    /// A watched flow has accepted a packet.
    Seen,
    /// A packet that exceeds the MTU of the output in `detail`.
    TooBig,
    /// The router's own stack has sent IGMP or MLD, so a program here may have joined or left.
    ListenersChanged,
    /// A traced packet, with its number of outputs in `detail`.
    TracedOnXdp,
    TracedOnTc,
    TracedHeld,
    /// A traced packet, with its [`DropReason`](crate::DropReason) in `detail`.
    TracedDropped,
    /// A packet has come in by another interface than its flow's input, with the TTL in `detail`.
    Stray,
    /// A packet that the kernel cannot send to a peer, with the id of that output in `detail`.
    TooBigForPeer,
}

impl ReportKind {
    pub fn of(number: u32) -> Option<Self> {
        use ReportKind::*;
        [
            Held,
            Seen,
            TooBig,
            ListenersChanged,
            TracedOnXdp,
            TracedOnTc,
            TracedHeld,
            TracedDropped,
            Stray,
            TooBigForPeer,
        ]
        .into_iter()
        .find(|&kind| kind as u32 == number)
    }
}

/// The head of a record. An IP packet of `length` bytes follows.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ReportHeader {
    /// A [`ReportKind`].
    pub kind: u32,
    pub detail: u32,
    pub key: FlowKey,
    pub input: u32,
    pub length: u32,
    /// The UDP payload in each segment, if the packet awaits segmentation offload.
    pub segment_size: u32,
    /// The time of a record with a packet: see [`Self::set_time`]. Up to hpim 0.2.0 it was zero.
    pub reserved: u32,
}

impl ReportHeader {
    /// A record without a packet.
    #[inline(always)]
    pub const fn new(kind: ReportKind, key: FlowKey, input: u32) -> Self {
        Self { kind: kind as u32, detail: 0, key, input, length: 0, segment_size: 0, reserved: 0 }
    }

    /// `now` is in nanoseconds on `CLOCK_MONOTONIC`.
    #[inline(always)]
    pub const fn set_time(&mut self, now: u64) {
        self.reserved = stamp(now);
    }

    /// To within 3 ms. None if the record has no time.
    pub fn age(&self, now: u64) -> Option<Duration> {
        let units = stamp(now).wrapping_sub(self.reserved);
        (self.reserved != 0).then(|| Duration::from_nanos(u64::from(units) << STAMP_SHIFT))
    }
}

/// A stamp counts in units of about a millisecond, and so wraps after 52 days.
const STAMP_SHIFT: u32 = 20;

/// It is never zero.
#[inline(always)]
const fn stamp(nanoseconds: u64) -> u32 {
    (nanoseconds >> STAMP_SHIFT) as u32 | 1
}
