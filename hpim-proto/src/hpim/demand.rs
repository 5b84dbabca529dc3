//! What two neighbors have told each other of border routers and wishes, since they synchronized.
//!
//! One Demand is under way at a time. What changes meanwhile waits, and only its last state is sent.

use std::collections::BTreeMap;

use super::backoff::Backoff;
use super::wire::{BorderId, DemandEntry, Way};
use crate::base::{Address, Instant, Limits, Queues, Rejection, Sn, SourceFilter};

/// The border routers that a router serves.
pub const MOST_BORDERS: usize = 16;

/// A group comes first, so that all wishes for it lie together.
type WishKey<A> = (A, BorderId);

/// Values that a neighbor is to learn. The default stands for none.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Outgoing<K, V> {
    told: BTreeMap<K, V>,
    pending: BTreeMap<K, V>,
}

impl<K: Ord + Copy, V: Default + Eq + Clone> Outgoing<K, V> {
    fn new() -> Self {
        Self { told: BTreeMap::new(), pending: BTreeMap::new() }
    }

    fn post(&mut self, key: K, value: V) {
        if self.told.get(&key).map_or(value == V::default(), |told| *told == value) {
            self.pending.remove(&key);
        } else {
            self.pending.insert(key, value);
        }
    }

    /// Gives the next pending value as an entry, if that fits.
    fn take<A: Address>(
        &mut self,
        room: usize,
        as_entry: impl Fn(K, V) -> DemandEntry<A>,
    ) -> Option<DemandEntry<A>> {
        let next = self.pending.first_entry()?;
        let entry = Some(as_entry(*next.key(), next.get().clone()));
        let entry = entry.filter(|entry| entry.wire_len() <= room)?;
        match next.remove_entry() {
            (key, value) if value == V::default() => self.told.remove(&key),
            (key, value) => self.told.insert(key, value),
        };
        Some(entry)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DemandChannel<A> {
    their_ways: BTreeMap<BorderId, Way>,
    their_wishes: BTreeMap<WishKey<A>, SourceFilter<A>>,
    their_sources: usize,
    received: Sn,
    our_ways: Outgoing<BorderId, Way>,
    our_wishes: Outgoing<WishKey<A>, SourceFilter<A>>,
    sent: Sn,
    in_flight: Option<(Vec<DemandEntry<A>>, Backoff)>,
}

impl<A: Address> DemandChannel<A> {
    pub fn new() -> Self {
        Self {
            their_ways: BTreeMap::new(),
            their_wishes: BTreeMap::new(),
            their_sources: 0,
            received: Sn::NONE,
            our_ways: Outgoing::new(),
            our_wishes: Outgoing::new(),
            sent: Sn::NONE,
            in_flight: None,
        }
    }

    /// Ends what the neighbor has said, because it has gone or begins anew.
    pub fn abandon(self, out: &mut Queues<A>) {
        if !self.their_ways.is_empty() {
            out.wishes.add_borders();
        }
        let wishes = self.their_wishes.into_iter();
        wishes.for_each(|((group, _), filter)| out.wishes.abandon(group, filter));
    }

    pub fn their_ways(&self) -> impl Iterator<Item = (BorderId, Way)> {
        self.their_ways.iter().map(|(&border, &way)| (border, way))
    }

    pub fn their_wish(&self, border: BorderId, group: A) -> Option<&SourceFilter<A>> {
        self.their_wishes.get(&(group, border))
    }

    pub fn told_wish(&self, border: BorderId, group: A) -> Option<&SourceFilter<A>> {
        self.our_wishes.told.get(&(group, border))
    }

    /// The lowest group from `first` on of which either side has spoken, or is about to.
    pub fn group_from(&self, first: A) -> Option<A> {
        let maps = [&self.their_wishes, &self.our_wishes.told, &self.our_wishes.pending];
        let next = maps.map(|map| map.range((first, BorderId(0))..).next());
        next.into_iter().flatten().map(|(&(group, _), _)| group).min()
    }

    /// `ways` has every border router that we know.
    pub fn post_ways(&mut self, ways: &BTreeMap<BorderId, Way>) {
        let Outgoing { told, pending } = &self.our_ways;
        let known = Vec::from_iter(told.keys().chain(pending.keys()).chain(ways.keys()).copied());
        for border in known {
            self.our_ways.post(border, ways.get(&border).copied().unwrap_or_default());
        }
        self.our_wishes.pending.retain(|(_, border), _| ways.get(border) == Some(&Way::Follows));
    }

    /// Only for a border router toward which we follow this neighbor.
    pub fn post_wish(&mut self, border: BorderId, group: A, filter: SourceFilter<A>) {
        self.our_wishes.post((group, border), filter);
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_none()
            && self.our_ways.pending.is_empty()
            && self.our_wishes.pending.is_empty()
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.in_flight.as_ref().map(|(_, retry)| retry.due)
    }

    /// The Demand to send now, if any: a new one with `room` bytes of entries, or the last one again.
    pub fn poll(&mut self, now: Instant, room: usize) -> Option<(Sn, Vec<DemandEntry<A>>)> {
        if let Some((entries, retry)) = &mut self.in_flight {
            return retry.fire(now).then(|| (self.sent, entries.clone()));
        }
        // The first entry goes however small the MTU is.
        let (mut entries, mut left) = (Vec::new(), usize::MAX);
        while let Some(entry) = self.take_entry(left) {
            left = left.min(room).saturating_sub(entry.wire_len());
            entries.push(entry);
        }
        if entries.is_empty() {
            return None;
        }
        self.sent = Sn(self.sent.0.wrapping_add(1));
        self.in_flight = Some((entries.clone(), Backoff::start(now)));
        Some((self.sent, entries))
    }

    /// The ways go first, since a neighbor takes wishes only from a router that follows it.
    fn take_entry(&mut self, room: usize) -> Option<DemandEntry<A>> {
        if self.our_ways.pending.is_empty() {
            let wish = |(group, border), filter| DemandEntry::Wish(border, group, filter);
            return self.our_wishes.take(room, wish);
        }
        let entry = self.our_ways.take(room, DemandEntry::Border)?;
        if let DemandEntry::Border(left, Way::Unknown | Way::Offers(_)) = entry {
            self.our_wishes.told.retain(|&(_, border), _| border != left);
        }
        Some(entry)
    }

    pub fn acknowledge(&mut self, sn: Sn) {
        self.in_flight.take_if(|_| sn == self.sent);
    }

    /// Takes a Demand in, if it is the next. Gives None unless it is to be acknowledged, and otherwise
    /// any limit that turned a part of it away.
    pub fn receive(
        &mut self,
        (sn, entries): (Sn, Vec<DemandEntry<A>>),
        limits: &Limits,
        out: &mut Queues<A>,
    ) -> Option<Result<(), Rejection>> {
        if sn.0 != self.received.0.wrapping_add(1) {
            return (sn == self.received).then_some(Ok(()));
        }
        self.received = sn;
        let mut outcome = Ok(());
        for entry in entries {
            outcome = outcome.and(match entry {
                DemandEntry::Border(border, way) => self.store_way(border, way, out),
                DemandEntry::Wish(border, group, filter) => {
                    out.wishes.add_group(group);
                    let before = self.their_wishes.len() + self.their_sources;
                    let stored = self.store_wish((group, border), filter, limits);
                    if self.their_wishes.len() + self.their_sources < before {
                        out.wishes.note_shrinking();
                    }
                    stored
                }
            });
        }
        Some(outcome)
    }

    fn store_way(
        &mut self,
        border: BorderId,
        way: Way,
        out: &mut Queues<A>,
    ) -> Result<(), Rejection> {
        out.wishes.add_borders();
        if self.their_ways.remove(&border) == Some(Way::Follows) && way != Way::Follows {
            for ((group, _), filter) in self.their_wishes.extract_if(.., |key, _| key.1 == border) {
                self.their_sources -= filter.sources.len();
                out.wishes.abandon(group, filter);
                out.wishes.note_shrinking();
            }
        }
        // A Demand may name new border routers before those that they replace.
        if self.their_ways.len() >= 2 * MOST_BORDERS {
            return Err(Rejection::NeighborLimit);
        }
        self.their_ways.extend((way != Way::Unknown).then_some((border, way)));
        Ok(())
    }

    fn store_wish(
        &mut self,
        key: WishKey<A>,
        filter: SourceFilter<A>,
        limits: &Limits,
    ) -> Result<(), Rejection> {
        if self.their_ways.get(&key.1) != Some(&Way::Follows) {
            return Ok(());
        }
        let old = self.their_wishes.get(&key).map(|old| old.sources.len());
        let sources = self.their_sources - old.unwrap_or(0) + filter.sources.len();
        if filter.is_empty() {
            self.their_wishes.remove(&key);
        } else if old.is_none() && self.their_wishes.len() >= limits.groups_per_interface {
            return Err(Rejection::GroupLimit);
        } else if sources > limits.sources_per_interface.max(self.their_sources) {
            return Err(Rejection::SourceLimit);
        } else {
            self.their_wishes.insert(key, filter);
        }
        self.their_sources = sources;
        Ok(())
    }
}
