//! Handing out the indexes of an array that running programs read.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

/// Far longer than any packet spends in a program.
pub const QUARANTINE: Duration = Duration::from_millis(250);

pub struct IndexPool {
    never_used: std::ops::Range<u32>,
    freed: VecDeque<(Instant, u32)>,
}

impl IndexPool {
    /// All indexes below `len` but those `in_use`.
    pub fn new(len: u32, in_use: &BTreeSet<u32>) -> Self {
        let (end, now) = (in_use.last().map_or(0, |last| last + 1), Instant::now());
        let gaps = (0..end).filter(|index| !in_use.contains(index));
        Self { never_used: end..len, freed: gaps.map(|index| (now, index)).collect() }
    }

    pub fn extend_to(&mut self, len: u32) {
        self.never_used.end = len;
    }

    pub fn take(&mut self, now: Instant) -> Option<u32> {
        let freed = self.freed.pop_front_if(|(ready, _)| *ready <= now);
        freed.map(|(_, index)| index).or_else(|| self.never_used.next())
    }

    /// Returns an index that no program has seen since it was taken, so that it is the next again.
    pub fn put_back(&mut self, now: Instant, index: u32) {
        self.freed.push_front((now, index));
    }

    /// The index is used again only once the packets that could still see it have left.
    pub fn free(&mut self, now: Instant, index: u32) {
        self.freed.push_back((now + QUARANTINE, index));
    }
}
