//! A brake on a tree whose announcements keep changing.
//!
//! In a unicast routing loop each announcement comes back as the cause of further ones, and where
//! the loop branches they multiply. A tree that rests between them answers many with one.

use std::time::Duration;

use crate::base::Instant;

/// So many announcements may follow each other at once. Counting up in a simple loop takes fewer.
const BURST: u32 = 48;
/// After those, one may follow in each such period.
const PERIOD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Damping {
    /// Each announcement adds a period to this.
    paid_off_at: Instant,
}

impl Damping {
    pub fn note_announcement(&mut self, now: Instant) {
        self.paid_off_at = self.paid_off_at.max(now) + PERIOD;
    }

    /// When the tree may be derived again, if not now.
    pub fn rests_until(self, now: Instant) -> Option<Instant> {
        let rest = (self.paid_off_at - now).saturating_sub(BURST * PERIOD);
        (!rest.is_zero()).then(|| now + rest)
    }
}
