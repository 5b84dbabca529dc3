//! The filter state of one group on one link (RFC 9776, 6.2 to 6.6; RFC 9777, 7.2 to 7.6).
//!
//! A record changes only what it lists. All that takes a pass over the group's sources or hosts is
//! left to [`Group::review`], which serves any number of records at once.

use std::collections::{BTreeMap, BTreeSet};

use super::hosts::{Hosts, Remaining};
use super::querier::{Asking, send_query};
use super::timer::{Timer, Wish, live};
use super::timing::Timing;
use super::{RecordKind, Version};
use crate::base::{Address, Context, Instant, earliest};

/// How a group's list of sources is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum FilterMode {
    /// Only the listed sources are wanted.
    Include,
    /// All but the listed sources are wanted.
    Exclude,
}

/// What the hosts of one link want of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupStatus<A> {
    /// The multicast address.
    pub group: A,
    /// How `sources` is meant.
    pub mode: FilterMode,
    /// Those wanted in INCLUDE mode, and those refused in EXCLUDE mode.
    pub sources: Vec<A>,
    /// That of the oldest host.
    pub version: Version,
}

/// Where a membership comes from, and how long it lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupOrigin<A> {
    /// The host that last asked for the group.
    pub reporter: A,
    /// Since when the group has had members without a break.
    pub since: Instant,
    /// When the last of them ends, unless a host reports again.
    pub expires: Instant,
}

/// What a group needs to know of its link.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub now: Instant,
    pub timing: Timing,
    pub asking: Asking,
    /// Whether the hosts have had time to answer a General Query since their tracking began.
    pub answered: bool,
    /// How many more entries the tracking of hosts may take.
    pub room: usize,
    /// When the newest neighbor began to listen.
    pub watched_since: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Group<A> {
    /// Runs in EXCLUDE mode only.
    timer: Option<Timer>,
    /// A source without a timer is excluded.
    sources: BTreeMap<A, Option<Timer>>,
    /// The Older Host Present timers.
    older_hosts: BTreeMap<Version, Instant>,
    next_query: Option<Instant>,
    /// The TO_IN records since the last review.
    leaves: u32,
    /// Since the last review, what is wanted may have changed, or what the newest neighbor has heard.
    has_changed: bool,
    /// Only with fast leave.
    pub hosts: Option<Box<Hosts<A>>>,
    pub alarm: Option<Instant>,
    /// No review comes before this.
    pub rests_until: Instant,
    pub reporter: A,
    /// `None` while nothing is wanted.
    pub since: Option<Instant>,
}

impl<A: Address> Group<A> {
    pub fn new(hosts: Option<Box<Hosts<A>>>) -> Self {
        Self {
            timer: None,
            sources: BTreeMap::new(),
            older_hosts: BTreeMap::new(),
            next_query: None,
            leaves: 0,
            has_changed: false,
            hosts,
            alarm: None,
            reporter: A::UNSPECIFIED,
            rests_until: Instant::START,
            since: None,
        }
    }

    pub fn origin(&self) -> Option<GroupOrigin<A>> {
        let timers = self.sources.values().chain([&self.timer]).filter_map(live);
        let expires = timers.map(|timer| timer.until).max()?;
        Some(GroupOrigin { reporter: self.reporter, since: self.since?, expires })
    }

    /// When a report last wanted the source, if it is still wanted.
    pub fn reported(&self, source: A) -> Option<Instant> {
        live(self.sources.get(&source).unwrap_or(&self.timer)).map(|timer| timer.reported)
    }

    pub fn is_wanted(&self) -> bool {
        [&self.timer].into_iter().chain(self.sources.values()).any(|timer| live(timer).is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.timer.is_none() && self.sources.is_empty()
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    pub fn host_entries(&self) -> usize {
        self.hosts.as_ref().map_or(0, |hosts| hosts.entries())
    }

    pub fn knows(&self, source: A) -> bool {
        self.sources.contains_key(&source)
    }

    fn version(&self) -> Version {
        // Older hosts want every source, so fast leave knows that they went with the group timer.
        let gone = self.hosts.is_some() && live(&self.timer).is_none();
        let oldest = self.older_hosts.keys().next().filter(|_| !gone);
        oldest.copied().unwrap_or(Version::SourceFilters)
    }

    /// Gives `None` if no source is wanted.
    pub fn status(&self, group: A) -> Option<GroupStatus<A>> {
        let include = live(&self.timer).is_none();
        let listed = self.sources.iter().filter(|(_, timer)| live(timer).is_some() == include);
        let sources: Vec<_> = listed.map(|(&source, _)| source).collect();
        (!include || !sources.is_empty()).then(|| GroupStatus {
            group,
            mode: if include { FilterMode::Include } else { FilterMode::Exclude },
            sources,
            version: self.version(),
        })
    }

    /// Applies a record from a host.
    pub fn handle_record(
        &mut self,
        link: Conditions,
        from: A,
        (version, kind): (Version, RecordKind),
        mut listed: BTreeSet<A>,
    ) {
        let (now, timing) = (link.now, link.timing.for_hosts(version));
        let fresh = now + timing.membership_interval();
        if version < Version::SourceFilters && kind == RecordKind::IsExclude {
            self.older_hosts.insert(version, now + timing.older_host_present());
        }
        // Older hosts cannot answer for single sources, and the oldest not quickly at all.
        let mode = self.version().min(timing.version);
        let mut reported = now;
        if mode < Version::SourceFilters && kind == RecordKind::ToExclude && !listed.is_empty() {
            // A router that has not heard the older host takes this record at its word.
            reported = self.timer.map_or(now, |timer| timer.reported);
            listed.clear();
        }
        if let Some(hosts) = &mut self.hosts {
            hosts.handle_record(now, from, kind, &listed, link.room);
        }
        if let (Version::Joins | Version::Leaves, RecordKind::Block)
        | (Version::Joins, RecordKind::ToInclude) = (mode, kind)
        {
            return;
        }
        if kind == RecordKind::ToInclude {
            self.leaves = self.leaves.saturating_add(1);
        }
        let (group_timer, after_leaves) = (self.inherited_timer(), Some(self.leaves));
        // Returns whether that is news, to this router or to its newest neighbor.
        let restart = |timer: &mut Option<Timer>| {
            let is_news = live(timer).is_none_or(|timer| timer.reported < link.watched_since);
            let (queries_left, wish) = (timer.map_or(0, |it| it.queries_left), Wish::Reported);
            *timer = Some(Timer { until: fresh, reported, after_leaves, queries_left, wish });
            is_news
        };
        match kind {
            RecordKind::IsInclude | RecordKind::Allow | RecordKind::ToInclude => {
                for &source in &listed {
                    self.has_changed |= restart(self.sources.entry(source).or_default());
                }
            }
            RecordKind::Block if group_timer.is_none() => {}
            RecordKind::Block => self.add_missing(&listed, group_timer),
            RecordKind::IsExclude | RecordKind::ToExclude => {
                let inherit = |timer| match kind {
                    RecordKind::IsExclude => {
                        Timer { until: fresh, after_leaves, wish: Wish::Reported, ..timer }
                    }
                    _ => timer,
                };
                let known = self.sources.len();
                self.sources.retain(|source, _| listed.contains(source));
                self.has_changed |= restart(&mut self.timer) || self.sources.len() < known;
                self.add_missing(&listed, group_timer.map(inherit));
            }
        }
        if matches!(kind, RecordKind::Block | RecordKind::ToExclude) {
            for source in &listed {
                if let Some(Some(timer)) = self.sources.get_mut(source) {
                    timer.after_leaves = None;
                }
            }
        }
    }

    /// The timer of a source that is listed for the first time.
    fn inherited_timer(&self) -> Option<Timer> {
        live(&self.timer).map(|timer| Timer { queries_left: 0, ..timer })
    }

    fn add_missing(&mut self, sources: &BTreeSet<A>, timer: Option<Timer>) {
        let known = self.sources.len();
        sources.iter().for_each(|&source| _ = self.sources.entry(source).or_insert(timer));
        self.has_changed |= self.sources.len() > known;
    }

    /// An EXCLUDE record wipes out the sources that other hosts have named. They need their own
    /// timers again before the group timer goes.
    fn restore_named_sources(&mut self) {
        if let (Some(hosts), Some(timer)) = (&self.hosts, self.inherited_timer()) {
            self.add_missing(&hosts.named_sources(), Some(timer));
        }
    }

    /// Follows another router's specific query.
    pub fn lower_timers(&mut self, link: Conditions, until: Instant, sources: &[A]) {
        if sources.is_empty() {
            self.restore_named_sources();
        }
        let older = self.version().min(link.timing.version) < Version::SourceFilters;
        let remaining = Hosts::remaining(self.hosts.as_deref(), link.answered, older);
        let lower = |source, timer: &mut Option<Timer>| match timer {
            Some(timer) if remaining(source) != Remaining::Somebody => timer.lower(until),
            _ => {}
        };
        for &source in sources {
            self.sources.get_mut(&source).into_iter().for_each(|timer| lower(Some(source), timer));
        }
        if sources.is_empty() {
            lower(None, &mut self.timer);
        }
    }

    /// Acts on the leaves since the last review, and runs the timers. Returns whether the group's
    /// trees must be derived again.
    pub fn review(&mut self, cx: &mut Context<'_, A>, link: Conditions, group: A) -> bool {
        self.handle_leaves(link);
        self.expire(link);
        if self.next_query.take_if(|due| *due <= link.now).is_some() {
            self.send_queries(cx, link.timing, group);
        }
        std::mem::take(&mut self.has_changed)
    }

    /// The actions "Send Q(G)" and "Send Q(G,A)", and fast leave.
    fn handle_leaves(&mut self, link: Conditions) {
        let leaves = std::mem::take(&mut self.leaves);
        if self.timer.is_some_and(|timer| timer.after_leaves != Some(leaves)) {
            self.restore_named_sources();
        }
        let until = link.now + link.timing.last_member_query_time();
        let older = self.version().min(link.timing.version) < Version::SourceFilters;
        let remaining = Hosts::remaining(self.hosts.as_deref(), link.answered, older);
        let sources = self.sources.iter_mut().map(|(&source, timer)| (Some(source), timer));
        for (source, timer) in sources.chain([(None, &mut self.timer)]) {
            let Some(timer) = timer else { continue };
            let is_left = timer.after_leaves.replace(0) != Some(leaves);
            let left = match timer.wish {
                Wish::Left(left) => left,
                _ if is_left => link.now,
                _ => continue,
            };
            let withdrawn = match remaining(source) {
                Remaining::Somebody if timer.wish == Wish::Left(left) => {
                    timer.wish = Wish::Reported;
                    continue;
                }
                Remaining::Somebody => continue,
                remaining => remaining == Remaining::Nobody,
            };
            match link.asking {
                Asking::Impossible => {}
                Asking::AsListener(Some(general)) if left < general.first_asked => {
                    timer.lower(general.answered + link.timing.last_member);
                }
                Asking::AsListener(_) => timer.await_query(left),
                Asking::AsNonQuerier if link.now < left + link.timing.last_member => {
                    timer.await_query(left);
                }
                Asking::AsQuerier | Asking::AsNonQuerier if timer.until > until => {
                    timer.lower(until);
                    (timer.queries_left, self.next_query) =
                        (link.timing.robustness, Some(link.now));
                }
                // It runs out before any query would have been answered.
                Asking::AsQuerier | Asking::AsNonQuerier => {}
            }
            if withdrawn {
                timer.lower(until);
                self.has_changed |= timer.wish != Wish::Withdrawn;
                timer.wish = Wish::Withdrawn;
            }
        }
    }

    fn timers(&mut self) -> impl Iterator<Item = &mut Option<Timer>> {
        self.sources.values_mut().chain([&mut self.timer])
    }

    /// Keeps all that is wanted at least `until` then.
    pub fn prolong(&mut self, until: Instant) {
        for timer in self.timers().flatten().filter(|timer| timer.wish != Wish::Withdrawn) {
            timer.until = timer.until.max(until);
        }
        self.older_hosts.values_mut().for_each(|present| *present = until.max(*present));
    }

    pub fn deadline(&self, link: Conditions) -> Option<Instant> {
        let timers = self.sources.values().chain([&self.timer]).flatten();
        let timers = timers.map(|timer| Some(timer.deadline(link.now, link.timing.last_member)));
        let older_hosts = self.older_hosts.values().copied().map(Some);
        earliest(timers.chain(older_hosts).chain([self.next_query]))
    }

    fn expire(&mut self, link: Conditions) {
        let (now, interval) = (link.now, link.timing.membership_interval());
        self.older_hosts.retain(|_, until| *until > now);
        // An older host's report silences the others, so their silence means nothing.
        if let Some(hosts) = self.hosts.as_mut().filter(|_| self.older_hosts.is_empty()) {
            hosts.expire(now, interval);
        }
        for timer in self.sources.values_mut().chain([&mut self.timer]) {
            // The interval may have grown since the report, and the next query is further off.
            if let Some(timer) = timer.as_mut().filter(|timer| timer.wish < Wish::Doubted) {
                timer.until = timer.until.max(timer.reported + interval);
            }
            self.has_changed |= timer.take_if(|timer| timer.until <= now).is_some();
        }
        if self.timer.is_none() {
            self.sources.retain(|_, timer| timer.is_some());
        }
    }

    fn send_queries(&mut self, cx: &mut Context<'_, A>, timing: Timing, group: A) {
        // A timer that a report has raised again is asked about with the S flag set.
        let lowered = cx.now + timing.last_member_query_time();
        let take_query = |timer: &mut Option<Timer>| {
            let timer = timer.as_mut().filter(|timer| timer.queries_left > 0)?;
            timer.queries_left -= 1;
            Some(timer.until > lowered)
        };
        let mut of_group = take_query(&mut self.timer);
        let mut asked: Vec<_> = self
            .sources
            .iter_mut()
            .filter_map(|(&s, timer)| Some((s, take_query(timer)?)))
            .collect();
        // An older query cannot name sources, so it asks for the whole group.
        if timing.version < Version::SourceFilters {
            of_group = asked.drain(..).map(|(_, suppress)| suppress).chain(of_group).min();
        }
        if let Some(suppress) = of_group {
            send_query(cx, timing, Some(group), &[], suppress);
        }
        for suppress in [true, false] {
            let sources: Vec<_> = asked.iter().filter(|a| a.1 == suppress).map(|a| a.0).collect();
            if !sources.is_empty() {
                send_query(cx, timing, Some(group), &sources, suppress);
            }
        }
        if self.timers().flatten().any(|timer| timer.queries_left > 0) {
            self.next_query = Some(cx.now + timing.last_member);
        }
    }
}
