//! The assert on one non-root interface: who forwards there, and what the winner must be told.

use super::handover::{Contest, Handover, Incumbent, settling};
use super::{Assert, Branch, Inputs};
use crate::base::{Address, Forwarding, Instant, InterfaceId, Interfaces, Rpc, Sg};
use crate::interface::Interface;

/// What is remembered of a link that another router forwards to, or lately did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Contested<A> {
    pub interface: InterfaceId,
    pub handover: Option<Handover<A>>,
    incumbent: Option<Incumbent<A>>,
}

/// What holds for the whole tree, when one link is decided.
pub struct Standing<'a, A> {
    pub sg: Sg<A>,
    pub advertised: Option<Rpc>,
    pub installed: Option<&'a Forwarding>,
    pub planted: Option<Instant>,
    /// Where the flow's first packets have come in.
    pub arrivals: Interfaces,
    pub is_restored: bool,
    pub accepted: bool,
    pub parent_rpc: Option<Rpc>,
    /// The data comes the way it has long come.
    pub steady: bool,
    /// The tree is not ACTIVE, and no neighbor on the root offers it.
    pub cut_off: bool,
    /// The source is on the root, where routers that might forward it back have yet to be heard.
    pub source_link_is_joining: bool,
}

/// Settles the assert and forwarding state, and gives what must be remembered.
pub fn decide<A: Address>(
    branch: &mut Branch<A>,
    interface: &Interface<A>,
    tree: &Standing<'_, A>,
    before: Option<&Contested<A>>,
    inputs: &Inputs<'_, A>,
) -> Option<Contested<A>> {
    let Standing { sg, advertised, installed, .. } = *tree;
    let Inputs { now, timers, .. } = *inputs;
    let (id, link) = (branch.interface, interface.link.as_ref());
    let was_forwarding = installed.is_some_and(|old| old.outputs.binary_search(&id).is_ok());
    // A new flow does not wait for a link to be joined: that would lose its first packets.
    let may_wait = !was_forwarding && installed.is_some();
    let held_back = may_wait && tree.source_link_is_joining;
    // A router that may not forward yet must not make another stop.
    branch.advertised = advertised.filter(|_| !held_back);
    let own = branch.advertised.zip(interface.settings.address);
    let rival =
        branch.best.filter(|_| !own.is_some_and(|(rpc, address)| branch.is_won_by(rpc, address)));
    let winner = rival.map(|(address, _)| address);
    let wanted = tree.accepted && branch.downstream_interested;
    let was_active = installed.is_some_and(|old| old.advertised.is_some());
    let incumbent = Incumbent::next(
        before.and_then(|before| before.incumbent),
        winner,
        was_active,
        now,
        timers,
    );
    // Every router that takes its data from this link has a higher RPC than the link's winner.
    let is_above = |rpc: Rpc| tree.steady || tree.parent_rpc.is_some_and(|parent| parent <= rpc);
    let met_winner = winner.and_then(|winner| Some(interface.peer(winner)?.since));
    let contest = Contest {
        now,
        timers,
        winner,
        best: branch.best.map(|(address, _)| address),
        incumbent: incumbent
            .and_then(|incumbent| incumbent.settled)
            .filter(|&other| interface.peer(other).is_some()),
        overheard: tree.arrivals.contains(&id) && link.is_some_and(|link| link.may_be_shared(now)),
        is_established: tree
            .planted
            .max(met_winner)
            .is_none_or(|began| began + settling(timers) < now),
        active: advertised.is_some(),
        wanted,
        was_forwarding,
        may_hold: rival.is_some_and(|(_, rpc)| rpc != Rpc::ON_LINK && is_above(rpc)),
        unacknowledged: winner.is_some_and(|winner| interface.is_pending(sg, winner)),
        silent_originator: link.and_then(|link| link.silent_originator(sg)),
        was_upstream: was_active,
        claim_of: &|address| interface.peer(address).map(|peer| peer.claims.get(sg)),
    };
    let handover = Handover::next(before.and_then(|before| before.handover), &contest);

    let takes_over = winner.is_none() && branch.best.is_some() && !tree.is_restored;
    let is_joining = held_back
        || (may_wait
            && !takes_over
            && link.is_some_and(|link| link.is_joining() || link.is_rejoining(tree.planted)));
    // Without a tree there is no assert, so the link stays with the router that had it.
    let belongs_to_another = (tree.cut_off && contest.incumbent.is_some())
        || contest
            .silent_originator
            .is_some_and(|other| !contest.active || interface.peer(other).is_none());
    branch.forwarding =
        wanted && handover.is_none_or(Handover::forwards) && !is_joining && !belongs_to_another;
    branch.assert = Some(if rival.is_some() { Assert::Loser } else { Assert::Winner });
    if rival.is_some() && !handover.is_some_and(Handover::must_be_silent) {
        let for_others = branch.has_unknown_member(sg, interface);
        let has_yielded = matches!(handover, Some(Handover::Yielded { .. }));
        branch.interest = (for_others || has_yielded || !contest.active).then_some(for_others);
    }
    (handover.is_some() || incumbent.is_some()).then_some(Contested {
        interface: id,
        handover,
        incumbent,
    })
}
