//! What the unicast route says of the ways by which a flow could come in.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use smallvec::SmallVec;

use crate::base::{Address, InterfaceId, NextHop, Rib, Route, Rpc, RuleBook, Sg, covers};
use crate::interface::{Interface, InterfaceTable};
use crate::tree::{Root, Way};

pub type Roots<A> = SmallVec<[Root<A>; 2]>;

#[derive(Clone, Copy)]
pub struct Routes<'a, A: Address> {
    pub interfaces: &'a InterfaceTable<A>,
    pub rib: &'a dyn Rib<A>,
    pub rules: &'a RuleBook<A>,
}

impl<'a, A: Address> Routes<'a, A> {
    /// The upstream interfaces and PIM links by which a flow could come and be forwarded.
    pub fn providers(self, sg: Sg<A>) -> impl Iterator<Item = InterfaceId> {
        let accepting =
            self.interfaces.prominent().filter(move |(_, i)| i.has_provider() && i.accepts(sg));
        let ids = accepting.map(|(id, _)| id);
        ids.filter(move |&id| self.rules.matching(sg, Some(id)).denial().is_none())
    }

    /// The next hops that count. A route yields to a provider if it leads to another one, from which the
    /// flow may not come. So does a default route by a link of hosts, which says nothing of the source.
    pub fn usable_hops(
        self,
        sg: Sg<A>,
        route: &Route<A>,
    ) -> impl Iterator<Item = (&NextHop<A>, &'a Interface<A>)> {
        route.next_hops.iter().filter_map(move |hop| {
            let interface = self.interfaces.get(hop.interface())?;
            let is_weak = interface.has_provider()
                || (!interface.settings.hpim
                    && !covers(&interface.settings.originate, sg.source)
                    && self.rib.is_default(sg.source));
            let yields = is_weak
                && self.providers(sg).next().is_some()
                && !self.providers(sg).any(|id| id == hop.interface());
            (!yields).then_some((hop, interface))
        })
    }

    /// The interfaces that have the source as their own address.
    pub fn by_owner(self, source: A) -> Roots<A> {
        let owners = self.interfaces.attached_to(source).filter(|(_, i)| i.settings.owns(source));
        let ids = BTreeSet::from_iter(owners.map(|(id, it)| (it.is_overlay(), id)));
        ids.into_iter().map(|(_, id)| originating(id, Way::Source)).collect()
    }

    /// No route leads through an overlay. It stands beside a route that says nothing of the source,
    /// and goes first if it alone has an offer. Gives its cost if it has one.
    pub fn add_overlays(self, sg: Sg<A>, roots: &mut Roots<A>) -> Option<Rpc> {
        let mut cost = None;
        for (id, overlay) in self.interfaces.overlays() {
            let best = self.best_offer(sg, id);
            // Only a peer's own programs are offered like this. The route to them is the underlay.
            let is_routed = best != Some(Rpc::ON_LINK)
                && roots.iter().any(|root| {
                    self.interfaces.get(root.interface).is_some_and(|it| !it.is_overlay())
                })
                && self
                    .rib
                    .route(sg.source)
                    .is_some_and(|route| !self.by_route(sg, &route).is_empty())
                && !self.rib.is_default(sg.source);
            if is_routed || roots.iter().any(|root| root.interface == id) {
                continue;
            }
            let is_originated = best.is_none() && covers(&overlay.settings.originate, sg.source);
            let root = match is_originated {
                true => originating(id, Way::Originated),
                false => Root { interface: id, cost: Rpc::BY_OVERLAY, way: Way::Routed(None) },
            };
            let is_alone =
                || roots.iter().all(|root| self.best_offer(sg, root.interface).is_none());
            let place = if best.is_some() && is_alone() { 0 } else { roots.len() };
            roots.insert(place, root);
            cost = cost.or(best.map(|_| root.cost));
        }
        cost
    }

    fn best_offer(self, sg: Sg<A>, id: InterfaceId) -> Option<Rpc> {
        self.interfaces.get(id)?.peers().filter_map(|(_, peer)| peer.claims.get(sg)?.rpc()).min()
    }

    /// For a source without a route. If no provider will do, one that does not gives the reason.
    pub fn by_provider(self, sg: Sg<A>) -> Roots<A> {
        let root = |id| originating(id, Way::Originated);
        let roots = Roots::from_iter(self.providers(sg).map(root));
        let all = self.interfaces.prominent().filter(|(_, i)| i.has_provider());
        if roots.is_empty() { all.map(|(id, _)| root(id)).collect() } else { roots }
    }

    /// Among equal-cost next hops a neighbor comes first, and then the highest address.
    pub fn by_route(self, sg: Sg<A>, route: &Route<A>) -> Roots<A> {
        let ranked = self.usable_hops(sg, route).map(|(hop, interface)| {
            let way = way(sg.source, hop, interface);
            let has_neighbor = hop.gateway().is_some_and(|it| interface.peer(it).is_some());
            let rank = (has_neighbor, interface.has_peers(), hop.gateway(), hop.interface());
            (Reverse(rank), Root { interface: hop.interface(), cost: route.rpc, way })
        });
        let mut ranked = SmallVec::<[_; 2]>::from_iter(ranked);
        ranked.sort_unstable_by_key(|&(rank, _)| rank);
        // Of several next hops on one link, the first that offers the tree stands for it.
        let offers = |root: &Root<A>| {
            let Way::Routed(Some(hop)) = root.way else { return false };
            let peer = self.interfaces.get(root.interface).and_then(|it| it.peer(hop));
            peer.and_then(|peer| peer.claims.get(sg)?.rpc()).is_some()
        };
        let mut roots = Roots::new();
        for (_, root) in ranked {
            match roots.iter_mut().find(|known| known.interface == root.interface) {
                Some(known) if !offers(known) && offers(&root) => *known = root,
                Some(_) => {}
                None => roots.push(root),
            }
        }
        roots
    }
}

fn originating<A>(interface: InterfaceId, way: Way<A>) -> Root<A> {
    Root { interface, cost: Rpc::CONNECTED, way }
}

fn way<A: Address>(source: A, hop: &NextHop<A>, interface: &Interface<A>) -> Way<A> {
    let settings = &interface.settings;
    let is_attached = || settings.is_attached_to(source);
    let is_direct = matches!(hop, NextHop::Direct(_))
        && !interface.is_overlay()
        && !(settings.point_to_point && interface.has_peers() && !is_attached());
    if is_direct && !settings.point_to_point && is_attached() {
        Way::Source
    } else if is_direct || interface.has_provider() || covers(&settings.originate, source) {
        Way::Originated
    } else {
        Way::Routed(hop.gateway().filter(|&gateway| interface.peer(gateway).is_some()))
    }
}
