//! Choosing the one router that forwards a flow to the link (RFC 7761, 4.6).
//!
//! The unspecified source stands for a group's shared tree, whose winner we only ever follow.

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::{Assert, AssertMetric};
use crate::base::{Address, Alarms, Change, Context, Instant, Rejection, Rpc, Sg};

const ASSERT_TIME: Duration = Duration::from_secs(180);
/// A winner speaks again 3 s before the losers would forget it.
const REFRESH: Duration = Duration::from_secs(177);
/// The forwarding plane reports a rival's packet only once, so the first Assert is repeated.
const REPEAT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Outcome<A> {
    Won { is_repeated: bool },
    Lost { winner: A, metric: AssertMetric },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Asserts<A> {
    /// CouldAssert: our cost for each flow that we forward here, or would but for a winner.
    own: BTreeMap<Sg<A>, Rpc>,
    /// By group and then source, so that a group's lie together.
    outcomes: BTreeMap<(A, A), (Outcome<A>, Option<Instant>)>,
    alarms: Alarms<Sg<A>>,
    /// The flows whose Assert, or AssertCancel, is yet to be sent.
    unsent: BTreeMap<Sg<A>, AssertMetric>,
}

fn own_metric(rpc: Rpc) -> AssertMetric {
    AssertMetric { is_shared: false, rpc }
}

impl<A: Address> Asserts<A> {
    pub fn new() -> Self {
        let (own, outcomes, unsent) = Default::default();
        Self { own, outcomes, alarms: Alarms::new(), unsent }
    }

    fn outcome(&self, sg: Sg<A>) -> Option<Outcome<A>> {
        Some(self.outcomes.get(&(sg.group, sg.source))?.0)
    }

    /// The neighbor that forwards the flow here.
    pub fn winner(&self, sg: Sg<A>) -> Option<A> {
        let Outcome::Lost { winner, .. } = self.outcome(sg)? else { return None };
        Some(winner)
    }

    pub fn has_won(&self, sg: Sg<A>) -> bool {
        matches!(self.outcome(sg), Some(Outcome::Won { .. }))
    }

    pub fn won_sources(&self, group: A) -> impl Iterator<Item = A> {
        let all = self.outcomes.range((group, A::UNSPECIFIED)..=(group, A::MAX));
        all.filter(|(_, (it, _))| matches!(it, Outcome::Won { .. })).map(|(&(_, source), _)| source)
    }

    pub fn own_cost(&self, sg: Sg<A>) -> Option<Rpc> {
        self.own.get(&sg).copied()
    }

    /// Says whether we could forward the flow here, and at what cost.
    pub fn set_own_cost(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, rpc: Option<Rpc>) {
        match rpc {
            Some(rpc) => self.own.insert(sg, rpc),
            None => self.own.remove(&sg),
        };
        match (self.outcome(sg), rpc) {
            (Some(Outcome::Won { .. }), Some(_)) => self.claim(cx, sg),
            (Some(Outcome::Won { .. }), None) => {
                self.unsent.insert(sg, AssertMetric::INFINITE);
                self.set(cx, sg, None);
            }
            (Some(Outcome::Lost { winner, metric }), _) if self.beats(cx, sg, winner, metric) => {
                self.set(cx, sg, None)
            }
            _ => {}
        }
    }

    fn beats(&self, cx: &Context<'_, A>, sg: Sg<A>, rival: A, metric: AssertMetric) -> bool {
        self.own_cost(sg).is_some_and(|own| own_metric(own).rank(cx.address()) < metric.rank(rival))
    }

    /// Another router's packet of the flow has come in here.
    pub fn handle_data(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>) {
        if self.winner(sg).is_none() {
            self.claim(cx, sg);
        }
    }

    fn claim(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>) {
        let Some(rpc) = self.own_cost(sg) else { return };
        self.unsent.insert(sg, own_metric(rpc));
        if !self.has_won(sg) {
            self.set(cx, sg, Some(Outcome::Won { is_repeated: false }));
        }
    }

    /// `is_followed` says whether we ask this link for the group, and so must know who has it.
    pub fn handle_assert(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        assert: Assert<A>,
        is_followed: bool,
    ) {
        let Assert { sg, metric } = assert;
        let is_cancel = metric == AssertMetric::INFINITE;
        if self.winner(sg) == Some(from) && (metric.is_shared || self.beats(cx, sg, from, metric)) {
            self.set(cx, sg, None);
        }
        if self.winner(sg).is_none() && !is_cancel && self.beats(cx, sg, from, metric) {
            if self.outcome(sg) != Some(Outcome::Won { is_repeated: true }) {
                cx.record(Change::AssertWon(cx.id, sg, from));
            }
            self.claim(cx, sg);
        }
        let tree = if metric.is_shared { Sg { source: A::UNSPECIFIED, ..sg } } else { sg };
        if is_cancel {
            self.forget(cx, tree, |winner| winner == from);
        } else if is_followed || self.own.contains_key(&tree) {
            self.follow(cx, tree, from, metric);
        }
    }

    /// Takes a neighbor for the winner, unless a better one is known.
    fn follow(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, from: A, metric: AssertMetric) {
        let is_best = match self.outcome(sg) {
            Some(Outcome::Lost { winner, metric: best }) => {
                winner == from || metric.rank(from) < best.rank(winner)
            }
            None if self.outcomes.len() >= cx.settings.limits.sources_per_interface => {
                return cx.reject(from, Rejection::SourceLimit);
            }
            _ => !self.beats(cx, sg, from, metric),
        };
        if is_best {
            self.set(cx, sg, Some(Outcome::Lost { winner: from, metric }));
        }
    }

    /// Forgets that we have lost a flow, if its winner is among `which`.
    pub fn forget(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, which: impl Fn(A) -> bool) {
        if self.winner(sg).is_some_and(which) {
            self.set(cx, sg, None);
        }
    }

    /// For a neighbor that has gone or restarted.
    pub fn forget_winner(&mut self, cx: &mut Context<'_, A>, neighbor: A) {
        for (group, source) in Vec::from_iter(self.outcomes.keys().copied()) {
            self.forget(cx, Sg { source, group }, |winner| winner == neighbor);
        }
    }

    fn set(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, outcome: Option<Outcome<A>>) {
        let before = (self.winner(sg), self.has_won(sg));
        let key = (sg.group, sg.source);
        let mut alarm = self.outcomes.remove(&key).and_then(|(_, alarm)| alarm);
        let time = outcome.map(|outcome| match outcome {
            Outcome::Won { is_repeated: false } => REPEAT,
            Outcome::Won { is_repeated: true } => REFRESH,
            Outcome::Lost { .. } => ASSERT_TIME,
        });
        self.alarms.set(sg, &mut alarm, time.map(|time| cx.now + time));
        self.outcomes.extend(outcome.map(|outcome| (key, (outcome, alarm))));
        if let Some(winner) = self.winner(sg) {
            self.unsent.remove(&sg);
            if before.0.is_none() && self.own.contains_key(&sg) {
                cx.record(Change::AssertLost(cx.id, sg, winner));
            }
        }
        if before != (self.winner(sg), self.has_won(sg)) {
            cx.out.touch_group(sg.group, cx.id);
        }
    }

    /// Runs one timer that is due, and returns whether there was one.
    pub fn expire(&mut self, cx: &mut Context<'_, A>) -> bool {
        let Some(sg) = self.alarms.pop_due(cx.now) else { return false };
        let refreshed = self.own_cost(sg).filter(|_| self.has_won(sg));
        self.unsent.extend(refreshed.map(|rpc| (sg, own_metric(rpc))));
        self.set(cx, sg, refreshed.map(|_| Outcome::Won { is_repeated: true }));
        true
    }

    pub fn poll(&mut self) -> Option<Assert<A>> {
        self.unsent.pop_first().map(|(sg, metric)| Assert { sg, metric })
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.alarms.next()
    }
}
