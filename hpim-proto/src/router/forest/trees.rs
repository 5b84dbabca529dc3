//! All the trees of a router, with their indexes and their limit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeInclusive};

use super::damping::Damping;
use super::said::Said;
use crate::base::{Address, Alarms, Forwarding, Instant, InterfaceId, Sg, Treatment};
use crate::tree::{Memory, TreeState};

/// One part in this many of the limit is kept for interfaces that have few trees.
const RESERVE: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tree<A> {
    pub memory: Memory<A>,
    pub said: Said<A>,
    pub damping: Damping,
    pub state: TreeState,
    /// What the forwarding plane was last told.
    pub installed: Option<Forwarding>,
    /// The same for the rules. Few flows have any, so it takes no room in the others.
    pub treatment: Option<Box<Treatment>>,
    pub alarm: Option<Instant>,
    /// Whether a neighbor's acknowledgment may change it.
    pub awaits_ack: bool,
    /// The interface whose share of the limit this tree takes.
    pub charged_to: InterfaceId,
}

impl<A: Address> Tree<A> {
    pub fn new(charged_to: InterfaceId) -> Self {
        Self {
            memory: Memory::new(),
            said: Said::nothing(),
            damping: Damping::default(),
            state: TreeState::Inactive,
            installed: None,
            treatment: None,
            alarm: None,
            awaits_ack: false,
            charged_to,
        }
    }

    pub fn treatment(&self) -> Treatment {
        self.treatment.as_deref().copied().unwrap_or_default()
    }

    pub fn set_treatment(&mut self, treatment: Treatment) {
        self.treatment = (treatment != Treatment::default()).then(|| Box::new(treatment));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TreeTable<A> {
    trees: BTreeMap<Sg<A>, Box<Tree<A>>>,
    /// Group, then source.
    by_group: BTreeSet<(A, A)>,
    charges: BTreeMap<InterfaceId, usize>,
    alarms: Alarms<Sg<A>>,
}

impl<A: Address> TreeTable<A> {
    pub fn new() -> Self {
        Self {
            trees: BTreeMap::new(),
            by_group: BTreeSet::new(),
            charges: BTreeMap::new(),
            alarms: Alarms::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.trees.len()
    }

    pub fn get(&self, sg: Sg<A>) -> Option<&Tree<A>> {
        self.trees.get(&sg).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, sg: Sg<A>) -> Option<&mut Tree<A>> {
        self.trees.get_mut(&sg).map(Box::as_mut)
    }

    /// Whether `interface`, one of `interfaces`, may bring in one more tree.
    pub fn has_room(&self, interface: InterfaceId, interfaces: usize, limit: usize) -> bool {
        let reserve = limit / RESERVE;
        let charged = self.charges.get(&interface).copied().unwrap_or(0);
        self.len() < limit - reserve || (self.len() < limit && charged * interfaces < reserve)
    }

    pub fn plant(&mut self, sg: Sg<A>, charged_to: InterfaceId) -> &mut Tree<A> {
        self.trees.entry(sg).or_insert_with(|| {
            self.by_group.insert((sg.group, sg.source));
            *self.charges.entry(charged_to).or_default() += 1;
            Box::new(Tree::new(charged_to))
        })
    }

    pub fn remove(&mut self, sg: Sg<A>) {
        let Some(mut tree) = self.trees.remove(&sg) else { return };
        self.by_group.remove(&(sg.group, sg.source));
        self.alarms.set(sg, &mut tree.alarm, None);
        if let Some(charged) = self.charges.remove(&tree.charged_to).filter(|&count| count > 1) {
            self.charges.insert(tree.charged_to, charged - 1);
        }
    }

    pub fn set_alarm(&mut self, sg: Sg<A>, deadline: Option<Instant>) {
        if let Some(tree) = self.trees.get_mut(&sg) {
            self.alarms.set(sg, &mut tree.alarm, deadline);
        }
    }

    pub fn of_group(&self, group: A) -> impl Iterator<Item = Sg<A>> {
        let pairs = self.by_group.range((group, A::UNSPECIFIED)..=(group, A::MAX));
        pairs.map(|&(group, source)| Sg { source, group })
    }

    pub fn next_alarm(&self) -> Option<Instant> {
        self.alarms.next()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Sg<A>> {
        self.alarms.pop_due(now)
    }

    pub fn range_mut(
        &mut self,
        range: RangeInclusive<Sg<A>>,
    ) -> impl Iterator<Item = (Sg<A>, &mut Tree<A>)> {
        self.trees.range_mut(range).map(|(&sg, tree)| (sg, tree.as_mut()))
    }

    pub fn after(&self, last: Option<Sg<A>>) -> impl Iterator<Item = (Sg<A>, &Tree<A>)> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.trees.range((start, Bound::Unbounded)).map(|(&sg, tree)| (sg, tree.as_ref()))
    }
}
