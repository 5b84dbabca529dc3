//! What lets an operator see how a flow fares.

use bytemuck::{Pod, Zeroable};

use crate::FlowKey;

/// Streams that are monitored at once, and outputs of flows whose drops are told apart.
pub const MAX_PARTS: u32 = 4096;

/// One part of a flow: an output, or a stream.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PartKey {
    pub flow: FlowKey,
    /// The output's index, or the stream's UDP port.
    pub part: u32,
}

/// The copies of one flow that one output has not got.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct OutputDrops {
    pub packets: u64,
    /// Of the last one, the time on `CLOCK_MONOTONIC` and the [`DropReason`](crate::DropReason).
    pub time: u64,
    pub reason: u64,
}

/// The datagrams of a monitored flow to one UDP port. It counts RTP packets, or MPEG-TS packets.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct StreamRecord {
    pub checked: u64,
    /// Those that were skipped, including the reordered ones that came later.
    pub missing: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// For RTP, a bit for each of the last 64 numbers that has come. For MPEG-TS, the first bytes of
    /// the last datagram.
    pub memory: u64,
    /// On `CLOCK_MONOTONIC`, the times of the last datagram, and of the last that followed a gap.
    pub last_seen: u64,
    pub last_gap: u64,
    /// Changes when another sender takes over.
    pub sender: u32,
    /// The flow's [`pauses`](crate::FlowEntry::pauses) at the last datagram.
    pub pauses: u32,
    /// For RTP, that of the highest number. For MPEG-TS, it counts the times that the stream began.
    pub timestamp: u32,
    pub state: u32,
    /// For RTP, the highest number. For MPEG-TS, how many packets at the start of the last datagram or
    /// batch were in sequence.
    pub highest: u32,
    /// The number that would confirm a jump. After a jump back, the one that was due before it.
    pub awaited: u32,
}

impl StreamRecord {
    /// Values of [`Fanout::monitor`](crate::Fanout::monitor).
    pub const RTP: u8 = 1;
    pub const MPEG_TS: u8 = 2;
}

/// An MPEG-TS stream. It has a map of its own, so that RTP's records stay small.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct TransportStream {
    pub record: StreamRecord,
    /// The last continuity counter of each PID.
    pub counters: [u32; 256],
}

/// The flows whose packets are captured.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct CaptureFilter {
    /// On `CLOCK_MONOTONIC`. Zero is off.
    pub until: u64,
    /// Packets for which the ring had no room.
    pub missed: u64,
    /// A flow's [words](FlowKey::words) must equal `key` in the bits of `mask`.
    pub key: [u64; 4],
    pub mask: [u64; 4],
}

/// The head of a captured packet. Its `length` bytes follow, from the IP header on.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct CaptureHeader {
    /// On `CLOCK_MONOTONIC`.
    pub time: u64,
    pub key: FlowKey,
    pub input: u32,
    pub length: u32,
    /// The UDP payload in each segment, if it is a batch.
    pub segment_size: u32,
    pub reserved: u32,
}
