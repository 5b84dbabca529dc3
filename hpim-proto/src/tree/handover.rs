//! Letting one forwarder at a time have a link.
//!
//! Each router accepts a flow on one link. So while each link has one forwarder, and the source's
//! link has none, no packet can enter a ring. The winner of an assert therefore begins only when all
//! have acknowledged its announcement, and every other UPSTREAM router has said that it stands by.
//!
//! To lose nothing, the old forwarder lets the two overlap, but only once it has warned every router
//! below the link. A warned router overlaps with nobody, and feeds no router that is not warned. So
//! neither of the two can be below the link, or get there, while both forward.

use std::cmp::Reverse;
use std::time::Duration;

use super::periods::{GRACE, LOOK, PATIENCE};
use crate::base::{Address, Forwarding, Instant, Rpc};
use crate::hpim::wire::{AnyStatement, Standby, Statement};
use crate::interface::{Announcement, Offer, Presence, Stance, Summary};

/// What is remembered of a link that another router forwards to, or is taking over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handover<A> {
    pub stage: Stage,
    pub feeder: Feeder<A>,
    /// When the stage's time began to run.
    since: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    /// We have lost, and go on forwarding while the routers below are being warned.
    Warning,
    /// We go on forwarding, and the winner may begin.
    Overlapping,
    /// Its packets have been seen. We go on a little, in case its way is the quicker one.
    Doubling,
    /// We have just stopped, and say so even without a tree or the extension.
    Stopped,
    /// The link is not ours, or not yet.
    Waiting,
    /// It has been quiet, and a packet has come in by the input. Does that one show up here?
    Confirming,
}

impl<A> Handover<A> {
    /// For a link on which the flow has been coming in.
    pub fn from_input(feeder: Feeder<A>) -> Self {
        Self { stage: Stage::Waiting, feeder, since: None }
    }

    fn overlaps(&self) -> bool {
        matches!(self.stage, Stage::Overlapping | Stage::Doubling)
    }
}

/// Who else may be sending the flow to the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Feeder<A> {
    Neighbor(Option<A>),
    /// Only the packets have shown it.
    Unknown,
    Source,
}

/// What holds for the whole tree when its links are decided.
#[derive(Clone, Copy, Debug)]
pub struct Feed {
    pub now: Instant,
    pub assert_hold: Duration,
    /// Two routers may be forwarding to a link above.
    pub is_warned: bool,
    /// The warning comes from a drained router, or by way of one. So the flow still comes from there.
    pub is_draining: bool,
    pub has_moved: bool,
    /// The RPC of a parent that is new, or whose RPC is.
    pub new_parent_rpc: Option<Rpc>,
    /// A packet has come in by the input.
    pub has_data: bool,
    /// One has just done so.
    pub has_fresh_data: bool,
    pub is_running: bool,
    /// A new flow whose packets are here does not wait for a link to be joined: that would lose them.
    pub is_installed: bool,
}

/// One non-root link, as it is to be decided.
pub struct Contest<'a, A> {
    pub link: &'a Summary<A>,
    pub feed: Feed,
    /// What we offer here.
    pub rpc: Option<Rpc>,
    pub is_wanted: bool,
    pub was_forwarding: bool,
    /// A packet of the flow has just come in here.
    pub is_overheard: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict<A> {
    pub handover: Option<Handover<A>>,
    pub forwards: bool,
    pub deadline: Option<Instant>,
}

impl<A: Address> Contest<'_, A> {
    /// The neighbor that beats us: by a lower RPC, and then by a higher address.
    pub fn rival(&self) -> Option<Offer<A>> {
        let own = self.rpc.zip(self.link.address.map(Reverse));
        self.link
            .best()
            .filter(|best| own.is_none_or(|own| (best.rpc, Reverse(best.neighbor)) < own))
    }

    pub fn decide(&self, before: Option<Handover<A>>) -> Verdict<A> {
        match (self.rival(), self.may_go_on(before)) {
            // We have lost our tree. But a neighbor that stands by must ask before it begins.
            (Some(_), true)
                if self.rpc.is_none()
                    && self.link.offers.iter().all(|it| it.stance == Stance::StandsBy) =>
            {
                Verdict { handover: None, forwards: true, deadline: None }
            }
            (Some(rival), true) => self.leave(before, rival),
            (Some(rival), false) => self.stand_by(before, rival),
            (None, true) => {
                // The neighbor that we had let begin must stop before the warning may end.
                let overlaps = |it: &Handover<A>| it.overlaps() && !self.is_clear();
                Verdict { handover: before.filter(overlaps), forwards: true, deadline: None }
            }
            (None, false) => self.take_over(before),
        }
    }

    /// Whether an output that is open may stay so.
    fn may_go_on(&self, before: Option<Handover<A>>) -> bool {
        let Self { link, feed, rpc, .. } = *self;
        let overlaps = link.has_overlap() || before.is_some_and(|it| it.overlaps());
        let feeds_unwarned = link.has_routers() && (feed.has_moved || rpc.is_none());
        let is_too_late = rpc.is_none() && !feed.has_data && self.is_overheard && self.is_shared();
        self.was_forwarding
            && self.is_wanted
            && !(feed.is_warned && (overlaps || feeds_unwarned))
            && !is_too_late
    }

    /// We have lost while forwarding.
    fn leave(&self, before: Option<Handover<A>>, rival: Offer<A>) -> Verdict<A> {
        let Self { link, feed, rpc, .. } = *self;
        let is_told = rival.stance != Stance::Untold;
        // A warned router overlaps with nobody. But in a drain it can afford to stay the one forwarder
        // for a moment, since the winner's offer may only be older than the news.
        let waits = feed.is_draining && is_told;
        let may_be_below =
            (feed.is_warned && !waits) || (!is_told && feed.new_parent_rpc > Some(rival.rpc));
        // A winner that warns has never stopped, or may overlap with nobody.
        let needs_no_overlap = rival.rpc == Rpc::ON_LINK || rival.stance == Stance::Warns;
        if rpc.is_none() || may_be_below || needs_no_overlap {
            return self.stand_by(before, rival);
        }
        let can_warn = link.routers.presence == Presence::HandOver;
        let announcement = rpc.map(|rpc| Announcement { rpc, warns: can_warn });
        let (stage, since) = match before.map(|it| (it.stage, it.since)) {
            Some(overlapping @ (Stage::Overlapping | Stage::Doubling, _)) => overlapping,
            _ if !is_told || (can_warn && !waits && link.acknowledged() == announcement) => {
                (Stage::Overlapping, None)
            }
            Some(warning @ (Stage::Warning, _)) => warning,
            _ => (Stage::Warning, None),
        };
        // The time runs from when the winner knows, so one whose controller is away costs nothing.
        let has_heard = link.told.announcement == announcement
            && !link.told.is_pending_at_best
            && (link.told.stands_by || stage == Stage::Warning || !is_told);
        let since = since.or((has_heard || waits).then_some(feed.now));
        let (stage, since) = match stage {
            Stage::Overlapping if is_told && self.is_overheard => (Stage::Doubling, Some(feed.now)),
            stage => (stage, since),
        };
        let limit = match stage {
            Stage::Warning if waits => GRACE + 4 * link.routers.round_trip,
            Stage::Warning if can_warn => self.patience() / 2,
            // The winner's way to the source may take long to open.
            Stage::Overlapping if is_told && feed.is_running => self.patience(),
            Stage::Doubling => feed.assert_hold / 2,
            _ => feed.assert_hold,
        };
        let end = since.map(|since| since + limit);
        if feed.assert_hold.is_zero() || end.is_some_and(|end| end <= feed.now) {
            let handover = Some(self.waiting(before, rival, None));
            return Verdict { handover, forwards: false, deadline: None };
        }
        let may_speak = since.map(|it| it + GRACE).filter(|&at| !is_told && feed.now < at);
        let handover = Some(Handover { stage, ..self.waiting(before, rival, since) });
        Verdict { handover, forwards: true, deadline: may_speak.min(end).or(end) }
    }

    /// We have lost, and do not forward.
    fn stand_by(&self, before: Option<Handover<A>>, rival: Offer<A>) -> Verdict<A> {
        let now = self.feed.now;
        let stopped = before.filter(|it| it.stage == Stage::Stopped).and_then(|it| it.since);
        let stopped = stopped.or(self.was_forwarding.then_some(now));
        let stopped = stopped.filter(|&at| now < at + GRACE + self.link.routers.round_trip);
        let stage = if stopped.is_some() { Stage::Stopped } else { Stage::Waiting };
        let handover = Some(Handover { stage, ..self.waiting(before, rival, stopped) });
        let deadline = stopped.map(|at| at + GRACE + self.link.routers.round_trip);
        Verdict { handover, forwards: false, deadline }
    }

    fn waiting(
        &self,
        before: Option<Handover<A>>,
        rival: Offer<A>,
        since: Option<Instant>,
    ) -> Handover<A> {
        let has_source = rival.rpc == Rpc::ON_LINK
            || self.link.routers.have_the_source
            || before.is_some_and(|it| it.feeder == Feeder::Source);
        let feeder =
            if has_source { Feeder::Source } else { Feeder::Neighbor(Some(rival.neighbor)) };
        Handover { stage: Stage::Waiting, feeder, since }
    }

    /// Nobody beats us, and we do not forward yet.
    fn take_over(&self, before: Option<Handover<A>>) -> Verdict<A> {
        let Self { link, feed, is_wanted, .. } = *self;
        let Some(feeder) = self.feeder(before) else {
            let forwards = is_wanted && self.may_be_first();
            return Verdict { handover: None, forwards, deadline: None };
        };
        let is_untold = match feeder {
            Feeder::Neighbor(it) => link.offer_of(it).is_some_and(|it| it.stance == Stance::Untold),
            _ => false,
        };
        // The link must have been quiet for all the time that we have watched it.
        let is_quiet = is_untold || (is_wanted && !self.is_overheard);
        let waiting =
            before.filter(|it| is_quiet && matches!(it.stage, Stage::Waiting | Stage::Confirming));
        let waiting = waiting.and_then(|it| Some((it.stage, it.since?)));
        let (stage, since) = match waiting.unwrap_or((Stage::Waiting, feed.now)) {
            (Stage::Waiting, since)
                if feed.has_fresh_data && since + self.quiet(feeder) <= feed.now =>
            {
                (Stage::Confirming, feed.now)
            }
            same => same,
        };
        let has_waited = since + GRACE <= feed.now;
        let is_told = matches!(feeder, Feeder::Neighbor(_))
            && self.is_clear()
            && if is_untold { has_waited } else { link.has_overlap() || !self.is_joining() };
        let is_proven = stage == Stage::Confirming && has_waited && !feed.is_warned;
        let forwards = is_wanted && (is_told || is_proven);
        let handover = Handover { stage, feeder, since: (is_untold || is_wanted).then_some(since) };
        let is_timed = !has_waited && (is_untold || stage == Stage::Confirming);
        Verdict {
            handover: (!forwards).then_some(handover),
            forwards,
            deadline: is_timed.then(|| since + GRACE),
        }
    }

    /// For how long a link must have had no packet before that counts for more than anybody's word.
    fn quiet(&self, feeder: Feeder<A>) -> Duration {
        match feeder {
            Feeder::Unknown | Feeder::Source if self.rpc.is_some() => {
                2 * LOOK + 8 * self.link.routers.round_trip
            }
            _ => self.patience(),
        }
    }

    fn feeder(&self, before: Option<Handover<A>>) -> Option<Feeder<A>> {
        let link = self.link;
        let neighbor = Feeder::Neighbor(link.best().map(|best| best.neighbor));
        let owns_up = link.routers.have_yielded
            || link.routers.presence == Presence::Mixed
            || link.has_stance(&[Stance::Warns, Stance::Overlaps, Stance::StandsBy]);
        // We stopped for a router without the extension, which then lost its tree as we had.
        let was_in_vain = before.is_some_and(|it| it.stage == Stage::Stopped)
            && link.routers.presence == Presence::Mixed
            && link.offers.is_empty();
        match before.map(|it| it.feeder).or(self.is_overheard.then_some(Feeder::Unknown)) {
            Some(Feeder::Source) => Some(Feeder::Source),
            _ if !self.is_shared() => None,
            Some(Feeder::Unknown) if link.routers.have_the_source => Some(Feeder::Source),
            Some(Feeder::Unknown) if owns_up => Some(neighbor),
            Some(Feeder::Neighbor(_)) if !link.has_routers() || was_in_vain => None,
            None if link.best().is_some() && !link.routers.have_the_source => {
                Some(Feeder::Neighbor(None))
            }
            feeder => feeder,
        }
    }

    /// Whether we may begin on a link that no other router is known to have fed. If the flow has
    /// reached us without passing there, we are not below it.
    fn may_be_first(&self) -> bool {
        let Self { link, feed, rpc, .. } = *self;
        let is_unwarned = !(feed.is_warned && link.has_routers());
        let has_offer = !link.offers.is_empty() || link.routers.have_unsynced_offer;
        let is_unopposed = !has_offer && (feed.has_data || rpc.is_none());
        let is_proven = feed.has_data || !link.routers.have_the_source;
        !self.is_joining() && ((is_unwarned && is_unopposed) || (is_proven && self.is_clear()))
    }

    /// Whether every router here has let us have the link.
    fn is_clear(&self) -> bool {
        let Self { link, feed, rpc, .. } = *self;
        let is_claimed = link.acknowledged().is_some_and(|it| it.warns || !feed.is_warned)
            && !link.told.stands_by;
        let is_opposed = link.has_stance(&[Stance::Claims, Stance::Warns])
            || link.routers.have_unsynced_offer
            || (feed.is_warned && link.has_overlap());
        rpc.is_some() && (is_claimed || !link.has_routers()) && !is_opposed
    }

    fn is_shared(&self) -> bool {
        self.link.routers.presence != Presence::Nobody
    }

    fn is_joining(&self) -> bool {
        self.link.routers.are_joining && (self.feed.is_installed || !self.feed.has_data)
    }

    fn patience(&self) -> Duration {
        PATIENCE + 16 * self.link.routers.round_trip
    }

    pub fn announcement(&self, verdict: Verdict<A>) -> Option<Announcement> {
        let is_leaving = verdict.forwards && verdict.handover.is_some();
        let passes_on = self.feed.is_warned && self.is_wanted && self.rival().is_none();
        let warns = passes_on || (is_leaving && self.link.routers.presence == Presence::HandOver);
        self.rpc.map(|rpc| Announcement { rpc, warns })
    }

    /// What the winner must be told, if we have lost.
    pub fn reply(&self, verdict: Verdict<A>, is_interested: bool) -> Option<AnyStatement> {
        let rival = self.rival()?;
        let (stage, since) =
            verdict.handover.map_or((Stage::Waiting, None), |it| (it.stage, it.since));
        let standby = Standby { rpc: self.rpc, is_interested, is_forwarding: verdict.forwards };
        let is_early = since.is_none_or(|since| self.feed.now < since + GRACE);
        match (stage, rival.stance, self.rpc) {
            (Stage::Warning, ..) => None,
            (Stage::Waiting, _, None) | (Stage::Stopped, Stance::Untold, _) => {
                Some(interest(is_interested))
            }
            // To a router without the extension, any Interest says that we have stopped.
            (Stage::Overlapping, Stance::Untold, _) if is_early => None,
            (_, Stance::Untold, _) => is_interested.then_some(interest(true)),
            _ => Some(AnyStatement::Standby(standby)),
        }
    }
}

/// What the parent on an input is told.
pub fn reply_on_input<A>(
    link: &Summary<A>,
    installed: Option<&Forwarding>,
    is_interested: bool,
) -> AnyStatement {
    // The winner may have seen our packets here, and would wait for them to end.
    let has_yielded = installed.is_some_and(|flow| flow.outputs.contains(&link.id))
        && link.routers.presence == Presence::HandOver;
    let standby = Standby { rpc: None, is_interested, is_forwarding: false };
    if has_yielded { AnyStatement::Standby(standby) } else { interest(is_interested) }
}

pub fn interest(is_interested: bool) -> AnyStatement {
    AnyStatement::Plain(if is_interested { Statement::Interest } else { Statement::NoInterest })
}
