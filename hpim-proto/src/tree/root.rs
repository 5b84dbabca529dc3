//! Choosing the root interface for a source.

use std::collections::BTreeMap;

use crate::interface::Interface;
use crate::settings::covers;
use crate::{Address, InterfaceId, NextHop, Rib, Rpc};

#[derive(Clone, Copy, Debug)]
pub struct Root<A> {
    pub interface: InterfaceId,
    /// That of the unicast route.
    pub rpc: Rpc,
    /// The unicast next hop, if it is one of our neighbors.
    pub next_hop: Option<A>,
    pub originator: bool,
}

pub fn find<A: Address>(
    source: A,
    interfaces: &BTreeMap<InterfaceId, Interface<A>>,
    rib: &dyn Rib<A>,
) -> Option<Root<A>> {
    if let Some((&interface, _)) = interfaces.iter().find(|(_, i)| i.settings.owns(source)) {
        return Some(Root { interface, rpc: Rpc::CONNECTED, next_hop: None, originator: true });
    }
    let route = rib.route(source)?;
    let candidates = route.next_hops.iter().filter_map(|hop| {
        let interface = interfaces.get(&hop.interface())?;
        let settings = &interface.settings;
        let has_peers = interface.link.as_ref().is_some_and(|link| link.peers().next().is_some());
        let leads_to_router =
            settings.point_to_point && has_peers && !settings.is_attached_to(source);
        let root = Root {
            interface: hop.interface(),
            rpc: route.rpc,
            next_hop: hop.gateway().filter(|&gateway| interface.has_neighbor(gateway)),
            originator: covers(&settings.originate, source)
                || (matches!(hop, NextHop::Direct(_)) && !leads_to_router),
        };
        Some(((root.next_hop.is_some(), has_peers, hop.gateway(), root.interface), root))
    });
    candidates.max_by_key(|&(rank, _)| rank).map(|(_, root)| root)
}
