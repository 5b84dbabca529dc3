//! The router side of IGMPv3 (RFC 9776) and MLDv2 (RFC 9777), with older hosts.

mod codec;
mod group;
mod message;
mod notice;
mod options;
mod querier;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

pub use codec::{decode, encode, ip_protocol, sealed};
use group::Group;
pub use group::{FilterMode, GroupStatus};
pub use message::{Message, Query, Record, RecordKind, Version};
pub use notice::MembershipNotice;
pub use options::MembershipOptions;
use querier::Querier;

use crate::router::Context;
use crate::time::{Alarms, earliest};
use crate::{Address, Family, Instant, Rejection, Sg};

/// Each record costs a pass over its group's sources, so one group may not have them all.
const SOURCES_PER_GROUP: usize = 4096;

/// The memberships on one link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Membership<A> {
    querier: Querier<A>,
    groups: BTreeMap<A, Group<A>>,
    source_count: usize,
    alarms: Alarms<A>,
    /// When the newest neighbor began to listen.
    watched_since: Instant,
}

impl<A: Address> Membership<A> {
    pub fn start(cx: &mut Context<'_, A>) -> Self {
        let querier = Querier::start(cx);
        Self {
            querier,
            groups: BTreeMap::new(),
            source_count: 0,
            alarms: Alarms::new(),
            watched_since: Instant::START,
        }
    }

    pub fn restart_election(&mut self, cx: &mut Context<'_, A>) {
        self.querier = Querier::start(cx);
    }

    pub fn query_now(&mut self, cx: &mut Context<'_, A>) {
        self.querier.query_now(cx);
    }

    pub fn wants(&self, sg: Sg<A>) -> bool {
        self.groups.get(&sg.group).is_some_and(|group| group.wants(sg.source))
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
        self.querier.query_soon(since);
    }

    /// The link has lost its carrier.
    pub fn suspend(&mut self) {}

    /// The carrier is back.
    pub fn resume(&mut self, cx: &mut Context<'_, A>) {
        self.restart_election(cx);
    }

    /// The timers, the limits or the options have changed.
    pub fn reconfigure(&mut self, cx: &mut Context<'_, A>) {
        self.query_now(cx);
    }

    pub fn other_querier(&self) -> Option<A> {
        self.querier.other()
    }

    pub fn groups_after(&self, last: Option<A>) -> impl Iterator<Item = GroupStatus<A>> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.groups.range((start, Bound::Unbounded)).map(|(&address, group)| group.status(address))
    }

    pub fn handle_message(&mut self, cx: &mut Context<'_, A>, from: A, message: Message<A>) {
        if cx.interface.owns(from) {
            return;
        }
        match message {
            Message::Query(query) => self.handle_query(cx, from, query),
            Message::Report(version, records) => {
                for record in records.into_iter().filter(|r| r.group.is_routable_group()) {
                    if let Err(why) = self.handle_record(cx, version, record) {
                        cx.reject(from, why);
                    }
                }
            }
        }
    }

    fn handle_query(&mut self, cx: &mut Context<'_, A>, from: A, query: Query<A>) {
        // Only General Queries elect. A specific one would put off the takeover from a dead querier
        // until after the memberships have expired.
        let Some(address) = query.group else { return self.querier.handle_query(cx, from, &query) };
        // IPv6 hosts do not answer a query from the unspecified address (RFC 9777, 6.2).
        if query.suppress || (A::FAMILY == Family::V6 && from == A::UNSPECIFIED) {
            return;
        }
        let robustness = self.querier.timing(&cx.settings.timers).robustness;
        let wait = query.max_response.max(querier::LAST_MEMBER_QUERY_INTERVAL / 10);
        let until = cx.now + wait * robustness.into();
        let sources = query.sources.into_iter().collect();
        self.update(cx, address, |group| group.lower_timers(until, &sources));
    }

    fn handle_record(
        &mut self,
        cx: &mut Context<'_, A>,
        version: Version,
        Record { kind, group: address, sources }: Record<A>,
    ) -> Result<(), Rejection> {
        let excludes = matches!(kind, RecordKind::IsExclude | RecordKind::ToExclude);
        // RFC 4604, 3.
        if address.is_source_specific() && (excludes || version < Version::SourceFilters) {
            return Err(Rejection::SourceRequired);
        }
        let (limits, known) = (&cx.settings.limits, self.groups.get(&address));
        if known.is_none() && self.groups.len() >= limits.groups_per_interface {
            return Err(Rejection::GroupLimit);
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
        let outcome = if listed.len() < named { Err(Rejection::SourceLimit) } else { Ok(()) };

        let (now, timing) = (cx.now, self.querier.timing(&cx.settings.timers));
        let querier = self.querier.other().is_none();
        self.groups.entry(address).or_insert_with(Group::new);
        self.update(cx, address, |g| {
            g.handle_record(now, timing, querier, (version, kind), listed)
        });
        outcome
    }

    /// Changes a group, runs its timers, and keeps the books about it.
    fn update(&mut self, cx: &mut Context<'_, A>, address: A, change: impl FnOnce(&mut Group<A>)) {
        let Some(group) = self.groups.get_mut(&address) else { return };
        let view = |group: &Group<A>| (group.status(address), group.unreported(self.watched_since));
        let before = view(group);
        self.source_count -= group.source_count();
        change(group);
        group.handle_timeout(cx, self.querier.timing(&cx.settings.timers), address);
        self.source_count += group.source_count();
        if view(group) != before {
            cx.out.touched_groups.insert(address);
        }
        let deadline = group.deadline().filter(|_| !group.is_empty());
        self.alarms.set(address, &mut group.alarm, deadline);
        if group.is_empty() {
            self.groups.remove(&address);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.querier.deadline(), self.alarms.next()])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) {
        self.querier.handle_timeout(cx);
        while let Some(address) = self.alarms.pop_due(cx.now) {
            self.update(cx, address, |_| {});
        }
    }
}
