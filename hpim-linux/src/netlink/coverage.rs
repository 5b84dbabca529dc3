//! Builds an exact table from dumps, although the kernel changes the table while it is dumped.
//!
//! A dump comes in datagrams. Each is one unbroken walk over a stretch of the table, but between two
//! of them the kernel finds its place again by counting. After a change it may then skip or repeat
//! routes that did not change, and it sets no flag. So a datagram proves what lies between its first
//! and its last prefix, and the seams prove nothing. They are left as gaps for the next dump, whose
//! seams fall elsewhere. A dump during which nothing changed needs no second one.
//!
//! A prefix that changed around the time of its datagram may be shown before or after the change.
//! It counts as proven if every such moment leads to the same routes now, and stays a gap if not.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use ipnetwork::IpNetwork;

use super::route_message::RouteMessage;
use super::route_table::{Entries, RouteChange, RouteTable};

/// The kernel fills a datagram while the one before it is read, and it is taken in once the one
/// after it has been read. So its changes are among those of the last three reads.
const READS_IN_DOUBT: usize = 3;

/// A prefix's place in a dump. IPv4 goes by the first address and IPv6 by the last, and both list a
/// longer prefix before a shorter one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place(u128, u8);

impl Place {
    const START: Self = Self(0, 0);
    const END: Self = Self(u128::MAX, u8::MAX);

    fn of(prefix: IpNetwork) -> Self {
        let address = match prefix {
            IpNetwork::V4(net) => net.network().to_bits().into(),
            IpNetwork::V6(net) => net.ip().to_bits() | !net.mask().to_bits(),
        };
        Self(address, 128 - prefix.prefix())
    }

    fn next(self) -> Self {
        Self(self.0, self.1 + 1)
    }
}

/// The routes in one datagram of a dump.
pub struct Stretch {
    pub routes: Vec<RouteMessage>,
    pub begins_table: bool,
    pub ends_table: bool,
}

/// The best that is known of a prefix in a gap.
struct Unproven {
    prefix: IpNetwork,
    entries: Entries,
    in_this_dump: bool,
}

/// How far one family's part of a new table is proven. Only proven prefixes are in the table.
pub struct Coverage {
    /// The start and the end of each gap.
    gaps: BTreeMap<Place, Place>,
    unproven: BTreeMap<Place, Unproven>,
    /// The changes that were announced after each of the last reads.
    recent: VecDeque<Vec<RouteChange>>,
    /// The last change before `recent`. IPv4 announces a deletion before it makes it, so a datagram
    /// may still show that route.
    earlier: Option<RouteChange>,
}

impl Coverage {
    pub fn new() -> Self {
        let gaps = [(Place::START, Place::END)].into();
        let mut coverage =
            Self { gaps, unproven: BTreeMap::new(), recent: [Vec::new()].into(), earlier: None };
        // We need nothing of fe80::/10, where one prefix may fill several datagrams.
        coverage.close(Place(0xfe80 << 112, 0)..Place((0xfec0 << 112) - 1, 119));
        coverage
    }

    pub fn is_complete(&self) -> bool {
        self.gaps.is_empty()
    }

    /// All changes so far must have been both made and passed to [`Self::apply`].
    pub fn begin_dump(&mut self) {
        (self.recent, self.earlier) = ([Vec::new()].into(), None);
        self.unproven.values_mut().for_each(|unproven| unproven.in_this_dump = false);
    }

    /// To be called for each read of the dump's socket, before the changes that follow it.
    pub fn note_read(&mut self) {
        if self.recent.len() == READS_IN_DOUBT {
            self.earlier =
                self.recent.pop_front().and_then(|mut old| old.pop()).or(self.earlier.take());
        }
        self.recent.push_back(Vec::new());
    }

    /// Takes in an announced change.
    pub fn apply(&mut self, table: &mut RouteTable, change: RouteChange) {
        if self.is_gap(Place::of(change.destination)) {
            change.apply_to(&mut self.unproven(change.destination).entries);
            if let Some(latest) = self.recent.back_mut() {
                latest.push(change);
            }
        } else {
            table.apply(change);
        }
    }

    /// Takes in a datagram.
    pub fn cover(&mut self, table: &mut RouteTable, stretch: &Stretch) {
        let place = |route: &RouteMessage| Place::of(route.change.destination);
        let (first, last) = (stretch.routes.first().map(place), stretch.routes.last().map(place));
        // The first and the last prefix may have more routes in other datagrams.
        let start = if stretch.begins_table { Some(Place::START) } else { first.map(Place::next) };
        let end = if stretch.ends_table { Some(Place::END) } else { last };
        let proven = start.unwrap_or(Place::END)..end.unwrap_or(Place::START);

        let mut changed: BTreeMap<Place, (Entries, Vec<RouteChange>)> = BTreeMap::new();
        for change in self.earlier.iter().chain(self.recent.iter().flatten()) {
            let place = Place::of(change.destination);
            if proven.contains(&place) && self.is_gap(place) {
                changed.entry(place).or_default().1.push(change.clone());
            }
        }
        for route in stretch.routes.iter().filter(|route| !route.ignored) {
            let (place, change) = (place(route), &route.change);
            if !self.is_gap(place) {
                continue;
            }
            if let Some((dumped, _)) = changed.get_mut(&place) {
                change.apply_to(dumped);
            } else if proven.contains(&place) {
                table.edit(change.destination, |entries| change.apply_to(entries));
            } else {
                let unproven = self.unproven(change.destination);
                if !std::mem::replace(&mut unproven.in_this_dump, true) {
                    unproven.entries.clear();
                }
                change.apply_to(&mut unproven.entries);
            }
        }
        self.close(proven);
        for (place, (dumped, changes)) in changed {
            let Some(prefix) = changes.first().map(|change| change.destination) else { continue };
            let mut outcomes = outcomes(&dumped, &changes).into_iter();
            let outcome = outcomes.next().unwrap_or_default();
            if outcomes.next().is_none() {
                table.edit(prefix, |entries| *entries = outcome);
            } else {
                self.gaps.insert(place, place.next());
                self.unproven(prefix).entries = outcome;
            }
        }
    }

    /// Ends a dump during which nothing changed, and whose seams are therefore sound.
    pub fn trust_dump(&mut self, table: &mut RouteTable) {
        self.unproven.retain(|_, unproven| unproven.in_this_dump);
        self.fill_gaps(table);
    }

    /// Fills the gaps with whatever any dump or change has shown there.
    pub fn fill_gaps(&mut self, table: &mut RouteTable) {
        self.gaps.clear();
        for unproven in std::mem::take(&mut self.unproven).into_values() {
            table.edit(unproven.prefix, |entries| *entries = unproven.entries);
        }
    }

    fn is_gap(&self, place: Place) -> bool {
        self.gaps.range(..=place).next_back().is_some_and(|(_, &end)| place < end)
    }

    fn unproven(&mut self, prefix: IpNetwork) -> &mut Unproven {
        let unknown = Unproven { prefix, entries: Entries::new(), in_this_dump: false };
        self.unproven.entry(Place::of(prefix)).or_insert(unknown)
    }

    fn close(&mut self, proven: Range<Place>) {
        if proven.is_empty() {
            return;
        }
        while let Some((&start, &end)) = self.gaps.range(..proven.end).next_back()
            && end > proven.start
        {
            self.gaps.remove(&start);
            let rests = [(start, proven.start), (proven.end, end)];
            self.gaps.extend(rests.into_iter().filter(|(start, end)| start < end));
        }
        self.unproven.extract_if(proven, |_, _| true).for_each(drop);
    }
}

/// The routes that a prefix may have now, if the dump was taken before, amid or after `changes`.
fn outcomes(dumped: &Entries, changes: &[RouteChange]) -> Vec<Entries> {
    let mut outcomes = vec![dumped.clone()];
    for change in changes {
        let mut next = Vec::new();
        // The dump can be from just after this change only if it shows the change's effect.
        let mut again = dumped.clone();
        change.apply_to(&mut again);
        outcomes.iter_mut().for_each(|entries| change.apply_to(entries));
        for entries in outcomes.into_iter().chain((again == *dumped).then_some(again)) {
            if !next.contains(&entries) {
                next.push(entries);
            }
        }
        outcomes = next;
    }
    outcomes
}
