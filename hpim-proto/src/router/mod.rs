//! A whole router in one address family. It hands each call to one of its components.

mod border;
mod configure;
mod demand;
mod environment;
mod forest;
mod path;
mod pim;
mod routes;
mod status;

use std::time::Duration;

use demand::Demand;
use environment::Environment;
use forest::Forest;
pub use forest::{Arrival, Audience, Traffic};
pub use path::PathQuestion;
use path::Paths;
pub use status::TreeStatus;

use crate::base::{
    Address, Context, Envelope, Event, Instant, InterfaceId, Prefix, Rejection, Rib, Settings, Sg,
    Transmit, Update, earliest,
};
use crate::hpim::wire::{Hop, HopReport, PathId};
use crate::hpim::{Link, News, Trees};
use crate::interface::Call;
use crate::membership::{ENTRIES_PER_CALL, ENTRIES_PER_REVIEW};

/// After a restart, what was forwarded stays for this long beyond the hosts' time to answer.
const NEIGHBORS_RETURN: Duration = Duration::from_secs(5);
/// Each message costs the caller a system call. With a thousand interfaces, one of IPv6 takes 0.2 ms.
const MESSAGES_PER_CALL: usize = 16;

/// HPIM-DM with IGMP or MLD, and PIM-SM at its borders.
///
/// Configure it, and feed it through the `handle_*` methods. Then call [`Self::advance`], and drain
/// [`Self::poll_update`] before [`Self::poll_transmit`], so that the forwarding plane is ready for
/// what the messages bring. Call `advance` again by [`Self::deadline`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Router<A: Address> {
    env: Environment<A>,
    forest: Forest<A>,
    demand: Demand<A>,
    paths: Paths<A>,
    /// Unicast routing has changed, which the failure of a neighbor would explain.
    is_rerouted: bool,
}

impl<A: Address> Router<A> {
    /// A router without interfaces.
    pub fn new(settings: Settings) -> Self {
        let (forest, demand, paths) = (Forest::new(), Demand::new(), Paths::new());
        Self { env: Environment::new(settings), forest, demand, paths, is_rerouted: false }
    }

    /// Handles the payload of a packet of IP protocol 103.
    pub fn handle_hpim(&mut self, now: Instant, id: InterfaceId, ip: Envelope<A>, payload: &[u8]) {
        let from = ip.source;
        if self.is_own_address(id, from) {
            return;
        }
        if self.pim(id).is_some() {
            return self.handle_pim(now, id, ip, payload);
        }
        let peers = self.env.interfaces.get(id).and_then(|it| it.options.peers.as_ref());
        if peers.is_some_and(|peers| !peers.contains(&from)) {
            return self.env.report(Event::Rejected(id, from, Rejection::OffLink));
        }
        let news =
            self.with_link(now, id, |link, cx, trees| link.handle_packet(cx, ip, payload, trees));
        let sender = self.env.interfaces.link(id).and_then(|link| link.neighbor(from));
        if sender.is_some_and(|sender| sender.claims.overflowed) {
            self.forest.note_refusal();
        }
        if self.env.out.wishes.take_shrinking() {
            self.forest.note_room();
        }
        let Self { env, forest, paths, .. } = self;
        for news in news.unwrap_or_default() {
            match news {
                News::Neighbor => {
                    _ = env.with_interface(now, id, |interface, call| {
                        interface.with_membership(call, |members, _| members.watch_reports(now))
                    })
                }
                News::Statement(sg, said) => {
                    forest.handle_statement(env, now, (id, from), (sg, said))
                }
                News::Acknowledged(sg) => forest.handle_ack(env, sg),
                News::Path(path, message) => {
                    paths.handle_message(env, now, (id, from), path, message)
                }
            }
        }
    }

    /// Another of our interfaces on the same link is no neighbor. A link-local address proves
    /// nothing, though: it can repeat from link to link.
    fn is_own_address(&self, id: InterfaceId, address: A) -> bool {
        let table = &self.env.interfaces;
        match address.is_routable_source() {
            true => table.attached_to(address).any(|(_, it)| it.settings.address == Some(address)),
            false => table.get(id).is_some_and(|it| it.settings.address == Some(address)),
        }
    }

    /// Handles an IGMP or MLD message.
    pub fn handle_membership(
        &mut self,
        now: Instant,
        id: InterfaceId,
        ip: Envelope<A>,
        payload: &[u8],
    ) {
        let is_from_our_subnets = self.env.interfaces.attached_to(ip.source).next().is_some();
        self.env.with_interface(now, id, |it, call| {
            it.handle_membership(call, ip, payload, is_from_our_subnets)
        });
    }

    /// Notes that more HPIM-DM messages wait on this interface than could be read. Echoes and
    /// Hellos may be among them, so no neighbor is blamed for its silence yet.
    pub fn handle_backlog(&mut self, now: Instant, id: InterfaceId) {
        self.env.with_link(now, id, |link, _| link.excuse_silence(now));
    }

    /// Notes that the forwarding plane got a probe or data from this very neighbor, `age` ago. Nothing
    /// counts from a neighbor whose last probe had the number 0, since it has given us up.
    pub fn handle_sign_of_life(&mut self, now: Instant, id: InterfaceId, from: A, age: Duration) {
        self.env.with_link(now, id, |link, cx| link.handle_sign_of_life(cx, from, age));
    }

    /// Notes that a packet has just arrived. Returns false if there is no room for its flow.
    ///
    /// Report every packet of an unknown flow. After each [`Event::Flow`](crate::Event::Flow), report
    /// the next packet on each interface but the input, and on the input too if the flow
    /// [awaits data](crate::Forwarding::awaits_data).
    pub fn handle_data(&mut self, now: Instant, id: InterfaceId, sg: Sg<A>, how: Arrival) -> bool {
        if self.pim(id).is_some_and(|pim| pim.asserts.own_cost(sg).is_some()) {
            self.env.with_pim(now, id, |pim, cx| pim.asserts.handle_data(cx, sg));
        }
        self.forest.handle_data(&mut self.env, now, id, sg, how)
    }

    /// Like [`Self::handle_data`], for data that the flow's counters show. Once for each part of the
    /// Source Active Timer is enough. It may be old, and so only keeps alive what is there.
    pub fn handle_counted_data(&mut self, now: Instant, id: InterfaceId, sg: Sg<A>, how: Arrival) {
        self.forest.handle_counted_data(&mut self.env, now, id, sg, how);
    }

    /// Notes that a flow has begun to run on its input, or has fallen silent. A running flow
    /// moves only to where it arrives, and a silent one looks for another way.
    pub fn handle_traffic(&mut self, now: Instant, sg: Sg<A>, traffic: Traffic) {
        self.forest.handle_traffic(&mut self.env, now, sg, traffic);
    }

    /// Notes that the unicast routes to these addresses may have changed.
    pub fn handle_route_change(&mut self, sources: Prefix<A>) {
        self.is_rerouted = true;
        self.demand.handle_route_change(sources);
        self.env.out.trees.add_sources(sources, true);
        // The way to a rendezvous point matters to the trees of all sources.
        let Environment { interfaces, out, .. } = &mut self.env;
        let mut targets = interfaces.pim_links().flat_map(|(_, it, _)| it.rendezvous_points());
        if targets.any(|target| sources.contains(target)) {
            out.touch_all();
        }
    }

    /// Runs the timers that are due, derives the trees that changed, and sends what follows. Each of
    /// these has a budget, so a call is short, and may leave work for the next.
    pub fn advance(&mut self, now: Instant, rib: &dyn Rib<A>) {
        if std::mem::take(&mut self.is_rerouted) {
            for id in Vec::from_iter(self.env.interfaces.prominent().map(|(id, _)| id)) {
                self.env.with_link(now, id, |link, _| link.suspect_all(now));
            }
        }
        self.run_timers(now);
        self.forest.take_in_members(&mut self.env);
        self.demand.advance(&mut self.env, now, rib);
        self.forest.advance(&mut self.env, now, rib);
        self.send(now);
    }

    fn run_timers(&mut self, now: Instant) {
        let Environment { settings, interfaces, out, .. } = &mut self.env;
        let (enough, mut entries) = (out.transmit_count() + MESSAGES_PER_CALL, 0);
        interfaces.wake_due(now);
        while out.transmit_count() < enough && entries < ENTRIES_PER_CALL {
            let reviewed = interfaces.run_next(|id, interface| {
                let trees = self.forest.seen_from(id, &interface.settings);
                interface.handle_timeout(&mut Call { now, id, settings, out }, &trees)
            });
            let Some(reviewed) = reviewed else { return };
            entries += reviewed.max(ENTRIES_PER_REVIEW);
        }
    }

    fn send(&mut self, now: Instant) {
        let Environment { settings, interfaces, out, .. } = &mut self.env;
        let enough = out.transmit_count() + MESSAGES_PER_CALL;
        while out.transmit_count() < enough {
            let flushed = interfaces.flush_next(|id, interface| {
                let trees = self.forest.seen_from(id, &interface.settings);
                interface.flush(&mut Call { now, id, settings, out }, &trees);
            });
            if flushed.is_none() {
                return;
            }
        }
    }

    /// When [`Self::advance`] has work to do without further input. It may lie in the past.
    pub fn deadline(&self) -> Option<Instant> {
        if self.has_trees_to_derive() || self.has_wishes_to_derive() {
            return Some(Instant::START);
        }
        earliest([self.env.interfaces.deadline(), self.forest.deadline(), self.demand.deadline()])
    }

    /// Whether `advance` left some for its next call.
    pub fn has_trees_to_derive(&self) -> bool {
        !self.env.out.trees.is_empty()
    }

    fn has_wishes_to_derive(&self) -> bool {
        !self.env.out.wishes.is_empty() || self.demand.is_reviewing()
    }

    /// Whether `advance` should run before more messages are handled. An ACK tells the neighbor that
    /// its statement holds, so it must not leave long before the tree has been derived.
    pub fn is_saturated(&self) -> bool {
        Forest::is_saturated(&self.env)
    }

    /// The next thing to carry out, or to tell the operator.
    pub fn poll_update(&mut self) -> Option<Update<A>> {
        self.poll_update_if(|_| true)
    }

    pub(crate) fn poll_update_if(&mut self, wanted: fn(&Update<A>) -> bool) -> Option<Update<A>> {
        self.env.out.pop_update(wanted)
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit<A>> {
        self.env.out.pop_transmit()
    }

    /// Begins a query here. Returns false if there have been too many.
    pub fn start_path(&mut self, now: Instant, id: PathId, sg: Sg<A>) -> bool {
        self.paths.start(now, id, sg, None)
    }

    /// The same for a query that leaves by one of the flow's [second inputs](Self::second_inputs).
    pub fn start_path_by(&mut self, now: Instant, id: PathId, sg: Sg<A>, way: InterfaceId) -> bool {
        self.paths.start(now, id, sg, Some(way))
    }

    /// The next query that waits for [`Self::answer_path`].
    pub fn poll_path_question(&mut self) -> Option<PathQuestion<A>> {
        self.paths.pop_question()
    }

    /// Answers a query, and passes it on.
    pub fn answer_path(&mut self, now: Instant, id: PathId, report: HopReport, rib: &dyn Rib<A>) {
        self.paths.answer(&mut self.env, now, (id, report), &self.forest, rib);
    }

    /// The next router that has answered a query from here, this one included.
    pub fn poll_path_answer(&mut self) -> Option<(PathId, Hop<A>)> {
        self.paths.pop_answer()
    }

    fn with_link<T>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Link<A>, &mut Context<'_, A>, &dyn Trees<A>) -> T,
    ) -> Option<T> {
        self.env
            .with_link(now, id, |link, cx| act(link, cx, &self.forest.seen_from(id, cx.interface)))
    }
}
