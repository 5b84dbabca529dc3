//! Where the state machines leave what they produce: for the caller, and for each other.

use std::collections::VecDeque;

use super::{Address, InterfaceId, Prefix, Transmit, TreeBacklog, Update, WishBacklog};

/// A caller that never takes notices, or changes, loses those past this many.
const MOST_OF_A_KIND: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Queues<A> {
    transmits: VecDeque<Transmit<A>>,
    updates: VecDeque<Update<A>>,
    notice_count: usize,
    change_count: usize,
    pub trees: TreeBacklog<A>,
    pub wishes: WishBacklog<A>,
}

impl<A: Address> Queues<A> {
    pub fn new() -> Self {
        let (transmits, updates, notice_count, change_count) = Default::default();
        let (trees, wishes) = (TreeBacklog::new(), WishBacklog::new());
        Self { transmits, updates, notice_count, change_count, trees, wishes }
    }

    pub fn transmit(&mut self, transmit: Transmit<A>) {
        self.transmits.push_back(transmit);
    }

    pub fn transmit_count(&self) -> usize {
        self.transmits.len()
    }

    pub fn pop_transmit(&mut self) -> Option<Transmit<A>> {
        self.transmits.pop_front()
    }

    pub fn tell(&mut self, update: Update<A>) {
        match self.count_of(&update) {
            Some(count) if *count >= MOST_OF_A_KIND => return,
            Some(count) => *count += 1,
            None => {}
        }
        self.updates.push_back(update);
    }

    /// Takes the oldest update that is `wanted`.
    pub fn pop_update(&mut self, wanted: impl Fn(&Update<A>) -> bool) -> Option<Update<A>> {
        let update = self.updates.remove(self.updates.iter().position(wanted)?)?;
        self.count_of(&update).into_iter().for_each(|count| *count -= 1);
        Some(update)
    }

    fn count_of(&mut self, update: &Update<A>) -> Option<&mut usize> {
        match update {
            Update::Event(_) => None,
            Update::Notice(..) => Some(&mut self.notice_count),
            Update::Change(_) => Some(&mut self.change_count),
        }
    }

    /// Something has changed that every tree and every wish depends on.
    pub fn touch_all(&mut self) {
        self.trees.add_sources(Prefix::ALL, false);
        self.wishes.add_borders();
        self.wishes.add_all_groups();
    }

    /// A group's members on an interface have changed.
    pub fn touch_group(&mut self, group: A, id: InterfaceId) {
        self.trees.add_group(group, id);
        self.wishes.add_group(group);
    }
}
