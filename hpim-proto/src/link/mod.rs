//! HPIM-DM on one interface: Hellos, neighbors and reliable messages. It knows nothing of trees
//! beyond what each neighbor claims.

mod backoff;
mod claims;
mod neighbor;
mod outbox;
mod receive;
mod sync;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use claims::Claim;
use claims::Claims;
pub(crate) use neighbor::{Neighbor, Session};
pub use neighbor::{NeighborState, NeighborStatus};
pub(crate) use outbox::Letter;
use outbox::Outbox;
use sync::Exchange;
pub(crate) use sync::Snapshot;

use crate::router::Context;
use crate::time::earliest;
use crate::wire::{self, Body, Envelope, Message, Options};
use crate::{Address, BootTime, Departure, Event, Instant, Protocol, Sg, Sn};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Link<A> {
    boot_time: BootTime,
    next_hello: Instant,
    neighbors: BTreeMap<A, Neighbor<A>>,
    outbox: Outbox<A>,
}

impl<A: Address> Link<A> {
    pub fn start(cx: &mut Context<'_, A>, boot_time: BootTime) -> Self {
        let mut link = Self {
            boot_time,
            next_hello: cx.now,
            neighbors: BTreeMap::new(),
            outbox: Outbox::new(),
        };
        link.send_hello(cx);
        link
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
        self.outbox.is_idle() && self.neighbors.values().all(|n| n.exchange.is_finished())
    }

    pub fn forget(&mut self, sg: Sg<A>) {
        self.neighbors.values_mut().for_each(|neighbor| neighbor.claims.forget(sg));
    }

    pub fn post(&mut self, letter: Letter<A>) {
        self.outbox.post(letter);
    }

    /// Whether the next message to leave is an IamUpstream.
    pub fn announces_next(&self) -> bool {
        self.outbox
            .peek()
            .is_some_and(|letter| matches!(letter.statement, wire::Statement::IamUpstream(_)))
    }

    pub fn skip_to(&mut self, sn: Sn) {
        self.outbox.sn = self.outbox.sn.max(sn);
    }

    /// Sends what the window allows.
    pub fn flush(&mut self, cx: &mut Context<'_, A>, snapshot: Snapshot<'_, A>) {
        if self.outbox.sn.is_nearly_exhausted() {
            self.restart_sn_space(cx, snapshot);
        }
        while let Some(numbered) = self.outbox.poll(cx.now) {
            self.send_letters(cx, [numbered]);
        }
    }

    fn restart_sn_space(&mut self, cx: &mut Context<'_, A>, snapshot: Snapshot<'_, A>) {
        self.boot_time = self.boot_time.next();
        cx.report(Event::BootTimeRaised(self.boot_time));
        self.outbox = Outbox::new();
        let known: Vec<_> = self.neighbors.iter().map(|(&a, n)| (a, n.boot_time)).collect();
        for (address, boot_time) in known {
            self.begin_sync(cx, address, boot_time, snapshot);
            self.send_sync(cx, address);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_neighbors = self.neighbors.iter().flat_map(|(&address, neighbor)| {
            [
                Some(neighbor.expires()),
                neighbor.exchange.retry_at(),
                neighbor.claims.carried_until(),
                self.outbox.gives_up_at(address),
            ]
        });
        earliest(of_neighbors.chain([Some(self.next_hello), self.outbox.retry_at()]))
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) {
        let now = cx.now;
        if self.next_hello <= now {
            self.send_hello(cx);
        }
        let (mut lost, mut repeat) = (Vec::new(), Vec::new());
        for (&address, neighbor) in &mut self.neighbors {
            cx.out.bulk.extend(neighbor.claims.expire_carried(now));
            if neighbor.expires() <= now {
                let synced = neighbor.exchange.is_finished();
                let why = if synced { Departure::HoldTimeExpired } else { Departure::SyncFailed };
                lost.push((address, why));
            } else if self.outbox.gives_up_at(address).is_some_and(|at| at <= now) {
                lost.push((address, Departure::NoAcknowledgment));
            } else if neighbor.exchange.fire_retry(now) {
                repeat.push(address);
            }
        }
        lost.into_iter().for_each(|(address, why)| self.remove(cx, address, why));
        repeat.into_iter().for_each(|address| self.send_sync(cx, address));
        let letters = self.outbox.retransmit(now);
        self.send_letters(cx, letters);
    }

    fn begin_sync(
        &mut self,
        cx: &Context<'_, A>,
        address: A,
        boot_time: BootTime,
        snapshot: Snapshot<'_, A>,
    ) {
        let exchange =
            Exchange::start(cx.now, self.outbox.take_snapshot(cx.now, address), snapshot);
        let (mut claims, session) = match self.neighbors.remove(&address) {
            Some(known) => (known.claims, known.session),
            None => (Claims::new(), None),
        };
        claims.begin_sync();
        let neighbor = Neighbor { boot_time, exchange, claims, session, alive_until: cx.now };
        self.neighbors.insert(address, neighbor);
    }

    fn remove(&mut self, cx: &mut Context<'_, A>, address: A, why: Departure) {
        let Some(neighbor) = self.neighbors.remove(&address) else { return };
        self.outbox.remove(address);
        if neighbor.session.is_some() {
            cx.out.touched_all = true;
            cx.report(Event::NeighborLost(cx.id, address, why));
        }
    }

    pub fn send_hello(&mut self, cx: &mut Context<'_, A>) {
        self.next_hello = cx.now + cx.settings.timers.hello;
        let options = Options {
            hold_time: Some(cx.settings.timers.hold_time()),
            checkpoint_sn: Some(self.outbox.checkpoint_sn()),
        };
        self.send(cx, None, Body::Hello(options));
    }

    fn send_sync(&self, cx: &mut Context<'_, A>, address: A) {
        if let Some(neighbor) = self.neighbors.get(&address) {
            let sync =
                neighbor.exchange.message(neighbor.boot_time, cx.settings.timers.hold_time());
            self.send(cx, Some(address), Body::Sync(sync));
        }
    }

    fn send_letters(
        &self,
        cx: &mut Context<'_, A>,
        letters: impl IntoIterator<Item = (Sn, Letter<A>)>,
    ) {
        for (sn, Letter { to, sg, statement }) in letters {
            self.send(cx, to, Body::Statement { sg, sn, statement });
        }
    }

    fn send(&self, cx: &mut Context<'_, A>, to: Option<A>, body: Body<A>) {
        let destination = to.unwrap_or(A::ALL_HPIM_ROUTERS);
        let envelope = Envelope { source: cx.address(), destination };
        let message = Message { boot_time: self.boot_time, body };
        let payload = wire::encode(&message, envelope, cx.interface.keys.first());
        cx.transmit(Protocol::Hpim, destination, payload);
    }
}
