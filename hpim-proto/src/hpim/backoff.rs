//! When to send again, and when to give up.

use std::time::Duration;

use crate::base::Instant;

pub const FIRST_RETRY: Duration = Duration::from_millis(50);
pub const LONGEST_RETRY: Duration = Duration::from_secs(3);

/// hpim-dm (Python) can be silent for nearly this long and still be alive.
pub const PATIENCE: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Backoff {
    pub due: Instant,
    interval: Duration,
}

impl Backoff {
    pub fn start(now: Instant) -> Self {
        Self { due: now + FIRST_RETRY, interval: FIRST_RETRY }
    }

    /// Whether a retry is due. If so, the next one is set.
    pub fn fire(&mut self, now: Instant) -> bool {
        let due = self.due <= now;
        if due {
            self.interval = (self.interval * 2).min(LONGEST_RETRY);
            self.due = now + self.interval;
        }
        due
    }
}
