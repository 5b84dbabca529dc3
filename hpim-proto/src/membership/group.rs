//! The filter state of one group on one link (RFC 9776, 6.2 to 6.6; RFC 9777, 7.2 to 7.6).

use std::collections::{BTreeMap, BTreeSet};

use super::querier::{LAST_MEMBER_QUERY_INTERVAL, Timing, send_query};
use super::{RecordKind, Version};
use crate::router::Context;
use crate::time::earliest;
use crate::{Address, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum FilterMode {
    Include,
    Exclude,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupStatus<A> {
    pub group: A,
    pub mode: FilterMode,
    /// Those wanted in INCLUDE mode, and those refused in EXCLUDE mode.
    pub sources: Vec<A>,
    /// That of the oldest host.
    pub version: Version,
}

/// A group or source timer, with the specific queries still to be sent about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Timer {
    until: Instant,
    /// When a report last wanted what the timer stands for.
    reported: Instant,
    queries_left: u8,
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
    pub alarm: Option<Instant>,
}

impl<A: Address> Group<A> {
    pub fn new() -> Self {
        Self {
            timer: None,
            sources: BTreeMap::new(),
            older_hosts: BTreeMap::new(),
            next_query: None,
            alarm: None,
        }
    }

    pub fn wants(&self, source: A) -> bool {
        self.sources.get(&source).map_or(self.timer.is_some(), Option::is_some)
    }

    /// When a report last wanted the source, if it is still wanted.
    pub fn reported(&self, source: A) -> Option<Instant> {
        self.sources.get(&source).unwrap_or(&self.timer).map(|timer| timer.reported)
    }

    /// The sources that no report has wanted since `since`. `None` stands for all unlisted ones.
    pub fn unreported(&self, since: Instant) -> Vec<Option<A>> {
        let timers = self.sources.iter().map(|(&source, timer)| (Some(source), timer));
        let is_old = |timer: &Option<Timer>| timer.is_some_and(|timer| timer.reported < since);
        timers.chain([(None, &self.timer)]).filter(|t| is_old(t.1)).map(|t| t.0).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.timer.is_none() && self.sources.is_empty()
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    pub fn knows(&self, source: A) -> bool {
        self.sources.contains_key(&source)
    }

    fn version(&self) -> Version {
        self.older_hosts.keys().next().copied().unwrap_or(Version::SourceFilters)
    }

    pub fn status(&self, group: A) -> GroupStatus<A> {
        let include = self.timer.is_none();
        let listed = self.sources.iter().filter(|(_, timer)| timer.is_some() == include);
        GroupStatus {
            group,
            mode: if include { FilterMode::Include } else { FilterMode::Exclude },
            sources: listed.map(|(&source, _)| source).collect(),
            version: self.version(),
        }
    }

    /// Applies a record. Only the `querier` asks whether anyone is left.
    pub fn handle_record(
        &mut self,
        now: Instant,
        timing: Timing,
        querier: bool,
        (version, kind): (Version, RecordKind),
        mut listed: BTreeSet<A>,
    ) {
        let fresh = now + timing.membership_interval();
        if version < Version::SourceFilters && kind == RecordKind::IsExclude {
            self.older_hosts.insert(version, now + timing.older_host_present());
        }
        let mut reported = now;
        // Older hosts cannot answer for single sources, and the oldest not quickly at all.
        match (self.version(), kind) {
            (Version::SourceFilters, _) => {}
            (_, RecordKind::Block) | (Version::Joins, RecordKind::ToInclude) => return,
            // A router that has not heard the older host takes this record at its word.
            (_, RecordKind::ToExclude) if !listed.is_empty() => {
                reported = self.timer.map_or(now, |timer| timer.reported);
                listed.clear();
            }
            _ => {}
        }
        let group_timer = self.timer.map(|timer| Timer { queries_left: 0, ..timer });
        match kind {
            RecordKind::IsInclude | RecordKind::Allow | RecordKind::ToInclude => {
                for &source in &listed {
                    restart(self.sources.entry(source).or_default(), fresh, now);
                }
            }
            RecordKind::Block if group_timer.is_none() => {}
            RecordKind::Block => self.add_missing(&listed, group_timer),
            RecordKind::IsExclude | RecordKind::ToExclude => {
                let until =
                    |timer: Timer| if kind == RecordKind::IsExclude { fresh } else { timer.until };
                self.sources.retain(|source, _| listed.contains(source));
                self.add_missing(&listed, group_timer.map(|t| Timer { until: until(t), ..t }));
                restart(&mut self.timer, fresh, reported);
            }
        }
        if querier {
            match kind {
                RecordKind::Block | RecordKind::ToExclude => {
                    self.ask(now, timing, false, |source| listed.contains(source));
                }
                RecordKind::ToInclude => self.ask(now, timing, true, |s| !listed.contains(s)),
                _ => {}
            }
        }
    }

    fn add_missing(&mut self, sources: &BTreeSet<A>, timer: Option<Timer>) {
        sources.iter().for_each(|&source| _ = self.sources.entry(source).or_insert(timer));
    }

    fn timers(
        &mut self,
        of_group: bool,
        of_source: impl Fn(&A) -> bool,
    ) -> impl Iterator<Item = &mut Timer> {
        let sources = self.sources.iter_mut().filter(move |(source, _)| of_source(source));
        sources.flat_map(|(_, timer)| timer).chain(self.timer.as_mut().filter(|_| of_group))
    }

    /// The actions "Send Q(G)" and "Send Q(G,A)".
    fn ask(
        &mut self,
        now: Instant,
        timing: Timing,
        of_group: bool,
        of_source: impl Fn(&A) -> bool,
    ) {
        let until = now + timing.last_member_query_time();
        let mut asked = false;
        for timer in self.timers(of_group, of_source).filter(|timer| timer.until > until) {
            *timer = Timer { until, queries_left: timing.robustness, ..*timer };
            asked = true;
        }
        if asked {
            self.next_query = Some(now);
        }
    }

    /// Follows another router's specific query.
    pub fn lower_timers(&mut self, until: Instant, sources: &BTreeSet<A>) {
        let timers = self.timers(sources.is_empty(), |source| sources.contains(source));
        timers.for_each(|timer| timer.until = timer.until.min(until));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = self.sources.values().chain([&self.timer]).map(|t| t.map(|t| t.until));
        let older_hosts = self.older_hosts.values().copied().map(Some);
        earliest(timers.chain(older_hosts).chain([self.next_query]))
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>, timing: Timing, group: A) {
        let now = cx.now;
        self.older_hosts.retain(|_, until| *until > now);
        for timer in self.sources.values_mut().chain([&mut self.timer]) {
            timer.take_if(|timer| timer.until <= now);
        }
        if self.timer.is_none() {
            self.sources.retain(|_, timer| timer.is_some());
        }
        if self.next_query.take_if(|due| *due <= now).is_some() {
            self.send_queries(cx, timing, group);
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
        if let Some(suppress) = take_query(&mut self.timer) {
            send_query(cx, timing, Some(group), &[], suppress);
        }
        let asked: Vec<_> = self
            .sources
            .iter_mut()
            .filter_map(|(&s, timer)| Some((s, take_query(timer)?)))
            .collect();
        for suppress in [true, false] {
            let sources: Vec<_> = asked.iter().filter(|a| a.1 == suppress).map(|a| a.0).collect();
            if !sources.is_empty() {
                send_query(cx, timing, Some(group), &sources, suppress);
            }
        }
        if self.timers(true, |_| true).any(|timer| timer.queries_left > 0) {
            self.next_query = Some(cx.now + LAST_MEMBER_QUERY_INTERVAL);
        }
    }
}

fn restart(timer: &mut Option<Timer>, until: Instant, reported: Instant) {
    let queries_left = timer.map_or(0, |timer| timer.queries_left);
    *timer = Some(Timer { until, reported, queries_left });
}
