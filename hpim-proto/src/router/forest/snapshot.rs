//! The trees as one interface's link sees them.

use super::Forest;
use super::trees::{Tree, TreeTable};
use crate::base::{Address, InterfaceId, InterfaceSettings, Sg};
use crate::hpim::Trees;
use crate::hpim::wire::{self, SyncEntry};

struct Snapshot<'a, A> {
    trees: &'a TreeTable<A>,
    id: InterfaceId,
    entries_per_sync: (usize, usize),
}

impl<A: Address> Forest<A> {
    pub fn seen_from(
        &self,
        id: InterfaceId,
        interface: &InterfaceSettings<A>,
    ) -> impl Trees<A> + use<'_, A> {
        let InterfaceSettings { mtu, keys, .. } = interface;
        let entries = |mtu| wire::entries_per_sync::<A>(mtu, keys.first());
        let entries_per_sync = (entries(*mtu), entries(A::FAMILY.smallest_mtu().min(*mtu)));
        Snapshot { trees: &self.trees, id, entries_per_sync }
    }
}

impl<A: Address> Trees<A> for Snapshot<'_, A> {
    fn fragment(&self, after: Option<Sg<A>>, most: usize) -> Vec<SyncEntry<A>> {
        let upstream =
            |(sg, tree): (Sg<A>, &Tree<A>)| Some((sg, tree.said.announcement_on(self.id)?.rpc));
        self.trees.after(after).filter_map(upstream).take(most).collect()
    }

    fn entries_per_sync(&self) -> (usize, usize) {
        self.entries_per_sync
    }

    fn contains(&self, sg: Sg<A>) -> bool {
        self.trees.get(sg).is_some()
    }
}
