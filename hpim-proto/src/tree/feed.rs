//! The first half of a derivation: where the flow comes from, and at what cost.

use super::doubt::Doubt;
use super::memory::Memory;
use super::root::{Choice, Chooser, Past, Situation};
use super::survey::{Root, Survey, Way};
use crate::base::{Address, Forwarding, InterfaceId, Refusal, Rpc};
use crate::interface::{Offer, Summary};

pub struct Input<A> {
    pub choice: Choice<A>,
    pub refusal: Option<Refusal>,
    pub parent: Option<Offer<A>>,
    /// After lifting.
    pub rpc: Option<Rpc>,
    pub is_active: bool,
    pub has_moved: bool,
}

impl<A: Address> Input<A> {
    pub fn interface(&self) -> Option<InterfaceId> {
        self.choice.root.map(|root| root.interface)
    }

    pub fn is_originator(&self) -> bool {
        self.choice.root.is_some_and(|root| root.is_originator())
    }

    pub fn advertised(&self) -> Option<Rpc> {
        self.rpc.filter(|_| self.is_active)
    }
}

pub fn find<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    installed: Option<&Forwarding>,
) -> Input<A> {
    let old = installed.and_then(|flow| flow.input);
    review_source(survey, memory, installed);
    let (choice, is_believed) = choose(survey, memory, old);
    let has_moved = choice.root.map(|root| root.interface) != old;
    let way = choice.root.and_then(|root| Some((root, survey.link(root.interface)?)));
    let refusal = way.map_or(Some(Refusal::NoRoute), |(_, link)| link.refusal);
    let mut input = Input { choice, refusal, parent: None, rpc: None, is_active: false, has_moved };
    if has_moved {
        memory.watch.start_over(input.interface());
        memory.end_stand_in();
    }
    run_source_active_timer(survey, memory, &input);
    if let Some((root, link)) = way {
        let rpc = cost(survey, memory, (root, link), is_believed);
        input.parent =
            link.best().filter(|best| is_believed && refusal.is_none() && best.rpc < rpc);
        let originates = refusal.is_none() && memory.source_active_until.is_some();
        (input.rpc, input.is_active) = (Some(rpc), input.parent.is_some() || originates);
        memory.has_had_a_provider |= originates && link.is_provider;
        // The RPC from before a restart stands in until no better parent can turn up.
        let is_complete = !(link.routers.are_joining || link.routers.are_missing);
        if refusal.is_some() || originates || (input.is_active && is_complete) {
            memory.end_stand_in();
        }
    }
    if memory.watch.has_fallen_silent && input.parent.is_none() {
        memory.doubt_stand_in();
    }
    let is_fed = choice.is_fed && (input.is_active || memory.stand_in().is_some());
    if let Some(rpc) = memory.stand_in() {
        (input.rpc, input.is_active) = (Some(rpc), true);
    }
    remember(survey, memory, &input, is_fed);
    input
}

/// Brings an originator's timer and doubt up to date, for the input that it has had until now.
fn review_source<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    installed: Option<&Forwarding>,
) {
    let Some((flow, link)) = installed.and_then(|it| Some((it, survey.link(it.input?)?))) else {
        return;
    };
    let routed = survey.routed.iter().copied().find(|root| root.interface == link.id);
    let by_provider = Root { interface: link.id, cost: Rpc::CONNECTED, way: Way::Originated };
    let root = routed.or(link.is_provider.then_some(by_provider)).filter(Root::is_originator);
    // A tree stays ACTIVE when its router restarts, or becomes the originator on the same link.
    if root.is_some() && flow.advertised.is_some() && !memory.was_originator {
        memory.source_active_until = Some(survey.now + survey.timers.source_active);
    }
    match root.filter(|_| memory.source_active_until.is_some()) {
        Some(root) => memory.doubt.update(survey.now, (root, link), &memory.watch),
        None => (memory.source_active_until, memory.doubt) = (None, Doubt::default()),
    }
}

/// Also gives whether the best offer on the chosen root is to be believed.
fn choose<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    input: Option<InterfaceId>,
) -> (Choice<A>, bool) {
    let situation = Situation {
        input,
        past: memory.past,
        unfed_since: memory.unfed_since,
        watch: &memory.watch,
        originates: memory.source_active_until.is_some(),
        is_in_doubt: memory.doubt.lacks_data(),
        is_restored: memory.stand_in().is_some(),
        is_interested: memory.was_interested,
        is_held_down: memory.lift.is_held_down(),
    };
    let chooser = Chooser { survey, situation };
    let choice = chooser.choose();
    let Some(root) = choice.root else {
        memory.detour = None;
        return (choice, false);
    };
    let is_believed = !root.is_originator() && (choice.is_fed || chooser.has_parent(root));
    memory.detour = if survey.routed.iter().any(|it| it.interface == root.interface) {
        None
    } else if choice.is_fed && choice.candidate.is_some() {
        // The route has an offer, so this is only a move that waits for its first packet.
        memory.detour
    } else {
        Some(chooser.detour())
    };
    (choice, is_believed)
}

/// An originator counts as one only where it has seen the flow.
fn run_source_active_timer<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    input: &Input<A>,
) {
    if input.has_moved || !input.is_originator() {
        (memory.source_active_until, memory.doubt) = (None, Doubt::default());
    }
    let link = input.interface().and_then(|id| survey.link(id)).filter(|_| input.is_originator());
    if let Some(link) = link.filter(|link| memory.watch.has_arrived(link.id)) {
        if memory.source_active_until.is_none() {
            memory.doubt = Doubt::none(link);
        }
        memory.source_active_until = Some(survey.now + survey.timers.source_active);
    }
    memory.was_originator = input.is_originator();
}

/// The router's RPC: its route's, lifted above that of the neighbor on which it depends.
fn cost<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    (root, link): (Root<A>, &Summary<A>),
    is_believed: bool,
) -> Rpc {
    let best = link.best().map(|best| best.rpc);
    let hop = if let Way::Routed(hop) = root.way { link.offer_of(hop) } else { None };
    // A next hop's doubt is not ours if another router feeds the link, and cannot be below us.
    let hop = hop.map(|hop| hop.rpc).filter(|&rpc| rpc < Rpc::IN_DOUBT || best > Some(root.cost));
    let hop = hop.filter(|_| !memory.lift.is_held_down());
    let lifted = memory.lift.apply(survey.now, root.cost, hop.or(best).filter(|_| is_believed));
    if memory.doubt.is_raised() || (root.way == Way::Source && link.routers.masks_differ) {
        lifted.max(Rpc::IN_DOUBT)
    } else if memory.detour.is_some() {
        lifted.max(Rpc::DETOUR)
    } else {
        lifted
    }
}

fn remember<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    input: &Input<A>,
    is_fed: bool,
) {
    let was_active = memory.past.is_some();
    if let Some((interface, rpc)) = input.interface().zip(input.advertised()) {
        let parent = input.parent.map(|parent| parent.neighbor);
        memory.past = Some(Past { input: interface, parent, rpc });
    }
    if is_fed {
        memory.unfed_since = None;
    } else if memory.unfed_since.is_none() {
        memory.unfed_since = Some(survey.now);
        if was_active {
            memory.watch.start_over(None);
        }
    }
}
