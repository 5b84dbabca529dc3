//! A copy of one unicast routing table, which answers as the kernel would.

use std::net::IpAddr;

use hpim_proto::{Address, InterfaceId, NextHop, Prefix, Rib, Route, Rpc};
use ipnetwork::IpNetwork;
use prefix_trie::PrefixMap;
use smallvec::SmallVec;

use super::Links;
use super::next_hops::{NextHopId, NextHops};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub interface: InterfaceId,
    pub gateway: Option<IpAddr>,
}

pub type Hops = SmallVec<[Hop; 1]>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Hops(Hops),
    Object(NextHopId),
    /// A blackhole, unreachable, prohibit or throw route. It hides shorter prefixes.
    Nowhere,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub rpc: Rpc,
    pub target: Target,
    /// A hash of whatever else tells two IPv4 routes apart, such as the preferred source.
    pub details: u64,
}

/// Where a route goes among those with its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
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
    pub fn sources<A: Address>(&self) -> Option<Prefix<A>> {
        A::from_ip(self.destination.ip())
            .map(|address| Prefix::new(address, self.destination.prefix()))
    }
}

/// The routes to one prefix, in the order in which the kernel tries them.
type Entries = SmallVec<[Entry; 1]>;

#[derive(Default)]
pub struct RouteTable {
    v4: PrefixMap<(u32, u8), Entries>,
    v6: PrefixMap<(u128, u8), Entries>,
    pub next_hops: NextHops,
}

impl RouteTable {
    pub fn apply(&mut self, change: RouteChange) {
        match change.destination {
            IpNetwork::V4(net) => {
                edit(&mut self.v4, (net.network().to_bits(), net.prefix()), |e| apply_v4(e, change))
            }
            IpNetwork::V6(net) => {
                edit(&mut self.v6, (net.network().to_bits(), net.prefix()), |e| apply_v6(e, change))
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

fn apply_v4(entries: &mut Entries, RouteChange { operation, entry, .. }: RouteChange) {
    let metric = entry.rpc.metric;
    let first = entries.partition_point(|known| known.rpc.metric < metric);
    let end = entries.partition_point(|known| known.rpc.metric <= metric);
    match (operation, entries.iter().position(|known| *known == entry)) {
        (Operation::Delete, Some(index)) => _ = entries.remove(index),
        (Operation::Delete, None) | (_, Some(_)) => {}
        (Operation::Append, _) => entries.insert(end, entry),
        (Operation::Replace, _) if first < end => {
            entries.remove(first);
            entries.insert(first, entry);
        }
        (Operation::Prepend | Operation::Replace, _) => entries.insert(first, entry),
    }
}

/// IPv6 keeps equal-cost next hops as routes of their own, and announces them together or singly.
fn apply_v6(entries: &mut Entries, mut change: RouteChange) {
    let metric = change.entry.rpc.metric;
    let has_gateway = |hops: &Hops| hops.iter().all(|hop| hop.gateway.is_some());
    let siblings = entries.iter_mut().find_map(|known| match &mut known.target {
        Target::Hops(hops) if known.rpc.metric == metric && has_gateway(hops) => Some(hops),
        _ => None,
    });
    match (siblings, &change.entry.target) {
        (Some(siblings), Target::Hops(hops))
            if has_gateway(hops) && change.operation != Operation::Replace =>
        {
            siblings.retain(|hop| !hops.contains(hop));
            if change.operation != Operation::Delete {
                siblings.extend(hops.iter().copied());
            }
            entries.retain(|known| known.target != Target::Hops(Hops::new()));
        }
        _ => {
            if change.operation == Operation::Prepend {
                change.operation = Operation::Append;
            }
            apply_v4(entries, change);
        }
    }
}

/// The table, seen with the links as they are now.
pub struct Routes<'a> {
    pub table: &'a RouteTable,
    pub links: &'a Links,
}

impl<A: Address> Rib<A> for Routes<'_> {
    fn route(&self, source: A) -> Option<Route<A>> {
        let covering: SmallVec<[&Entries; 4]> = match source.into() {
            IpAddr::V4(source) => {
                self.table.v4.cover(&(source.to_bits(), 32)).map(|(_, e)| e).collect()
            }
            IpAddr::V6(source) => {
                self.table.v6.cover(&(source.to_bits(), 128)).map(|(_, e)| e).collect()
            }
        };
        for entry in covering.into_iter().rev().flatten() {
            let hops = match &entry.target {
                Target::Hops(hops) => hops,
                Target::Object(id) => match self.table.next_hops.get(id) {
                    Some(blackhole) if blackhole.is_empty() => return None,
                    Some(hops) => hops,
                    None => continue,
                },
                Target::Nowhere => return None,
            };
            // No data can come over a link without a carrier, whatever the table still says.
            let alive = hops
                .iter()
                .filter(|hop| self.links.get(&hop.interface).is_some_and(|link| link.running));
            let next_hop = |hop: &Hop| match hop.gateway {
                Some(gateway) => NextHop::Via(hop.interface, A::from_ip(gateway)),
                None => NextHop::Direct(hop.interface),
            };
            let next_hops: SmallVec<_> = alive.map(next_hop).collect();
            if !next_hops.is_empty() {
                return Some(Route { rpc: entry.rpc, next_hops });
            }
        }
        None
    }
}
