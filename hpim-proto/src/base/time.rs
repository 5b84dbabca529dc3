//! Time as the caller tells it.

use std::collections::BTreeSet;
use std::ops::{Add, Sub};
use std::time::Duration;

/// A point on a monotonic clock of the caller's choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant {
    nanoseconds: u64,
}

impl Instant {
    /// The earliest instant. The caller's clock counts from here.
    pub const START: Self = Self { nanoseconds: 0 };
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        let added = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Self { nanoseconds: self.nanoseconds.saturating_add(added) }
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanoseconds.saturating_sub(earlier.nanoseconds))
    }
}

pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// One deadline for each key. The owner of a key keeps its current deadline in a slot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Alarms<K>(BTreeSet<(Instant, K)>);

impl<K: Ord + Copy> Alarms<K> {
    pub fn new() -> Self {
        Self(BTreeSet::new())
    }

    pub fn set(&mut self, key: K, slot: &mut Option<Instant>, deadline: Option<Instant>) {
        if let Some(old) = std::mem::replace(slot, deadline) {
            self.0.remove(&(old, key));
        }
        if let Some(deadline) = deadline {
            self.0.insert((deadline, key));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.0.first().map(|&(deadline, _)| deadline)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|&deadline| deadline <= now)?;
        self.0.pop_first().map(|(_, key)| key)
    }
}
