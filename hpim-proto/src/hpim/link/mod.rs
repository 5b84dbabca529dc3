//! HPIM-DM on one interface: Hellos, neighbors and reliable messages. It knows nothing of trees
//! beyond what each neighbor claims.

mod demand;
mod hello;
mod packets;
mod probing;
mod receive;
mod renumbering;
mod statements;

use std::collections::BTreeMap;
use std::time::Duration;

pub use receive::News;
pub use renumbering::Identity;

use super::claims::{Claim, Claims};
use super::demand::DemandChannel;
use super::liveness::Missing;
use super::neighbor::{Neighbor, NeighborStatus};
use super::outbox::{Letter, Outbox};
use super::sync::{Exchange, Trees};
use crate::base::{
    Address, BootTime, Context, Departure, Event, Instant, Notice, Protocol, Sg, Sn, earliest,
};
use crate::hpim::wire::{
    self, Body, Envelope, Extensions, Message, Options, Packet, PathId, PathMessage,
};

/// Routers that are on the link answer a first Hello within this time.
const NEIGHBORS_APPEAR: Duration = Duration::from_millis(250);
/// A neighbor may finish a synchronization one message later than we do.
const LAST_SYNC_ARRIVES: Duration = Duration::from_millis(2);
/// Their first synchronization is waited for until it has made no progress for this long.
const LONGEST_JOINING: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Link<A> {
    boot_time: BootTime,
    /// What the neighbors may still know us by, after a change of address.
    former: Option<Identity<A>>,
    started: Instant,
    /// Whether it started because a carrier returned.
    resumed: bool,
    /// How many other routers may be on the link, going by its past.
    expected_neighbors: usize,
    /// Until then an UPSTREAM neighbor may be there that we do not know of yet.
    joining_until: Option<Instant>,
    /// By then the routers that were there from the start have what we told them.
    synced_by: Option<Instant>,
    next_hello: Instant,
    last_hello: Instant,
    /// After a restart: so many neighbors were here, whose controllers may be away until then.
    awaited: Option<(usize, Instant)>,
    last_silent_loss: Option<Instant>,
    neighbors: BTreeMap<A, Neighbor<A>>,
    missing: BTreeMap<A, Missing>,
    outbox: Outbox<A>,
}

impl<A: Address> Link<A> {
    pub fn start(cx: &mut Context<'_, A>, boot_time: BootTime, resumed: bool) -> Self {
        let mut link = Self {
            boot_time,
            former: None,
            started: cx.now,
            resumed,
            expected_neighbors: 0,
            joining_until: None,
            synced_by: None,
            next_hello: cx.now,
            last_hello: cx.now,
            awaited: None,
            last_silent_loss: None,
            neighbors: BTreeMap::new(),
            missing: BTreeMap::new(),
            outbox: Outbox::new(),
        };
        link.send_hello(cx);
        link
    }

    /// Has the link count as joining until so many neighbors have appeared, or have had time to.
    pub fn expect_neighbors(&mut self, cx: &mut Context<'_, A>, count: usize) {
        self.expected_neighbors = count;
        self.review_joining(cx);
    }

    /// Has the link wait for so many neighbors from before a restart, until then at most.
    pub fn await_neighbors(&mut self, count: usize, until: Instant) {
        self.awaited = (count > 0).then_some((count, until));
    }

    /// Whether a neighbor from before the restart has yet to synchronize.
    pub fn awaits_neighbors(&self) -> bool {
        self.awaited.is_some()
    }

    /// How many neighbors the next controller must wait for.
    pub fn neighbors_to_await(&self) -> usize {
        self.peers().count().max(self.awaited.map_or(0, |(count, _)| count))
    }

    fn review_awaited(&mut self, cx: &mut Context<'_, A>) {
        let Some((count, until)) = self.awaited else { return };
        // A neighbor that has just synchronized has yet to restate its interest.
        let grace = cx.now + LONGEST_JOINING;
        let until = if self.peers().count() >= count { until.min(grace) } else { until };
        self.awaited = (cx.now < until).then_some((count, until));
        if self.awaited.is_none() {
            cx.out.touch_all();
        }
    }

    /// Whether the link has just started, and has other routers that may not know of us yet.
    pub fn is_joining(&self) -> bool {
        self.joining_until.is_some() && !self.neighbors.is_empty()
    }

    /// Whether the link has just started anew under a tree that was `planted` earlier, and routers
    /// that were there have yet to be heard or to synchronize.
    pub fn is_rejoining(&self, planted: Option<Instant>) -> bool {
        self.joining_until.is_some() && planted.is_none_or(|planted| planted < self.started)
    }

    /// Whether the link has just started, and a router on it has yet to say what it wants.
    pub fn awaits_a_sync(&self) -> bool {
        self.joining_until.is_some() && self.neighbors.values().any(|n| n.session.is_none())
    }

    fn review_joining(&mut self, cx: &mut Context<'_, A>) {
        self.review_awaited(cx);
        let appeared_by = self.started + NEIGHBORS_APPEAR;
        // One from before a restart is worth waiting for, however late it appears.
        let is_missed = self.peers().count() < self.neighbors_to_await();
        let is_awaited =
            |n: &Neighbor<A>| n.session.is_none() && (is_missed || n.since < appeared_by);
        let awaited = self.neighbors.values().filter(|neighbor| is_awaited(neighbor));
        let until = if let Some(progressed) = awaited.filter_map(|n| n.exchange.progressed()).max()
        {
            self.synced_by = None;
            // A link that has stopped waiting does not begin again.
            let waits = is_missed || self.joining_until.is_some() || cx.now < appeared_by;
            waits.then_some(progressed + LONGEST_JOINING)
        } else {
            if self.joining_until.is_some() && !self.neighbors.is_empty() {
                self.synced_by.get_or_insert(cx.now + LAST_SYNC_ARRIVES);
            }
            let are_missing = self.neighbors.len() < self.expected_neighbors;
            self.synced_by.max(are_missing.then_some(appeared_by))
        };
        let until = until.filter(|&until| cx.now < until);
        if self.joining_until.is_some() && until.is_none() {
            cx.out.touch_all();
        }
        self.joining_until = until;
    }

    /// Says goodbye and drops every neighbor.
    pub fn stop(mut self, cx: &mut Context<'_, A>) {
        let goodbye = Options { hold_time: Some(Duration::ZERO), checkpoint_sn: None };
        self.send(cx, None, Body::Hello(goodbye));
        while let Some(&address) = self.neighbors.keys().next() {
            self.remove(cx, address, Departure::InterfaceStopped);
        }
    }

    /// The neighbors that count for trees: those that are or have been SYNCED.
    pub fn peers(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        let neighbors = self.neighbors.iter().map(|(&address, neighbor)| (address, neighbor));
        neighbors.filter(|(_, neighbor)| neighbor.session.is_some())
    }

    pub fn peer(&self, address: A) -> Option<&Neighbor<A>> {
        self.neighbor(address).filter(|neighbor| neighbor.session.is_some())
    }

    pub fn neighbor(&self, address: A) -> Option<&Neighbor<A>> {
        self.neighbors.get(&address)
    }

    /// Those that a neighbor lists.
    pub fn extensions_of(&self, address: A) -> Extensions {
        let offer = self.neighbor(address).and_then(|neighbor| neighbor.offer.as_ref());
        offer.map(|offer| offer.extensions).unwrap_or_default()
    }

    /// The neighbors that have yet to acknowledge what there is to say about the tree.
    pub fn debtors(&self, sg: Sg<A>) -> impl Iterator<Item = A> {
        self.outbox.debtors(sg)
    }

    /// All the routers that have been heard here, also those that have yet to synchronize.
    pub fn routers(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.neighbors.iter().map(|(&address, neighbor)| (address, neighbor))
    }

    /// When a neighbor last fell silent, without a goodbye.
    pub fn last_silent_loss(&self) -> Option<Instant> {
        self.last_silent_loss
    }

    /// Whether other routers are on the link, or could be without our knowing: Hellos get lost, and a
    /// controller may be away for a Hold Time.
    pub fn may_be_shared(&self, now: Instant, hold_time: Duration) -> bool {
        !self.neighbors.is_empty()
            || !self.missing.is_empty()
            || self.awaited.is_some()
            || now < self.started + hold_time
    }

    pub fn has_overflowed(&self) -> bool {
        self.neighbors.values().any(|neighbor| neighbor.claims.overflowed)
    }

    /// Synchronizes again with the neighbors of which a limit has made us miss something.
    pub fn resync_overflowed(&mut self, cx: &mut Context<'_, A>, trees: &dyn Trees<A>) {
        let overflowed =
            self.neighbors.iter().filter(|(_, n)| n.claims.overflowed && n.exchange.is_finished());
        for address in Vec::from_iter(overflowed.map(|(&address, _)| address)) {
            self.resync(cx, address, trees);
        }
    }

    pub fn resync(&mut self, cx: &mut Context<'_, A>, address: A, trees: &dyn Trees<A>) {
        if let Some(boot_time) = self.neighbors.get(&address).map(|neighbor| neighbor.boot_time) {
            self.begin_sync(cx, address, boot_time, trees);
            self.send_sync(cx, address, trees);
        }
    }

    pub fn send_path(&self, cx: &mut Context<'_, A>, to: A, id: PathId, message: PathMessage<A>) {
        self.send_packet(cx, Some(to), &Packet::Path(self.boot_time, id, message));
    }

    pub fn neighbors(&self) -> impl Iterator<Item = NeighborStatus<A>> {
        self.neighbors.iter().map(|(&address, neighbor)| NeighborStatus {
            address,
            state: neighbor.state(),
            boot_time: neighbor.boot_time,
            snapshot_sn: neighbor.exchange.neighbor_snapshot_sn,
            checkpoint_sn: neighbor.claims.checkpoint_sn,
            my_boot_time: self.boot_time,
            my_snapshot_sn: neighbor.exchange.my_snapshot_sn,
            my_sn: self.outbox.sn,
            expires: neighbor.expires(),
        })
    }

    pub fn is_settled(&self) -> bool {
        self.outbox.is_idle()
            && self.neighbors.values().all(|n| n.exchange.is_finished() && n.demand.is_idle())
    }

    /// Forgets some of the claims about a tree, and gives their number.
    pub fn forget(&mut self, sg: Sg<A>, which: impl Fn(Claim) -> bool) -> usize {
        self.release_acks(sg);
        let claims = self.neighbors.values_mut().map(|neighbor| &mut neighbor.claims);
        claims.filter(|claims| claims.get(sg).is_some_and(&which)).map(|it| it.forget(sg)).count()
    }

    pub fn post(&mut self, letter: Letter<A>) {
        self.outbox.post(letter);
    }

    pub fn skip_to(&mut self, sn: Sn) {
        self.outbox.sn = self.outbox.sn.max(sn);
    }

    /// Sends what the window allows.
    pub fn flush(&mut self, cx: &mut Context<'_, A>, trees: &dyn Trees<A>) {
        if self.outbox.sn.is_nearly_exhausted() {
            self.restart_sn_space(cx, trees);
        }
        let letters = Vec::from_iter(std::iter::from_fn(|| self.outbox.poll(cx.now)));
        self.send_letters(cx, letters);
        self.send_released_acks(cx);
        self.send_demands(cx);
    }

    fn restart_sn_space(&mut self, cx: &mut Context<'_, A>, trees: &dyn Trees<A>) {
        self.boot_time = self.boot_time.next();
        cx.report(Event::BootTimeRaised(self.boot_time));
        self.outbox = Outbox::new();
        let known: Vec<_> = self.neighbors.iter().map(|(&a, n)| (a, n.boot_time)).collect();
        for (address, boot_time) in known {
            self.begin_sync(cx, address, boot_time, trees);
            self.send_sync(cx, address, trees);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_neighbors = self.neighbors.iter().flat_map(|(&address, neighbor)| {
            [
                Some(neighbor.expires()),
                neighbor.exchange.retry_at(),
                neighbor.demand.retry_at(),
                neighbor.claims.carried_until(),
                self.outbox.gives_up_at(address, neighbor.answers_probes()),
                neighbor.prober.as_ref().and_then(|prober| prober.deadline()),
            ]
        });
        let awaited = self.awaited.map(|(_, until)| until);
        let own = [Some(self.next_hello), self.outbox.retry_at(), self.joining_until, awaited];
        earliest(
            of_neighbors.chain(own).chain(self.missing.values().map(|missing| Some(missing.due))),
        )
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>, trees: &dyn Trees<A>) {
        let now = cx.now;
        if self.next_hello <= now {
            self.send_hello(cx);
        }
        let (mut lost, mut repeat) = (Vec::new(), Vec::new());
        for (&address, neighbor) in &mut self.neighbors {
            cx.out.trees.add_bulk(neighbor.claims.expire_carried(now));
            neighbor.review_hold(now);
            if neighbor.expires() <= now {
                let synced = neighbor.exchange.is_finished();
                let why = if synced { Departure::HoldTimeExpired } else { Departure::SyncFailed };
                lost.push((address, why));
            } else if self
                .outbox
                .gives_up_at(address, neighbor.answers_probes())
                .is_some_and(|at| at <= now)
            {
                lost.push((address, Departure::NoAcknowledgment));
            } else if neighbor.exchange.fire_retry(now) {
                repeat.push(address);
            }
        }
        lost.into_iter().for_each(|(address, why)| self.remove(cx, address, why));
        repeat.into_iter().for_each(|address| self.send_sync(cx, address, trees));
        let letters = self.outbox.retransmit(now);
        if !letters.is_empty() {
            for (&address, neighbor) in &mut self.neighbors {
                if self.outbox.is_lagging(address) {
                    neighbor.suspect(now);
                }
            }
        }
        self.resend_letters(cx, letters);
        self.send_probes(cx);
        self.review_joining(cx);
    }

    fn begin_sync(
        &mut self,
        cx: &mut Context<'_, A>,
        address: A,
        boot_time: BootTime,
        trees: &dyn Trees<A>,
    ) {
        let exchange = Exchange::start(cx.now, self.outbox.take_snapshot(cx.now, address), trees);
        self.missing.remove(&address);
        let mut neighbor = match self.neighbors.remove(&address) {
            Some(known) => Neighbor { exchange, ..known },
            None => Neighbor {
                boot_time,
                exchange,
                claims: Claims::new(),
                session: None,
                alive_until: cx.now,
                overtime: Duration::ZERO,
                last_backlog: None,
                since: cx.now,
                hears_hosts_since: cx.now,
                offer: None,
                key_id: None,
                is_rejected: false,
                prober: None,
                demand: DemandChannel::new(),
                withheld: BTreeMap::new(),
                released: Vec::new(),
            },
        };
        if neighbor.boot_time != boot_time {
            (neighbor.boot_time, neighbor.since, neighbor.offer) = (boot_time, cx.now, None);
            neighbor.hears_hosts_since = cx.now;
        }
        neighbor.claims.begin_sync();
        (neighbor.withheld, neighbor.released) = Default::default();
        std::mem::replace(&mut neighbor.demand, DemandChannel::new()).abandon(cx.out);
        self.neighbors.insert(address, neighbor);
        self.review_bundling();
    }

    fn remove(&mut self, cx: &mut Context<'_, A>, address: A, why: Departure) {
        let Some(neighbor) = self.neighbors.remove(&address) else { return };
        self.outbox.remove(address);
        self.review_bundling();
        // An offer counts for trees even before the first Sync.
        if neighbor.session.is_some() || neighbor.offer.is_some() {
            cx.out.touch_all();
        }
        if neighbor.session.is_some() {
            cx.report(Event::NeighborLost(cx.id, address, why));
            if why != Departure::Goodbye {
                self.last_silent_loss = Some(cx.now);
            }
        } else if why == Departure::SyncFailed {
            cx.notify(Notice::SyncFailed(address));
        }
        neighbor.demand.abandon(cx.out);
    }

    fn send_sync(&mut self, cx: &mut Context<'_, A>, address: A, trees: &dyn Trees<A>) {
        let Some(neighbor) = self.neighbors.get_mut(&address) else { return };
        let sync =
            neighbor.exchange.message(neighbor.boot_time, cx.settings.timers.hold_time(), trees);
        // With a key, hpim-dm (Python) would drop the message for an option that it does not know.
        let understood = cx.interface.keys.is_empty() || neighbor.offer.is_some();
        let offer = hello::own_offer(cx).filter(|_| understood);
        let message = Message { boot_time: self.boot_time, body: Body::Sync(sync) };
        self.send_packet(cx, Some(address), &Packet::Message(message, offer));
    }

    fn send(&self, cx: &mut Context<'_, A>, to: Option<A>, body: Body<A>) {
        self.send_packet(
            cx,
            to,
            &Packet::Message(Message { boot_time: self.boot_time, body }, None),
        );
    }

    fn send_packet(&self, cx: &mut Context<'_, A>, to: Option<A>, packet: &Packet<A>) {
        let destination = to.unwrap_or(A::ALL_HPIM_ROUTERS);
        let envelope = Envelope { source: cx.address(), destination };
        let payload = wire::encode_packet(packet, envelope, cx.interface.keys.first());
        cx.transmit(Protocol::Hpim, destination, payload);
    }
}
