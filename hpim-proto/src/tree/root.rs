//! Choosing the root interface for a source.

use smallvec::SmallVec;

use super::{Inputs, Memory};
use crate::base::{Address, Forwarding, InterfaceId, NextHop, Rpc, Sg, covers};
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
    if let Some((&interface, _)) = interfaces.iter().find(|(_, i)| i.settings.owns(source)) {
        return Some(Root {
            interface,
            rpc: Rpc::CONNECTED,
            next_hop: None,
            originator: true,
            has_source: true,
        });
    }
    let route = rib.route(source)?;
    let candidates = route.next_hops.iter().filter_map(|hop| {
        let interface = interfaces.get(&hop.interface())?;
        let settings = &interface.settings;
        let has_peers = interface.has_peers();
        let leads_to_router =
            settings.point_to_point && has_peers && !settings.is_attached_to(source);
        let direct = matches!(hop, NextHop::Direct(_)) && !leads_to_router;
        let originated = covers(&settings.originate, source);
        let root = Root {
            interface: hop.interface(),
            rpc: route.rpc,
            next_hop: hop.gateway().filter(|&gateway| interface.peer(gateway).is_some()),
            originator: originated || direct,
            // Neither `originate` nor a route without a gateway rules out a router in between.
            has_source: direct && !settings.point_to_point && settings.is_attached_to(source),
        };
        Some(((root.next_hop.is_some(), has_peers, hop.gateway(), root.interface), root, interface))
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
