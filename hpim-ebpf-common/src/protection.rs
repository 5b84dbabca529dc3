//! Flows that come by two inputs, their *legs*.
//!
//! Each packet leaves a [`Sighting`] in a table, where its twin from the other leg finds it. Times are
//! in [ticks](ProtectionRecord::ticks) of about a microsecond.

use bytemuck::{Pod, Zeroable};

/// What is kept for one protected flow. Its [`FlowEntry`](crate::FlowEntry) names it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ProtectionRecord {
    pub plan: ProtectionPlan,
    /// Before this time a packet's twin may have come unrecorded, so nothing is merged or counted as lost.
    pub settled_at: u64,
    /// The leg whose packets pass, if they are not merged. Only the programs change it.
    pub active: u64,
    pub reserved: [u64; 5],
    pub legs: [Leg; 2],
}

/// It is one word, so that a packet sees all of a change or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct ProtectionPlan {
    /// Each leg's fanout, if it is [present](Self::has_leg).
    pub fanouts: [u16; 2],
    /// In microseconds, with the flags above it.
    pub settings: u32,
}

impl ProtectionPlan {
    pub const MAX_SKEW: u32 = (1 << 20) - 1;
    /// Shifted by the leg's number.
    pub const HAS_LEG: u32 = 1 << 20;
    pub const PREFERS_LEG_1: u32 = 1 << 22;
    pub const MERGES: u32 = 1 << 23;
    /// A twin is recognized for so many ticks beyond `max-skew`, in case a CPU is held up.
    const ALLOWANCE: u64 = 100_000;

    #[inline(always)]
    pub const fn has_leg(self, leg: usize) -> bool {
        self.settings & Self::HAS_LEG << (leg & 1) != 0
    }

    #[inline(always)]
    pub const fn preferred(self) -> usize {
        (self.settings & Self::PREFERS_LEG_1 != 0) as usize
    }

    #[inline(always)]
    pub const fn merges(self) -> bool {
        self.settings & Self::MERGES != 0
    }

    /// In ticks.
    #[inline(always)]
    pub const fn max_skew(self) -> u64 {
        ProtectionRecord::ticks((self.settings & Self::MAX_SKEW) as u64 * 1000)
    }

    /// For how many ticks a packet waits for its twin.
    #[inline(always)]
    pub const fn window(self) -> u64 {
        self.max_skew() + Self::ALLOWANCE
    }
}

impl ProtectionRecord {
    /// The index 0 stands for none.
    pub const COUNT: u32 = 4096;
    pub const TICK_SHIFT: u32 = 10;

    #[inline(always)]
    pub const fn ticks(nanoseconds: u64) -> u64 {
        nanoseconds >> Self::TICK_SHIFT
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Leg {
    /// The input whose counts these are. Only controllers read it.
    pub interface: u64,
    pub packets: u64,
    pub accepted: u64,
    pub last_seen: u64,
    /// When the first packet came that the other leg has not followed with any.
    pub unanswered_since: u64,
    /// When it was last found to be behind by more than `max-skew`.
    pub behind_at: u64,
    /// When a packet last came after its twin, and how long after it.
    pub late_at: u64,
    pub lateness: u64,
    /// The other leg's packets whose twins have not come here, by the [period](Self::period) in which
    /// they came. So those that may yet come can be left out. The sums wrap, and are never reset.
    pub missing: [u64; Leg::PERIODS],
}

impl Leg {
    pub const PERIODS: usize = 8;
    /// A period lasts 0.54 s.
    pub const PERIOD_SHIFT: u32 = 19;

    #[inline(always)]
    pub const fn period(ticks: u64) -> usize {
        (ticks >> Self::PERIOD_SHIFT) as usize % Self::PERIODS
    }
}

/// The low bits of a packet's time, its flags, and above those a hash of the packet. Zero is vacant.
pub type Sighting = u64;
/// One cache line.
pub type SightingBucket = [Sighting; 8];

/// Consecutive numbers take consecutive buckets.
pub const NUMBERED_BUCKETS: u32 = 1 << 16;
/// For packets without a number. These lie behind the others, so that they cannot push those out.
pub const UNNUMBERED_BUCKETS: u32 = 1 << 15;
