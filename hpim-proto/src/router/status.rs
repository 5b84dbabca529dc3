//! What a router can tell about itself.

use super::{Audience, Router};
use crate::base::{
    Address, Detour, Instant, InterfaceId, InterfaceOptions, Join, MatchingRules, Refusal, Rib,
    Rpc, Sg, Treatment,
};
use crate::hpim::wire::{Extensions, Hops, KeyId};
use crate::hpim::{Identity, Link, NeighborStatus};
use crate::membership::{GroupOrigin, GroupStatus};
use crate::tree::{Branch, TreeState};

/// One tree, as it is derived now.
#[derive(Clone, Debug)]
pub struct TreeStatus<A> {
    /// Its source and group.
    pub sg: Sg<A>,
    /// Whether it is fed.
    pub state: TreeState,
    /// The interface toward the source.
    pub root: Option<InterfaceId>,
    /// Whether the source counts as directly connected.
    pub originator: bool,
    /// The neighbor on the root that feeds the tree.
    pub parent: Option<A>,
    /// This router's cost to the source, after lifting.
    pub rpc: Option<Rpc>,
    /// Whether this router asks for the data.
    pub interested: bool,
    /// Why no packet is accepted, if none is.
    pub refusal: Option<Refusal>,
    /// One for each interface.
    pub branches: Vec<Branch<A>>,
}

impl<A: Address> Router<A> {
    /// The state of a tree. For an unknown one, what would happen to its data.
    pub fn tree(&self, now: Instant, sg: Sg<A>, rib: &dyn Rib<A>) -> TreeStatus<A> {
        let outcome = self.forest.preview(&self.env, now, sg, rib);
        TreeStatus {
            sg,
            state: outcome.state,
            root: outcome.forwarding.input,
            originator: outcome.input.is_originator(),
            parent: outcome.input.parent.map(|parent| parent.neighbor),
            rpc: outcome.input.rpc,
            interested: outcome.is_interested,
            refusal: outcome.forwarding.refusal,
            branches: outcome.branches.into_vec(),
        }
    }

    /// Why a flow does not come by its unicast route, if it does not.
    pub fn detour(&self, sg: Sg<A>) -> Option<Detour> {
        self.forest.detour(sg)
    }

    /// Another interface on which the router asks for a flow, and to which it moves once the flow
    /// arrives there.
    pub fn candidate(&self, now: Instant, sg: Sg<A>, rib: &dyn Rib<A>) -> Option<InterfaceId> {
        let input = self.forest.preview(&self.env, now, sg, rib).input;
        input.choice.candidate.filter(|&id| Some(id) != input.interface())
    }

    /// The state of a tree as it was last derived, which is much cheaper than [`Self::tree`].
    pub fn tree_state(&self, sg: Sg<A>) -> Option<TreeState> {
        self.forest.state(sg)
    }

    /// The rules for a flow that comes in by `input`.
    pub fn matching_rules(&self, sg: Sg<A>, input: Option<InterfaceId>) -> MatchingRules<'_, A> {
        self.env.rules.matching(sg, input)
    }

    /// Whether an interface's boundary and its allowed groups let a group cross.
    pub fn admits(&self, id: InterfaceId, group: A) -> bool {
        self.env.interfaces.get(id).is_some_and(|interface| interface.admits(group))
    }

    /// Whether the rules keep a group from `output`, whatever its source and its input are.
    pub fn denies_group(&self, output: InterfaceId, group: A) -> bool {
        self.env.rules.surely_denies((None, group), None, output)
    }

    /// What the rules say of a flow. A change of it brings an [`Event::Flow`](crate::Event::Flow).
    pub fn treatment(&self, sg: Sg<A>) -> Treatment {
        self.forest.treatment(sg)
    }

    /// The peers that get a flow, for each overlay that it goes to. A change of them brings an
    /// [`Event::Flow`](crate::Event::Flow).
    pub fn audiences(&self, sg: Sg<A>) -> &[Audience<A>] {
        self.forest.audiences(sg)
    }

    /// Those of an interface that is not suspended.
    pub fn options(&self, id: InterfaceId) -> Option<&InterfaceOptions<A>> {
        Some(&self.env.interfaces.get(id)?.options)
    }

    /// What the router has joined on an interface as a host, in order, from the group after `last`.
    pub fn joined_after(
        &self,
        id: InterfaceId,
        last: Option<A>,
    ) -> impl Iterator<Item = GroupStatus<A>> {
        let found = self
            .env
            .interfaces
            .get(id)
            .and_then(|i| Some((i.host.as_ref()?, i.options.membership.version)));
        found.into_iter().flat_map(move |(host, newest)| host.groups_after(last, newest))
    }

    /// The trees that have a flow or an offer, in order, from the one after `last`.
    pub fn trees_after(&self, last: Option<Sg<A>>) -> impl Iterator<Item = Sg<A>> {
        self.forest.known_after(last)
    }

    /// How many trees take up memory.
    pub fn tree_count(&self) -> usize {
        self.forest.len()
    }

    /// Every neighbor with its interface, also those that have yet to synchronize.
    pub fn neighbors(&self) -> impl Iterator<Item = (InterfaceId, NeighborStatus<A>)> {
        self.env.interfaces.prominent().flat_map(|(id, interface)| {
            interface.link.iter().flat_map(|link| link.neighbors()).map(move |status| (id, status))
        })
    }

    /// The extensions that a neighbor lists.
    pub fn extensions(&self, id: InterfaceId, neighbor: A) -> Extensions {
        self.env.interfaces.link(id).map(|link| link.extensions_of(neighbor)).unwrap_or_default()
    }

    /// The key with which a neighbor signed its last message, on a link with keys.
    pub fn neighbor_key(&self, id: InterfaceId, neighbor: A) -> Option<KeyId> {
        self.env.interfaces.link(id)?.neighbor(neighbor)?.key_id
    }

    /// Whether a sender is a neighbor whose last message was accepted.
    pub fn hears(&self, id: InterfaceId, sender: A) -> bool {
        self.env
            .interfaces
            .link(id)
            .and_then(|link| link.neighbor(sender))
            .is_some_and(|it| !it.is_rejected)
    }

    /// When a neighbor was first heard since it last started.
    pub fn neighbor_since(&self, id: InterfaceId, neighbor: A) -> Option<Instant> {
        Some(self.env.interfaces.link(id)?.neighbor(neighbor)?.since)
    }

    /// The memberships learned on an interface, in order, from the group after `last`.
    pub fn groups_after(
        &self,
        id: InterfaceId,
        last: Option<A>,
    ) -> impl Iterator<Item = GroupStatus<A>> {
        let membership = self.env.interfaces.get(id).and_then(|i| i.membership.as_ref());
        membership.into_iter().flat_map(move |membership| membership.groups_after(last))
    }

    /// More about a membership that was learned on an interface.
    pub fn group_origin(&self, id: InterfaceId, group: A) -> Option<GroupOrigin<A>> {
        self.env.interfaces.get(id)?.membership.as_ref()?.origin(group)
    }

    /// Whether any membership has been learned on an interface, which may be suspended.
    pub fn has_members(&self, id: InterfaceId) -> bool {
        let interface = self.env.interfaces.get_any(id);
        interface
            .and_then(|i| i.membership.as_ref())
            .is_some_and(|m| m.groups_after(None).next().is_some())
    }

    /// What the settings say is wanted on an interface.
    pub fn static_groups(&self, id: InterfaceId) -> impl Iterator<Item = Join<A>> {
        self.env
            .interfaces
            .get(id)
            .into_iter()
            .flat_map(|i| i.settings.static_groups.iter().copied())
    }

    /// What programs on the router have joined on an interface.
    pub fn listeners(&self, id: InterfaceId) -> impl Iterator<Item = Join<A>> {
        self.env.interfaces.get(id).into_iter().flat_map(|i| i.listeners.iter().copied())
    }

    /// The router that sends the queries on an interface's link, which may be this one.
    pub fn querier(&self, id: InterfaceId) -> Option<A> {
        let interface = self.env.interfaces.get(id)?;
        interface
            .membership
            .as_ref()?
            .other_querier()
            .or(interface.settings.address.filter(|_| interface.options.membership.querier))
    }

    /// The interfaces that are not suspended, in ascending order.
    pub fn interface_ids(&self) -> Vec<InterfaceId> {
        self.env.interface_ids()
    }

    /// What the neighbors know the router by, if HPIM-DM runs on the interface. It is to be stored for
    /// [`Self::replace_identity`].
    pub fn identity(&self, id: InterfaceId) -> Option<Identity<A>> {
        let interface = self.env.interfaces.get(id)?;
        Some(interface.link.as_ref()?.identity(interface.settings.address?))
    }

    /// What to store for [`Self::await_neighbors`]. It changes when a neighbor is synced or lost.
    pub fn neighbors_to_await(&self, id: InterfaceId) -> usize {
        self.env.interfaces.link(id).map_or(0, Link::neighbors_to_await)
    }

    /// The neighbors that [`Self::advance`] would now probe again for want of an echo, or give up.
    /// Call [`Self::handle_sign_of_life`] for them first.
    pub fn overdue_neighbors(&self, now: Instant) -> impl Iterator<Item = (InterfaceId, A)> {
        let links =
            self.env.interfaces.prominent().filter_map(|(id, it)| Some((id, it.link.as_ref()?)));
        links.flat_map(move |(id, link)| link.overdue(now).map(move |neighbor| (id, neighbor)))
    }

    /// For each border router, how far off it is and which neighbor is next, unless it is this router.
    pub fn borders(&self) -> impl Iterator<Item = (Hops, Option<(InterfaceId, A)>)> {
        self.demand.borders()
    }

    /// Whether every neighbor is SYNCED and has acknowledged all that there is to say.
    pub fn is_settled(&self) -> bool {
        let mut links =
            self.env.interfaces.prominent().filter_map(|(_, interface)| interface.link.as_ref());
        !self.has_trees_to_derive()
            && !self.has_wishes_to_derive()
            && links.all(|link| link.is_settled())
    }
}
