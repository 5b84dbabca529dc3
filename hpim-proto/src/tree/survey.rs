//! All that a tree sees of the router: a summary of each interface, and the ways to the source.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::base::{Address, Instant, InterfaceId, Rib, Rpc, RuleBook, Sg, Timers};
use crate::interface::Summary;

/// For a source and an interface, how many routers the path by it shares with that by the input.
pub type SharedRouters<A> = BTreeMap<(A, InterfaceId), usize>;

pub struct Survey<'a, A> {
    pub sg: Sg<A>,
    pub now: Instant,
    pub timers: &'a Timers,
    pub rules: &'a RuleBook<A>,
    pub rib: &'a dyn Rib<A>,
    /// Those that matter to the tree, in the order of their ids.
    pub links: SmallVec<[Summary<A>; 4]>,
    /// The inputs that the route names, the preferred one first.
    pub routed: SmallVec<[Root<A>; 2]>,
    /// The route's cost. Without a route, the flow may come by no other way either.
    pub cost: Option<Rpc>,
    /// Whether the route leaves the flow to providers.
    pub allows_providers: bool,
    pub is_drained: bool,
    pub shared_routers: &'a SharedRouters<A>,
}

impl<A: Address> Survey<'_, A> {
    pub fn link(&self, id: InterfaceId) -> Option<&Summary<A>> {
        self.links.get(self.links.binary_search_by_key(&id, |link| link.id).ok()?)
    }

    /// Whether some neighbor has yet to acknowledge what we said last.
    pub fn has_news_pending(&self) -> bool {
        self.links.iter().any(|link| link.told.is_pending)
    }
}

/// One way by which the flow could come in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root<A> {
    pub interface: InterfaceId,
    pub cost: Rpc,
    pub way: Way<A>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way<A> {
    /// The source is on the link.
    Source,
    /// The source counts as being there, though a router may lie in between, as a provider's does.
    Originated,
    /// By the route, with its next hop if that is a neighbor.
    Routed(Option<A>),
    /// From a neighbor that the route does not name.
    Spare,
}

impl<A> Root<A> {
    pub fn is_originator(&self) -> bool {
        matches!(self.way, Way::Source | Way::Originated)
    }
}
