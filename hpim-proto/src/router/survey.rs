//! Gathering what a tree is derived from.

use std::collections::BTreeMap;

use super::Router;
use super::forest::Tree;
use super::routes::{Roots, Routes};
use crate::base::{Address, Instant, InterfaceId, NextHop, Rib, Rpc, Sg, Timers};
use crate::interface::{Interface, Subject, summarize};
use crate::tree::Survey;

pub struct Surveyor<'a, A: Address> {
    pub now: Instant,
    pub routes: Routes<'a, A>,
    pub suspended: &'a BTreeMap<InterfaceId, Interface<A>>,
    pub timers: &'a Timers,
}

impl<A: Address> Router<A> {
    pub(super) fn surveyor<'a>(&'a self, now: Instant, rib: &'a dyn Rib<A>) -> Surveyor<'a, A> {
        let routes = Routes { interfaces: &self.interfaces, rib, rules: &self.rules };
        Surveyor { now, routes, suspended: &self.suspended, timers: &self.settings.timers }
    }
}

impl<'a, A: Address> Surveyor<'a, A> {
    pub fn survey(&self, sg: Sg<A>, tree: Option<&Tree<A>>) -> Survey<'a, A> {
        let Routes { interfaces, rib, rules } = self.routes;
        let (routed, cost) = self.ways(sg, tree.is_some_and(|it| it.memory.has_had_a_provider()));
        let root = routed.first().and_then(|root| interfaces.get(&root.interface));
        let (now, hold_time) = (self.now, self.timers.hold_time());
        let planted = tree.map_or(Some(now), |tree| tree.memory.planted());
        let links = interfaces.iter().map(|(&id, interface)| {
            let said =
                tree.map(|Tree { said, .. }| (said.announcement_on(id), said.replied_to(id)));
            let said = said.unwrap_or_default();
            summarize(id, interface, &Subject { sg, now, hold_time, planted, root, said })
        });
        Survey {
            sg,
            now,
            timers: self.timers,
            rules,
            rib,
            links: links.collect(),
            allows_providers: root.is_some_and(|root| root.options.upstream),
            routed,
            cost,
        }
    }

    /// The inputs that the route names, and its cost if the flow may leave it.
    fn ways(&self, sg: Sg<A>, has_had_a_provider: bool) -> (Roots<A>, Option<Rpc>) {
        let own = self.routes.by_owner(sg.source);
        if !own.is_empty() {
            return (own, None);
        }
        let (rib, is_down) = (self.routes.rib, |hop: &NextHop<A>| {
            self.suspended.get(&hop.interface()).is_some_and(|it| !it.options.upstream)
        });
        let dead = std::iter::once_with(|| rib.dead_route(sg.source)).flatten();
        for route in rib.route(sg.source).into_iter().chain(dead) {
            let routed = self.routes.by_route(sg, &route);
            if !routed.is_empty() || route.next_hops.iter().any(is_down) {
                return (routed, Some(route.rpc));
            }
        }
        // Having no route keeps out a source that only a neighbor offers.
        (self.routes.by_provider(sg), has_had_a_provider.then_some(Rpc::CONNECTED))
    }
}
