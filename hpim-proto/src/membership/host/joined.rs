//! One group that the router has joined as a host, with the reports that are due for it.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::{Address, Instant, SourceFilter, Version, earliest};
use crate::membership::{Record, RecordKind};

/// Queries for more sources than this are answered for the whole group.
const MOST_SOURCES_ASKED: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Joined<A> {
    filter: SourceFilter<A>,
    /// How often the whole filter is still to be reported as a change.
    mode_reports_left: u8,
    /// The same for each source that has come or gone.
    source_reports_left: BTreeMap<A, u8>,
    change_due: Option<Instant>,
    /// When to answer a query, and for which sources. Without any it is for the whole group.
    answer: Option<(Instant, BTreeSet<A>)>,
    pub alarm: Option<Instant>,
}

pub fn leave<A>(group: A) -> Record<A> {
    Record { kind: RecordKind::ToInclude, group, sources: Vec::new() }
}

impl<A: Address> Joined<A> {
    pub fn new() -> Self {
        Self {
            filter: SourceFilter::default(),
            mode_reports_left: 0,
            source_reports_left: BTreeMap::new(),
            change_due: None,
            answer: None,
            alarm: None,
        }
    }

    pub fn filter(&self) -> &SourceFilter<A> {
        &self.filter
    }

    pub fn change(&mut self, now: Instant, filter: SourceFilter<A>, version: Version, times: u8) {
        let old = std::mem::replace(&mut self.filter, filter);
        let is_older = version < Version::SourceFilters;
        if is_older && old.is_empty() == self.filter.is_empty() {
            return;
        }
        // Reports of the mode that are still due carry the whole filter.
        if is_older || old.excludes != self.filter.excludes || self.mode_reports_left > 0 {
            (self.mode_reports_left, self.source_reports_left) = (times, BTreeMap::new());
        } else {
            let changed = old.sources.symmetric_difference(&self.filter.sources);
            self.source_reports_left.extend(changed.map(|&source| (source, times)));
        }
        self.change_due = Some(now);
    }

    /// Notes a query for the group, or for some of its sources.
    pub fn ask(&mut self, due: Instant, sources: Vec<A>) {
        let is_for_all =
            sources.is_empty() || self.answer.as_ref().is_some_and(|(_, asked)| asked.is_empty());
        let (earliest, asked) = self.answer.get_or_insert((due, BTreeSet::new()));
        *earliest = due.min(*earliest);
        asked.extend(sources);
        if is_for_all || asked.len() > MOST_SOURCES_ASKED {
            asked.clear();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.change_due, self.answer.as_ref().map(|&(due, _)| due)])
    }

    /// None if the group has been left.
    pub fn current_state(&self, group: A) -> Option<Record<A>> {
        let kind = if self.filter.excludes { RecordKind::IsExclude } else { RecordKind::IsInclude };
        (!self.filter.is_empty()).then(|| self.record(kind, group))
    }

    fn record(&self, kind: RecordKind, group: A) -> Record<A> {
        Record { kind, group, sources: self.filter.sources.iter().copied().collect() }
    }

    /// Adds the records that are due by `now`. A change that is to be repeated is next due `again`.
    pub fn report(
        &mut self,
        group: A,
        (now, again): (Instant, Instant),
        version: Version,
        records: &mut Vec<Record<A>>,
    ) {
        if self.change_due.take_if(|due| *due <= now).is_some() {
            self.report_change(group, version, records);
            let is_repeated = self.mode_reports_left > 0 || !self.source_reports_left.is_empty();
            self.change_due = is_repeated.then_some(again);
        }
        let Some((_, asked)) = self.answer.take_if(|(due, _)| *due <= now) else { return };
        if asked.is_empty() || version < Version::SourceFilters {
            return records.extend(self.current_state(group));
        }
        let sources = Vec::from_iter(asked.into_iter().filter(|&source| self.filter.wants(source)));
        if !sources.is_empty() {
            records.push(Record { kind: RecordKind::IsInclude, group, sources });
        }
    }

    fn report_change(&mut self, group: A, version: Version, records: &mut Vec<Record<A>>) {
        if self.mode_reports_left > 0 || version < Version::SourceFilters {
            self.mode_reports_left = self.mode_reports_left.saturating_sub(1);
            self.source_reports_left.clear();
            let kind =
                if self.filter.excludes { RecordKind::ToExclude } else { RecordKind::ToInclude };
            return records.push(self.record(kind, group));
        }
        let (allowed, blocked): (Vec<A>, Vec<A>) =
            self.source_reports_left.keys().partition(|&&source| self.filter.wants(source));
        for (kind, sources) in [(RecordKind::Allow, allowed), (RecordKind::Block, blocked)] {
            records.extend((!sources.is_empty()).then_some(Record { kind, group, sources }));
        }
        self.source_reports_left.retain(|_, left| {
            *left = left.saturating_sub(1);
            *left > 0
        });
    }
}
