//! Reading all flows' counters about once a second, for their rates and idle times.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_proto::Sg;

use crate::dataplane::DataPlane;

const PERIOD: Duration = Duration::from_secs(1);
/// With very many flows the period grows, so that the readings stay below 1% of a core.
const TIME_PER_FLOW: Duration = Duration::from_micros(40);

pub struct Pulses {
    due: Instant,
    position: u32,
}

impl Pulses {
    pub fn due_at(now: Instant) -> Self {
        Self { due: now, position: 0 }
    }

    /// Reads the next batch, if it is due. Gives the flows that have changed between XDP and TC.
    pub fn advance(&mut self, now: Instant, dataplane: &mut DataPlane) -> Vec<Sg<IpAddr>> {
        let mut changed = Vec::new();
        if self.due <= now {
            let next = dataplane.take_pulses(now, self.position, |sg| changed.push(sg));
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
