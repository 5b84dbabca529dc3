//! Reading all flows' counters several times a second, for their rates and to notice silence.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_proto::Sg;

use crate::dataplane::{DataPlane, Trend};

const PERIOD: Duration = Duration::from_millis(250);
const TIDYING: Duration = Duration::from_secs(1);
/// With very many flows the period grows, so that the readings stay below 1% of a core.
const TIME_PER_FLOW: Duration = Duration::from_micros(40);

pub struct Pulses {
    due: Instant,
    position: u32,
    next_tidying: Instant,
}

impl Pulses {
    pub fn due_at(now: Instant) -> Self {
        Self { due: now, position: 0, next_tidying: now }
    }

    /// Reads the next batch, if it is due. Gives what has changed.
    pub fn advance(&mut self, now: Instant, dataplane: &mut DataPlane) -> Vec<(Sg<IpAddr>, Trend)> {
        let mut changed = Vec::new();
        if self.due <= now {
            if self.position == 0 && self.next_tidying <= now {
                self.next_tidying = now + TIDYING;
                dataplane.tidy(now);
            }
            let next = dataplane.take_pulses(now, self.position, |sg, it| changed.push((sg, it)));
            self.position = next.unwrap_or(0);
            if next.is_none() {
                self.due = now + PERIOD.max(TIME_PER_FLOW * dataplane.flow_count() as u32);
            }
        }
        changed
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }
}
