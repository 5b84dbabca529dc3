//! What each host wants of one group, for fast leave.
//!
//! In doubt a host is taken to want more than it does. That only makes a leave slower.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::RecordKind;
use crate::base::{Address, Instant, SourceFilter};

/// A host takes one entry in each group that it joins, and one for each source that it names.
pub const ENTRIES_PER_INTERFACE: usize = 65_536;
/// A review of the group costs a pass over its entries.
const ENTRIES_PER_GROUP: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Host<A> {
    /// Whether it wants all but `sources`, or only those.
    excludes: bool,
    sources: BTreeSet<A>,
    reported: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Hosts<A> {
    known: BTreeMap<A, Host<A>>,
    /// What `known` takes.
    entries: usize,
    /// When a host last reported that has no address, or for which there was no room.
    untracked: Option<Instant>,
    /// The group is older than the tracking, so some of its hosts may have yet to answer a query.
    pub joined_earlier: bool,
}

/// Who is left for a source, or for the sources that no host names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remaining {
    Somebody,
    Nobody,
    /// Only a query can tell.
    Unknown,
}

impl<A: Address> Hosts<A> {
    pub fn new(joined_earlier: bool) -> Self {
        Self { known: BTreeMap::new(), entries: 0, untracked: None, joined_earlier }
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn named_sources(&self) -> BTreeSet<A> {
        self.known.values().flat_map(|host| &host.sources).copied().collect()
    }

    /// Applies a host's record, and adds at most `room` entries.
    pub fn handle_record(
        &mut self,
        now: Instant,
        from: A,
        kind: RecordKind,
        listed: &BTreeSet<A>,
        room: usize,
    ) {
        let most = ENTRIES_PER_GROUP.min(self.entries + room);
        let known = self.known.remove(&from).map(|host| (host.excludes, host.sources));
        self.entries -= known.as_ref().map_or(0, |(_, sources)| 1 + sources.len());
        let (mut excludes, mut sources) = known.unwrap_or_default();
        match (kind, excludes) {
            (RecordKind::IsExclude | RecordKind::ToExclude, _) => {
                (excludes, sources) = (true, listed.clone());
            }
            (RecordKind::IsInclude | RecordKind::ToInclude, true) => {
                (excludes, sources) = (false, listed.clone());
            }
            (RecordKind::ToInclude, false) if listed.is_empty() => return,
            (RecordKind::Block, false) | (RecordKind::Allow, true) => {
                listed.iter().for_each(|source| _ = sources.remove(source));
            }
            // This takes in IS_IN and TO_IN, since a long list comes in several records.
            _ => sources.extend(listed),
        }
        if !excludes && sources.is_empty() {
            return;
        }
        if from == A::UNSPECIFIED || self.entries + 1 + sources.len() > most {
            self.untracked = Some(now);
        } else {
            self.entries += 1 + sources.len();
            self.known.insert(from, Host { excludes, sources, reported: now });
        }
    }

    /// Forgets the hosts that have been silent for a whole `interval`.
    pub fn expire(&mut self, now: Instant, interval: Duration) {
        self.known.retain(|_, host| host.reported + interval > now);
        self.entries = self.known.values().map(|host| 1 + host.sources.len()).sum();
        self.untracked.take_if(|reported| *reported + interval <= now);
    }

    /// Tells who is left for a source, or with `None` for the sources that no host names.
    ///
    /// `answered`: the hosts have had time to answer a General Query. `older`: some are of an
    /// older version, and those may leave without a word.
    pub fn remaining(
        hosts: Option<&Self>,
        answered: bool,
        older: bool,
    ) -> impl Fn(Option<A>) -> Remaining {
        let wanted = LazyCell::new(move || hosts.map(Self::wanted).unwrap_or_default());
        let all_known =
            hosts.is_some_and(|it| it.untracked.is_none() && (answered || !it.joined_earlier));
        move |source| match source.map_or(wanted.excludes, |source| wanted.wants(source)) {
            true if !older => Remaining::Somebody,
            false if all_known => Remaining::Nobody,
            _ => Remaining::Unknown,
        }
    }

    /// What the known hosts want together.
    fn wanted(&self) -> SourceFilter<A> {
        let (excluding, including): (Vec<_>, Vec<_>) =
            self.known.values().partition(|host| host.excludes);
        let included = including.into_iter().flat_map(|host| &host.sources).copied();
        let mut wanted = SourceFilter::include(included);
        for host in excluding {
            wanted.merge(&SourceFilter::exclude(host.sources.iter().copied()));
        }
        wanted
    }
}
