//! Reading all flows' counters at intervals, a batch in each turn, to learn which sources still send.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_dataplane::{DataPlane, SweepCursor};
use hpim_proto::{Arrival, InterfaceId, Sg};

use crate::convert::ToProto;

pub struct Sweep {
    period: Duration,
    due: Instant,
    /// How far the running sweep has come, and when it began.
    progress: Option<(SweepCursor, Instant)>,
}

impl Sweep {
    /// The first sweep is due at once.
    pub fn new(now: Instant, period: Duration) -> Self {
        Self { period, due: now, progress: None }
    }

    pub fn set_period(&mut self, now: Instant, period: Duration) {
        (self.period, self.due) = (period, now);
    }

    /// If a sweep is due, visits the next batch of flows that have seen data since the last one.
    /// Returns whether that completed it.
    pub fn advance(
        &mut self,
        now: Instant,
        dataplane: &mut DataPlane,
        mut visit: impl FnMut(InterfaceId, Sg<IpAddr>, Arrival),
    ) -> bool {
        if now < self.due {
            return false;
        }
        let (position, began) = self.progress.unwrap_or((SweepCursor::default(), now));
        // No interface has the index 0, so it stands for a flow without an input.
        let next = dataplane.sweep(position, |sg, input, how| {
            visit(input.map_or(InterfaceId(0), ToProto::to_proto), sg.to_proto(), how.to_proto())
        });
        self.progress = next.map(|position| (position, began));
        if next.is_none() {
            self.due = began + self.period;
        }
        next.is_none()
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }
}
