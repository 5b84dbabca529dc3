//! Tree, assert, interest and forwarding state, all derived from what is stored.

use smallvec::SmallVec;

use super::assert::{self, Standing};
use super::feed::{Doubt, Evidence, Orphan};
use super::handover::Handover;
use super::root::{self, Root};
use super::{Assert, Branch, Inputs, Memory, Restored, Role};
use crate::base::{Address, Change, Forwarding, MatchingRules, Refusal, Rpc, Sg, Treatment};
use crate::hpim::{Claim, Link, Neighbor};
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
    pub branches: SmallVec<[Branch<A>; 4]>,
    pub forwarding: Forwarding,
    pub treatment: Treatment,
}

impl<A: Address> View<A> {
    /// What the operator may want to know of the step from `old` to this.
    pub fn changes_from(&self, sg: Sg<A>, old: &Forwarding) -> impl Iterator<Item = Change<A>> {
        let new = self.forwarding.input;
        let moved = (old.input != new).then_some(Change::Moved { sg, old: old.input, new });
        let asserts = self.branches.iter().filter_map(move |branch| {
            let (id, (rival, _)) = (branch.interface, branch.best?);
            match (branch.assert?, branch.forwarding) {
                (_, forwards) if forwards == old.outputs.contains(&id) => None,
                (Assert::Loser, false) => Some(Change::AssertLost(id, sg, rival)),
                (Assert::Winner, true) => Some(Change::AssertWon(id, sg, rival)),
                _ => None,
            }
        });
        moved.into_iter().chain(asserts)
    }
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

    let rules = MatchingRules::new(inputs.rules, sg, input);
    let mut branches: SmallVec<[Branch<A>; 4]> = interfaces
        .iter()
        .map(|(&id, interface)| {
            Branch::survey(
                sg,
                id,
                interface,
                input.zip(root_interface),
                rules.denial_to(id).is_some(),
            )
        })
        .collect();
    let best_on_root = branches.iter().find(|b| b.role == Role::Root).and_then(|b| b.best);

    let next_hop = root.and_then(|root| root.next_hop).zip(root_interface);
    let of_next_hop = next_hop.and_then(|(address, interface)| interface.upstream_rpc(address, sg));
    let stand_in = best_on_root.filter(|_| next_hop.is_some() && of_next_hop.is_none());
    let stranded = memory.is_stranded(now, stand_in.map(|(_, rpc)| rpc));
    let of_best = best_on_root.map(|(_, rpc)| rpc);
    // A next hop's doubt is not ours if another router feeds the link, and cannot be below us.
    let is_bypassed = of_next_hop >= Some(Rpc::IN_DOUBT) && of_best <= root.map(|root| root.rpc);
    let above = if next_hop.is_none() || stranded || is_bypassed { of_best } else { of_next_hop };
    let mut rpc = root.map(|root| memory.lift.apply(now, root.rpc, above.filter(|_| !originator)));
    let accepted = refusal.is_none();
    let feasible = |&(_, best): &(A, Rpc)| accepted && !originator && Some(best) < rpc;
    let parent = best_on_root.filter(feasible).map(|(address, _)| address);
    let mut active = parent.is_some() || (accepted && memory.source_active_until.is_some());
    let has_source = root.is_some_and(|root| root.has_source);
    let source_link = root_interface.and_then(|root| root.link.as_ref()).filter(|_| originator);
    let stranger = of_best.filter(|&rpc| has_source && rpc != Rpc::ON_LINK);
    let masks_differ = has_source && root_interface.is_some_and(|root| masks_differ(sg, root));
    let evidence = Evidence {
        loss: source_link.and_then(Link::last_silent_loss),
        stranger: stranger.filter(|&stranger| Some(stranger) > rpc),
        is_joining: source_link.is_some_and(|link| link.is_rejoining(None)),
        has_data: input.is_some_and(|root| memory.arrivals.contains(&root)),
    };
    if originator && active {
        memory.doubt.update(now, evidence);
    } else {
        memory.doubt = Doubt::default();
    }
    if memory.doubt.is_raised() || masks_differ {
        rpc = rpc.max(Some(Rpc::IN_DOUBT));
    }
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
    if active || originator {
        memory.orphan = Orphan::Free;
    }

    let mut forwarding = Forwarding {
        input,
        outputs: SmallVec::new(),
        listeners: SmallVec::new(),
        refusal,
        awaits_data: accepted
            && ((originator && !active)
                || memory.doubt.awaits_data()
                || memory.orphan == Orphan::Watching),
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
        lacks_data: memory.doubt.is_raised() && memory.doubt.awaits_data(),
        is_orphan: memory.orphan != Orphan::Free,
        has_moved: memory.has_moved,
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
            Role::Root if active && has_source => {
                // Our subnet may be too wide. An UPSTREAM neighbor that cannot have its data from us is
                // then what feeds us.
                let may_be_fed = stranger.map_or(masks_differ, |stranger| Some(stranger) <= rpc);
                let asserts = !may_be_fed && has_stranger(sg, interface);
                branch.advertised = asserts.then_some(Rpc::ON_LINK);
            }
            Role::Boundary => branch.interest = Some(false),
            _ => {}
        }
    }
    View {
        state,
        root,
        parent,
        rpc,
        interested,
        branches,
        forwarding,
        treatment: rules.treatment(),
    }
}

fn refusal<A: Address>(sg: Sg<A>, root: Option<&Interface<A>>) -> Option<Refusal> {
    match root {
        None => Some(Refusal::NoRoute),
        Some(root) if !root.admits(sg.group) => Some(Refusal::Boundary),
        Some(root) if !root.accepts(sg) => Some(Refusal::SourceNotAllowed),
        Some(_) => None,
    }
}

/// Whether a neighbor on the source's link does not know that the source is there. It would forward
/// the data back to the link, or wait in vain for a parent.
fn has_stranger<A: Address>(sg: Sg<A>, interface: &Interface<A>) -> bool {
    let lacks_subnet =
        interface.link.iter().flat_map(Link::offers).any(|offer| !offer.has_subnet_of(sg.source));
    let has_spoken = |peer: &Neighbor<A>| {
        peer.claims.get(sg).is_some_and(|claim| claim != Claim::Upstream(Rpc::ON_LINK))
    };
    lacks_subnet || interface.peers().any(|(_, peer)| has_spoken(peer))
}

/// Whether a neighbor has only a part of the subnet in which we have the source, and not the
/// source's. One of the two masks is wrong.
fn masks_differ<A: Address>(sg: Sg<A>, interface: &Interface<A>) -> bool {
    let mut ours = interface.settings.subnets.iter().filter(|(_, ours)| ours.contains(sg.source));
    ours.any(|&(_, ours)| {
        interface.link.iter().flat_map(Link::offers).any(|offer| {
            !offer.has_subnet_of(sg.source)
                && offer.subnets.iter().any(|theirs| ours.contains(theirs.first()))
        })
    })
}
