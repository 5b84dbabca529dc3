//! A copy of one unicast routing table, which answers as the kernel would.

use std::net::IpAddr;

use ipnetwork::IpNetwork;
use prefix_trie::PrefixMap;
use smallvec::SmallVec;

use super::device::Devices;
use super::next_hops::{Hop, Hops, NextHopId, NextHops};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Hops(Hops),
    Object(NextHopId),
    /// A blackhole, unreachable, prohibit or throw route. It hides shorter prefixes.
    Nowhere,
    /// A local, broadcast or multicast route. It leads to no source, but can replace a route that did.
    Unused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    /// Who installed the route, as in `ip route add ... proto`.
    pub protocol: u8,
    pub metric: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub cost: Cost,
    pub target: Target,
    /// A hash of what tells two routes with one cost apart. Unlike the target, it stays the same
    /// when a next hop dies.
    pub identity: u64,
}

impl Entry {
    /// The hops of an IPv6 route that the kernel would join with others of its metric.
    pub(super) fn siblings(&self) -> Option<&Hops> {
        match &self.target {
            Target::Hops(hops) if hops.iter().all(|hop| hop.gateway.is_some()) => Some(hops),
            _ => None,
        }
    }
}

/// Where a route goes among those with its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// There are no others.
    Create,
    Prepend,
    Append,
    Replace,
    Delete,
}

#[derive(Clone, Debug)]
pub struct RouteChange {
    pub destination: IpNetwork,
    pub operation: Operation,
    pub entry: Entry,
}

impl RouteChange {
    /// Does to a prefix's routes what the kernel did. Doing it twice in a row changes nothing more.
    pub(super) fn apply_to(&self, entries: &mut Entries) {
        let (entry, ipv6) = (&self.entry, self.destination.is_ipv6());
        if self.operation == Operation::Create {
            entries.retain(|known| known.cost.metric != entry.cost.metric);
        }
        let first = entries.partition_point(|known| known.cost.metric < entry.cost.metric);
        let end = entries.partition_point(|known| known.cost.metric <= entry.cost.metric);
        let find = |wanted: &dyn Fn(&Entry) -> bool| {
            (first..end).find(|&index| entries.get(index).is_some_and(wanted))
        };
        let hops = entry.siblings().filter(|_| ipv6);
        let same = match hops {
            Some(_) => find(&|known| known.siblings().is_some()),
            None => find(&|known| (known.cost, known.identity) == (entry.cost, entry.identity)),
        };
        let place = match (self.operation, same, hops) {
            (Operation::Replace, ..) => {
                // IPv6 would rather replace a route of the same kind.
                let alike = find(&|known| ipv6 && known.siblings().is_none());
                let replaced = same.or(alike.filter(|_| hops.is_none())).unwrap_or(first);
                if replaced < end {
                    entries.remove(replaced);
                }
                replaced
            }
            (_, Some(index), Some(hops)) => return self.edit_siblings(entries, index, hops),
            (Operation::Delete, Some(index), _) => return drop(entries.remove(index)),
            (Operation::Delete, None, _) | (_, Some(_), _) => return,
            (Operation::Prepend, ..) if !ipv6 => first,
            _ => end,
        };
        entries.insert(place, entry.clone());
    }

    /// IPv6 keeps equal-cost next hops as routes of their own, and announces them together or singly.
    fn edit_siblings(&self, entries: &mut Entries, index: usize, hops: &Hops) {
        let Some(Entry { target: Target::Hops(siblings), .. }) = entries.get_mut(index) else {
            return;
        };
        siblings.retain(|hop| !hops.contains(hop));
        if self.operation != Operation::Delete {
            siblings.extend(hops.iter().copied());
            siblings.sort_unstable();
        }
        if siblings.is_empty() {
            entries.remove(index);
        }
    }
}

/// The routes to one prefix, in the order in which the kernel tries them.
pub type Entries = SmallVec<[Entry; 1]>;

#[derive(Default)]
pub struct RouteTable {
    v4: PrefixMap<(u32, u8), Entries>,
    v6: PrefixMap<(u128, u8), Entries>,
    pub next_hops: NextHops,
}

impl RouteTable {
    pub fn apply(&mut self, change: RouteChange) {
        self.edit(change.destination, |entries| change.apply_to(entries));
    }

    #[cfg(test)]
    pub(super) fn entries(&self, destination: IpNetwork) -> &[Entry] {
        let entries = match destination {
            IpNetwork::V4(net) => self.v4.get(&(net.network().to_bits(), net.prefix())),
            IpNetwork::V6(net) => self.v6.get(&(net.network().to_bits(), net.prefix())),
        };
        entries.map_or(&[], |entries| entries)
    }

    pub(super) fn edit(&mut self, destination: IpNetwork, change: impl FnOnce(&mut Entries)) {
        match destination {
            IpNetwork::V4(net) => {
                edit(&mut self.v4, (net.network().to_bits(), net.prefix()), change)
            }
            IpNetwork::V6(net) => {
                edit(&mut self.v6, (net.network().to_bits(), net.prefix()), change)
            }
        }
    }
}

fn edit<P: prefix_trie::Prefix + Copy>(
    map: &mut PrefixMap<P, Entries>,
    prefix: P,
    change: impl FnOnce(&mut Entries),
) {
    let entries = map.entry(prefix).or_default();
    change(entries);
    if entries.is_empty() {
        map.remove(&prefix);
    }
}

/// The table, seen with the links as they are now.
pub struct Routes<'a> {
    pub table: &'a RouteTable,
    pub links: &'a Devices,
}

/// One of the routes to a source.
struct Candidate<'a> {
    cost: Cost,
    is_default: bool,
    /// Empty for one that keeps the source out.
    hops: &'a [Hop],
}

impl<'a> Routes<'a> {
    /// The route that the kernel would take, with its hops that have a carrier.
    pub fn best(&self, source: IpAddr) -> Option<(Cost, impl Iterator<Item = &'a Hop>)> {
        let best = self.candidates(source).find(|route| self.decides(route))?;
        let alive = best.hops.iter().filter(|hop| self.is_alive(hop));
        (!best.hops.is_empty()).then_some((best.cost, alive))
    }

    /// The first route, if none of its hops has a carrier and no blackhole takes its place.
    pub fn dead(&self, source: IpAddr) -> Option<(Cost, &'a [Hop])> {
        let first = self.candidates(source).next().filter(|route| !self.decides(route))?;
        let next = self.candidates(source).find(|route| self.decides(route));
        next.is_none_or(|it| !it.hops.is_empty()).then_some((first.cost, first.hops))
    }

    pub fn is_default(&self, source: IpAddr) -> bool {
        self.candidates(source).next().is_some_and(|route| route.is_default)
    }

    /// The hops of all routes up to the first that keeps the source out.
    pub fn all_hops(&self, source: IpAddr) -> impl Iterator<Item = &'a Hop> {
        let routes = self.candidates(source).take_while(|route| !route.hops.is_empty());
        routes.flat_map(|route| route.hops)
    }

    /// In the order in which the kernel tries them.
    fn candidates(&self, source: IpAddr) -> impl Iterator<Item = Candidate<'a>> {
        let table = self.table;
        let covering: SmallVec<[(u8, &Entries); 4]> = match source {
            IpAddr::V4(it) => table.v4.cover(&(it.to_bits(), 32)).map(|(p, e)| (p.1, e)).collect(),
            IpAddr::V6(it) => table.v6.cover(&(it.to_bits(), 128)).map(|(p, e)| (p.1, e)).collect(),
        };
        covering.into_iter().rev().flat_map(move |(length, entries)| {
            entries.iter().filter_map(move |entry| {
                let hops = match &entry.target {
                    Target::Hops(hops) => hops,
                    Target::Object(id) => table.next_hops.get(id)?,
                    Target::Nowhere => &[][..],
                    Target::Unused => return None,
                };
                Some(Candidate { cost: entry.cost, is_default: length == 0, hops })
            })
        })
    }

    /// No data can come over a link without a carrier, whatever the table still says.
    fn is_alive(&self, hop: &Hop) -> bool {
        self.links.get(&hop.interface).is_some_and(|link| link.running)
    }

    fn decides(&self, route: &Candidate<'_>) -> bool {
        route.hops.is_empty() || route.hops.iter().any(|hop| self.is_alive(hop))
    }
}
