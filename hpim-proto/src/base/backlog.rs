//! What must be worked out again, because something that it depends on has changed.

use std::collections::BTreeSet;
use std::mem::take;

use super::{Address, InterfaceId, Prefix, Rota, Sg, SourceFilter};

/// With more groups waiting, their list is dropped, and all groups are looked at instead.
const MOST_WISHES: usize = 1 << 17;

/// A range of trees that has yet to be queued. Even to queue 100,000 trees takes 20 ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Sweep<A> {
    pub first: Sg<A>,
    pub last: Sg<A>,
    /// The unicast route to their sources may have changed.
    pub is_rerouted: bool,
}

/// The trees to derive again.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TreeBacklog<A> {
    /// These have a queue of their own, so that a join overtakes a mass change.
    urgent: Rota<Sg<A>>,
    bulk: Rota<Sg<A>>,
    /// Groups whose members on an interface have changed.
    groups: BTreeSet<(A, InterfaceId)>,
    sweeps: Rota<Sweep<A>>,
}

impl<A: Address> TreeBacklog<A> {
    pub fn new() -> Self {
        let groups = BTreeSet::new();
        Self { urgent: Rota::new(), bulk: Rota::new(), groups, sweeps: Rota::new() }
    }

    pub fn add_urgent(&mut self, sg: Sg<A>) {
        self.urgent.insert(sg);
    }

    pub fn add_bulk(&mut self, trees: impl IntoIterator<Item = Sg<A>>) {
        trees.into_iter().for_each(|sg| self.bulk.insert(sg));
    }

    pub fn add_group(&mut self, group: A, id: InterfaceId) {
        self.groups.insert((group, id));
    }

    pub fn add_sources(&mut self, sources: Prefix<A>, is_rerouted: bool) {
        let (first, last) = sources.trees().into_inner();
        if sources == Prefix::ALL {
            // What is left of an earlier sweep would have its trees derived twice.
            self.sweeps.retain(|earlier| earlier.is_rerouted && !is_rerouted);
        }
        self.add_sweep(Sweep { first, last, is_rerouted });
    }

    pub fn add_sweep(&mut self, sweep: Sweep<A>) {
        self.sweeps.insert(sweep);
    }

    pub fn pop_urgent(&mut self) -> Option<Sg<A>> {
        self.urgent.pop()
    }

    pub fn pop_bulk(&mut self) -> Option<Sg<A>> {
        self.bulk.pop()
    }

    pub fn pop_group(&mut self) -> Option<(A, InterfaceId)> {
        self.groups.pop_first()
    }

    pub fn pop_sweep(&mut self) -> Option<Sweep<A>> {
        self.sweeps.pop()
    }

    pub fn bulk_count(&self) -> usize {
        self.bulk.len()
    }

    pub fn urgent_count(&self) -> usize {
        self.urgent.len()
    }

    pub fn is_empty(&self) -> bool {
        self.urgent.is_empty()
            && self.bulk.is_empty()
            && self.groups.is_empty()
            && self.sweeps.is_empty()
    }
}

/// The groups for which to work out again what the router asks of providers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WishBacklog<A> {
    groups: BTreeSet<A>,
    has_all_groups: bool,
    has_borders: bool,
    /// What neighbors wanted that have gone, restarted or turned elsewhere.
    abandoned: Vec<(A, SourceFilter<A>)>,
    has_shrunk: bool,
}

impl<A: Address> WishBacklog<A> {
    pub fn new() -> Self {
        let (groups, has_all_groups, has_borders, abandoned, has_shrunk) = Default::default();
        Self { groups, has_all_groups, has_borders, abandoned, has_shrunk }
    }

    pub fn add_group(&mut self, group: A) {
        self.groups.insert(group);
        if self.groups.len() > MOST_WISHES {
            (self.groups, self.has_all_groups) = (BTreeSet::new(), true);
        }
    }

    pub fn add_all_groups(&mut self) {
        self.has_all_groups = true;
    }

    /// The ways to the border routers may have changed.
    pub fn add_borders(&mut self) {
        self.has_borders = true;
    }

    pub fn abandon(&mut self, group: A, wish: SourceFilter<A>) {
        self.abandoned.push((group, wish));
    }

    /// A neighbor wants less, so a wish that a limit turned away may fit now.
    pub fn note_shrinking(&mut self) {
        self.has_shrunk = true;
    }

    pub fn pop_group(&mut self) -> Option<A> {
        self.groups.pop_first()
    }

    pub fn drop_groups(&mut self) {
        (self.groups, self.has_all_groups) = Default::default();
    }

    pub fn take_all_groups(&mut self) -> bool {
        take(&mut self.has_all_groups)
    }

    pub fn take_borders(&mut self) -> bool {
        take(&mut self.has_borders)
    }

    pub fn take_abandoned(&mut self) -> Vec<(A, SourceFilter<A>)> {
        take(&mut self.abandoned)
    }

    pub fn take_shrinking(&mut self) -> bool {
        take(&mut self.has_shrunk)
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
            && self.abandoned.is_empty()
            && !(self.has_all_groups || self.has_borders)
    }
}
