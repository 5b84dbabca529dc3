//! The Joins and Prunes that this router sends (RFC 7761, 4.5.4 to 4.5.7).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use super::codec::join_prune_lengths;
use super::message::{Entry, GroupRecord, JoinPrune};
use crate::base::{Address, Alarms, Context, Instant, SourceFilter};

const PERIOD: Duration = Duration::from_secs(60);
const HOLD_TIME: Duration = Duration::from_secs(210);
/// Nothing acknowledges a Join, and a lost one would cost a whole period. So news goes out twice.
const REPEAT: Duration = Duration::from_secs(1);
/// Thousands of groups go out in steps this far apart, so that no neighbor's queue overflows.
const STEP: Duration = Duration::from_micros(500);
const ENTRIES_PER_STEP: usize = 64;
/// Other routers' Prunes that wait to be overridden.
const MOST_OVERRIDES: usize = 65_536;

/// A group's trees, each with the neighbor that is told of it. [`Entry::OnShared`] stands for a Prune,
/// and the others for a Join.
pub type Joins<A> = BTreeSet<(A, Entry<A>)>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Group<A> {
    /// What the domain wants, whether or not a neighbor can be asked for it.
    wish: SourceFilter<A>,
    joins: Joins<A>,
    /// The opposite of these is yet to be said.
    withdrawn: Joins<A>,
    has_news: bool,
    alarm: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Upstream<A> {
    groups: BTreeMap<A, Group<A>>,
    alarms: Alarms<A>,
    /// What other routers have pruned, by group and neighbor.
    overrides: BTreeSet<(A, A, Entry<A>)>,
    next_step: Instant,
}

impl<A: Address> Upstream<A> {
    pub fn new() -> Self {
        let (groups, overrides) = Default::default();
        Self { groups, alarms: Alarms::new(), overrides, next_step: Instant::START }
    }

    pub fn group_from(&self, first: A) -> Option<A> {
        self.groups.range(first..).next().map(|(&group, _)| group)
    }

    pub fn wish(&self, group: A) -> Option<&SourceFilter<A>> {
        Some(&self.groups.get(&group)?.wish).filter(|wish| !wish.is_empty())
    }

    pub fn joins(&self, group: A) -> impl Iterator<Item = (A, Entry<A>)> {
        self.groups.get(&group).into_iter().flat_map(|it| it.joins.iter().copied())
    }

    pub fn groups_after(&self, last: Option<A>) -> impl Iterator<Item = A> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.groups.range((start, Bound::Unbounded)).map(|(&group, _)| group)
    }

    pub fn set(
        &mut self,
        cx: &mut Context<'_, A>,
        group: A,
        wish: SourceFilter<A>,
        joins: Joins<A>,
    ) {
        if wish.is_empty() && !self.groups.contains_key(&group) {
            return;
        }
        let state = self.groups.entry(group).or_insert_with(|| {
            let (wish, joins, withdrawn, has_news, alarm) = Default::default();
            Group { wish, joins, withdrawn, has_news, alarm }
        });
        state.wish = wish;
        if state.joins != joins {
            state.withdrawn = &(&state.withdrawn | &state.joins) - &joins;
            state.joins = joins;
            self.announce(cx.now, group);
            // The group's flows come by the link that is asked for them.
            cx.out.trees.add_group(group, cx.id);
        } else if state.wish.is_empty() && state.alarm.is_none() {
            self.groups.remove(&group);
        }
    }

    fn announce(&mut self, now: Instant, group: A) {
        let Some(state) = self.groups.get_mut(&group) else { return };
        state.has_news = true;
        let due = state.alarm.map_or(now, |due| due.min(now));
        self.alarms.set(group, &mut state.alarm, Some(due));
    }

    /// For neighbors that have forgotten us.
    pub fn announce_to(&mut self, now: Instant, which: impl Fn(A) -> bool) {
        let has_it = |it: &Group<A>| it.joins.iter().any(|&(to, _)| which(to));
        let groups = Vec::from_iter(self.groups.iter().filter(|it| has_it(it.1)).map(|it| *it.0));
        groups.into_iter().for_each(|group| self.announce(now, group));
    }

    /// Overrides another router's Prune, if it would take something from us.
    pub fn see_prune(&mut self, group: A, neighbor: A, pruned: Entry<A>) {
        let objects = |it: &Group<A>| !objections(&it.joins, neighbor, pruned).is_empty();
        if self.groups.get(&group).is_some_and(objects) && self.overrides.len() < MOST_OVERRIDES {
            self.overrides.insert((group, neighbor, pruned));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let overrides = self.overrides.first().map(|_| Instant::START);
        overrides.or(self.alarms.next()).map(|due| due.max(self.next_step))
    }

    /// The messages that are due, each of at most `room` bytes.
    pub fn poll(&mut self, now: Instant, room: usize) -> Vec<JoinPrune<A>> {
        let mut batch = Batch::new(room);
        let pause = |batch: &Batch<A>| now + STEP * (batch.entries / ENTRIES_PER_STEP) as u32;
        while self.next_step <= now
            && let Some((group, neighbor, pruned)) = self.overrides.pop_first()
        {
            let joins = self.groups.get(&group).map(|it| objections(&it.joins, neighbor, pruned));
            batch.add_list(group, neighbor, joins.unwrap_or_default());
            self.next_step = pause(&batch);
        }
        while self.next_step <= now
            && let Some(group) = self.alarms.pop_due(now)
            && let Some(state) = self.groups.get_mut(&group)
        {
            batch.add(group, &state.joins, &state.withdrawn);
            self.next_step = pause(&batch);
            let next = if std::mem::take(&mut state.has_news) {
                Some(now + REPEAT)
            } else {
                state.withdrawn.clear();
                (!state.joins.is_empty()).then(|| next_period(now))
            };
            self.alarms.set(group, &mut state.alarm, next);
            if next.is_none() && state.wish.is_empty() {
                self.groups.remove(&group);
            }
        }
        batch.messages
    }

    /// Prunes all at once.
    pub fn stop(self, room: usize) -> Vec<JoinPrune<A>> {
        let mut batch = Batch::new(room);
        for (group, state) in self.groups {
            batch.add(group, &Joins::new(), &(&state.joins | &state.withdrawn));
        }
        batch.messages
    }
}

/// Groups that are refreshed in the same second share their messages from then on.
fn next_period(now: Instant) -> Instant {
    Instant::START + Duration::from_secs((now - Instant::START).as_secs()) + PERIOD
}

fn shares<A: Address>(joins: &Joins<A>, neighbor: A) -> bool {
    let shared = (neighbor, Entry::Shared(A::UNSPECIFIED))..=(neighbor, Entry::Shared(A::MAX));
    joins.range(shared).next().is_some()
}

/// Each entry with whether it is joined.
type List<A> = Vec<(Entry<A>, bool)>;

/// What undoes another router's Prune. It holds no Prune that would in turn get this answer, since two
/// routers would then answer each other for ever.
fn objections<A: Address>(joins: &Joins<A>, neighbor: A, pruned: Entry<A>) -> List<A> {
    let (Entry::Source(source) | Entry::OnShared(source)) = pruned else {
        let all = joins.iter().filter(|it| it.0 == neighbor);
        return all.map(|&(_, it)| (it, !matches!(it, Entry::OnShared(_)))).collect();
    };
    let has = |entry| joins.contains(&(neighbor, entry));
    let (own, on_shared) = (Entry::Source(source), Entry::OnShared(source));
    let at_stake = [(on_shared, shares(joins, neighbor) && !has(on_shared)), (own, has(own))];
    at_stake.into_iter().filter(|it| it.1).collect()
}

/// Messages that are being filled.
struct Batch<A> {
    messages: Vec<JoinPrune<A>>,
    /// For each neighbor, the place of its last message and the bytes that are free in it.
    open: BTreeMap<A, (usize, usize)>,
    room: usize,
    entries: usize,
}

impl<A: Address> Batch<A> {
    fn new(room: usize) -> Self {
        Self { messages: Vec::new(), open: BTreeMap::new(), room, entries: 0 }
    }

    fn add(&mut self, group: A, joins: &Joins<A>, withdrawn: &Joins<A>) {
        let mut lists = BTreeMap::<A, List<A>>::new();
        let all = joins.iter().map(|it| (it, true)).chain(withdrawn.iter().map(|it| (it, false)));
        for (&(neighbor, entry), holds) in all {
            let is_joined = match entry {
                // A (*,G) Join ends every (S,G,rpt) Prune that is not in its own message.
                Entry::OnShared(_) if !holds => continue,
                // A Join for the new rendezvous point replaces the old, and a Prune could end both.
                Entry::Shared(_) if !holds && shares(joins, neighbor) => continue,
                Entry::OnShared(_) => false,
                _ => holds,
            };
            lists.entry(neighbor).or_default().push((entry, is_joined));
        }
        lists.into_iter().for_each(|(neighbor, list)| self.add_list(group, neighbor, list));
    }

    fn add_list(&mut self, group: A, neighbor: A, mut list: List<A>) {
        let [head, record, entry] = join_prune_lengths::<A>();
        let most = (self.room.saturating_sub(head + record) / entry).max(1);
        self.entries += list.len().max(1);
        // This keeps the shared tree's Prunes in one message with its Join.
        list.sort_unstable();
        for part in list.chunks(most) {
            let of = |kind| part.iter().filter(|it| it.1 == kind).map(|it| it.0).collect();
            let length = record + part.len() * entry;
            self.push(neighbor, GroupRecord { group, joins: of(true), prunes: of(false) }, length);
        }
    }

    fn push(&mut self, upstream: A, record: GroupRecord<A>, length: usize) {
        if let Some((place, free)) =
            self.open.get_mut(&upstream).filter(|(_, free)| *free >= length)
            && let Some(message) = self.messages.get_mut(*place)
            && message.records.len() < u8::MAX.into()
        {
            *free -= length;
            return message.records.push(record);
        }
        let [head, ..] = join_prune_lengths::<A>();
        self.open.insert(upstream, (self.messages.len(), self.room.saturating_sub(head + length)));
        let records = vec![record];
        self.messages.push(JoinPrune {
            upstream,
            hold_time: HOLD_TIME,
            records,
            has_unsupported: false,
        });
    }
}
