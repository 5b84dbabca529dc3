//! Bringing trees, the forwarding plane and the neighbors up to date.

use super::Router;
use super::routes::Routes;
use super::survey::Surveyor;
use crate::base::{Address, Change, Event, Forwarding, Instant, InterfaceId, LastRoute, Rib, Sg};
use crate::hpim::{Claim, Letter, Link};
use crate::tree::{self, Assert, Outcome, TreeState};

/// Trees derived in one call, so that a mass change delays no Hello and no join.
const TREES_PER_CALL: usize = 512;
/// A tree takes time for each interface, so with many interfaces there are fewer trees in a call.
const BRANCHES_PER_CALL: usize = 16 * TREES_PER_CALL;
/// Even to queue 100,000 trees takes 20 ms.
const QUEUED_PER_CALL: usize = 4 * TREES_PER_CALL;
/// Each message costs the caller a system call, and hundreds of interfaces can have some at once.
const MESSAGES_PER_CALL: usize = 64;

impl<A: Address> Router<A> {
    /// Runs the timers that are due, derives the trees that changed, and sends what follows.
    pub fn advance(&mut self, now: Instant, rib: &dyn Rib<A>) {
        let ids = self.interface_ids();
        if std::mem::take(&mut self.rerouted) {
            self.links_mut().for_each(|link| link.suspect_all(now));
        }
        self.timers_resume_at = self.in_turn(&ids, self.timers_resume_at, |router, id| {
            router.with_link(now, id, |link, cx, trees| link.handle_timeout(cx, trees));
            router.with_membership(now, id, |membership, cx| membership.handle_timeout(cx));
        });
        for id in Vec::from_iter(self.suspended.keys().copied()) {
            self.with_membership(now, id, |membership, cx| membership.handle_timeout(cx));
        }
        self.retry_refused(now);
        let due = std::iter::from_fn(|| self.forest.alarms.pop_due(now));
        self.out.bulk.extend(due.take(TREES_PER_CALL));
        self.derive_wishes(now, rib);
        self.queue_all_trees();
        while let Some(group) = self.out.touched_groups.pop_first() {
            self.out.touched.extend(self.forest.of_group(group));
        }
        // Each queue has its own allowance, so neither starves the other.
        let allowance = self.allowance();
        let touched: Vec<_> =
            std::iter::from_fn(|| self.out.touched.pop_first()).take(allowance).collect();
        let rib = LastRoute::of(rib);
        for sg in touched.into_iter().chain(self.out.take_bulk(allowance)) {
            self.evaluate(now, sg, &rib);
        }
        self.sending_resumes_at = self.in_turn(&ids, self.sending_resumes_at, |router, id| {
            router.with_link(now, id, |link, cx, trees| link.flush(cx, trees));
            router.report_as_host(now, id);
        });
    }

    fn allowance(&self) -> usize {
        (BRANCHES_PER_CALL / self.interfaces.len().max(1)).clamp(1, TREES_PER_CALL)
    }

    /// Whether `advance` should run before more messages are handled. An ACK tells the neighbor that
    /// its statement holds, so it must not leave long before the tree has been derived.
    pub fn is_saturated(&self) -> bool {
        self.out.touched.len() >= (self.allowance() * 7).div_ceil(8)
    }

    /// Goes round the interfaces from `first` until they have sent enough for one call. Gives the
    /// one that is next, if any was left out.
    fn in_turn(
        &mut self,
        ids: &[InterfaceId],
        first: Option<InterfaceId>,
        mut act: impl FnMut(&mut Self, InterfaceId),
    ) -> Option<InterfaceId> {
        let enough = self.out.transmits.len() + MESSAGES_PER_CALL;
        let (earlier, onward) = ids.split_at(ids.partition_point(|&id| Some(id) < first));
        for &id in onward.iter().chain(earlier) {
            if self.out.transmits.len() >= enough {
                return Some(id);
            }
            act(self, id);
        }
        None
    }

    /// Goes on with that, if it is due. What touches all trees meanwhile causes another round.
    fn queue_all_trees(&mut self) {
        let out = &mut self.out;
        if out.queued_up_to.is_none() && !std::mem::take(&mut out.touched_all) {
            return;
        }
        let mut rest = self.forest.after(out.queued_up_to).map(|(sg, _)| sg);
        let queued = Vec::from_iter(rest.by_ref().take(QUEUED_PER_CALL));
        out.queued_up_to = rest.next().and(queued.last().copied());
        out.bulk.extend(queued);
    }

    /// Whether `advance` left some for its next call.
    pub fn has_trees_to_derive(&self) -> bool {
        let out = &self.out;
        out.touched_all
            || out.queued_up_to.is_some()
            || !(out.touched.is_empty() && out.bulk.is_empty() && out.touched_groups.is_empty())
    }

    fn evaluate(&mut self, now: Instant, sg: Sg<A>, rib: &dyn Rib<A>) {
        if self.forest.get(sg).is_none() {
            let Some(id) = self.announced_on(sg) else { return self.forget_claims(sg, |_| true) };
            // The claims of a tree that is refused stay for when there is room.
            if !self.admit(sg, id) {
                return self.links_mut().for_each(|link| link.release_acks(sg));
            }
        }
        let Some(tree) = self.forest.get_mut(sg) else { return };
        if let Some(until) = tree.damping.rests_until(now) {
            return self.forest.set_alarm(sg, Some(until));
        }
        let routes = Routes { interfaces: &self.interfaces, rib, rules: &self.rules };
        let surveyor =
            Surveyor { now, routes, suspended: &self.suspended, timers: &self.settings.timers };
        let survey = surveyor.survey(sg, Some(tree));
        let detour = tree.memory.detour();
        let outcome = tree::derive(&survey, &mut tree.memory, tree.installed.as_ref());
        let posts = tree.said.update(&survey, &outcome);
        if posts
            .iter()
            .any(|&(id, to, _)| to.is_none() && survey.link(id).is_some_and(|it| it.has_routers()))
        {
            tree.damping.note_announcement(now);
        }
        tree.awaits_ack = outcome.pending.awaits_ack || tree.said.root_is_moving;
        // The neighbor that warns of an overlap learns from our ACK that all below us know of it.
        let is_held = |id| outcome.pending.owes_warning && outcome.input.interface() == Some(id);
        let owed = survey.links.iter().filter(|link| link.told.owes_ack && !is_held(link.id));
        let owed = Vec::from_iter(owed.map(|link| link.id));
        drop(survey);
        if let Some(id) = outcome.input.interface().filter(|_| tree.memory.detour() != detour)
            && (outcome.input.is_active || tree.memory.detour().is_some())
        {
            self.out.note(Change::Failover(id, sg, tree.memory.detour()));
        }
        for (id, to, statement) in posts {
            self.link_mut(id).into_iter().for_each(|link| link.post(Letter { to, sg, statement }));
        }
        owed.into_iter()
            .for_each(|id| self.link_mut(id).into_iter().for_each(|it| it.release_acks(sg)));
        for &id in &outcome.pending.hellos {
            self.link_mut(id).into_iter().for_each(Link::speak_up);
        }
        self.install(sg, outcome);
    }

    /// Tells the forwarding plane what has been derived, and drops a tree that has ended.
    fn install(&mut self, sg: Sg<A>, outcome: Outcome<A>) {
        let Some(tree) = self.forest.get_mut(sg) else { return };
        if let Some(old) = &tree.installed {
            changes(sg, old, &outcome).for_each(|change| self.out.note(change));
        }
        let Outcome { state, forwarding, treatment, pending, .. } = outcome;
        // A new flow's packets are held for as long as it is not installed. So it waits for its links.
        let is_ready = state == TreeState::Active && pending.blocked.is_empty();
        let stays =
            tree.installed.is_some() && (state != TreeState::Inactive || pending.may_return);
        let forwarding = Some(forwarding)
            .filter(|_| (tree.memory.is_in_use() && !pending.is_premature) || is_ready || stays);
        let is_changed = pending.looks_again || treatment != tree.treatment();
        if forwarding != tree.installed || (forwarding.is_some() && is_changed) {
            tree.set_treatment(treatment);
            tree.installed.clone_from(&forwarding);
            self.out.events.push_back(Event::Flow(sg, forwarding));
        }
        tree.state = state;
        if state == TreeState::Inactive && !(pending.may_return || tree.memory.lingers()) {
            self.forest.remove(sg);
            self.note_room();
        } else if pending.deadline != tree.alarm {
            self.forest.set_alarm(sg, pending.deadline);
        }
        // Nobody restates interest in an INACTIVE tree. Flooding afresh cannot lose data. But an
        // Interest stays while a router above may be finding another way.
        if state == TreeState::Inactive {
            self.forget_claims(sg, |claim| !(pending.may_return && claim.is_interested()));
        }
    }

    /// An interface on which a neighbor is UPSTREAM.
    fn announced_on(&self, sg: Sg<A>) -> Option<InterfaceId> {
        let mut interfaces = self.interfaces.iter();
        let offers = |claim: Option<Claim>| claim.and_then(Claim::rpc).is_some();
        let found =
            interfaces.find(|(_, i)| i.peers().any(|(_, peer)| offers(peer.claims.get(sg))));
        found.map(|(&id, _)| id)
    }

    /// The tree is derived again if any claim was among `which`.
    fn forget_claims(&mut self, sg: Sg<A>, which: impl Fn(Claim) -> bool) {
        let forgotten = self.links_mut().map(|link| link.forget(sg, &which)).sum::<usize>();
        if forgotten > 0 && self.forest.get(sg).is_some() {
            self.out.touched.insert(sg);
        }
    }

    fn links_mut(&mut self) -> impl Iterator<Item = &mut Link<A>> {
        self.interfaces.values_mut().filter_map(|interface| interface.link.as_mut())
    }

    pub(super) fn link_mut(&mut self, id: InterfaceId) -> Option<&mut Link<A>> {
        self.interfaces.get_mut(&id)?.link.as_mut()
    }
}

/// What the operator may want to know of the step from `old` to `outcome`.
fn changes<A: Address>(
    sg: Sg<A>,
    old: &Forwarding,
    outcome: &Outcome<A>,
) -> impl Iterator<Item = Change<A>> {
    let new = outcome.forwarding.input;
    let moved = (old.input != new).then_some(Change::Moved { sg, old: old.input, new });
    let asserts = outcome.branches.iter().filter_map(move |branch| {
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
