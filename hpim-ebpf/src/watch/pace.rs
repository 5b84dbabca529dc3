//! A stream's longest gap between packets, and its peak rate.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use hpim_ebpf_common::Pace as Layout;

use crate::shared::Pace;

/// So many nanoseconds without a datagram may mean that its sender was stopped.
pub const PAUSE: u64 = 500_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Steady,
    AfterPause,
    /// The router had not asked for the flow, so what it has missed is not lost.
    AfterUnwanted,
}

/// `pauses` is the flow's.
#[inline(always)]
pub fn note(pace: &Pace, bytes: u32, pauses: u32) -> Arrival {
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    let (last, number) = (pace.last_seen.get(), Layout::period_at(now));
    // Two CPUs may have one stream's packets, and then store their times out of order.
    let gap = now.saturating_sub(last);
    pace.last_seen.set(now);
    pace.arrivals.count(1);
    let period = &pace.periods[number as usize % pace.periods.len()];
    if period.number.get() != number {
        period.peak_bytes.set(0);
        period.longest_gap.set(0);
        period.number.set(number);
    }
    if now.wrapping_sub(pace.window_start.get()) >= Layout::WINDOW {
        pace.window_start.set(now);
        pace.window_bytes.set(0);
    }
    pace.window_bytes.count(bytes);
    period.peak_bytes.raise(pace.window_bytes.get());
    if pace.pauses.get() != pauses || (gap > PAUSE && (pauses & 1 == 1 || last == 0)) {
        pace.pauses.set(pauses);
        return Arrival::AfterUnwanted;
    }
    period.longest_gap.raise(gap);
    if gap > PAUSE { Arrival::AfterPause } else { Arrival::Steady }
}
