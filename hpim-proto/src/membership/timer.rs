//! A group timer or a source timer.

use std::time::Duration;

use crate::base::Instant;

/// It comes with the specific queries still to be sent about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timer {
    pub until: Instant,
    /// When a report last wanted what the timer stands for.
    pub reported: Instant,
    /// How many of the group's unreviewed TO_IN records came before that report. Any later one
    /// leaves what the timer stands for. `None` if a record has left it by name.
    pub after_leaves: Option<u32>,
    pub queries_left: u8,
    pub wish: Wish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Wish {
    Reported,
    /// A host left then, and no query has followed yet.
    Left(Instant),
    /// The timer was lowered by a query.
    Doubted,
    /// Fast leave has stopped the data. The timer runs on for its queries, which other routers
    /// need, and so do hosts that we never heard.
    Withdrawn,
}

impl Timer {
    pub fn await_query(&mut self, left: Instant) {
        self.wish = self.wish.max(Wish::Left(left));
    }

    /// When the timer must be looked at next. A leave that awaits a query is, in every `patience`.
    pub fn deadline(&self, now: Instant, patience: Duration) -> Instant {
        match self.wish {
            Wish::Left(left) if now < left + patience => self.until.min(left + patience),
            Wish::Left(_) => self.until.min(now + patience),
            _ => self.until,
        }
    }

    /// Lets the timer run out by `until`, unless a host reports.
    pub fn lower(&mut self, until: Instant) {
        (self.until, self.wish) = (self.until.min(until), self.wish.max(Wish::Doubted));
    }
}

/// A timer for which data is forwarded.
pub fn live(timer: &Option<Timer>) -> Option<Timer> {
    timer.filter(|timer| timer.wish != Wish::Withdrawn)
}
