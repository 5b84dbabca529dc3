//! Tree, assert, interest and forwarding state, all derived from what is stored.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::root::{self, Root};
use super::{Memory, Restored};
use crate::interface::Interface;
use crate::link::{Claim, Session};
use crate::settings::covers;
use crate::{Address, Forwarding, Instant, InterfaceId, Refusal, Rib, Rpc, Sg, Timers};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum TreeState {
    Active,
    Unsure,
    Inactive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Assert {
    Winner,
    Loser,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    Root,
    NonRoot,
    /// Non-root, but on the source's subnet, where it must stay silent.
    SourceLink,
    /// Non-root, and the group may not cross it.
    Boundary,
}

/// One interface's part in a tree.
#[derive(Clone, Copy, Debug)]
pub struct Branch<A> {
    pub interface: InterfaceId,
    pub role: Role,
    /// The UPSTREAM neighbor with the lowest RPC, then the highest address.
    pub best: Option<(A, Rpc)>,
    pub(crate) best_session: Option<Session>,
    /// Only for [`Role::NonRoot`].
    pub assert: Option<Assert>,
    pub member: bool,
    pub downstream_interested: bool,
    pub forwarding: bool,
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
    memory: &mut Memory,
    installed: Option<&Forwarding>,
    inputs: &Inputs<'_, A>,
) -> View<A> {
    let Inputs { now, interfaces, .. } = *inputs;
    let root = root::find(sg.source, interfaces, inputs.rib);
    let input = root.map(|root| root.interface);
    let root_interface = input.and_then(|id| interfaces.get(&id));
    let refusal = refusal(sg, root_interface);
    let originator = root.is_some_and(|root| root.originator);
    memory.update(now, input, originator, installed, inputs.timers);

    let mut branches: SmallVec<[Branch<A>; 8]> =
        interfaces.iter().map(|(&id, interface)| survey(sg, id, interface, input)).collect();
    let best_on_root = branches.iter().find(|b| b.role == Role::Root).and_then(|b| b.best);

    let next_hop = root.and_then(|root| root.next_hop).zip(root_interface);
    let of_next_hop =
        next_hop.and_then(|(address, interface)| upstream_rpc(sg, interface, address));
    let stranded = memory
        .is_stranded(now, next_hop.is_some() && of_next_hop.is_none() && best_on_root.is_some());
    let above =
        if next_hop.is_none() || stranded { best_on_root.map(|(_, rpc)| rpc) } else { of_next_hop };
    let mut rpc = root.map(|root| memory.lift.apply(now, root.rpc, above.filter(|_| !originator)));
    let accepted = refusal.is_none();
    let feasible = |&(_, best): &(A, Rpc)| accepted && !originator && Some(best) < rpc;
    let parent = best_on_root.filter(feasible).map(|(address, _)| address);
    let mut active = parent.is_some() || (accepted && memory.source_active_until.is_some());
    if let Some(Restored { advertised, .. }) = memory.restored.as_deref_mut() {
        // The RPC from before the restart stands in only until the tree is ACTIVE by itself.
        *advertised = advertised.filter(|_| accepted && !active);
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
    for (branch, interface) in branches.iter_mut().zip(interfaces.values()) {
        if branch.role == Role::NonRoot {
            let own = advertised.zip(interface.settings.address);
            decide(branch, own, accepted, memory, installed, inputs);
        }
        if branch.forwarding {
            forwarding.outputs.push(branch.interface);
        }
        if (branch.forwarding || branch.role == Role::Root) && interface.has_listener(sg) {
            forwarding.listeners.push(branch.interface);
        }
    }
    memory.keep_holds_of(&forwarding.outputs);
    let interested =
        accepted && !(forwarding.outputs.is_empty() && forwarding.listeners.is_empty());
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

/// Sums up the neighbors and members on one interface.
fn survey<A: Address>(
    sg: Sg<A>,
    id: InterfaceId,
    interface: &Interface<A>,
    root: Option<InterfaceId>,
) -> Branch<A> {
    let settings = &interface.settings;
    let role = if root == Some(id) {
        Role::Root
    } else if settings.is_attached_to(sg.source) {
        Role::SourceLink
    } else if covers(&settings.boundary, sg.group) {
        Role::Boundary
    } else {
        Role::NonRoot
    };
    let member = interface.has_member(sg);
    let mut branch = Branch {
        interface: id,
        role,
        best: None,
        best_session: None,
        assert: None,
        member,
        downstream_interested: member,
        forwarding: false,
    };
    for (address, neighbor) in interface.link.iter().flat_map(|link| link.peers()) {
        match neighbor.claims.get(sg) {
            Some(Claim::Upstream(rpc)) if beats((rpc, address), branch.best) => {
                (branch.best, branch.best_session) = (Some((address, rpc)), neighbor.session);
            }
            Some(Claim::Upstream(_) | Claim::NotInterested) => {}
            Some(Claim::Interested) => branch.downstream_interested = true,
            None => branch.downstream_interested |= settings.initial_flood,
        }
    }
    branch
}

/// Settles the assert and forwarding state of a non-root interface. `own` is what it asserts.
fn decide<A: Address>(
    branch: &mut Branch<A>,
    own: Option<(Rpc, A)>,
    accepted: bool,
    memory: &mut Memory,
    installed: Option<&Forwarding>,
    inputs: &Inputs<'_, A>,
) {
    let id = branch.interface;
    let winner = branch.best.is_none() || own.is_some_and(|own| beats(own, branch.best));
    branch.assert = Some(if winner { Assert::Winner } else { Assert::Loser });
    branch.downstream_interested |=
        memory.restored.as_ref().is_some_and(|restored| restored.outputs.contains(&id));
    let wanted = accepted && branch.downstream_interested;
    let was_forwarding = installed.is_some_and(|old| old.outputs.binary_search(&id).is_ok());
    let held = memory.hold(id, wanted && !winner && was_forwarding, inputs.now, inputs.timers);
    branch.forwarding = wanted && (winner || held);
}

fn beats<A: Address>((rpc, address): (Rpc, A), best: Option<(A, Rpc)>) -> bool {
    best.is_none_or(|(other, other_rpc)| (rpc, Reverse(address)) < (other_rpc, Reverse(other)))
}

fn upstream_rpc<A: Address>(sg: Sg<A>, interface: &Interface<A>, neighbor: A) -> Option<Rpc> {
    let (_, neighbor) = interface.link.as_ref()?.peers().find(|&(peer, _)| peer == neighbor)?;
    match neighbor.claims.get(sg)? {
        Claim::Upstream(rpc) => Some(rpc),
        Claim::Interested | Claim::NotInterested => None,
    }
}
