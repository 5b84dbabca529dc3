//! Keeping the PIM links in step with each tree: what they register, assert and stop asking for.

use smallvec::SmallVec;

use super::ways::hops_toward;
use crate::base::{Address, Envelope, Instant, InterfaceId, Rib, Rpc, Sg};
use crate::interface::{Interface, Role};
use crate::pim::{Obstacle, Registration};
use crate::router::environment::Environment;
use crate::tree::{Assert, Outcome, Root, Way};

/// What a link is to know of one flow.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Standing<A> {
    is_inside: bool,
    own_cost: Option<Rpc>,
    registration: Option<Registration<A>>,
}

impl<A> Standing<A> {
    const NONE: Self = Self { is_inside: false, own_cost: None, registration: None };
}

/// For a flow that is not active: has its first packet go in a Register. `way` is the route's input.
pub fn prepare<A: Address>(
    env: &mut Environment<A>,
    now: Instant,
    (sg, way): (Sg<A>, Option<Root<A>>),
    rib: &dyn Rib<A>,
) {
    update(env, now, sg, |env, id, _| {
        let registration = way.and_then(|way| registration(env, id, (sg, way), rib)?.ok());
        Standing { registration, ..Standing::NONE }
    });
}

/// For a tree that has ended.
pub fn forget<A: Address>(env: &mut Environment<A>, now: Instant, sg: Sg<A>) {
    update(env, now, sg, |_, _, _| Standing::NONE);
}

/// Tells the links what a derivation has found.
pub fn follow<A: Address>(
    env: &mut Environment<A>,
    now: Instant,
    (sg, way): (Sg<A>, Option<Root<A>>),
    outcome: &Outcome<A>,
    rib: &dyn Rib<A>,
) {
    let (input, rpc) = (outcome.input.choice.root, outcome.forwarding.advertised);
    let is_accepted = outcome.forwarding.refusal.is_none() && !outcome.treatment.is_denied;
    let before = registering_link(env, sg);
    update(env, now, sg, |env, id, interface| {
        let role = outcome.branches.iter().find(|it| it.interface == id).map(|it| it.role);
        let is_inner = |root: Option<Root<A>>| root.is_some_and(|it| !is_from_provider(env, it));
        // A flow that is off its route to a provider still belongs to that provider.
        let way = if is_inner(way) { input } else { way };
        let may_leave = is_accepted && matches!(role, Some(Role::NonRoot | Role::Root));
        let registration =
            way.filter(|_| may_leave).and_then(|way| registration(env, id, (sg, way), rib)?.ok());
        Standing {
            // A router in doubt may need the flow from here after all.
            is_inside: is_inner(way) && rpc.is_some_and(|rpc| rpc < Rpc::IN_DOUBT),
            own_cost: rpc.filter(|_| role == Some(Role::NonRoot) && interface.is_asked_for(sg)),
            registration: registration.map(|it| Registration { is_active: rpc.is_some(), ..it }),
        }
    });
    // The tree was derived without knowing whether Registers need its packets.
    if registering_link(env, sg) != before {
        env.out.trees.add_urgent(sg);
    }
}

fn registering_link<A: Address>(env: &Environment<A>, sg: Sg<A>) -> Option<InterfaceId> {
    env.interfaces.pim_links().find(|(.., pim)| pim.registers.takes_packets(sg)).map(|(id, ..)| id)
}

fn update<A: Address>(
    env: &mut Environment<A>,
    now: Instant,
    sg: Sg<A>,
    standing: impl Fn(&Environment<A>, InterfaceId, &Interface<A>) -> Standing<A>,
) {
    let changed = env.interfaces.pim_links().filter_map(|(id, interface, pim)| {
        let old = Standing {
            is_inside: pim.is_inside(sg),
            own_cost: pim.asserts.own_cost(sg),
            registration: pim.registers.get(sg).map(|(registration, _)| registration),
        };
        let new = standing(env, id, interface);
        (new != old).then_some((id, old, new))
    });
    for (id, old, new) in SmallVec::<[_; 2]>::from_iter(changed) {
        env.with_pim(now, id, |pim, cx| {
            pim.set_inside(cx, sg, new.is_inside);
            pim.registers.set(now, sg, new.registration);
            if new.own_cost != old.own_cost {
                pim.asserts.set_own_cost(cx, sg, new.own_cost);
            }
        });
    }
}

fn is_from_provider<A: Address>(env: &Environment<A>, way: Root<A>) -> bool {
    env.interfaces.get(way.interface).is_some_and(Interface::has_provider)
}

/// How link `id` would register a flow that comes by `way`. None if that is not this router's to do.
pub fn registration<A: Address>(
    env: &Environment<A>,
    id: InterfaceId,
    (sg, way): (Sg<A>, Root<A>),
    rib: &dyn Rib<A>,
) -> Option<Result<Registration<A>, Obstacle<A>>> {
    let (interface, input) = (env.interfaces.get(id)?, env.interfaces.get(way.interface)?);
    let is_first_hop = input.pim.is_some() && way.way == Way::Source && input.is_designated();
    if (input.has_provider() && !is_first_hop)
        || interface.options.is_source_specific(sg.group)
        || !interface.admits(sg.group)
    {
        return None;
    }
    let sends_packets = is_first_hop || env.is_first_registrar;
    let ip = addresses(env, (id, interface), sg.group, rib);
    Some(ip.map(|ip| Registration { ip, sends_packets, is_active: false }))
}

fn addresses<A: Address>(
    env: &Environment<A>,
    (id, interface): (InterfaceId, &Interface<A>),
    group: A,
    rib: &dyn Rib<A>,
) -> Result<Envelope<A>, Obstacle<A>> {
    let destination =
        interface.options.rendezvous_point(group).ok_or(Obstacle::NoRendezvousPoint)?;
    let hops = hops_toward(env.routes(rib), destination);
    match hops.first().map(|hop| hop.interface()) {
        None => return Err(Obstacle::NoRoute(destination)),
        Some(other) if other != id => return Err(Obstacle::RouteElsewhere(destination, other)),
        _ => {}
    }
    interface.pim.as_ref().and_then(|pim| pim.neighbors.foremost()).ok_or(Obstacle::NoNeighbor)?;
    let all = [interface].into_iter().chain(env.interfaces.running().map(|(_, it)| it));
    let mut own = all.flat_map(|it| it.settings.subnets.iter().map(|&(own, _)| own));
    let source = own.find(|own| own.is_routable_source()).ok_or(Obstacle::NoAddress)?;
    Ok(Envelope { source, destination })
}

/// A tree takes a link that registers its flow for an output. This has only the Registers go there.
pub fn divert<A: Address>(env: &Environment<A>, sg: Sg<A>, outcome: &mut Outcome<A>) {
    outcome.treatment.registered_by = registering_link(env, sg);
    for (id, interface, pim) in env.interfaces.pim_links() {
        let branch = outcome.branches.iter_mut().find(|it| it.interface == id);
        let Some(branch) = branch.filter(|it| it.role == Role::NonRoot) else { continue };
        let has_lost = pim.asserts.winner(sg).is_some();
        branch.assert = Some(if has_lost { Assert::Loser } else { Assert::Winner });
        branch.downstream_interested = interface.is_asked_for(sg);
        if has_lost || !branch.downstream_interested {
            branch.forwarding = false;
            outcome.forwarding.outputs.retain(|output| *output != id);
            outcome.forwarding.listeners.retain(|output| *output != id);
        }
    }
}
