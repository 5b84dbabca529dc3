//! Bringing trees, the forwarding plane and the neighbors up to date.

use super::Router;
use crate::base::{Address, Event, Instant, InterfaceId, LastRoute, Rib, Sg};
use crate::hpim::Claim;
use crate::tree::TreeState;
use crate::tree::{self, Inputs};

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
            let links =
                self.interfaces.values_mut().filter_map(|interface| interface.link.as_mut());
            links.for_each(|link| link.suspect_all(now));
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
            let Some(id) = self.announced_on(sg) else { return self.forget_claims(sg) };
            // The claims of a tree that is refused stay for when there is room.
            self.admit(sg, id);
        }
        let Some(tree) = self.forest.get_mut(sg) else { return };
        if let Some(until) = tree.damping.rests_until(now) {
            return self.forest.set_alarm(sg, Some(until));
        }
        let (timers, rules) = (&self.settings.timers, &self.rules[..]);
        let inputs = Inputs { now, interfaces: &self.interfaces, rib, timers, rules };
        let view = tree::derive(sg, &mut tree.memory, tree.installed.as_ref(), &inputs);
        if tree.said.update(sg, &view, &mut self.interfaces) {
            tree.damping.note_announcement(now);
        }

        tree.state = view.state;
        if let Some(old) = &tree.installed {
            view.changes_from(sg, old).for_each(|change| self.out.note(change));
        }
        let inactive = view.state == TreeState::Inactive;
        let in_use = tree.memory.data_until.is_some() || tree.memory.restored.is_some();
        let forwarding = Some(view.forwarding).filter(|_| !inactive || in_use);
        if forwarding != tree.installed
            || (forwarding.is_some() && view.treatment != tree.treatment())
        {
            tree.set_treatment(view.treatment);
            tree.installed.clone_from(&forwarding);
            self.out.events.push_back(Event::Flow(sg, forwarding));
        }
        match tree.memory.deadline() {
            None if inactive => {
                self.forest.remove(sg);
                self.note_room();
            }
            deadline if deadline != tree.alarm => self.forest.set_alarm(sg, deadline),
            _ => {}
        }
        // Nobody restates interest in an INACTIVE tree. Flooding afresh cannot lose data.
        if inactive && self.forget_interest(sg) {
            self.out.touched.insert(sg);
        }
    }

    /// An interface on which a neighbor is UPSTREAM.
    fn announced_on(&self, sg: Sg<A>) -> Option<InterfaceId> {
        self.claims(sg).find(|(_, claim)| matches!(claim, Claim::Upstream(_))).map(|(id, _)| id)
    }

    fn claims(&self, sg: Sg<A>) -> impl Iterator<Item = (InterfaceId, Claim)> {
        self.interfaces.iter().flat_map(move |(&id, interface)| {
            interface.peers().filter_map(move |(_, peer)| Some((id, peer.claims.get(sg)?)))
        })
    }

    /// Returns whether there was any.
    fn forget_interest(&mut self, sg: Sg<A>) -> bool {
        let any = self.claims(sg).next().is_some();
        self.forget_claims(sg);
        any
    }

    fn forget_claims(&mut self, sg: Sg<A>) {
        let links = self.interfaces.values_mut().filter_map(|interface| interface.link.as_mut());
        links.for_each(|link| link.forget(sg));
    }
}
