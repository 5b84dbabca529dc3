//! Tree, assert, interest and forwarding state, all derived from what is stored.

use smallvec::SmallVec;

use super::assert::{self, Standing};
use super::handover::Handover;
use super::root::{self, Root};
use super::{Branch, Inputs, Memory, Restored, Role};
use crate::base::{Address, Forwarding, Refusal, Rpc, Sg, covers};
use crate::hpim::{Claim, Neighbor};
use crate::interface::Interface;

/// What a router knows of a tree's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum TreeState {
    /// The source is sending, and a parent or the source itself feeds this router.
    Active,
    /// A neighbor offers the tree, but none that can be the parent.
    Unsure,
    /// No neighbor offers the tree.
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
        let joining = root_interface.is_some_and(|root| root.is_rejoining(None)) && !originator;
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
    let above = best_on_root.filter(|_| parent.is_some());
    let standing = Standing {
        sg,
        advertised,
        installed,
        planted: memory.planted,
        arrivals: std::mem::take(&mut memory.arrivals),
        accepted,
        parent_rpc: above.map(|(_, rpc)| rpc),
        is_restored: memory.restored.is_some(),
        steady: memory.is_steady(now, input.zip(above)) || (active && parent.is_none()),
        cut_off: !active && best_on_root.is_none(),
        source_link_is_joining: originator
            && memory.restored.is_none()
            && root_interface.is_some_and(|root| root.is_rejoining(memory.planted)),
    };
    let mut contested = Vec::new();
    let mut interested = false;
    for (branch, interface) in branches.iter_mut().zip(interfaces.values()) {
        let id = branch.interface;
        if branch.role == Role::NonRoot {
            if let Some(restored) = &memory.restored {
                branch.downstream_interested |= restored.outputs.iter().any(|&(old, _)| old == id);
            }
            let place = memory.contested.binary_search_by_key(&id, |before| before.interface);
            let before = place.ok().and_then(|place| memory.contested.get(place));
            let after = assert::decide(branch, interface, &standing, before, inputs);
            let draws_data =
                after.and_then(|after| after.handover).is_none_or(Handover::draws_data);
            interested |= branch.downstream_interested && draws_data;
            contested.extend(after);
        }
        if branch.forwarding {
            forwarding.outputs.push(id);
        }
        if (branch.forwarding || branch.role == Role::Root) && interface.has_listener(sg) {
            forwarding.listeners.push(id);
        }
    }
    contested.shrink_to_fit();
    memory.contested = contested;
    interested |= !forwarding.listeners.is_empty();
    interested &= accepted;
    for (branch, interface) in branches.iter_mut().zip(interfaces.values()) {
        match branch.role {
            Role::Root if !originator => {
                let for_others = accepted && branch.has_unknown_member(sg, interface);
                branch.interest = Some(interested || for_others);
            }
            Role::Root if active && root.is_some_and(|root| root.has_source) => {
                // Our subnet may be too wide. An UPSTREAM neighbor that cannot have its data from us is
                // then what feeds us.
                let has_one_peer = || {
                    interfaces.values().flat_map(Interface::peers).count() == 1
                        && !interfaces.values().any(|other| other.is_rejoining(None))
                };
                let may_be_fed = branch.best.is_some_and(|(_, best)| {
                    best != Rpc::ON_LINK && (Some(best) <= rpc || has_one_peer())
                });
                let asserts = !may_be_fed && has_stranger(sg, interface);
                branch.advertised = asserts.then_some(Rpc::ON_LINK);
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

/// Whether a neighbor on the source's link does not know that the source is there. It would forward
/// the data back to the link, or wait in vain for a parent.
fn has_stranger<A: Address>(sg: Sg<A>, interface: &Interface<A>) -> bool {
    let lacks_subnet = interface.settings.is_attached_to(sg.source)
        && interface.link.as_ref().is_some_and(|link| link.has_router_without_subnet_of(sg.source));
    let has_spoken = |peer: &Neighbor<A>| {
        peer.claims.get(sg).is_some_and(|claim| claim != Claim::Upstream(Rpc::ON_LINK))
    };
    lacks_subnet || interface.peers().any(|(_, peer)| has_spoken(peer))
}
