//! The heartbeat that lets the forwarding plane go on. When it stops, forwarding ends after
//! `restart-grace`, so that a dead controller's flows do not run for ever.

use std::time::{Duration, Instant};

use crate::dataplane::DataPlane;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// However short `restart-grace` is, a heartbeat that comes late must not stop forwarding.
const SHORTEST_LEASE: Duration = Duration::from_secs(3);

pub struct Lease {
    due: Instant,
}

impl Lease {
    /// A lease that is to be renewed in the next turn.
    pub fn due_at(now: Instant) -> Self {
        Self { due: now }
    }

    pub fn renew_if_due(&mut self, now: Instant, dataplane: &DataPlane, restart_grace: Duration) {
        if self.due <= now {
            self.due = now + HEARTBEAT;
            dataplane.keep_alive((restart_grace + HEARTBEAT).max(SHORTEST_LEASE));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }
}
