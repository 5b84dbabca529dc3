//! Tree, assert, interest and forwarding state, all derived from what is stored.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::handover::{Contest, Handover};
use super::root::{self, Root};
use super::{Assert, Branch, Memory, Restored, Role};
use crate::interface::Interface;
use crate::link::Claim;
use crate::settings::covers;
use crate::{Address, Forwarding, Instant, InterfaceId, Interfaces, Refusal, Rib, Rpc, Sg, Timers};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum TreeState {
    Active,
    Unsure,
    Inactive,
}

pub struct View<A> {
    pub state: TreeState,
    pub root: Option<Root<A>>,
    pub parent: Option<A>,
    pub rpc: Option<Rpc>,
    pub interested: bool,
    pub branches: SmallVec<[Branch<A>; 8]>,
    pub forwarding: Forwarding,
}

pub struct Inputs<'a, A: Address> {
    pub now: Instant,
    pub interfaces: &'a BTreeMap<InterfaceId, Interface<A>>,
    pub rib: &'a dyn Rib<A>,
    pub timers: &'a Timers,
}

/// `installed` is what the forwarding plane has been doing until now.
pub fn derive<A: Address>(
    sg: Sg<A>,
    memory: &mut Memory<A>,
    installed: Option<&Forwarding>,
    inputs: &Inputs<'_, A>,
) -> View<A> {
    let Inputs { now, interfaces, .. } = *inputs;
    let root = root::find(sg, memory, installed, inputs);
    let input = root.map(|root| root.interface);
    let root_interface = input.and_then(|id| interfaces.get(&id));
    let refusal = refusal(sg, root_interface);
    let originator = root.is_some_and(|root| root.originator);
    memory.update(now, input, originator, installed, inputs.timers);

    let mut branches: SmallVec<[Branch<A>; 8]> = interfaces
        .iter()
        .map(|(&id, interface)| Branch::survey(sg, id, interface, input))
        .collect();
    let best_on_root = branches.iter().find(|b| b.role == Role::Root).and_then(|b| b.best);

    let next_hop = root.and_then(|root| root.next_hop).zip(root_interface);
    let of_next_hop = next_hop.and_then(|(address, interface)| interface.upstream_rpc(address, sg));
    let stand_in = best_on_root.filter(|_| next_hop.is_some() && of_next_hop.is_none());
    let stranded = memory.is_stranded(now, stand_in.map(|(_, rpc)| rpc));
    let above =
        if next_hop.is_none() || stranded { best_on_root.map(|(_, rpc)| rpc) } else { of_next_hop };
    let mut rpc = root.map(|root| memory.lift.apply(now, root.rpc, above.filter(|_| !originator)));
    let accepted = refusal.is_none();
    let feasible = |&(_, best): &(A, Rpc)| accepted && !originator && Some(best) < rpc;
    let parent = best_on_root.filter(feasible).map(|(address, _)| address);
    let mut active = parent.is_some() || (accepted && memory.source_active_until.is_some());
    if let Some(Restored { advertised, .. }) = memory.restored.as_deref_mut() {
        // The RPC from before the restart stands in until the tree is ACTIVE by itself, and
        // no better parent can turn up.
        let joining = root_interface.is_some_and(Interface::is_joining) && !originator;
        *advertised = advertised.filter(|_| accepted && (!active || joining));
        active |= advertised.is_some();
        rpc = advertised.or(rpc);
    }
    let state = match (active, branches.iter().any(|branch| branch.best.is_some())) {
        (true, _) => TreeState::Active,
        (false, true) => TreeState::Unsure,
        (false, false) => TreeState::Inactive,
    };
    let advertised = rpc.filter(|_| active);

    let mut forwarding = Forwarding {
        input,
        outputs: SmallVec::new(),
        listeners: SmallVec::new(),
        refusal,
        awaits_data: originator && accepted && !active,
        advertised,
    };
    let parent_rpc = best_on_root.filter(|_| parent.is_some()).map(|(_, rpc)| rpc);
    let standing = Standing {
        sg,
        advertised,
        is_new: installed.is_none(),
        arrivals: std::mem::take(&mut memory.arrivals),
        was_active: installed.is_some_and(|old| old.advertised.is_some()),
        accepted,
        parent_rpc,
        steady: memory.is_steady(now, input.zip(parent_rpc)) || (active && parent.is_none()),
    };
    let mut handovers = Vec::new();
    let mut interested = false;
    for (branch, interface) in branches.iter_mut().zip(interfaces.values()) {
        let id = branch.interface;
        if branch.role == Role::NonRoot {
            if let Some(restored) = &memory.restored {
                branch.downstream_interested |= restored.outputs.iter().any(|&(old, _)| old == id);
            }
            let was_forwarding =
                installed.is_some_and(|old| old.outputs.binary_search(&id).is_ok());
            let before = memory.handovers.iter().find(|(of, _)| *of == id).map(|&(_, state)| state);
            let state = decide(branch, interface, &standing, before, was_forwarding, inputs);
            handovers.extend(state.map(|state| (id, state)));
            interested |= branch.downstream_interested && state.is_none_or(Handover::draws_data);
        }
        if branch.forwarding {
            forwarding.outputs.push(id);
        }
        if (branch.forwarding || branch.role == Role::Root) && interface.has_listener(sg) {
            forwarding.listeners.push(id);
        }
    }
    handovers.shrink_to_fit();
    memory.handovers = handovers;
    interested |= !forwarding.listeners.is_empty();
    interested &= accepted;
    for (branch, interface) in branches.iter_mut().zip(interfaces.values()) {
        match branch.role {
            Role::Root if !originator => {
                let for_others = accepted && branch.has_unknown_member(sg, interface);
                branch.interest = Some(interested || for_others);
            }
            Role::Root if active && root.is_some_and(|root| root.has_source) => {
                branch.advertised = has_stranger(sg, interface).then_some(Rpc::ON_LINK);
            }
            Role::Boundary => branch.interest = Some(false),
            _ => {}
        }
    }
    View { state, root, parent, rpc, interested, branches, forwarding }
}

fn refusal<A: Address>(sg: Sg<A>, root: Option<&Interface<A>>) -> Option<Refusal> {
    match root.map(|root| &root.settings) {
        None => Some(Refusal::NoRoute),
        Some(root) if covers(&root.boundary, sg.group) => Some(Refusal::Boundary),
        Some(root) if !covers(&root.allowed_sources, sg.source) => Some(Refusal::SourceNotAllowed),
        Some(_) => None,
    }
}

/// What holds for the whole tree, when one link is decided.
struct Standing<A> {
    sg: Sg<A>,
    advertised: Option<Rpc>,
    was_active: bool,
    is_new: bool,
    /// Where the flow's first packets have come in.
    arrivals: Interfaces,
    accepted: bool,
    parent_rpc: Option<Rpc>,
    /// The data comes the way it has long come.
    steady: bool,
}

/// Settles the assert and forwarding state of a non-root interface, and gives its next handover state.
fn decide<A: Address>(
    branch: &mut Branch<A>,
    interface: &Interface<A>,
    tree: &Standing<A>,
    before: Option<Handover<A>>,
    was_forwarding: bool,
    inputs: &Inputs<'_, A>,
) -> Option<Handover<A>> {
    let Standing { sg, advertised, .. } = *tree;
    let own = advertised.zip(interface.settings.address);
    let rival =
        branch.best.filter(|_| !own.is_some_and(|(rpc, address)| branch.is_won_by(rpc, address)));
    let wanted = tree.accepted && branch.downstream_interested;
    // Every router that takes its data from this link has a higher RPC than the link's winner.
    let is_above = |rpc: Rpc| tree.steady || tree.parent_rpc.is_some_and(|parent| parent <= rpc);
    let silent_originator = interface.link.as_ref().and_then(|link| link.silent_originator(sg));
    let contest = Contest {
        now: inputs.now,
        timers: inputs.timers,
        winner: rival.map(|(address, _)| address),
        active: advertised.is_some(),
        wanted,
        was_forwarding,
        may_hold: rival.is_some_and(|(_, rpc)| rpc != Rpc::ON_LINK && is_above(rpc)),
        unacknowledged: rival.is_some_and(|(address, _)| interface.is_pending(sg, address)),
        silent_originator,
        overheard: tree.arrivals.contains(&branch.interface)
            && interface.link.as_ref().is_some_and(|link| link.may_be_shared(inputs.now)),
        best: branch.best.map(|(address, _)| address),
        was_upstream: tree.was_active,
        claim_of: &|address| interface.peer(address).map(|peer| peer.claims.get(sg)),
    };
    let state = Handover::next(before, &contest);
    branch.assert = Some(if rival.is_some() { Assert::Loser } else { Assert::Winner });
    // A new flow does not wait for a link to be joined: that would lose its first packets.
    let must_wait = (interface.is_joining() && !was_forwarding && !tree.is_new)
        || (silent_originator.is_some() && advertised.is_none());
    branch.forwarding = wanted && state.is_none_or(Handover::forwards) && !must_wait;
    branch.advertised = advertised;
    if rival.is_some() && !state.is_some_and(Handover::must_be_silent) {
        let for_others = branch.has_unknown_member(sg, interface);
        let must_speak =
            for_others || advertised.is_none() || matches!(state, Some(Handover::Yielded { .. }));
        branch.interest = must_speak.then_some(for_others);
    }
    state
}

/// Whether a neighbor on the source's link does not know that the source is there. It would forward
/// the data back to the link, or wait in vain for a parent.
fn has_stranger<A: Address>(sg: Sg<A>, interface: &Interface<A>) -> bool {
    let in_subnet = interface.settings.is_attached_to(sg.source);
    interface.peers().any(|(_, peer)| {
        let lacks_subnet =
            in_subnet && peer.offer.as_ref().is_some_and(|offer| !offer.has_subnet_of(sg.source));
        lacks_subnet
            || peer.claims.get(sg).is_some_and(|claim| claim != Claim::Upstream(Rpc::ON_LINK))
    })
}
