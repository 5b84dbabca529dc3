//! The assert on one non-root interface: who forwards there, and what the winner must be told.

use super::handover::{Contest, Handover, Incumbent, settling};
use super::{Assert, Branch, Inputs};
use crate::base::{Address, Forwarding, Instant, InterfaceId, Interfaces, Rpc, Sg, earliest};
use crate::interface::Interface;

/// What is remembered of a link that another router forwards to, or lately did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Contested<A> {
    pub interface: InterfaceId,
    pub handover: Option<Handover<A>>,
    incumbent: Option<Incumbent<A>>,
    source_link: Option<SourceLink<A>>,
}

impl<A: Address> Contested<A> {
    /// Whether another router forwarded here when things were last settled.
    pub fn has_incumbent(&self) -> bool {
        self.incumbent.is_some_and(|incumbent| incumbent.settled.is_some())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_source_link = self.source_link.and_then(|link| link.until);
        earliest([self.handover.and_then(Handover::deadline), of_source_link])
    }
}

/// A link on which an originator has said that the source is. The source stays there when that
/// router fails, and what we forwarded to the link would come back to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct SourceLink<A> {
    originator: A,
    /// A tree that stays ACTIVE without that router has its source elsewhere.
    until: Option<Instant>,
}

impl<A: Address> SourceLink<A> {
    fn next(
        state: Option<Self>,
        rival: Option<(A, Rpc)>,
        contest: &Contest<'_, A>,
    ) -> Option<Self> {
        if let Some((originator, Rpc::ON_LINK)) = rival {
            return Some(Self { originator, until: None });
        }
        let Self { originator, until } = state?;
        let until = until.unwrap_or(contest.now + contest.timers.hold_time());
        let is_gone = (contest.claim_of)(originator).is_none();
        (is_gone && contest.now < until)
            .then_some(Self { originator, until: contest.active.then_some(until) })
    }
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
    /// The router has watched for the data in vain.
    pub lacks_data: bool,
    /// It has lost its parent, and has yet to see that the data comes all the same.
    pub is_orphan: bool,
    /// Its root is new.
    pub has_moved: bool,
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
    let is_newcomer = incumbent.is_some_and(|incumbent| incumbent.settled.is_some());
    let contest = Contest {
        now,
        timers,
        winner: rival,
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
        may_hold: !tree.lacks_data
            && rival.is_some_and(|(_, rpc)| rpc != Rpc::ON_LINK && is_above(rpc)),
        is_newcomer,
        is_young: tree.planted.is_some_and(|planted| now < planted + timers.assert_hold),
        parent_rpc: tree.parent_rpc,
        is_pending: &|neighbor| interface.is_pending(sg, neighbor),
        silent_originator: link.and_then(|link| link.silent_originator(sg, &interface.settings)),
        was_upstream: was_active,
        says_when_it_stops: &|address| interface.peer(address).is_some_and(|n| n.offer.is_some()),
        claim_of: &|address| interface.peer(address).map(|peer| peer.claims.get(sg)),
    };
    let handover = Handover::next(before.and_then(|before| before.handover), &contest);

    let takes_over = winner.is_none() && branch.best.is_some() && !tree.is_restored;
    let is_joining = held_back
        || (may_wait
            && !takes_over
            && link.is_some_and(|link| link.is_joining() || link.is_rejoining(tree.planted)));
    let source_link =
        SourceLink::next(before.and_then(|before| before.source_link), rival, &contest);
    let may_close_a_ring =
        tree.is_orphan && interface.has_peers() && (is_newcomer || (tree.has_moved && may_wait));
    // Without a tree there is no assert, so the link stays with the router that had it.
    let belongs_to_another = (tree.cut_off && contest.incumbent.is_some())
        || source_link.is_some()
        || may_close_a_ring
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
    (handover.is_some() || incumbent.is_some() || source_link.is_some()).then_some(Contested {
        interface: id,
        handover,
        incumbent,
        source_link,
    })
}
