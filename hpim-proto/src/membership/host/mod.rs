//! The host side of IGMP and MLD (RFC 9776, 5; RFC 9777, 6), by which the router joins groups.

mod joined;
mod reports;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Bound;
use std::time::Duration;

use joined::Joined;

use super::{FilterMode, GroupStatus, Query};
use crate::base::{Address, Alarms, Context, Instant, Join, SourceFilter, Version, earliest};

/// A change is reported again within this time.
const UNSOLICITED_REPORT: Duration = Duration::from_secs(1);
/// What a provider's querier is taken to use, unless ours is longer.
const USUAL_QUERY_INTERVAL: Duration = Duration::from_secs(125);
/// Thousands of groups are reported in steps at least this far apart, so that no queue overflows.
const STEP: Duration = Duration::from_millis(1);
/// A switch may block a port for half a minute after its carrier has returned. Until a General Query
/// comes, all groups are reported after this pause, and then after twice the last one.
const FIRST_PAUSE: Duration = Duration::from_secs(1);

/// A report of every group, a few at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Round<A> {
    due: Instant,
    step: Duration,
    /// It goes on behind this group, and from the last group to the first.
    last: Option<A>,
    groups_left: usize,
}

/// The router as a host on one link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Host<A> {
    groups: BTreeMap<A, Joined<A>>,
    alarms: Alarms<A>,
    next_step: Instant,
    /// The Older Version Querier Present timers.
    older_queriers: BTreeMap<Version, Instant>,
    /// As the querier gives it. Zero if it does not.
    robustness: u8,
    round: Option<Round<A>>,
    /// When to report all groups unasked, and the pause that led to it.
    refresh: Option<(Instant, Duration)>,
}

impl<A: Address> Host<A> {
    pub fn new() -> Self {
        Self {
            groups: BTreeMap::new(),
            alarms: Alarms::new(),
            next_step: Instant::START,
            older_queriers: BTreeMap::new(),
            robustness: 0,
            round: None,
            refresh: None,
        }
    }

    pub fn version(&self, newest: Version) -> Version {
        self.older_queriers.keys().next().map_or(newest, |&oldest| oldest.min(newest))
    }

    pub fn groups_after(
        &self,
        last: Option<A>,
        newest: Version,
    ) -> impl Iterator<Item = GroupStatus<A>> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        let groups = self.groups.range((start, Bound::Unbounded));
        groups.filter(|(_, joined)| !joined.filter().is_empty()).map(move |(&group, joined)| {
            let SourceFilter { excludes, sources } = joined.filter();
            let mode = if *excludes { FilterMode::Exclude } else { FilterMode::Include };
            let sources = sources.iter().copied().collect();
            GroupStatus { group, mode, sources, version: self.version(newest) }
        })
    }

    pub fn group_from(&self, first: A) -> Option<A> {
        self.groups.range(first..).next().map(|(&group, _)| group)
    }

    /// Changes what is joined of a group. The next [`Self::handle_timeout`] reports it.
    pub fn set(&mut self, cx: &Context<'_, A>, group: A, filter: SourceFilter<A>) {
        if self.groups.get(&group).map_or(filter.is_empty(), |old| *old.filter() == filter) {
            return;
        }
        if let Some(round) = self.round.as_mut().filter(|_| !self.groups.contains_key(&group)) {
            round.groups_left += 1;
        }
        let options = &cx.options.membership;
        let (version, times) =
            (self.version(options.version), options.robustness.max(self.robustness));
        self.groups.entry(group).or_insert_with(Joined::new).change(cx.now, filter, version, times);
        self.set_alarm(group);
        self.refresh.get_or_insert((cx.now + FIRST_PAUSE * 2, FIRST_PAUSE * 2));
    }

    /// Reports all groups, since the link's routers and switches may have forgotten them.
    pub fn announce(&mut self, now: Instant) {
        self.begin_round(now, STEP);
        self.refresh = Some((now + FIRST_PAUSE, FIRST_PAUSE));
    }

    /// Leaves every group at once, but for those that programs on the router still want.
    pub fn stop(mut self, cx: &mut Context<'_, A>, listeners: &BTreeSet<Join<A>>) {
        listeners.iter().for_each(|join| _ = self.groups.remove(&join.group));
        let version = self.version(cx.options.membership.version);
        reports::send(cx, version, self.groups.into_keys().map(joined::leave).collect());
    }

    pub fn handle_query(&mut self, cx: &Context<'_, A>, query: Query<A>) {
        // The answer begins in the first two fifths of the time, and a round takes up to a half.
        let due = cx.now + random_part(cx, query.max_response * 2 / 5);
        if query.version == Version::SourceFilters {
            self.robustness = query.robustness;
        }
        if let Some(group) = query.group {
            if let Some(joined) = self.groups.get_mut(&group) {
                joined.ask(due, query.sources);
            }
            return self.set_alarm(group);
        }
        let interval = query.interval.max(query_interval(cx));
        if query.version < Version::SourceFilters {
            let robustness = cx.options.membership.robustness.max(2);
            let until = cx.now + interval * robustness.into() + query.max_response;
            self.older_queriers.insert(query.version, until);
        }
        let steps = self.groups.len().div_ceil(self.groups_per_step(cx)).max(1);
        self.begin_round(due, (query.max_response / 2 / steps as u32).max(STEP));
        self.refresh = Some((cx.now + interval + query.max_response, interval));
    }

    fn begin_round(&mut self, due: Instant, step: Duration) {
        let round = self.round.get_or_insert(Round { due, step, last: None, groups_left: 0 });
        (round.due, round.step) = (round.due.min(due), round.step.min(step));
        round.groups_left = self.groups.len();
    }

    /// An older report holds only one group.
    fn groups_per_step(&self, cx: &Context<'_, A>) -> usize {
        if self.version(cx.options.membership.version) == Version::SourceFilters { 128 } else { 16 }
    }

    fn set_alarm(&mut self, group: A) {
        let Some(joined) = self.groups.get_mut(&group) else { return };
        let deadline = joined.deadline();
        self.alarms.set(group, &mut joined.alarm, deadline);
        if deadline.is_none() && joined.filter().is_empty() {
            self.groups.remove(&group);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_groups = self.alarms.next().map(|due| due.max(self.next_step));
        let of_all = [self.round.map(|round| round.due), self.refresh.map(|(due, _)| due)];
        let of_queriers = self.older_queriers.values().copied().map(Some);
        earliest(of_queriers.chain(of_all).chain([of_groups]))
    }

    /// Gives the groups that it has reported in an older version, with that version.
    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) -> Vec<(Version, A)> {
        let (now, newest) = (cx.now, cx.options.membership.version);
        let before = self.version(newest);
        self.older_queriers.retain(|_, until| now < *until);
        let (version, most) = (self.version(newest), self.groups_per_step(cx));
        if version != before {
            self.begin_round(now, STEP);
        }
        if let Some((_, pause)) = self.refresh.take_if(|(due, _)| *due <= now) {
            // A snooping switch needs the reports even where nobody else queries.
            let pause = (pause * 2).min(cx.settings.timers.query_interval);
            self.refresh = (!self.groups.is_empty()).then_some((now + pause, pause));
            self.begin_round(now, STEP);
        }
        let mut records = Vec::new();
        if self.next_step <= now {
            let due = Vec::from_iter(std::iter::from_fn(|| self.alarms.pop_due(now)).take(most));
            let again = now + STEP + random_part(cx, UNSOLICITED_REPORT - STEP);
            if due.len() == most {
                self.next_step = now + STEP;
            }
            for group in due {
                if let Some(joined) = self.groups.get_mut(&group) {
                    joined.report(group, (now, again), version, &mut records);
                }
                self.set_alarm(group);
            }
        }
        if let Some(mut round) = self.round.take_if(|round| round.due <= now) {
            let onward = round.last.map_or(Bound::Unbounded, Bound::Excluded);
            let circle = self.groups.range((onward, Bound::Unbounded)).chain(&self.groups);
            let count = most.min(round.groups_left).min(self.groups.len());
            for (&group, joined) in circle.take(count) {
                records.extend(joined.current_state(group));
                round.last = Some(group);
            }
            (round.due, round.groups_left) = (now + round.step, round.groups_left - count);
            self.round = Some(round).filter(|round| round.groups_left > 0 && count == most);
        }
        let older =
            records.iter().filter(|it| version < Version::SourceFilters && reports::joins(it));
        let older = older.map(|record| (version, record.group)).collect();
        reports::send(cx, version, records);
        older
    }
}

fn query_interval<A: Address>(cx: &Context<'_, A>) -> Duration {
    cx.settings.timers.query_interval.max(USUAL_QUERY_INTERVAL)
}

/// Keeps the hosts of a link from all answering at once.
fn random_part<A: Address>(cx: &Context<'_, A>, whole: Duration) -> Duration {
    let mut hasher = DefaultHasher::new();
    (cx.now, cx.address()).hash(&mut hasher);
    whole * (hasher.finish() % 1024) as u32 / 1024
}
