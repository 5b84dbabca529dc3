//! Summing up what the monitors have counted in a flow's streams.

use std::time::Duration;

use hpim_ebpf_common::{Pace, StreamCounts};

/// The sums over a flow's streams, one for each UDP port. They count packets, MPEG-TS packets, or
/// the messages of a feed that numbers those.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct StreamHealth {
    /// All that were held against those before them.
    pub checked: u64,
    /// Those that were skipped and have not come since.
    pub lost: u64,
    /// Those that came after a later one.
    pub reordered: u64,
    /// Those that came again.
    pub duplicated: u64,
    /// Datagrams that the monitor could not follow, such as parity or another kind of payload.
    pub unchecked: u64,
    /// How often a sender's numbers have begun anew. What was missed then is not in `lost`.
    pub restarts: u64,
    /// Since the last gap in a stream that has lost any.
    pub since_gap: Option<Duration>,
    /// Between two packets in the last minute. This and the next are of the busiest stream.
    pub longest_gap: Duration,
    /// The most in 1 ms of the last minute, by IP lengths.
    pub peak_bits_per_second: u64,
    /// Whether that stream has sent in the last minute, and its packets.
    busiest: (bool, u64),
}

pub fn sum(a: StreamCounts, b: StreamCounts) -> StreamCounts {
    StreamCounts {
        checked: a.checked + b.checked,
        missing: a.missing + b.missing,
        found: a.found + b.found.min(b.missing),
        reordered: a.reordered + b.reordered,
        duplicated: a.duplicated + b.duplicated,
        unchecked: a.unchecked + b.unchecked,
        restarts: a.restarts.wrapping_add(b.restarts),
        last_gap: a.last_gap.max(b.last_gap),
    }
}

/// Each `now` is on `CLOCK_MONOTONIC`.
impl StreamHealth {
    pub(crate) fn add_counts(&mut self, now: Duration, counts: StreamCounts) {
        let lost = counts.missing.saturating_sub(counts.found);
        self.checked += counts.checked;
        self.lost += lost;
        self.reordered += counts.reordered;
        self.duplicated += counts.duplicated;
        self.unchecked += counts.unchecked;
        self.restarts = self.restarts.wrapping_add(counts.restarts);
        let since_gap =
            (lost > 0).then(|| now.saturating_sub(Duration::from_nanos(counts.last_gap)));
        self.since_gap = self.since_gap.into_iter().chain(since_gap).min();
    }

    pub(crate) fn add_pace(&mut self, now: Duration, pace: Pace) {
        let current = Pace::period_at(now.as_nanos() as u64);
        let recent =
            || pace.periods.iter().filter(|it| it.number + pace.periods.len() as u32 > current);
        let peak_bytes = recent().map(|period| u64::from(period.peak_bytes)).max().unwrap_or(0);
        let rank = (peak_bytes > 0, pace.arrivals);
        if rank > self.busiest {
            self.busiest = rank;
            self.longest_gap =
                Duration::from_nanos(recent().map(|it| it.longest_gap).max().unwrap_or(0));
            self.peak_bits_per_second = 8 * peak_bytes * (1_000_000_000 / Pace::WINDOW);
        }
    }
}
