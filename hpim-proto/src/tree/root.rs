//! Choosing the root interface for a source.

use smallvec::SmallVec;

use super::{Inputs, Memory};
use crate::base::{
    Address, Forwarding, InterfaceId, MatchingRules, NextHop, Route, Rpc, Sg, covers,
};
use crate::interface::Interface;

#[derive(Clone, Copy, Debug)]
pub struct Root<A> {
    pub interface: InterfaceId,
    /// That of the unicast route.
    pub rpc: Rpc,
    /// The unicast next hop, if it is one of our neighbors.
    pub next_hop: Option<A>,
    pub originator: bool,
    /// Whether the source's packets reach this link without any HPIM-DM router's help.
    pub has_source: bool,
}

pub fn find<A: Address>(
    sg: Sg<A>,
    memory: &Memory<A>,
    installed: Option<&Forwarding>,
    inputs: &Inputs<'_, A>,
) -> Option<Root<A>> {
    let Inputs { interfaces, rib, .. } = *inputs;
    let source = sg.source;
    let owners = interfaces.iter().filter(|(_, i)| i.settings.owns(source));
    if let Some(interface) = by_data(owners.map(|(&id, _)| id), memory, installed) {
        return Some(Root { has_source: true, ..Root::originating(interface) });
    }
    let routed =
        rib.route(source).and_then(|route| by_route(sg, &route, memory, installed, inputs));
    routed.or_else(|| by_provider(sg, memory, installed, inputs))
}

impl<A> Root<A> {
    fn originating(interface: InterfaceId) -> Self {
        Self { interface, rpc: Rpc::CONNECTED, next_hop: None, originator: true, has_source: false }
    }
}

/// Among interfaces that the routes cannot tell apart, the one on which the data comes.
fn by_data<A: Address>(
    ids: impl Iterator<Item = InterfaceId>,
    memory: &Memory<A>,
    installed: Option<&Forwarding>,
) -> Option<InterfaceId> {
    let works = installed.is_some_and(|old| old.advertised.is_some());
    ids.min_by_key(|&id| {
        let is_input = installed.is_some_and(|old| old.input == Some(id));
        std::cmp::Reverse((is_input && works, memory.arrivals.contains(&id), is_input))
    })
}

/// The upstream interfaces by which a flow could come and be forwarded.
pub fn providers<A: Address>(
    sg: Sg<A>,
    inputs: &Inputs<'_, A>,
) -> impl Iterator<Item = InterfaceId> {
    let accepting =
        inputs.interfaces.iter().filter(move |(_, i)| i.options.upstream && i.accepts(sg));
    let ids = accepting.map(|(&id, _)| id);
    ids.filter(move |&id| MatchingRules::new(inputs.rules, sg, Some(id)).denial().is_none())
}

/// The next hops that count. A route to a provider that the flow may not come from yields to
/// another provider.
pub fn usable_hops<'a, A: Address>(
    sg: Sg<A>,
    route: &'a Route<A>,
    inputs: &'a Inputs<'_, A>,
) -> impl Iterator<Item = (&'a NextHop<A>, &'a Interface<A>)> {
    route.next_hops.iter().filter_map(move |hop| {
        let interface = inputs.interfaces.get(&hop.interface())?;
        let yields = interface.options.upstream
            && providers(sg, inputs).next().is_some()
            && !providers(sg, inputs).any(|id| id == hop.interface());
        (!yields).then_some((hop, interface))
    })
}

/// For a source without a route. If no provider will do, one that does not gives the reason.
fn by_provider<A: Address>(
    sg: Sg<A>,
    memory: &Memory<A>,
    installed: Option<&Forwarding>,
    inputs: &Inputs<'_, A>,
) -> Option<Root<A>> {
    let all = inputs.interfaces.iter().filter(|(_, i)| i.options.upstream).map(|(&id, _)| id);
    let found = by_data(providers(sg, inputs), memory, installed);
    found.or_else(|| by_data(all, memory, installed)).map(Root::originating)
}

fn by_route<A: Address>(
    sg: Sg<A>,
    route: &Route<A>,
    memory: &Memory<A>,
    installed: Option<&Forwarding>,
    inputs: &Inputs<'_, A>,
) -> Option<Root<A>> {
    let source = sg.source;
    let candidates = usable_hops(sg, route, inputs).map(|(hop, interface)| {
        let settings = &interface.settings;
        let has_peers = interface.has_peers();
        let leads_to_router =
            settings.point_to_point && has_peers && !settings.is_attached_to(source);
        let direct = matches!(hop, NextHop::Direct(_)) && !leads_to_router;
        let originated = interface.options.upstream || covers(&settings.originate, source);
        let root = Root {
            interface: hop.interface(),
            rpc: route.rpc,
            next_hop: hop.gateway().filter(|&gateway| interface.peer(gateway).is_some()),
            originator: originated || direct,
            // Neither `originate` nor a route without a gateway rules out a router in between.
            has_source: direct && !settings.point_to_point && settings.is_attached_to(source),
        };
        ((root.next_hop.is_some(), has_peers, hop.gateway(), root.interface), root, interface)
    });
    let mut candidates: SmallVec<[_; 2]> = candidates.collect();
    candidates.sort_unstable_by_key(|&(rank, ..)| std::cmp::Reverse(rank));
    let first_that = |fits: &dyn Fn(&Root<A>, &Interface<A>) -> bool| {
        candidates
            .iter()
            .find(|(_, root, interface)| fits(root, interface))
            .map(|&(_, root, _)| root)
    };
    if candidates.len() < 2 {
        return first_that(&|_, _| true);
    }

    // After a restart the ranking depends on who has synchronized so far, so the old root stays.
    let restored = memory.restored.as_ref().and_then(|restored| restored.input);
    let old = first_that(&|root, interface| {
        Some(root.interface) == restored && (interface.is_rejoining(None) || !interface.has_peers())
    });
    // A tree that works never moves to a next hop that cannot feed it yet. A new one waits for the
    // preferred next hop, whose first packets are on their way.
    let works = installed.is_some_and(|old| old.advertised.is_some());
    let offering = first_that(&|root, interface| works && offers(sg, root, interface));
    old.or(offering).or_else(|| first_that(&|_, _| true))
}

fn offers<A: Address>(sg: Sg<A>, root: &Root<A>, interface: &Interface<A>) -> bool {
    match root.next_hop {
        _ if root.originator => true,
        Some(next_hop) => interface.upstream_rpc(next_hop, sg).is_some(),
        None => interface.peers().any(|(peer, _)| interface.upstream_rpc(peer, sg).is_some()),
    }
}
