//! What a monitor knows of a stream: the datagrams of a flow to one UDP port.
//!
//! Times are in nanoseconds on `CLOCK_MONOTONIC`.

use bytemuck::{Pod, Zeroable};

use crate::StreamKey;

/// An entry in the array of streams, where a lookup costs far less than in a hash map. A stream
/// whose entry is taken goes to the hash map.
///
/// The programs take an entry. The controller vacates it by writing zeros from first word to last.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct MonitorEntry {
    pub state: MonitorState,
    /// Its tag is zero in a vacant entry.
    pub key: StreamKey,
    /// The stream that raises this from zero gets the entry.
    pub claims: u64,
}

impl MonitorEntry {
    pub const COUNT: u32 = 1024;
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct MonitorState {
    pub summary: StreamSummary,
    pub numbers: Numbers,
    pub continuity: Continuity,
    /// 1 while a CPU is checking a datagram of a flow that has two inputs.
    pub is_busy: u64,
    /// The numbers that the other CPU has passed meanwhile, and the counts lack so far.
    pub out_of_turn: u64,
}

/// All that the controller reads of a stream.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct StreamSummary {
    pub counts: StreamCounts,
    pub pace: Pace,
}

/// In the monitor's unit: packets, MPEG-TS packets or messages.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct StreamCounts {
    pub checked: u64,
    /// Those that were skipped, and those of them that have turned up since.
    pub missing: u64,
    pub found: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// Datagrams of which the monitor could make nothing.
    pub unchecked: u64,
    pub restarts: u64,
    /// The time of the last datagram that followed a gap.
    pub last_gap: u64,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Pace {
    pub last_seen: u64,
    /// All packets so far, where a batch is one.
    pub arrivals: u64,
    /// When the current [`Pace::WINDOW`] began, and the bytes that it has had.
    pub window_start: u64,
    pub window_bytes: u32,
    /// The flow's [`pauses`](crate::FlowEntry::pauses) at the last datagram.
    pub pauses: u32,
    /// Each is at its number modulo their count.
    pub periods: [PacePeriod; 8],
}

impl Pace {
    pub const WINDOW: u64 = 1_000_000;

    /// A period lasts 8.6 s, so seven whole ones make a minute.
    pub const fn period_at(time: u64) -> u32 {
        (time >> 33) as u32
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PacePeriod {
    pub number: u32,
    /// The most in one window.
    pub peak_bytes: u32,
    pub longest_gap: u64,
}

/// For streams whose datagrams are numbered.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Numbers {
    /// The lane of the last datagram.
    pub current: u32,
    /// How many runs of numbers have begun, and how many holes were made.
    pub runs: u32,
    pub holes_made: u32,
    /// What the last search among the holes has found.
    pub filled: u32,
    pub lanes: [Lane; 4],
    /// The latest gaps, into which a late datagram can still fall.
    pub holes: [Hole; 64],
}

/// The numbers of one sender.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Lane {
    pub sender: u32,
    pub phase: u32,
    pub last_seen: u64,
    pub place: Place,
    pub clock: MediaClock,
    /// The most numbers that one datagram has taken.
    pub most: u32,
    /// The last datagram that fitted nowhere: how many numbers it took, and the number after them.
    pub stray_count: u32,
    pub stray_next: u64,
    /// Where the numbers stood before they last began anew, when that was, and the loss since.
    pub former: Place,
    pub restarted: u64,
    pub missing_since: u64,
    /// The lane's `phase` at that time.
    pub former_phase: u32,
    pub reserved: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Place {
    /// The number that is due.
    pub next: u64,
    /// How many numbers this run has had.
    pub length: u64,
    /// Runs count their [`Hole`]s from origins that lie far apart.
    pub origin: u32,
    /// RTP's, of the last datagram.
    pub timestamp: u32,
}

/// How RTP's timestamps and numbers have advanced together lately.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct MediaClock {
    pub packets: u32,
    pub ticks: u32,
    /// How often the timestamp has changed.
    pub steps: u32,
    /// The packets since then, and the most that have shared a timestamp.
    pub frame: u32,
    pub largest_frame: u32,
    pub reserved: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Hole {
    pub first: u32,
    pub length: u32,
}

/// For an MPEG transport stream.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Continuity {
    /// The first bytes of the last datagram.
    pub beginning: u64,
    /// Changes each time that the stream begins anew.
    pub run: u32,
    pub sender: u32,
    /// The packets of a new sender's first datagram, which count once it has sent another.
    pub awaiting: u32,
    /// If the last datagram ended within a packet, one more than the bytes that it lacked.
    pub carry: u32,
    /// The rest is about the datagram at hand. In memory it costs neither stack nor the verifier's time.
    pub phase: u32,
    pub first: u32,
    pub stride: u32,
    pub packets: u32,
    pub checked: u32,
    /// How many of the packets that were in sequence are null, and above that byte a bit for each.
    pub nulls: u32,
    /// The last continuity counter of each PID.
    pub counters: [u32; 256],
}

/// Where a datagram has its number, and how many numbers it takes. Offsets are in the UDP payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Numbering {
    pub offset: u16,
    pub count_offset: u16,
    pub width: u8,
    /// Zero if each datagram takes one number.
    pub count_width: u8,
    pub is_little_endian: u8,
    pub reserved: u8,
}
