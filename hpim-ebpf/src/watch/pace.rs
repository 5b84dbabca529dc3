//! A stream's longest gap between packets, and its peak rate.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use hpim_ebpf_common::Pace as Layout;

use crate::shared::{Pace, PacePeriod};

/// So many nanoseconds without a datagram may mean that its sender was stopped.
pub const PAUSE: u64 = 500_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Steady,
    AfterPause,
    /// The router had not asked for the flow, so what it has missed is not lost.
    AfterUnwanted,
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}

/// `pauses` is the flow's.
#[inline(always)]
pub fn note(pace: &Pace, bytes: u32, pauses: u32) -> Arrival {
    let (now, last) = (now(), pace.last_seen.get());
    // Two CPUs may have one stream's packets, and then store their times out of order.
    let gap = now.saturating_sub(last);
    let period = count(pace, now, bytes);
    if pace.pauses.get() != pauses || (gap > PAUSE && (pauses & 1 == 1 || last == 0)) {
        pace.pauses.set(pauses);
        return Arrival::AfterUnwanted;
    }
    period.longest_gap.raise(gap);
    if gap > PAUSE { Arrival::AfterPause } else { Arrival::Steady }
}

/// A packet that [`note`] would call steady, and that has not been noted yet.
#[derive(Clone, Copy)]
pub struct Steady {
    now: u64,
    gap: u64,
}

impl Steady {
    #[inline(always)]
    pub fn at(pace: &Pace, now: u64, pauses: u32) -> Option<Self> {
        let gap = now.wrapping_sub(pace.last_seen.get());
        (gap <= PAUSE && pace.pauses.get() == pauses).then_some(Self { now, gap })
    }

    #[inline(always)]
    pub fn note(self, pace: &Pace, bytes: u32) {
        count(pace, self.now, bytes).longest_gap.raise(self.gap);
    }
}

/// Gives the period in which the packet has come.
#[inline(always)]
fn count(pace: &Pace, now: u64, bytes: u32) -> &PacePeriod {
    pace.last_seen.set(now);
    pace.arrivals.count(1);
    let number = Layout::period_at(now);
    let period = &pace.periods[number as usize % pace.periods.len()];
    if period.number.get() != number {
        period.peak_bytes.set(0);
        period.longest_gap.set(0);
        period.number.set(number);
    }
    let mut window_bytes = pace.window_bytes.get().wrapping_add(bytes);
    if now.wrapping_sub(pace.window_start.get()) >= Layout::WINDOW {
        pace.window_start.set(now);
        window_bytes = bytes;
    }
    pace.window_bytes.set(window_bytes);
    period.peak_bytes.raise(window_bytes);
    period
}
