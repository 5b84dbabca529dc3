//! Which PIM link and neighbor lead to a rendezvous point or a source.

use smallvec::SmallVec;

use crate::base::{Address, InterfaceId, NextHop, Sg};
use crate::interface::Interface;
use crate::pim::{Entry, Obstacle};
use crate::router::routes::{Roots, Routes};
use crate::tree::{Root, Way};

pub type Hops<A> = SmallVec<[NextHop<A>; 2]>;

/// The next hops toward a rendezvous point. A default route by a link of hosts says nothing of it.
pub fn hops_toward<A: Address>(routes: Routes<'_, A>, target: A) -> Hops<A> {
    let counts = |it: &Interface<A>| {
        it.settings.hpim || it.options.pim.is_some() || !routes.rib.is_default(target)
    };
    let mut hops = routes.rib.route(target).map(|route| route.next_hops).unwrap_or_default();
    hops.retain(|hop| routes.interfaces.get(hop.interface()).is_some_and(counts));
    hops
}

/// The neighbor on link `id` that is to be asked for what `target` sends to `group`.
///
/// The route decides while it leads to a PIM neighbor. Otherwise any does, since a route's next hop may be
/// a virtual address, or dead. Only a route that leads away from all PIM links keeps them from being asked.
pub fn neighbor_toward<A: Address>(
    routes: Routes<'_, A>,
    id: InterfaceId,
    (target, group): (A, A),
    hops: &[NextHop<A>],
    is_protected: bool,
) -> Result<A, Obstacle<A>> {
    let table = routes.interfaces;
    let neighbors =
        |id| Some(&table.get(id).filter(|it| it.admits(group))?.pim.as_ref()?.neighbors);
    let foremost = |id| Some((id, neighbors(id)?.foremost()?));
    let named = |hop: &NextHop<A>| {
        let next = if let NextHop::Via(_, gateway) = *hop { gateway? } else { target };
        Some((hop.interface(), neighbors(hop.interface())?.owner_of(next)?))
    };
    let may_stand_in = |hop: &NextHop<A>| {
        let interface = table.get(hop.interface());
        interface.is_some_and(|it| it.options.pim.is_some() || (is_protected && it.has_provider()))
    };
    if let Some(hop) = hops.first().filter(|_| !hops.iter().any(may_stand_in)) {
        return Err(Obstacle::RouteElsewhere(target, hop.interface()));
    }
    let on_routed_links = hops.iter().filter_map(|hop| foremost(hop.interface()));
    let on_all_links = table.pim_links().filter_map(|(id, ..)| foremost(id));
    let ranked = hops.iter().filter_map(named).chain(on_routed_links).chain(on_all_links);
    let ranked = SmallVec::<[_; 4]>::from_iter(ranked);
    let &(_, neighbor) = ranked.iter().find(|it| it.0 == id).ok_or(Obstacle::NoNeighbor)?;
    match ranked.first() {
        Some(&(best, _)) if best != id && !is_protected => {
            Err(Obstacle::RouteElsewhere(target, best))
        }
        _ => Ok(neighbor),
    }
}

/// A flow comes by the PIM link that is asked for it, as by that toward the rendezvous point, even if
/// the route to its source leaves by another.
pub fn prefer_drawing_link<A: Address>(routes: Routes<'_, A>, sg: Sg<A>, roots: &mut Roots<A>) {
    let is_pim = |id| routes.interfaces.get(id).is_some_and(|it| it.options.pim.is_some());
    let Some(&first) = roots.first().filter(|it| it.way == Way::Originated && is_pim(it.interface))
    else {
        return;
    };
    let brings =
        |(_, entry)| matches!(entry, Entry::Shared(_)) || entry == Entry::Source(sg.source);
    let drawing =
        routes.interfaces.pim_links().filter(|(.., pim)| pim.upstream.joins(sg.group).any(brings));
    if let Some(interface) = drawing.map(|(id, ..)| id).min_by_key(|&id| id != first.interface) {
        roots.retain(|root| root.interface != interface);
        roots.insert(0, Root { interface, ..first });
    }
}
