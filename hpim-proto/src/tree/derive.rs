//! Tree, assert, interest and forwarding state, all derived from a survey and the tree's memory.

use std::time::Duration;

use smallvec::SmallVec;

use super::branch::{Assert, Branch};
use super::doubt::rival_on_source_link;
use super::feed::Input;
use super::handover::{Contest, Feed, Feeder, Handover, Stage, Verdict, interest, reply_on_input};
use super::memory::Memory;
use super::periods::{GRACE, LOOK, PATIENCE};
use super::survey::{Survey, Way};
use crate::base::{
    Address, Forwarding, Instant, InterfaceId, Interfaces, MatchingRules, Rpc, Treatment, earliest,
};
use crate::interface::{Announcement, Presence, Role, Stance, Summary};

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

/// What one derivation has found.
pub struct Outcome<A> {
    pub state: TreeState,
    pub input: Input<A>,
    pub is_interested: bool,
    /// One for each link of the survey.
    pub branches: SmallVec<[Branch<A>; 4]>,
    pub forwarding: Forwarding,
    pub treatment: Treatment,
    pub pending: Pending,
}

/// What the tree waits for.
#[derive(Default)]
pub struct Pending {
    /// The links that want the flow, and are not ours yet.
    pub blocked: Interfaces,
    /// Those on which the first packet of the next forwarder is awaited.
    leaving: Interfaces,
    /// The flow has come only by other links so far, and its first packet on the input may show that
    /// more of the outputs have it already.
    pub is_premature: bool,
    pub awaits_ack: bool,
    /// The tree has been ACTIVE so lately that a router above may be finding another way.
    pub may_return: bool,
    /// Some router below has yet to be warned of an overlap above.
    pub owes_warning: bool,
    /// The flow must be installed again, even if it is the same, for a new look at its packets.
    pub looks_again: bool,
    /// Where the flow comes from a router that may not know of us.
    pub hellos: Interfaces,
    pub deadline: Option<Instant>,
}

/// `installed` is what the forwarding plane has been doing until now.
pub fn derive<A: Address>(
    survey: &Survey<'_, A>,
    memory: &mut Memory<A>,
    installed: Option<&Forwarding>,
) -> Outcome<A> {
    if installed.is_none() {
        memory.planted = Some(survey.now);
    }
    memory.expire(survey, installed);
    let input = memory.find_input(survey, installed);
    let rules = survey.rules.matching(survey.sg, input.interface());
    let state = match (input.is_active, survey.links.iter().any(|link| link.best().is_some())) {
        (true, _) => TreeState::Active,
        (false, true) => TreeState::Unsure,
        (false, false) => TreeState::Inactive,
    };
    let forwarding = Forwarding {
        input: input.interface(),
        outputs: Interfaces::new(),
        listeners: Interfaces::new(),
        refusal: input.refusal,
        awaits_data: false,
        advertised: input.advertised(),
    };
    let mut outcome = Outcome {
        state,
        is_interested: false,
        branches: survey.links.iter().map(|link| branch(link, &input, &rules)).collect(),
        forwarding,
        treatment: rules.treatment(),
        pending: Pending::default(),
        input,
    };
    outcome.decide_outputs(survey, memory, installed);
    outcome.decide_root(survey, installed);
    outcome.decide_second_input(survey, memory, installed);
    outcome.plan_look(survey, memory);
    let ripe_at = memory.unfed_since.map(|since| since + GRACE).filter(|&at| survey.now < at);
    outcome.pending.is_premature &= installed.is_none() && ripe_at.is_some();
    let ripe_at = ripe_at.filter(|_| outcome.pending.is_premature);
    outcome.pending.may_return = memory.past.is_some()
        && !memory.is_overdue(survey.now)
        && survey.links.iter().any(|it| it.has_extensions);
    memory.was_interested = outcome.is_interested;
    outcome.pending.deadline =
        earliest([outcome.pending.deadline, ripe_at, memory.deadline(survey.now)]);
    outcome
}

/// A link's part in the tree, before anything is decided.
fn branch<A: Address>(
    link: &Summary<A>,
    input: &Input<A>,
    rules: &MatchingRules<'_, A>,
) -> Branch<A> {
    let role = match link.role {
        _ if input.interface() == Some(link.id) => Role::Root,
        Role::NonRoot if rules.denial_to(link.id).is_some() => Role::Boundary,
        role => role,
    };
    let is_candidate = input.choice.candidate == Some(link.id);
    Branch {
        interface: link.id,
        role,
        best: link.best().map(|best| (best.neighbor, best.rpc)),
        announcement: None,
        reply: (role == Role::Boundary || is_candidate).then_some(interest(is_candidate)),
        assert: None,
        member: link.demand.has_member,
        downstream_interested: link.demand.is_wanted,
        forwarding: false,
    }
}

impl<A: Address> Outcome<A> {
    fn feed(&self, survey: &Survey<'_, A>, memory: &mut Memory<A>, is_installed: bool) -> Feed {
        let (input, has_moved) = (self.input.interface(), self.input.has_moved);
        let parent_rpc = self.input.parent.map(|parent| parent.rpc);
        let is_same = std::mem::replace(&mut memory.parent_rpc, parent_rpc) == parent_rpc;
        let root = input.and_then(|id| survey.link(id)).filter(|_| !self.input.is_originator());
        Feed {
            now: survey.now,
            assert_hold: survey.timers.assert_hold,
            is_warned: root.is_some_and(Summary::has_overlap),
            is_draining: root.is_some_and(|link| {
                link.offers.iter().any(|it| it.rpc.is_drained() && it.stance == Stance::Warns)
            }),
            has_moved,
            new_parent_rpc: parent_rpc.filter(|_| has_moved || !is_same),
            has_data: memory.watch.has_data,
            has_fresh_data: input.is_some_and(|id| memory.watch.has_arrived(id)),
            is_running: memory.watch.is_running,
            is_installed,
        }
    }

    fn decide_outputs(
        &mut self,
        survey: &Survey<'_, A>,
        memory: &mut Memory<A>,
        installed: Option<&Forwarding>,
    ) {
        let feed = self.feed(survey, memory, installed.is_some());
        let handovers = std::mem::take(&mut memory.handovers);
        let mut branches = std::mem::take(&mut self.branches);
        for (branch, link) in branches.iter_mut().zip(&survey.links) {
            let place = handovers.binary_search_by_key(&link.id, |&(id, _)| id).ok();
            let before = place.and_then(|it| handovers.get(it)).map(|&(_, it)| it);
            if branch.role != Role::NonRoot {
                // The source stays on its link, whatever part that link comes to play.
                let has_source = before.is_some_and(|it| it.feeder == Feeder::Source)
                    || link.best().is_some_and(|best| best.rpc == Rpc::ON_LINK);
                memory
                    .handovers
                    .extend(has_source.then(|| (link.id, Handover::from_input(Feeder::Source))));
                continue;
            }
            let restored = memory.restored.iter().flat_map(|restored| &restored.outputs);
            branch.downstream_interested |= restored.into_iter().any(|&(id, _)| id == link.id);
            let was_forwarding =
                installed.is_some_and(|it| it.outputs.binary_search(&link.id).is_ok());
            // A neighbor that claims the link no longer says whether it knows of a member there.
            let may_be_wanted = was_forwarding && link.has_stance(&[Stance::Claims, Stance::Warns]);
            let mut contest = Contest {
                link,
                feed,
                rpc: self.input.advertised(),
                is_wanted: (branch.downstream_interested || may_be_wanted)
                    && self.input.refusal.is_none(),
                was_forwarding,
                is_overheard: memory.watch.has_arrived(link.id),
            };
            // The neighbor from which we want the flow cannot send it while we win there.
            if self.input.choice.candidate == Some(link.id) && contest.rival().is_none() {
                contest.rpc = link.best().map(|best| best.rpc.successor()).or(contest.rpc);
            }
            let was_input = installed.is_some_and(|flow| flow.input == Some(link.id));
            let verdict = contest.decide(
                before.or(was_input.then_some(Handover::from_input(Feeder::Neighbor(None)))),
            );
            memory.handovers.extend(verdict.handover.map(|handover| (link.id, handover)));
            self.apply(branch, &contest, verdict);
            // Until our withdrawal is acknowledged, the router that we ask for the flow may be below
            // this link. Passing on each change of interest would send the changes round that ring.
            let holds_interest =
                memory.was_interested && contest.rpc.is_none() && link.told.is_pending;
            self.is_interested |= holds_interest;
            self.pending.awaits_ack |= holds_interest;
        }
        memory.handovers.shrink_to_fit();
        self.branches = branches;
    }

    fn apply(&mut self, branch: &mut Branch<A>, contest: &Contest<'_, A>, verdict: Verdict<A>) {
        let (link, pending, wins) = (contest.link, &mut self.pending, contest.rival().is_none());
        let is_candidate = self.input.choice.candidate == Some(link.id);
        branch.assert = Some(if wins { Assert::Winner } else { Assert::Loser });
        branch.forwarding = verdict.forwards;
        branch.announcement = contest.announcement(verdict);
        branch.reply = contest.reply(verdict, link.demand.has_hidden_member || is_candidate);
        self.is_interested |= contest.is_wanted && (wins || verdict.forwards);
        self.forwarding.outputs.extend(verdict.forwards.then_some(link.id));

        let is_blocked = contest.is_wanted && wins && !verdict.forwards;
        let is_warned = link.routers.presence == Presence::HandOver
            && link.acknowledged().is_some_and(|it| it.warns);
        let owes_warning =
            contest.feed.is_warned && verdict.forwards && link.has_routers() && !is_warned;
        let is_unexplained =
            verdict.handover.map_or(verdict.forwards, |it| it.feeder == Feeder::Unknown);
        let is_leaving = verdict.forwards && verdict.handover.is_some();
        pending.is_premature |= verdict.forwards && link.has_routers() && !contest.feed.has_data;
        pending.owes_warning |= owes_warning;
        pending.awaits_ack |= is_blocked || owes_warning || is_leaving;
        pending.deadline = earliest([pending.deadline, verdict.deadline]);
        pending.blocked.extend(is_blocked.then_some(link.id));
        let awaits_winner =
            !wins && verdict.handover.is_some_and(|it| it.stage == Stage::Overlapping);
        pending.leaving.extend(awaits_winner.then_some(link.id));
        if contest.is_overheard && is_unexplained && link.offers.is_empty() {
            pending.hellos.push(link.id);
        }
    }

    fn decide_root(&mut self, survey: &Survey<'_, A>, installed: Option<&Forwarding>) {
        let links = self.branches.iter().zip(&survey.links);
        let heard = links.filter(|(branch, _)| branch.forwarding || branch.role == Role::Root);
        self.forwarding.listeners =
            heard.filter(|(_, link)| link.demand.has_listener).map(|(_, link)| link.id).collect();
        let is_accepted = self.input.refusal.is_none();
        self.is_interested |= is_accepted && !self.forwarding.listeners.is_empty();
        let mut links = self.branches.iter_mut().zip(&survey.links);
        let found = links.find(|(branch, _)| branch.role == Role::Root);
        let (Some(root), Some((branch, link))) = (self.input.choice.root, found) else { return };
        if !root.is_originator() {
            let asks =
                link.demand.has_hidden_member || self.input.choice.candidate == Some(link.id);
            let is_interested = self.is_interested || (is_accepted && asks);
            branch.reply = Some(reply_on_input(link, installed, is_interested));
        } else if root.way == Way::Source && self.input.is_active {
            // A neighbor that lacks the source's subnet needs a parent here, and must not forward
            // here. But if its RPC is the better one, our subnet is too wide and it feeds us.
            let rival = rival_on_source_link(root, link);
            let may_be_fed =
                rival.map_or(link.routers.masks_differ, |it| Some(it) <= self.input.rpc);
            let asserts = link.routers.miss_the_source && !may_be_fed;
            branch.announcement =
                asserts.then_some(Announcement { rpc: Rpc::ON_LINK, warns: false });
        }
    }

    /// Settles which packets the forwarding plane is to report.
    fn plan_look(&mut self, survey: &Survey<'_, A>, memory: &mut Memory<A>) {
        let (input, now) = (&self.input, survey.now);
        let mut watched = self.pending.blocked.clone();
        let awaits_data = input.refusal.is_none()
            && (!watched.is_empty()
                || input.choice.is_seeking
                || memory.doubt.awaits_data(now)
                || (!input.is_active && (input.is_originator() || !memory.watch.has_data)));
        self.forwarding.awaits_data = awaits_data;
        let routed =
            survey.routed.iter().filter(|it| it.is_originator() && memory.detour.is_some());
        let nowhere = InterfaceId(0);
        let is_curious =
            input.choice.is_seeking || !watched.is_empty() || memory.doubt.awaits_data(now);
        watched.extend(routed.map(|root| root.interface).chain(input.choice.candidate));
        watched.extend(self.pending.leaving.iter().copied());
        watched.extend(is_curious.then(|| input.interface().unwrap_or(nowhere)));
        let pause = match memory.unfed_since {
            // Just after a failure each moment counts, and a stopping neighbor may still be sending.
            Some(since) if input.choice.is_seeking => {
                ((now - since) / 4).clamp(Duration::from_micros(100), LOOK)
            }
            // These wait for less time than an ordinary look takes.
            _ if !self.pending.leaving.is_empty() || memory.doubt.deadline(now).is_some() => {
                LOOK / 10
            }
            _ if input.is_active => LOOK,
            _ => PATIENCE / 4,
        };
        self.pending.looks_again = memory.watch.plan(now, (watched, awaits_data), pause);
    }
}
