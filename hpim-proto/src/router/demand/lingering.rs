//! Wishes whose owners have fallen silent without taking them back.
//!
//! A router that restarts must first hear from its hosts again, and one that turns to another neighbor
//! must first tell that one. Meanwhile the provider must go on sending.

use std::collections::BTreeMap;

use crate::base::{Address, Alarms, Instant, SourceFilter};
use crate::hpim::wire::MOST_SOURCES;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lingering<A> {
    wishes: BTreeMap<A, (SourceFilter<A>, Option<Instant>)>,
    alarms: Alarms<A>,
}

impl<A: Address> Lingering<A> {
    pub fn new() -> Self {
        Self { wishes: BTreeMap::new(), alarms: Alarms::new() }
    }

    /// There is room for `most` groups.
    pub fn add(&mut self, group: A, filter: &SourceFilter<A>, until: Instant, most: usize) {
        if self.wishes.len() >= most && !self.wishes.contains_key(&group) {
            return;
        }
        let (wish, alarm) = self.wishes.entry(group).or_default();
        if wish.sources.len() <= MOST_SOURCES {
            wish.merge(filter);
        }
        let until = Some(until).max(*alarm);
        self.alarms.set(group, alarm, until);
    }

    pub fn get(&self, group: A) -> SourceFilter<A> {
        self.wishes.get(&group).map(|(wish, _)| wish.clone()).unwrap_or_default()
    }

    pub fn group_from(&self, first: A) -> Option<A> {
        self.wishes.range(first..).next().map(|(&group, _)| group)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.alarms.next()
    }

    /// Ends one wish whose time is over, and gives its group.
    pub fn expire(&mut self, now: Instant) -> Option<A> {
        self.alarms.pop_due(now).inspect(|group| _ = self.wishes.remove(group))
    }
}
