//! All the trees of a router: when each is derived, and what follows from that.

mod admission;
mod audience;
mod damping;
mod evaluate;
mod said;
mod snapshot;
mod survey;
mod traffic;
mod trees;

use admission::Admission;
pub use audience::Audience;
use audience::Audiences;
use damping::Damping;
pub use traffic::{Arrival, Traffic};
use trees::{Tree, TreeTable};

use super::border;
use super::environment::Environment;
use crate::base::{
    Address, Detour, Event, Forwarding, Instant, InterfaceId, LastRoute, Prefix, Rib, Rpc, Sg,
    Sweep, Treatment, TreeBacklog, Update, earliest,
};
use crate::hpim::Claim;
use crate::hpim::wire::{AnyStatement, Statement};
use crate::tree::{self, Memory, Outcome, Root, TreeState};

/// Trees derived from each queue in one call, so that a mass change delays no Hello and no join.
const TREES_PER_CALL: usize = 256;
/// A tree takes time for each interface that matters to it, so of large trees there are fewer.
const BRANCHES_PER_CALL: usize = 12 * TREES_PER_CALL;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Forest<A> {
    trees: TreeTable<A>,
    admission: Admission,
    audiences: Audiences<A>,
}

impl<A: Address> Forest<A> {
    pub fn new() -> Self {
        Self {
            trees: TreeTable::new(),
            admission: Admission::default(),
            audiences: Audiences::new(),
        }
    }

    /// Derives some of the trees that are due.
    pub fn advance(&mut self, env: &mut Environment<A>, now: Instant, rib: &dyn Rib<A>) {
        self.retry_refused(env, now);
        env.out.trees.add_bulk(
            std::iter::from_fn(|| self.trees.pop_due(now).or_else(|| self.audiences.pop_due(now)))
                .take(TREES_PER_CALL),
        );
        self.queue_sweeps(&mut env.out.trees);
        let rib = LastRoute::of(rib);
        // Each queue has its own allowance, so neither starves the other.
        for pop in [TreeBacklog::pop_urgent, TreeBacklog::pop_bulk] {
            let mut branches = 0;
            while branches < BRANCHES_PER_CALL
                && let Some(sg) = pop(&mut env.out.trees)
            {
                branches +=
                    self.evaluate(env, now, sg, &rib).max(BRANCHES_PER_CALL / TREES_PER_CALL);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.trees.next_alarm(),
            self.audiences.next_alarm(),
            self.admission.next_retry(),
        ])
    }

    /// Whether the trees that neighbors have spoken of nearly fill the next call.
    pub fn is_saturated(env: &Environment<A>) -> bool {
        let allowance = BRANCHES_PER_CALL / env.interfaces.prominent_count().max(1);
        env.out.trees.urgent_count() >= (allowance.clamp(1, TREES_PER_CALL) * 7).div_ceil(8)
    }

    /// Queues the trees of the groups whose members have changed.
    pub fn take_in_members(&self, env: &mut Environment<A>) {
        let mut last = None;
        while let Some((group, id)) = env.out.trees.pop_group() {
            env.interfaces.review_members(group, id);
            if last.replace(group) != Some(group) {
                self.trees.of_group(group).for_each(|sg| env.out.trees.add_urgent(sg));
            }
        }
    }

    fn queue_sweeps(&mut self, backlog: &mut TreeBacklog<A>) {
        // A short queue is a quick one.
        let mut room = TREES_PER_CALL.saturating_sub(backlog.bulk_count()).max(TREES_PER_CALL / 2);
        while room > 0
            && let Some(sweep) = backlog.pop_sweep()
        {
            room -= 1;
            let mut rest = self.trees.range_mut(sweep.first..=sweep.last);
            for (sg, tree) in rest.by_ref().take(room) {
                if sweep.is_rerouted {
                    // The brake is for announcements that cause each other. The root must follow its route.
                    tree.damping = Damping::default();
                    tree.memory.note_route_change();
                }
                backlog.add_bulk([sg]);
                room -= 1;
            }
            if let Some((first, _)) = rest.next() {
                backlog.add_sweep(Sweep { first, ..sweep });
            }
        }
    }

    /// Notes that a neighbor has said something new of a tree.
    pub fn handle_statement(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        (id, from): (InterfaceId, A),
        (sg, statement): (Sg<A>, AnyStatement),
    ) {
        env.out.trees.add_urgent(sg);
        let Some(tree) = self.trees.get_mut(sg) else { return };
        tree.said.restate_to(id, from);
        let is_reply = matches!(
            statement,
            AnyStatement::Plain(Statement::Interest | Statement::NoInterest)
                | AnyStatement::Standby(_)
        );
        if let Some(own) = tree.said.announcement_on(id).filter(|_| is_reply)
            && let Some(link) = env.interfaces.link_mut(id)
        {
            link.suspect_better(now, sg, own.rpc);
        }
    }

    pub fn handle_ack(&self, env: &mut Environment<A>, sg: Sg<A>) {
        env.out.trees.add_bulk(self.trees.get(sg).filter(|tree| tree.awaits_ack).map(|_| sg));
    }

    /// Takes over a flow from before a restart. Each of `outputs` stands until its own time.
    pub fn adopt(
        &mut self,
        sg: Sg<A>,
        (forwarding, treatment): (Forwarding, Treatment),
        outputs: Vec<(InterfaceId, Instant)>,
        until: Instant,
    ) {
        let tree = self.trees.plant(sg, forwarding.input.unwrap_or(InterfaceId(0)));
        tree.memory = Memory::restored((&forwarding, treatment.second_input), outputs, until);
        tree.installed = Some(forwarding);
        tree.set_treatment(treatment);
    }

    pub fn adopt_audiences(&mut self, sg: Sg<A>, audiences: Vec<Audience<A>>, until: Instant) {
        if self.trees.get(sg).is_some() && !audiences.is_empty() {
            self.audiences.adopt(sg, audiences, until);
        }
    }

    pub fn audiences(&self, sg: Sg<A>) -> &[Audience<A>] {
        self.audiences.get(sg)
    }

    /// The forwarding plane outlasts a goodbye by a moment, which spares the next forwarder a gap.
    /// But where that one may have the flow from this very link, the two would make a loop.
    pub fn stop_before_goodbye(&mut self, env: &mut Environment<A>, id: InterfaceId) {
        let Some(interface) = env.interfaces.get(id).filter(|it| it.peers().count() > 1) else {
            return;
        };
        for (sg, tree) in self.trees.range_mut(Prefix::ALL.trees()) {
            let Some(flow) = tree.installed.as_mut().filter(|it| it.outputs.contains(&id)) else {
                continue;
            };
            let claims = || interface.peers().filter_map(|(_, peer)| peer.claims.get(sg));
            let of_child = flow.advertised.map(Rpc::successor);
            if claims().filter_map(Claim::rpc).min() > of_child
                && claims().any(Claim::is_interested)
            {
                flow.outputs.retain(|output| *output != id);
                env.out.tell(Update::Event(Event::Flow(sg, Some(flow.clone()))));
            }
        }
    }

    /// What a derivation would find now, with a branch for every interface. It changes nothing.
    pub fn preview(
        &self,
        env: &Environment<A>,
        now: Instant,
        sg: Sg<A>,
        rib: &dyn Rib<A>,
    ) -> Outcome<A> {
        let known = self.trees.get(sg);
        let mut memory = known.map_or_else(Memory::new, |tree| tree.memory.clone());
        let survey = survey::of_all_interfaces(env, now, (sg, known), rib);
        let installed = known.and_then(|tree| tree.installed.as_ref());
        let mut outcome = tree::derive(&survey, &mut memory, installed);
        border::divert(env, sg, &mut outcome);
        outcome
    }

    /// The input that the route names.
    pub fn first_way(&self, env: &Environment<A>, sg: Sg<A>, rib: &dyn Rib<A>) -> Option<Root<A>> {
        survey::first_way(env, sg, rib)
    }

    pub fn second_inputs(
        &self,
        env: &Environment<A>,
        now: Instant,
        sg: Sg<A>,
        rib: &dyn Rib<A>,
    ) -> Vec<InterfaceId> {
        let Some(tree) = self.trees.get(sg) else { return Vec::new() };
        let survey = survey::of_relevant_interfaces(env, now, (sg, tree), rib);
        let mut memory = tree.memory.clone();
        tree::derive(&survey, &mut memory, tree.installed.as_ref()).second_inputs(&survey, &memory)
    }

    pub fn detour(&self, sg: Sg<A>) -> Option<Detour> {
        self.trees.get(sg)?.memory.detour()
    }

    pub fn state(&self, sg: Sg<A>) -> Option<TreeState> {
        Some(self.trees.get(sg)?.state)
    }

    pub fn treatment(&self, sg: Sg<A>) -> Treatment {
        self.trees.get(sg).map(Tree::treatment).unwrap_or_default()
    }

    /// The trees that have a flow or an offer, in order.
    pub fn known_after(&self, last: Option<Sg<A>>) -> impl Iterator<Item = Sg<A>> {
        let is_known =
            |tree: &Tree<A>| tree.installed.is_some() || tree.state != TreeState::Inactive;
        self.trees.after(last).filter(move |(_, tree)| is_known(tree)).map(|(sg, _)| sg)
    }

    pub fn len(&self) -> usize {
        self.trees.len()
    }
}
