//! Which destinations have routes through each device and nexthop object.
//!
//! A change of carrier, a changed object and a table that was read again name no destinations. With
//! this they can be found without a pass over the routes, so that the trees of other sources stay alone.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;
use smallvec::{SmallVec, smallvec};

use super::next_hops::{NextHopId, NextHops};
use super::route_table::{Entry, RouteChange, RouteTable, Target};
use crate::InterfaceIndex;

/// More destinations than this are not listed, and all are taken to be meant.
const MOST_LISTED: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Via {
    Device(InterfaceIndex),
    Object(NextHopId),
    Nothing,
}

/// The routes that go one way.
#[derive(Default)]
struct Group {
    count: usize,
    /// The sum of their hashes.
    digest: u64,
    /// Empty once it has overflowed.
    destinations: BTreeSet<IpNetwork>,
    has_overflowed: bool,
}

#[derive(Default)]
pub struct RouteIndex(HashMap<Via, Group>);

impl RouteIndex {
    /// `destinations` must include all of the table's.
    pub(super) fn of(table: &mut RouteTable, destinations: BTreeSet<IpNetwork>) -> Self {
        let mut index = Self::default();
        destinations.into_iter().for_each(|destination| index.add(table, destination));
        index
    }

    /// Changes the table, and the index with it.
    pub fn apply(&mut self, table: &mut RouteTable, change: RouteChange) {
        let destination = change.destination;
        self.remove(table, destination);
        table.apply(change);
        self.add(table, destination);
    }

    fn add(&mut self, table: &mut RouteTable, destination: IpNetwork) {
        visit_routes(table, destination, |via, hash| {
            let group = self.0.entry(via).or_default();
            (group.count, group.digest) = (group.count + 1, group.digest.wrapping_add(hash));
            group.has_overflowed |= group.count > MOST_LISTED;
            if group.has_overflowed {
                group.destinations.clear();
            } else {
                group.destinations.insert(destination);
            }
        });
    }

    fn remove(&mut self, table: &mut RouteTable, destination: IpNetwork) {
        visit_routes(table, destination, |via, hash| match self.0.get_mut(&via) {
            Some(group) if group.count > 1 => {
                (group.count, group.digest) = (group.count - 1, group.digest.wrapping_sub(hash));
                group.destinations.remove(&destination);
            }
            _ => _ = self.0.remove(&via),
        });
    }

    /// The destinations that have a route through one of these devices.
    pub fn through(
        &self,
        devices: &BTreeSet<InterfaceIndex>,
        objects: &NextHops,
    ) -> Vec<IpNetwork> {
        let objects = objects
            .iter()
            .filter(|(_, hops)| hops.iter().any(|it| devices.contains(&it.interface)));
        let objects = objects.map(|(&id, _)| Via::Object(id));
        let ways = devices.iter().map(|&id| Via::Device(id)).chain(objects);
        destinations(ways.filter_map(|via| self.0.get(&via)))
    }

    /// The destinations whose routes name an object that is no longer as it was.
    pub fn with_changed_objects(&self, old: &NextHops, new: &NextHops) -> Vec<IpNetwork> {
        let has_changed = |via: &Via| matches!(via, Via::Object(id) if old.get(id) != new.get(id));
        destinations(self.0.iter().filter(|(via, _)| has_changed(via)).map(|(_, group)| group))
    }

    /// Includes every destination whose routes differ between the two tables.
    pub fn differences(&self, other: &Self) -> Vec<IpNetwork> {
        destinations(self.groups_unlike(other).chain(other.groups_unlike(self)))
    }

    fn groups_unlike(&self, other: &Self) -> impl Iterator<Item = &Group> {
        self.0.iter().filter_map(|(via, ours)| {
            other.0.get(via).is_none_or(|theirs| theirs.digest != ours.digest).then_some(ours)
        })
    }
}

fn destinations<'a>(groups: impl Iterator<Item = &'a Group>) -> Vec<IpNetwork> {
    let mut listed = BTreeSet::new();
    for group in groups {
        listed.extend(&group.destinations);
        if group.has_overflowed || listed.len() > MOST_LISTED {
            let all = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
            return all.into_iter().filter_map(|any| IpNetwork::new(any, 0).ok()).collect();
        }
    }
    listed.into_iter().collect()
}

/// Gives each way of each route to a destination, with a hash of all that a lookup learns from the route.
fn visit_routes(table: &mut RouteTable, destination: IpNetwork, mut visit: impl FnMut(Via, u64)) {
    // Every device has a route to these addresses, and no tree has its source there.
    if matches!(destination, IpNetwork::V6(it) if it.ip().is_unicast_link_local() && it.prefix() >= 10)
    {
        return;
    }
    table.edit(destination, |entries| {
        for (position, Entry { cost, target, .. }) in entries.iter().enumerate() {
            let mut hasher = DefaultHasher::new();
            let kind = std::mem::discriminant(target);
            (destination, position, cost.protocol, cost.metric, kind).hash(&mut hasher);
            let ways: SmallVec<[Via; 2]> = match target {
                Target::Hops(hops) => {
                    hops.iter().for_each(|hop| (hop.interface, hop.gateway).hash(&mut hasher));
                    hops.iter().map(|hop| Via::Device(hop.interface)).collect()
                }
                Target::Object(id) => smallvec![Via::Object(*id)],
                Target::Nowhere | Target::Unused => smallvec![Via::Nothing],
            };
            ways.into_iter().for_each(|via| visit(via, hasher.finish()));
        }
    });
}
