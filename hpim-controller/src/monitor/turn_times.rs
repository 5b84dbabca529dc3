//! How long the loop's turns take. The loop writes and the metrics server reads, without a lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use prometheus::{Histogram, HistogramOpts};

const WINDOW_SECONDS: u64 = 60;
/// In seconds.
const BUCKETS: [f64; 12] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];

/// A clone shares the measurements.
#[derive(Clone)]
pub struct TurnTimes {
    start: Instant,
    histogram: Histogram,
    longest: RecentMaximum,
    most_cpu: RecentMaximum,
}

/// A slot for each second of the window. Its upper half says which second since the start it is
/// about, and its lower half holds that second's maximum in microseconds.
#[derive(Clone)]
struct RecentMaximum(Arc<[AtomicU64]>);

impl RecentMaximum {
    fn new() -> Self {
        Self((0..WINDOW_SECONDS).map(|_| AtomicU64::new(0)).collect())
    }

    fn record(&self, second: u64, length: Duration) {
        let microseconds = u32::try_from(length.as_micros()).unwrap_or(u32::MAX);
        if let Some(slot) = self.0.get((second % WINDOW_SECONDS) as usize) {
            // A later second outweighs any length, so this also replaces what is a minute old.
            slot.fetch_max(second << 32 | u64::from(microseconds), Ordering::Relaxed);
        }
    }

    fn before(&self, second: u64) -> Duration {
        let slots = self.0.iter().map(|slot| slot.load(Ordering::Relaxed));
        let recent = slots.filter(|slot| (slot >> 32) + WINDOW_SECONDS > second);
        Duration::from_micros(recent.map(|slot| slot as u32).max().unwrap_or(0).into())
    }
}

impl TurnTimes {
    pub fn new() -> prometheus::Result<Self> {
        let options = HistogramOpts::new("loop_turn_seconds", "Turns of the controller's loop.");
        Ok(Self {
            start: Instant::now(),
            histogram: Histogram::with_opts(options.buckets(BUCKETS.into()))?,
            longest: RecentMaximum::new(),
            most_cpu: RecentMaximum::new(),
        })
    }

    /// The CPU time that this thread has used so far.
    pub fn cpu_clock() -> Duration {
        clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map(Duration::from).unwrap_or_default()
    }

    pub fn record(&self, began: Instant, ended: Instant, cpu: Duration) {
        let (length, second) = (ended - began, (ended - self.start).as_secs());
        self.histogram.observe(length.as_secs_f64());
        self.longest.record(second, length);
        self.most_cpu.record(second, cpu);
    }

    /// The longest turn that ended in the minute before `now`.
    pub fn longest(&self, now: Instant) -> Duration {
        self.longest.before((now - self.start).as_secs())
    }

    /// The most CPU time that one of those turns used.
    pub fn most_cpu(&self, now: Instant) -> Duration {
        self.most_cpu.before((now - self.start).as_secs())
    }

    pub fn histogram(&self) -> Histogram {
        self.histogram.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_turn_is_forgotten_after_a_minute() {
        let times = TurnTimes::new().unwrap();
        let at = |milliseconds| times.start + Duration::from_millis(milliseconds);
        times.record(at(1000), at(1030), Duration::from_millis(1));
        times.record(at(1100), at(1101), Duration::from_millis(1));
        times.record(at(30_000), at(30_005), Duration::from_millis(4));
        assert_eq!(times.longest(at(60_900)).as_millis(), 30);
        assert_eq!(times.most_cpu(at(60_900)).as_millis(), 4);
        assert_eq!(times.longest(at(61_100)).as_millis(), 5);
        times.record(at(61_200), at(61_202), Duration::from_millis(1));
        assert_eq!(times.longest(at(100_000)).as_millis(), 2);
        assert_eq!(times.histogram().get_sample_count(), 4);
    }
}
