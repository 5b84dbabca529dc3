//! Handing a link from one forwarder to the next, without a gap and without a loop.
//!
//! A router can win an assert on an RPC that is about to rise, because its own data comes from that
//! very link. If it forwarded while the old winner still did, packets would circle. So the new
//! winner waits until the old one says that it has stopped, or until such a rise would have reached
//! it, or for the whole hold if one is to be expected. The old one goes on for `assert-hold` if its
//! data cannot be coming from the link, and otherwise stops and says so.

use std::time::Duration;

use crate::base::{Address, Instant, Rpc, Timers};
use crate::hpim::Claim;

/// Without an ACTIVE tree nothing shows where a router's data comes from, so it waits longer.
const WAIT_WITHOUT_A_TREE: Duration = Duration::from_secs(2);

/// No winner waits for longer, so a loser that holds for less must say when it stops.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

const LONGEST_SETTLING: Duration = Duration::from_millis(50);

/// The time for a change to travel through the routers below a link.
pub fn settling(timers: &Timers) -> Duration {
    LONGEST_SETTLING.min(timers.assert_hold / 4)
}

/// An interface that is not the plain winner of its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Handover<A> {
    /// It has lost to `forwarder` and its `rpc`. For a moment after a change, the link is
    /// `unsettled` until then, and `before` is the router that was the best before.
    Lost { forwarder: A, rpc: Rpc, before: Option<A>, unsettled: Option<Instant> },
    /// It has won, and another router may still be forwarding: `forwarder`, if it is known.
    /// `may_be_below` says that our RPC could stem from the one that it had.
    Waiting { forwarder: Option<A>, may_be_below: bool, since: Instant, until: Instant },
    /// It has lost, and goes on forwarding. `heard` says that the winner knows of its own win.
    Holding { since: Instant, heard: bool, until: Instant },
    /// It has lost and stopped, and tells the winner so.
    Yielded { to: A, until: Instant },
    /// It has yielded and won again. The router that had its word to begin has yet to hear of that.
    Reclaiming { from: A, until: Instant },
}

/// Which neighbor forwarded to a link when the tree was last ACTIVE and at rest. While a tree falls
/// apart the routers win in turn, and afterwards no assert says which of them should forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Incumbent<A> {
    pub settled: Option<A>,
    latest: Option<A>,
    since: Instant,
}

impl<A: Address> Incumbent<A> {
    /// None stands for a link on which this router is the incumbent.
    pub fn next(
        state: Option<Self>,
        winner: Option<A>,
        was_active: bool,
        now: Instant,
        timers: &Timers,
    ) -> Option<Self> {
        let mut state = state.unwrap_or(Self { settled: None, latest: None, since: now });
        if was_active && state.since + settling(timers) < now {
            state.settled = state.latest;
        } else if !was_active && state.since + timers.source_active < now {
            // Nothing would tell us if the incumbent lost its data, and a duplicate beats a loss.
            state.settled = None;
        }
        if state.latest != winner {
            (state.latest, state.since) = (winner, now);
        }
        state.settled.or(state.latest).map(|_| state)
    }
}

/// The facts about one non-root interface.
pub struct Contest<'a, A> {
    pub now: Instant,
    pub timers: &'a Timers,
    /// The neighbor that beats us, if any does.
    pub winner: Option<(A, Rpc)>,
    /// The best UPSTREAM neighbor, whether or not it beats us.
    pub best: Option<A>,
    /// The neighbor that forwarded here when things were last settled.
    pub incumbent: Option<A>,
    /// The flow has come in here, so something else forwards it to this link.
    pub overheard: bool,
    /// Neither the tree nor the winner is new to us.
    pub is_established: bool,
    pub active: bool,
    pub wanted: bool,
    pub was_forwarding: bool,
    /// Our data cannot be coming from this link.
    pub may_hold: bool,
    /// Another router had the link until a moment ago.
    pub is_newcomer: bool,
    /// The flow began less than a hold ago, so the winner has been flooding it too.
    pub is_young: bool,
    pub parent_rpc: Option<Rpc>,
    /// What we last said about the tree has yet to reach this neighbor.
    pub is_pending: &'a dyn Fn(A) -> bool,
    /// A neighbor that has the source in its subnet here, and has not spoken of the tree yet.
    pub silent_originator: Option<A>,
    /// The neighbors here have known us as UPSTREAM.
    pub was_upstream: bool,
    /// Whether a neighbor is known to hold for long enough, or else to say that it has stopped.
    pub says_when_it_stops: &'a dyn Fn(A) -> bool,
    /// What a router has last said, if it is still a neighbor.
    pub claim_of: &'a dyn Fn(A) -> Option<Option<Claim>>,
}

impl<A> Contest<'_, A> {
    /// That of a neighbor that is UPSTREAM.
    fn rpc_of(&self, neighbor: A) -> Option<Rpc> {
        let Claim::Upstream(rpc) = (self.claim_of)(neighbor)?? else { return None };
        Some(rpc)
    }
}

impl<A: Address> Handover<A> {
    /// The state that follows `state`, where `None` is the plain winner.
    pub fn next(state: Option<Self>, contest: &Contest<'_, A>) -> Option<Self> {
        match contest.winner {
            None => Self::after_winning(state, contest),
            Some(winner) => Some(Self::after_losing(state, winner, contest)),
        }
    }

    fn after_winning(state: Option<Self>, contest: &Contest<'_, A>) -> Option<Self> {
        let Contest { now, timers, .. } = *contest;
        let (forwarder, since) = match state {
            _ if contest.was_forwarding => return None,
            // A router that was the best only for a moment has had no time to take over.
            Some(Self::Lost { before: Some(before), unsettled: Some(until), .. })
                if now < until =>
            {
                (Some(before), now)
            }
            Some(Self::Lost { forwarder, .. }) => (Some(forwarder), now),
            Some(Self::Yielded { to, .. }) => {
                let reclaiming = Self::Reclaiming { from: to, until: now + settling(timers) };
                return contest.rpc_of(to).map(|_| reclaiming);
            }
            Some(Self::Reclaiming { from, until }) => {
                return state.filter(|_| now < until && (contest.is_pending)(from));
            }
            Some(Self::Waiting { forwarder, since, .. }) => {
                // An originator asserts as it announces the tree, so the wait for that begins only now.
                let is_just_announced = contest.active && !contest.was_upstream;
                let begins_anew = is_just_announced && contest.silent_originator.is_some();
                (forwarder.or(contest.best), if begins_anew { now } else { since })
            }
            _ if contest.overheard => (contest.best, now),
            _ if contest.wanted && contest.active => (Some(contest.silent_originator?), now),
            _ => return None,
        };
        let is_doubtful = !contest.active && (forwarder.is_none() || contest.incumbent.is_some());
        let may_be_below = match state {
            Some(Self::Lost { forwarder, rpc, .. }) => {
                contest.rpc_of(forwarder) > Some(rpc)
                    && (contest.says_when_it_stops)(forwarder)
                    && contest.parent_rpc > Some(rpc)
            }
            Some(Self::Waiting { may_be_below, .. }) => may_be_below,
            _ => false,
        };
        let wait = if may_be_below { LONGEST_WAIT } else { settling(timers) };
        let until = since + if is_doubtful { WAIT_WITHOUT_A_TREE } else { wait };
        // A router that withdraws stops at once if it knows of another to take over.
        let was_standing_by = matches!(state, Some(Self::Lost { .. }))
            && contest.was_upstream
            && contest.active
            && contest.silent_originator.is_none();
        let may_forward = forwarder.is_none_or(|forwarder| match (contest.claim_of)(forwarder) {
            Some(Some(Claim::Upstream(_))) => true,
            Some(None) => !was_standing_by,
            Some(Some(Claim::Interested | Claim::NotInterested)) | None => false,
        });
        (now < until && may_forward).then_some(Self::Waiting {
            forwarder,
            may_be_below,
            since,
            until,
        })
    }

    fn after_losing(
        state: Option<Self>,
        (winner, rpc): (A, Rpc),
        contest: &Contest<'_, A>,
    ) -> Self {
        let Contest { now, timers, .. } = *contest;
        let lost = Self::Lost { forwarder: winner, rpc, before: None, unsettled: None };
        let just_lost = |before: Option<A>| Self::Lost {
            forwarder: winner,
            rpc,
            before: before.filter(|&before| before != winner),
            unsettled: Some(now + settling(timers)).filter(|&until| now < until),
        };
        let (since, heard) = match state {
            Some(Self::Lost { before, unsettled: Some(until), .. }) if now < until => {
                return Self::Lost { forwarder: winner, rpc, before, unsettled: Some(until) };
            }
            Some(Self::Lost { forwarder, .. }) if forwarder == winner => return lost,
            Some(Self::Lost { forwarder, .. }) => return just_lost(Some(forwarder)),
            Some(Self::Waiting { forwarder, .. }) => return just_lost(forwarder),
            Some(Self::Yielded { until, .. }) if now < until => {
                return Self::Yielded { to: winner, until };
            }
            Some(Self::Yielded { .. }) => return lost,
            Some(Self::Holding { since, heard, .. }) => (since, heard),
            Some(Self::Reclaiming { .. }) | None => (now, false),
        };
        let hold = if contest.is_young { timers.assert_hold / 2 } else { timers.assert_hold };
        let (middle, end) = (since + settling(timers), since + hold);
        // The winner cannot tell that we were not forwarding, and would wait in vain. While a tree forms
        // that is not worth the messages.
        let is_awaited = contest.was_forwarding || (contest.was_upstream && contest.is_established);
        let is_short = hold < LONGEST_WAIT;
        // Two routers that have just begun could each be feeding the other.
        let may_hold = contest.may_hold && !(state.is_none() && contest.is_newcomer);
        if is_short && contest.was_forwarding && end <= now {
            Self::Yielded { to: winner, until: now + LONGEST_SETTLING }
        } else if !is_awaited || (heard && end <= now) || timers.assert_hold.is_zero() {
            lost
        } else if !(contest.was_forwarding && contest.wanted && may_hold) {
            Self::Yielded { to: winner, until: now + settling(timers) }
        } else if heard || (middle <= now && !(contest.is_pending)(winner)) {
            Self::Holding { since, heard: true, until: end.max(now) }
        } else if middle <= now {
            // In a mass change our message waits its turn, and the winner begins only when it comes.
            Self::Holding { since: now, heard: false, until: now + settling(timers) }
        } else {
            Self::Holding { since, heard: false, until: middle }
        }
    }

    /// The hold counts from when the winner has heard of the change, as the winner's wait does.
    /// Returns whether the state may end now.
    pub fn note_acknowledgment(&mut self, now: Instant) -> bool {
        if let Self::Holding { since, heard: false, .. } = self {
            *since = now;
        }
        matches!(self, Self::Reclaiming { .. })
    }

    pub fn forwards(self) -> bool {
        matches!(self, Self::Holding { .. })
    }

    /// Whether the router goes on asking for the data. While the link is unsettled it may yet win.
    pub fn draws_data(self) -> bool {
        !matches!(self, Self::Lost { unsettled: None, .. })
    }

    /// Any Interest or NoInterest would tell the winner that we have stopped.
    pub fn must_be_silent(self) -> bool {
        matches!(self, Self::Holding { heard: false, .. })
    }

    pub fn deadline(self) -> Option<Instant> {
        match self {
            Self::Lost { unsettled, .. } => unsettled,
            Self::Waiting { until, .. }
            | Self::Reclaiming { until, .. }
            | Self::Holding { until, .. }
            | Self::Yielded { until, .. } => Some(until),
        }
    }
}
