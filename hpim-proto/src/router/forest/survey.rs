//! Gathering what a tree is derived from.

use super::trees::Tree;
use crate::base::{Address, Instant, InterfaceId, Interfaces, NextHop, Rib, Rpc, Sg};
use crate::interface::{Interface, Subject, summarize};
use crate::router::border;
use crate::router::environment::Environment;
use crate::router::routes::{Roots, Routes};
use crate::tree::{Root, Survey};

/// Leaves out the interfaces that have nothing to say of the tree. It would not be forwarded there,
/// and is announced there in the usual way, to nobody.
pub fn of_relevant_interfaces<'a, A: Address>(
    env: &'a Environment<A>,
    now: Instant,
    (sg, tree): (Sg<A>, &Tree<A>),
    rib: &'a dyn Rib<A>,
) -> Survey<'a, A> {
    let mut survey = without_interfaces(env, now, (sg, Some(tree)), rib);
    let table = &env.interfaces;
    let found =
        table.prominent().chain(table.with_members(sg.group)).chain(table.attached_to(sg.source));
    let mut ids = Interfaces::from_iter(found.map(|(id, _)| id));
    ids.extend(survey.routed.iter().map(|root| root.interface).chain(tree.memory.interfaces()));
    ids.extend(tree.installed.iter().flat_map(|it| it.input.iter().chain(&it.outputs)).copied());
    // The Sync to a link's first neighbor must leave out a tree that a rule keeps from there.
    if env.rules.may_deny(sg) {
        ids.extend(table.running().filter(|(_, it)| it.link.is_some()).map(|(id, _)| id));
    }
    ids.sort();
    ids.dedup();
    let interfaces = ids.into_iter().filter_map(|id| Some((id, table.get(id)?)));
    add(&mut survey, env, Some(tree), interfaces);
    survey
}

pub fn of_all_interfaces<'a, A: Address>(
    env: &'a Environment<A>,
    now: Instant,
    (sg, tree): (Sg<A>, Option<&Tree<A>>),
    rib: &'a dyn Rib<A>,
) -> Survey<'a, A> {
    let mut survey = without_interfaces(env, now, (sg, tree), rib);
    add(&mut survey, env, tree, env.interfaces.running());
    survey
}

fn without_interfaces<'a, A: Address>(
    env: &'a Environment<A>,
    now: Instant,
    (sg, tree): (Sg<A>, Option<&Tree<A>>),
    rib: &'a dyn Rib<A>,
) -> Survey<'a, A> {
    let has_had_a_provider = tree.is_some_and(|it| it.memory.has_had_a_provider());
    let (routed, cost) = ways(env.routes(rib), sg, has_had_a_provider);
    let root = routed.first().and_then(|root| env.interfaces.get(root.interface));
    let allows_providers = root.is_some_and(Interface::has_provider);
    let (timers, rules, links) = (&env.settings.timers, &env.rules, Default::default());
    Survey {
        sg,
        now,
        timers,
        rules,
        rib,
        links,
        allows_providers,
        routed,
        cost,
        is_drained: env.is_drained,
        shared_routers: &env.shared_routers,
    }
}

fn add<'a, A: Address>(
    survey: &mut Survey<'a, A>,
    env: &'a Environment<A>,
    tree: Option<&Tree<A>>,
    interfaces: impl Iterator<Item = (InterfaceId, &'a Interface<A>)>,
) {
    let (sg, now, hold_time) = (survey.sg, survey.now, survey.timers.hold_time());
    let root = survey.routed.first().and_then(|root| env.interfaces.get(root.interface));
    let planted = tree.map_or(Some(now), |tree| tree.memory.planted());
    survey.links.extend(interfaces.map(|(id, interface)| {
        let said = tree.map(|Tree { said, .. }| (said.announcement_on(id), said.replied_to(id)));
        let said = said.unwrap_or_default();
        summarize(id, interface, &Subject { sg, now, hold_time, planted, root, said })
    }));
}

pub fn first_way<A: Address>(env: &Environment<A>, sg: Sg<A>, rib: &dyn Rib<A>) -> Option<Root<A>> {
    ways(env.routes(rib), sg, false).0.first().copied()
}

/// The inputs that the route names, and its cost if the flow may leave it.
fn ways<A: Address>(
    routes: Routes<'_, A>,
    sg: Sg<A>,
    has_had_a_provider: bool,
) -> (Roots<A>, Option<Rpc>) {
    let own = routes.by_owner(sg.source);
    if !own.is_empty() {
        return (own, None);
    }
    let (mut routed, cost) = ways_by_route(routes, sg, has_had_a_provider);
    border::prefer_drawing_link(routes, sg, &mut routed);
    let cost_by_overlay = routes.add_overlays(sg, &mut routed);
    (routed, cost.or(cost_by_overlay))
}

fn ways_by_route<A: Address>(
    routes: Routes<'_, A>,
    sg: Sg<A>,
    has_had_a_provider: bool,
) -> (Roots<A>, Option<Rpc>) {
    let is_down = |hop: &NextHop<A>| {
        routes.interfaces.get_suspended(hop.interface()).is_some_and(|it| !it.has_provider())
    };
    let dead = std::iter::once_with(|| routes.rib.dead_route(sg.source)).flatten();
    for route in routes.rib.route(sg.source).into_iter().chain(dead) {
        let routed = routes.by_route(sg, &route);
        if !routed.is_empty() || route.next_hops.iter().any(is_down) {
            return (routed, Some(route.rpc));
        }
    }
    // Having no route keeps out a source that only a neighbor offers.
    (routes.by_provider(sg), has_had_a_provider.then_some(Rpc::CONNECTED))
}
