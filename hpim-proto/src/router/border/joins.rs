//! Turning what the domain wants of a group into PIM's trees.

use super::ways::{Hops, hops_toward, neighbor_toward};
use crate::base::{Address, InterfaceId, Join, Sg, SourceFilter};
use crate::pim::{Entry, Joins, Obstacle, PimLink};
use crate::router::routes::Routes;

/// What link `id` is to join, and at which neighbors.
pub fn joins<A: Address>(
    routes: Routes<'_, A>,
    (id, pim): (InterfaceId, &PimLink<A>),
    group: A,
    wish: &SourceFilter<A>,
) -> Joins<A> {
    let mut joins = Joins::new();
    let rendezvous_point =
        routes.interfaces.get(id).and_then(|it| it.options.rendezvous_point(group));
    if let Some(rendezvous_point) = rendezvous_point.filter(|_| wish.excludes)
        && let Ok(neighbor) = upstream_neighbor(routes, id, Join { group, source: None })
    {
        joins.insert((neighbor, Entry::Shared(rendezvous_point)));
        let unwanted = wish.sources.iter().copied().chain(pim.inside_sources(group));
        joins.extend(unwanted.map(|source| (neighbor, Entry::OnShared(source))));
    }
    // A source stays on its own tree when somebody comes to want all sources: a change could cost packets.
    let joined = pim.upstream.joins(group).filter_map(|(_, entry)| entry.source());
    let named = wish.sources.iter().copied().chain(joined).filter(|&source| wish.wants(source));
    for source in named.filter(|&source| !pim.is_inside(Sg { source, group })) {
        let neighbor = upstream_neighbor(routes, id, Join { group, source: Some(source) });
        let is_on_link =
            routes.interfaces.get(id).is_some_and(|it| it.settings.is_attached_to(source));
        joins.extend(neighbor.ok().filter(|_| !is_on_link).map(|it| (it, Entry::Source(source))));
    }
    joins
}

/// RPF': the neighbor on link `id` that gets a Join. The winner of an assert goes before the route.
pub fn upstream_neighbor<A: Address>(
    routes: Routes<'_, A>,
    id: InterfaceId,
    Join { group, source }: Join<A>,
) -> Result<A, Obstacle<A>> {
    let interface = routes.interfaces.get(id).ok_or(Obstacle::NoNeighbor)?;
    let sg = Sg { source: source.unwrap_or(A::UNSPECIFIED), group };
    let (target, hops) = match source {
        Some(source) => {
            let route = routes.rib.route(source);
            let hops = route.iter().flat_map(|route| routes.usable_hops(sg, route));
            (source, Hops::from_iter(hops.map(|(hop, _)| *hop)))
        }
        None => {
            let target =
                interface.options.rendezvous_point(group).ok_or(Obstacle::NoRendezvousPoint)?;
            (target, hops_toward(routes, target))
        }
    };
    let is_protected = routes.rules.may_protect((source, group));
    let routed = neighbor_toward(routes, id, (target, group), &hops, is_protected)?;
    Ok(interface.pim.as_ref().and_then(|pim| pim.asserts.winner(sg)).unwrap_or(routed))
}
