//! Reading all flows' counters several times a second, for their rates and to notice silence.

use std::time::{Duration, Instant};

use crate::flow_store::FlowStore;
use crate::flows::SweepCursor;
use crate::report::Report;

const PERIOD: Duration = Duration::from_millis(250);
const TIDYING: Duration = Duration::from_secs(1);
/// With very many flows the period grows, so that the readings stay below 1% of a core.
const TIME_PER_FLOW: Duration = Duration::from_micros(40);

pub struct Sampler {
    due: Instant,
    /// Some in the middle of a pass.
    cursor: Option<SweepCursor>,
    next_tidying: Instant,
}

impl Sampler {
    pub fn due_at(now: Instant) -> Self {
        Self { due: now, cursor: None, next_tidying: now }
    }

    /// Whether it is time to free what is kept for ended flows. That goes with the start of a pass,
    /// and so needs no wake-up of its own.
    pub fn take_tidying(&mut self, now: Instant) -> bool {
        let is_due = self.due <= now && self.cursor.is_none() && self.next_tidying <= now;
        if is_due {
            self.next_tidying = now + TIDYING;
        }
        is_due
    }

    /// Reads the next batch, if it is due, and reports what has changed.
    pub fn advance(&mut self, now: Instant, store: &mut FlowStore, reports: &mut Vec<Report>) {
        if self.due <= now {
            self.cursor = store.sample(now, self.cursor.unwrap_or_default(), |it| reports.push(it));
            if self.cursor.is_none() {
                self.due = now + PERIOD.max(TIME_PER_FLOW * store.flows().len() as u32);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }
}
