//! What the protocol needs from unicast routing.

use std::cell::RefCell;

use smallvec::SmallVec;

use super::{InterfaceId, Interfaces};

/// Ranks routing protocols: the protocol number of a Linux route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Preference(pub u32);

/// The cost of a route within its routing protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Metric(pub u32);

/// Root Path Cost. Lower is better, and the preference decides first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rpc {
    /// Ranks the protocol that the route comes from.
    pub preference: Preference,
    /// Decides between equal preferences.
    pub metric: Metric,
}

impl Rpc {
    /// That of a connected route.
    pub const CONNECTED: Self = Self::new(2, 0);

    /// What an originator asserts on the source's own link. It beats every route's cost.
    pub(crate) const ON_LINK: Self = Self::new(0, 0);

    /// What an originator advertises while it doubts that the source is on its link. Linux's protocol
    /// numbers end below it, so every route's cost beats it.
    pub(crate) const IN_DOUBT: Self = Self::new(256, 0);

    /// The least that a router advertises while it is off its route. So a router that follows its
    /// route wins an assert against it, and an offer below this does not come from it.
    pub(crate) const DETOUR: Self = Self::new(255, 0);

    /// The cost of the way through an overlay. A route of any protocol beats it, and it beats a detour.
    pub(crate) const BY_OVERLAY: Self = Self::new(254, 0);

    /// The least that a drained router advertises. Any detour beats it, and it beats a doubt.
    pub(crate) const DRAINED: Self = Self::new(255, 1 << 31);

    /// From a preference and a metric, as the wire has them.
    pub const fn new(preference: u32, metric: u32) -> Self {
        Self { preference: Preference(preference), metric: Metric(metric) }
    }

    /// Whether it is that of a drained router, or of one below it.
    pub(crate) fn is_drained(self) -> bool {
        (Self::DRAINED..Self::IN_DOUBT).contains(&self)
    }

    /// The next worse cost.
    pub(crate) fn successor(self) -> Self {
        match (self.metric.0.checked_add(1), self.preference.0.checked_add(1)) {
            (Some(metric), _) => Self::new(self.preference.0, metric),
            (None, Some(preference)) => Self::new(preference, 0),
            (None, None) => self,
        }
    }
}

/// One way in which a unicast route leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NextHop<A> {
    /// The destination is on the link.
    Direct(InterfaceId),
    /// The gateway has no address here if it belongs to the other family.
    Via(InterfaceId, Option<A>),
}

impl<A: Copy> NextHop<A> {
    /// The interface by which it leaves.
    pub fn interface(&self) -> InterfaceId {
        let (Self::Direct(interface) | Self::Via(interface, _)) = *self;
        interface
    }

    /// The next router's address, if there is one of this family.
    pub fn gateway(&self) -> Option<A> {
        match *self {
            Self::Direct(_) => None,
            Self::Via(_, gateway) => gateway,
        }
    }
}

/// The best unicast route to an address, with all its equal-cost next hops.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route<A> {
    /// Its protocol number and metric.
    pub rpc: Rpc,
    /// Those that are usable now.
    pub next_hops: SmallVec<[NextHop<A>; 2]>,
}

/// The unicast routing table.
pub trait Rib<A> {
    /// The route that unicast to `source` would take, if any.
    fn route(&self, source: A) -> Option<Route<A>>;

    /// A better route that is passed over because its links have no carrier. Having no route keeps
    /// a source out, but one that leads nowhere lets its flows take another way.
    fn dead_route(&self, _source: A) -> Option<Route<A>> {
        None
    }

    /// Whether only default routes lead to `source`, which say nothing of where the source is.
    fn is_default(&self, _source: A) -> bool {
        false
    }

    /// The interfaces by which all the routes to `source` leave, the best first.
    fn backups(&self, _source: A) -> Interfaces {
        Interfaces::new()
    }
}

/// Remembers the last answer. Trees are derived in the order of their sources, so most ask the same.
pub(crate) struct LastRoute<'a, A> {
    rib: &'a dyn Rib<A>,
    last: RefCell<Option<(A, Option<Route<A>>)>>,
}

impl<'a, A> LastRoute<'a, A> {
    pub fn of(rib: &'a dyn Rib<A>) -> Self {
        Self { rib, last: RefCell::new(None) }
    }
}

impl<A: Copy + Eq> Rib<A> for LastRoute<'_, A> {
    fn route(&self, source: A) -> Option<Route<A>> {
        let mut last = self.last.borrow_mut();
        last.take_if(|(asked, _)| *asked != source);
        last.get_or_insert_with(|| (source, self.rib.route(source))).1.clone()
    }

    fn dead_route(&self, source: A) -> Option<Route<A>> {
        self.rib.dead_route(source)
    }

    fn is_default(&self, source: A) -> bool {
        self.rib.is_default(source)
    }

    fn backups(&self, source: A) -> Interfaces {
        self.rib.backups(source)
    }
}
