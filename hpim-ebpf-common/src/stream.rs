//! The key of a monitored stream, and what layout 2 kept for one.

use bytemuck::{Pod, Zeroable};

use crate::{FlowKey, MonitorEntry};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct StreamKey {
    pub flow: FlowKey,
    /// The monitor above the port, and so never zero.
    pub tag: u64,
}

impl StreamKey {
    /// Values of [`Fanout::monitor`](crate::Fanout::monitor).
    pub const RTP: u8 = 1;
    pub const MPEG_TS: u8 = 2;
    pub const MOLD_UDP_64: u8 = 3;
    pub const SEQUENCE: u8 = 4;

    #[inline(always)]
    pub fn new(flow: FlowKey, port: u16, monitor: u8) -> Self {
        Self { flow, tag: u64::from(monitor) << 16 | u64::from(port) }
    }

    pub fn monitor(&self) -> u8 {
        (self.tag >> 16) as u8
    }

    /// The position of the one [`MonitorEntry`] that this stream may take. To be quick it looks only at
    /// the ends of the addresses, which is where flows mostly differ.
    #[inline(always)]
    pub fn home(&self) -> u32 {
        let mix =
            |hash: u32, word: u32| hash.wrapping_add(word.swap_bytes()).wrapping_mul(0x9e37_79b9);
        let hash = mix(mix(0, self.flow.source[3]), self.flow.group[3]);
        (hash / (u32::MAX / MonitorEntry::COUNT + 1) + self.tag as u32) % MonitorEntry::COUNT
    }
}

/// What layout 2 has in the place of a [`MonitorEntry`].
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct StreamEntry {
    pub stream: Stream,
    /// Its tag is zero in a vacant entry.
    pub key: StreamKey,
    /// The stream that raises this from zero gets the entry.
    pub claims: u64,
}

impl StreamEntry {
    pub const COUNT: u32 = 1024;
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Stream {
    pub mpeg_ts: MpegTsState,
    pub rtp: RtpState,
    pub record: StreamRecord,
}

/// It counts RTP packets, or MPEG-TS packets.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct StreamRecord {
    pub checked: u64,
    /// Those that were skipped, including the reordered ones that came later.
    pub missing: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// On `CLOCK_MONOTONIC`, the times of the last datagram, and of the last that followed a gap.
    pub last_seen: u64,
    pub last_gap: u64,
    /// The kernel's tick at the last datagram.
    pub tick: u64,
    /// Changes when another sender takes over.
    pub sender: u32,
    /// The flow's [`pauses`](crate::FlowEntry::pauses) at the last datagram.
    pub pauses: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct RtpState {
    /// A bit for each of the last 64 numbers that has come.
    pub seen: u64,
    /// The highest number, and its timestamp.
    pub highest: u32,
    pub timestamp: u32,
    /// The number that would confirm a jump. After a jump back, the one that was due before it.
    pub awaited: u32,
    pub phase: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct MpegTsState {
    /// The last continuity counter of each PID.
    pub counters: [u32; 256],
    /// The first bytes of the last datagram.
    pub beginning: u64,
    /// Changes each time that the stream begins anew.
    pub run: u32,
    /// How many packets at the start of the last datagram or batch were in sequence.
    pub passed: u32,
    pub phase: u32,
    /// A bit for each null packet among those of the last datagram that were in sequence.
    pub nulls: u32,
}
