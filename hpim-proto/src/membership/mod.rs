//! IGMPv3 (RFC 9776) and MLDv2 (RFC 9777), with older hosts and routers. This is the router side, and
//! `host` has the other.

mod advertisement;
mod codec;
mod compatibility;
mod group;
mod host;
mod hosts;
mod message;
mod querier;
#[cfg(test)]
mod tests;
mod timer;
mod timing;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

pub use crate::base::{MembershipNotice, MembershipOptions, Version};
pub(crate) use advertisement::Advertiser;
pub use codec::{decode, encode, ip_protocol, sealed};
use group::{Conditions, Group};
pub use group::{FilterMode, GroupOrigin, GroupStatus};
pub(crate) use host::Host;
use hosts::Hosts;
pub use message::{Message, Query, Record, RecordKind};
use querier::{Asking, Querier};

use crate::base::{
    Address, Alarms, Change, Context, Instant, Rejection, Sg, SourceFilter, earliest,
};

/// A review is a pass over a group's sources, so one group may not have them all.
const SOURCES_PER_GROUP: usize = 4096;
/// After a review, a group rests 1 ms for so many sources and tracked hosts. So a flood of short
/// records cannot cause a long pass each.
const ENTRIES_PER_MILLISECOND: usize = 128;
/// One call reviews groups until they have had so many entries. Each counts some more for itself.
pub(crate) const ENTRIES_PER_CALL: usize = 4096;
pub(crate) const ENTRIES_PER_REVIEW: usize = 16;
/// A link that is down for longer forgets its members.
const LONGEST_OUTAGE: Duration = Duration::from_secs(600);
/// By this long after an outage, two queries have passed a port that spanning tree had blocked.
const QUERIES_AFTER_OUTAGE: Duration = Duration::from_secs(65);
/// New neighbors cause at most one General Query in this time.
const NEIGHBOR_QUERY_PAUSE: Duration = Duration::from_secs(1);
/// Another router's specific query leaves the hosts at least this long, for each time it is sent.
const SHORTEST_RESPONSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Carrier {
    Up,
    /// No timer runs but this one, which the next timeout starts.
    Lost {
        forget: Option<Instant>,
    },
}

/// The memberships on one link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Membership<A> {
    querier: Querier<A>,
    carrier: Carrier,
    groups: BTreeMap<A, Group<A>>,
    source_count: usize,
    host_entries: usize,
    fast_leave: bool,
    /// The limits that have turned a host away, which must be asked again once there is room.
    refused: BTreeSet<Rejection>,
    alarms: Alarms<A>,
    /// When the newest neighbor began to listen.
    watched_since: Instant,
}

impl<A: Address> Membership<A> {
    pub fn start(cx: &mut Context<'_, A>) -> Self {
        let mut membership = Self {
            querier: Querier::new(),
            carrier: Carrier::Up,
            groups: BTreeMap::new(),
            source_count: 0,
            host_entries: 0,
            fast_leave: false,
            refused: BTreeSet::new(),
            alarms: Alarms::new(),
            watched_since: Instant::START,
        };
        membership.restart_election(cx);
        membership
    }

    /// The interface has another address, and maybe other options.
    pub fn restart_election(&mut self, cx: &mut Context<'_, A>) {
        self.follow_fast_leave(cx);
        self.querier.start(cx);
        self.handle_timeout(cx);
    }

    /// The link has lost its carrier.
    pub fn suspend(&mut self) {
        self.carrier = Carrier::Lost { forget: None };
    }

    /// The carrier is back.
    pub fn resume(&mut self, cx: &mut Context<'_, A>) {
        // Hosts may have joined meanwhile.
        self.restart_tracking(cx);
        self.querier.resume(cx);
        let timing = self.querier.timing(cx);
        let mut wait = timing.membership_interval();
        if self.querier.is_us() {
            wait = wait.min(QUERIES_AFTER_OUTAGE + timing.query_response);
        }
        for (&address, group) in &mut self.groups {
            group.prolong(cx.now + wait);
            self.alarms.set(address, &mut group.alarm, Some(cx.now));
        }
        self.carrier = Carrier::Up;
        self.handle_timeout(cx);
    }

    /// The timers, the limits or the options have changed.
    pub fn reconfigure(&mut self, cx: &mut Context<'_, A>) {
        self.follow_fast_leave(cx);
        self.querier.reconfigure(cx);
        if !std::mem::take(&mut self.refused).is_empty() {
            self.querier.query_soon(cx.now, Duration::ZERO);
        }
    }

    fn follow_fast_leave(&mut self, cx: &Context<'_, A>) {
        if self.fast_leave != cx.options.membership.fast_leave {
            self.restart_tracking(cx);
        }
    }

    /// Notes that the groups may have hosts that are not tracked yet.
    fn restart_tracking(&mut self, cx: &Context<'_, A>) {
        self.fast_leave = cx.options.membership.fast_leave;
        self.querier.await_answers();
        for group in self.groups.values_mut() {
            if self.fast_leave {
                group.hosts.get_or_insert_with(|| Box::new(Hosts::new(true))).joined_earlier = true;
            } else {
                (group.hosts, self.host_entries) = (None, 0);
            }
        }
    }

    pub fn wants(&self, sg: Sg<A>) -> bool {
        self.has_reported_since(sg, Instant::START)
    }

    /// Whether the group had a member when it was last reviewed. Each change of that touches it.
    pub fn has_group(&self, group: A) -> bool {
        self.groups.get(&group).is_some_and(|known| known.since.is_some())
    }

    /// Forgets every member.
    pub fn clear(&mut self, cx: &mut Context<'_, A>) {
        for (address, group) in std::mem::take(&mut self.groups) {
            cx.out.touch_group(address, cx.id);
            if group.since.is_some() {
                cx.record(Change::Left(cx.id, address));
            }
        }
        (self.alarms, self.source_count, self.host_entries) = (Alarms::new(), 0, 0);
    }

    pub fn filter(&self, group: A) -> SourceFilter<A> {
        match self.groups.get(&group).and_then(|known| known.status(group)) {
            Some(GroupStatus { mode, sources, .. }) => SourceFilter {
                excludes: mode == FilterMode::Exclude,
                sources: sources.into_iter().collect(),
            },
            None => SourceFilter::default(),
        }
    }

    pub fn origin(&self, group: A) -> Option<GroupOrigin<A>> {
        self.groups.get(&group)?.origin()
    }

    /// Whether a router that began to listen at `since` has heard that `sg` is wanted.
    pub fn has_reported_since(&self, sg: Sg<A>, since: Instant) -> bool {
        let reported = self.groups.get(&sg.group).and_then(|group| group.reported(sg.source));
        reported.is_some_and(|reported| reported >= since)
    }

    /// Another router began to listen at `since`. Asks the hosts for its sake, and touches each
    /// group as [`Self::has_reported_since`] changes for it.
    pub fn watch_reports(&mut self, since: Instant) {
        self.watched_since = self.watched_since.max(since);
        if self.querier.is_us() {
            self.querier.query_soon(since, NEIGHBOR_QUERY_PAUSE);
        }
    }

    pub fn other_querier(&self) -> Option<A> {
        self.querier.other()
    }

    pub fn groups_after(&self, last: Option<A>) -> impl Iterator<Item = GroupStatus<A>> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        let groups = self.groups.range((start, Bound::Unbounded));
        groups.filter_map(|(&address, group)| group.status(address))
    }

    pub fn handle_message(&mut self, cx: &mut Context<'_, A>, from: A, message: Message<A>) {
        if cx.interface.owns(from) {
            return;
        }
        match message {
            Message::Query(query) => self.handle_query(cx, from, query),
            Message::Report(version, records) => {
                for record in records.into_iter().filter(|r| r.group.is_routable_group()) {
                    if let Err(why) = self.handle_record(cx, from, version, record) {
                        cx.reject(from, why);
                    }
                }
            }
        }
    }

    /// An older host that hears the router's own report holds its answer back. So that report must
    /// keep the host's membership alive.
    pub fn handle_own_report(&mut self, cx: &mut Context<'_, A>, version: Version, group: A) {
        let Some(reporter) = self.groups.get(&group).map(|known| known.reporter) else { return };
        let record = Record { kind: RecordKind::IsExclude, group, sources: Vec::new() };
        // It is refused only in a source-specific range, where no older host is served anyway.
        _ = self.handle_record(cx, reporter, version, record);
    }

    fn handle_query(&mut self, cx: &mut Context<'_, A>, from: A, query: Query<A>) {
        // Only General Queries elect. A specific one would put off the takeover from a dead querier
        // until after the memberships have expired.
        let Some(address) = query.group else { return self.querier.handle_query(cx, from, &query) };
        if query.suppress || !can_be_asked(cx, address, query.version) {
            return;
        }
        let link = self.conditions(cx, address);
        let count = if query.robustness > 0 { query.robustness } else { link.timing.robustness };
        let until = cx.now + query.max_response.max(SHORTEST_RESPONSE) * count.into();
        self.change(cx, address, |group| group.lower_timers(link, until, &query.sources));
    }

    fn handle_record(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        version: Version,
        Record { kind, group: address, sources }: Record<A>,
    ) -> Result<(), Rejection> {
        let excludes = matches!(kind, RecordKind::IsExclude | RecordKind::ToExclude);
        // RFC 4604, 3.
        if cx.options.is_source_specific(address) && (excludes || version < Version::SourceFilters)
        {
            return Err(Rejection::SourceRequired);
        }
        let (limits, known) = (&cx.settings.limits, self.groups.get(&address));
        let wants_nothing = kind == RecordKind::Block || (!excludes && sources.is_empty());
        if known.is_none() && wants_nothing {
            return Ok(());
        }
        if known.is_none() && self.groups.len() >= limits.groups_per_interface {
            return self.refuse(Rejection::GroupLimit);
        }
        // Past the limit, the sources already known are still refreshed.
        let mut listed: BTreeSet<A> = sources.into_iter().collect();
        let named = listed.len();
        let mut room = (limits.sources_per_interface.saturating_sub(self.source_count))
            .min(SOURCES_PER_GROUP.saturating_sub(known.map_or(0, Group::source_count)));
        listed.retain(|&source| {
            known.is_some_and(|group| group.knows(source))
                || room.checked_sub(1).map(|left| room = left).is_some()
        });
        let all_fit = listed.len() == named;

        // A group that is first heard of in an answer was joined earlier. An older host's answer
        // looks like its join.
        let is_answer = version == Version::SourceFilters
            && matches!(kind, RecordKind::IsInclude | RecordKind::IsExclude);
        let hosts = || self.fast_leave.then(|| Box::new(Hosts::new(is_answer)));
        let group = self.groups.entry(address).or_insert_with(|| Group::new(hosts()));
        if !wants_nothing {
            group.reporter = from;
        }
        let link = self.conditions(cx, address);
        self.change(cx, address, |group| group.handle_record(link, from, (version, kind), listed));
        if all_fit { Ok(()) } else { self.refuse(Rejection::SourceLimit) }
    }

    fn refuse(&mut self, limit: Rejection) -> Result<(), Rejection> {
        self.refused.insert(limit);
        Err(limit)
    }

    fn conditions(&self, cx: &Context<'_, A>, group: A) -> Conditions {
        let timing = self.querier.timing(cx);
        Conditions {
            now: cx.now,
            timing,
            asking: match can_be_asked(cx, group, timing.version) {
                true => self.querier.asking(cx),
                false => Asking::Impossible,
            },
            answered: self.querier.is_answered(cx.now),
            room: hosts::ENTRIES_PER_INTERFACE.saturating_sub(self.host_entries),
            watched_since: self.watched_since,
        }
    }

    /// Changes a group, and has it reviewed soon.
    fn change(&mut self, cx: &mut Context<'_, A>, address: A, change: impl FnOnce(&mut Group<A>)) {
        self.update(cx, address, |group, cx| {
            change(group);
            earliest([group.alarm, Some(cx.now)])
        });
    }

    /// Returns how many entries that took a pass over.
    fn review(&mut self, cx: &mut Context<'_, A>, address: A) -> usize {
        let (link, mut entries) = (self.conditions(cx, address), 0);
        self.update(cx, address, |group, cx| {
            entries = group.source_count() + group.host_entries();
            let rest = Duration::from_millis((entries / ENTRIES_PER_MILLISECOND) as u64);
            group.rests_until = cx.now + rest;
            if group.review(cx, link, address) || group.is_wanted() != group.since.is_some() {
                cx.out.touch_group(address, cx.id);
            }
            if !group.is_wanted() {
                if group.since.take().is_some() {
                    cx.record(Change::Left(cx.id, address));
                }
            } else if group.since.is_none() {
                group.since = Some(cx.now);
                let (interface, host) = (cx.id, group.reporter);
                cx.record(Change::Joined { interface, group: address, host });
            }
            group.deadline(link)
        });
        entries
    }

    /// Keeps the books about a group. `change` gives the time of its next review.
    fn update(
        &mut self,
        cx: &mut Context<'_, A>,
        address: A,
        change: impl FnOnce(&mut Group<A>, &mut Context<'_, A>) -> Option<Instant>,
    ) {
        let Some(group) = self.groups.get_mut(&address) else { return };
        let (sources, entries) = (group.source_count(), group.host_entries());
        let was_new = group.is_empty();
        let due = change(group, cx).filter(|_| !group.is_empty());
        self.alarms.set(address, &mut group.alarm, due.map(|due| due.max(group.rests_until)));
        self.source_count = self.source_count - sources + group.source_count();
        self.host_entries -= entries;

        let mut has_room =
            group.source_count() < sources && self.refused.remove(&Rejection::SourceLimit);
        if group.is_empty() {
            self.groups.remove(&address);
            has_room |= !was_new && self.refused.remove(&Rejection::GroupLimit);
        } else {
            self.host_entries += group.host_entries();
        }
        // Even a non-querier asks: the querier cannot know that it should.
        if has_room {
            self.querier.query_soon(cx.now, self.querier.timing(cx).query_response);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.carrier {
            Carrier::Up => earliest([self.querier.deadline(), self.alarms.next()]),
            Carrier::Lost { forget } => forget,
        }
    }

    /// Returns how many entries it took a pass over.
    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) -> usize {
        let Carrier::Lost { mut forget } = self.carrier else {
            self.querier.handle_timeout(cx);
            let mut entries = 0;
            while entries < ENTRIES_PER_CALL
                && let Some(address) = self.alarms.pop_due(cx.now)
            {
                entries += ENTRIES_PER_REVIEW + self.review(cx, address);
            }
            return entries;
        };
        if forget.take_if(|forget| *forget <= cx.now).is_some() {
            self.clear(cx);
        }
        if !self.groups.is_empty() {
            forget.get_or_insert(cx.now + LONGEST_OUTAGE);
        }
        self.carrier = Carrier::Lost { forget };
        0
    }
}

/// The answer to an older query names no source, so it cannot keep a source-specific group.
fn can_be_asked<A: Address>(cx: &Context<'_, A>, group: A, version: Version) -> bool {
    version == Version::SourceFilters || !cx.options.is_source_specific(group)
}
