//! The time of the loop's current turn, in the system's terms and in the protocol's.

use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Clock {
    start: Instant,
    now: Instant,
}

impl Clock {
    pub fn start() -> Self {
        let now = Instant::now();
        Self { start: now, now }
    }

    /// Moves to the present. The time then stands still until the next call.
    pub fn tick(&mut self) {
        self.now = Instant::now();
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn uptime(&self) -> Duration {
        self.now - self.start
    }

    pub fn protocol_now(&self) -> hpim_proto::Instant {
        hpim_proto::Instant::START + (self.now - self.start)
    }

    pub fn system_time_of(&self, instant: hpim_proto::Instant) -> Instant {
        self.start + (instant - hpim_proto::Instant::START)
    }
}
