//! Deriving one tree, and bringing the forwarding plane and the neighbors up to date with it.

use super::audience::News;
use super::trees::Tree;
use super::{Forest, survey};
use crate::base::{Address, Change, Event, Forwarding, Instant, InterfaceId, Rib, Sg};
use crate::hpim::{Claim, Letter, Link};
use crate::router::border;
use crate::router::environment::Environment;
use crate::tree::{self, Assert, Outcome, TreeState};

/// To look at so many rules takes about as long as to derive a branch.
const RULES_PER_BRANCH: usize = 16;

impl<A: Address> Forest<A> {
    /// Returns the work that it took, as a number of branches.
    pub(super) fn evaluate(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        sg: Sg<A>,
        rib: &dyn Rib<A>,
    ) -> usize {
        let Some(tree) = self.find_or_plant(env, sg) else {
            return env.interfaces.prominent_count();
        };
        if let Some(until) = tree.damping.rests_until(now) {
            self.trees.set_alarm(sg, Some(until));
            return 0;
        }
        let was_active = tree.state == TreeState::Active
            || tree.installed.as_ref().is_some_and(|it| it.advertised.is_some());
        if env.interfaces.has_pim() && !was_active {
            border::prepare(env, now, (sg, survey::first_way(env, sg, rib)), rib);
        }
        let survey = survey::of_relevant_interfaces(env, now, (sg, tree), rib);
        let work = survey.links.len() * (1 + env.rules.count_for(sg) / RULES_PER_BRANCH);
        let detour = tree.memory.detour();
        let mut outcome = tree::derive(&survey, &mut tree.memory, tree.installed.as_ref());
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
        let way = survey.routed.first().copied();
        drop(survey);
        if env.interfaces.has_pim() {
            border::follow(env, now, (sg, way), &outcome, rib);
            border::divert(env, sg, &mut outcome);
        }
        if let Some(id) = outcome.input.interface().filter(|_| tree.memory.detour() != detour)
            && (outcome.input.is_active || tree.memory.detour().is_some())
        {
            env.record(Change::Failover(id, sg, tree.memory.detour()));
        }
        for (id, to, statement) in posts {
            env.interfaces
                .link_mut(id)
                .into_iter()
                .for_each(|link| link.post(Letter { to, sg, statement }));
        }
        owed.into_iter().for_each(|id| {
            env.interfaces.link_mut(id).into_iter().for_each(|it| it.release_acks(sg))
        });
        for &id in &outcome.pending.hellos {
            env.interfaces.link_mut(id).into_iter().for_each(Link::speak_up);
        }
        self.install(env, now, sg, outcome);
        work
    }

    /// A tree is planted for a neighbor's offer, if there is room.
    fn find_or_plant(&mut self, env: &mut Environment<A>, sg: Sg<A>) -> Option<&mut Tree<A>> {
        if self.trees.get(sg).is_none() {
            match announced_on(env, sg) {
                None => _ = forget_claims(env, sg, |_| true),
                Some(id) if self.admit(env, sg, id) => {}
                // The claims of a tree that is refused stay for when there is room.
                Some(_) => env.interfaces.for_each_link(|_, link| link.release_acks(sg)),
            }
        }
        self.trees.get_mut(sg)
    }

    /// Tells the forwarding plane what has been derived, and drops a tree that has ended.
    fn install(&mut self, env: &mut Environment<A>, now: Instant, sg: Sg<A>, outcome: Outcome<A>) {
        let Some(tree) = self.trees.get_mut(sg) else { return };
        if let Some(old) = &tree.installed {
            changes(sg, old, &outcome).for_each(|change| env.record(change));
        }
        let Outcome { state, forwarding, treatment, pending, .. } = outcome;
        // A new flow's packets are held for as long as it is not installed. So it waits for its links.
        let is_ready = state == TreeState::Active && pending.blocked.is_empty();
        let stays =
            tree.installed.is_some() && (state != TreeState::Inactive || pending.may_return);
        let forwarding = Some(forwarding)
            .filter(|_| (tree.memory.is_in_use() && !pending.is_premature) || is_ready || stays);
        let is_over =
            state == TreeState::Inactive && !(pending.may_return || tree.memory.lingers());
        let lasting = forwarding.as_ref().filter(|_| !is_over);
        let news = self.audiences.update(env, now, sg, (lasting, tree.installed.is_none()));
        let is_changed =
            pending.looks_again || treatment != tree.treatment() || news == News::Changed;
        if forwarding != tree.installed || (forwarding.is_some() && is_changed) {
            tree.set_treatment(treatment);
            tree.installed.clone_from(&forwarding);
            if news != News::Withheld {
                env.report(Event::Flow(sg, forwarding));
            }
        }
        tree.state = state;
        if is_over {
            self.trees.remove(sg);
            border::forget(env, now, sg);
            self.note_room();
        } else if pending.deadline != tree.alarm {
            self.trees.set_alarm(sg, pending.deadline);
        }
        // Nobody restates interest in an INACTIVE tree. Flooding afresh cannot lose data. But an
        // Interest stays while a router above may be finding another way.
        if state == TreeState::Inactive
            && forget_claims(env, sg, |claim| !(pending.may_return && claim.is_interested()))
            && self.trees.get(sg).is_some()
        {
            env.out.trees.add_urgent(sg);
        }
    }
}

/// An interface on which a neighbor is UPSTREAM.
fn announced_on<A: Address>(env: &Environment<A>, sg: Sg<A>) -> Option<InterfaceId> {
    let offers = |claim: Option<Claim>| claim.and_then(Claim::rpc).is_some();
    let mut interfaces = env.interfaces.prominent();
    Some(interfaces.find(|(_, it)| it.peers().any(|(_, peer)| offers(peer.claims.get(sg))))?.0)
}

/// Returns whether any claim was among `which`.
fn forget_claims<A: Address>(
    env: &mut Environment<A>,
    sg: Sg<A>,
    which: impl Fn(Claim) -> bool,
) -> bool {
    let mut count = 0;
    env.interfaces.for_each_link(|_, link| count += link.forget(sg, &which));
    count > 0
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
