//! A whole router in one address family.

mod configure;
mod damping;
mod demand;
mod evaluate;
mod forest;
mod membership;
mod path;
mod receive;
mod refusals;
mod routes;
mod said;
mod status;
mod survey;
mod traffic;

use std::collections::BTreeMap;
use std::time::Duration;

use damping::Damping;
use demand::Demand;
use forest::{Forest, ForestOn};
pub use path::PathQuestion;
use path::Paths;
use refusals::Refusals;
pub use status::TreeStatus;
pub use traffic::{Arrival, Traffic};

use crate::base::{
    Address, Change, Context, Event, Forwarding, Instant, InterfaceId, Notice, Outputs, Prefix,
    Rule, Settings, Sg, Transmit, Treatment, earliest,
};
use crate::hpim::{Link, Trees};
use crate::interface::Interface;
use crate::membership::{Host, Membership};
use crate::tree::Memory;

/// After a restart, what was forwarded stays for this long beyond the hosts' time to answer.
const NEIGHBORS_RETURN: Duration = Duration::from_secs(5);

/// HPIM-DM with IGMP or MLD.
///
/// Feed it through the `handle_*` and `set_*` methods. Then call [`Self::advance`], and drain
/// [`Self::poll_event`] before [`Self::poll_transmit`], so that the forwarding plane is ready for
/// what the messages bring. Call `advance` again by [`Self::deadline`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Router<A: Address> {
    settings: Settings,
    interfaces: BTreeMap<InterfaceId, Interface<A>>,
    /// Interfaces without a carrier. They are in no tree, and keep their members.
    suspended: BTreeMap<InterfaceId, Interface<A>>,
    rules: Vec<Rule<A>>,
    forest: Forest<A>,
    demand: Demand<A>,
    paths: Paths<A>,
    refusals: Refusals,
    /// Unicast routing has changed, which the failure of a neighbor would explain.
    rerouted: bool,
    /// The interfaces at which the last call left off running timers, and sending.
    timers_resume_at: Option<InterfaceId>,
    sending_resumes_at: Option<InterfaceId>,
    out: Outputs<A>,
}

impl<A: Address> Router<A> {
    /// A router without interfaces.
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            interfaces: BTreeMap::new(),
            suspended: BTreeMap::new(),
            rules: Vec::new(),
            forest: Forest::new(),
            demand: Demand::new(),
            paths: Paths::new(),
            refusals: Refusals::default(),
            rerouted: false,
            timers_resume_at: None,
            sending_resumes_at: None,
            out: Outputs::new(),
        }
    }

    /// Notes that the unicast routes to these addresses may have changed.
    pub fn handle_route_change(&mut self, sources: Prefix<A>) {
        self.rerouted = true;
        self.demand.handle_route_change(sources);
        for (sg, tree) in self.forest.of_sources(sources) {
            // The brake is for announcements that cause each other. The root must follow its route.
            tree.damping = Damping::default();
            tree.memory.note_route_change();
            self.out.bulk.insert(sg);
        }
    }

    /// Adopts a flow from before a restart. It goes on as it was until neighbors and members have
    /// had time to speak again.
    pub fn restore(&mut self, now: Instant, sg: Sg<A>, forwarding: Forwarding) {
        self.restore_with_treatment(now, sg, forwarding, Treatment::default());
    }

    /// Like [`Self::restore`], for a flow to which rules applied.
    pub fn restore_with_treatment(
        &mut self,
        now: Instant,
        sg: Sg<A>,
        forwarding: Forwarding,
        treatment: Treatment,
    ) {
        let timers = &self.settings.timers;
        let until = now + timers.query_response() + NEIGHBORS_RETURN;
        let input = forwarding.input;
        let outputs = forwarding.outputs.iter().map(|&id| {
            let members =
                self.interfaces.get(&id).filter(|interface| interface.membership.is_some());
            (id, members.map_or(until, |i| until.max(now + i.options.membership.recovery(timers))))
        });
        let outputs = Vec::from_iter(outputs);
        let may_be_drawn =
            |i: &Interface<A>| i.options.upstream || !i.settings.is_attached_to(sg.source);
        if input.and_then(|id| self.interfaces.get(&id)).is_some_and(may_be_drawn)
            && let Some(until) = outputs.iter().map(|&(_, until)| until).max()
        {
            self.restore_wish(sg, until);
        }
        if self.forest.len() == 0 {
            for id in self.interface_ids() {
                self.with_link(now, id, |link, cx, _| link.expect_neighbors(cx, usize::MAX));
            }
        }
        let tree = self.forest.plant(sg, input.unwrap_or(InterfaceId(0)));
        tree.memory = Memory::restored(&forwarding, outputs, until);
        tree.installed = Some(forwarding);
        tree.set_treatment(treatment);
        self.out.bulk.insert(sg);
    }

    /// Says how many neighbors an interface had before a restart, as [`Self::neighbors_to_await`]
    /// gave it. Their controllers may be away too, so what they were sent goes on `until` then.
    pub fn await_neighbors(&mut self, id: InterfaceId, count: usize, until: Instant) {
        if let Some(link) = self.link_mut(id) {
            link.await_neighbors(count, until);
        }
    }

    /// What to store for [`Self::await_neighbors`]. It changes when a neighbor is synced or lost.
    pub fn neighbors_to_await(&self, id: InterfaceId) -> usize {
        self.interfaces.get(&id).and_then(|i| i.link.as_ref()).map_or(0, Link::neighbors_to_await)
    }

    /// The next thing to carry out.
    pub fn poll_event(&mut self) -> Option<Event<A>> {
        self.out.events.pop_front()
    }

    /// The next thing to tell the operator, with the interface that it is about.
    pub fn poll_notice(&mut self) -> Option<(InterfaceId, Notice<A>)> {
        self.out.notices.pop_front()
    }

    /// The next thing for the operator's record.
    pub fn poll_change(&mut self) -> Option<Change<A>> {
        self.out.changes.pop_front()
    }

    /// Has a neighbor and this router tell each other everything again. Forwarding goes on meanwhile.
    pub fn resynchronize(&mut self, now: Instant, id: InterfaceId, neighbor: A) {
        self.with_link(now, id, |link, cx, trees| link.resync(cx, neighbor, trees));
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit<A>> {
        self.out.transmits.pop_front()
    }

    /// When [`Self::advance`] has work to do without further input. It may lie in the past.
    pub fn deadline(&self) -> Option<Instant> {
        if self.has_trees_to_derive()
            || self.has_wishes_to_derive()
            || self.rerouted
            || self.sending_resumes_at.is_some()
        {
            return Some(Instant::START);
        }
        let of_interfaces =
            self.interfaces.values().chain(self.suspended.values()).flat_map(|interface| {
                [
                    interface.link.as_ref().and_then(Link::deadline),
                    interface.membership.as_ref().and_then(Membership::deadline),
                ]
            });
        let of_hosts = self.interfaces.values().map(|i| i.host.as_ref().and_then(Host::deadline));
        let own = [self.forest.alarms.next(), self.next_retry(), self.demand.deadline()];
        earliest(of_interfaces.chain(of_hosts).chain(own))
    }

    fn with_link<T>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Link<A>, &mut Context<'_, A>, &dyn Trees<A>) -> T,
    ) -> Option<T> {
        let Interface { settings: interface, options, link, .. } = self.interfaces.get_mut(&id)?;
        let trees = ForestOn { forest: &self.forest, id, interface };
        let mut cx =
            Context { now, id, interface, options, settings: &self.settings, out: &mut self.out };
        Some(act(link.as_mut()?, &mut cx, &trees))
    }
}
