//! What each received message does to a link.

use std::collections::HashSet;
use std::time::Duration;

use super::Link;
use super::hello::own_offer;
use crate::base::{
    Address, BootTime, Context, Departure, Event, Notice, Prefix, Rejection, Sg, SyncSn,
};
use crate::hpim::sync::Step;
use crate::hpim::wire::{AnyStatement, Body, Message, Offer, Options, PathId, PathMessage, Sync};
use crate::hpim::{Session, Trees};

/// What a message means for the rest of the router.
pub enum News<A> {
    /// The sender has just started, or we have, or it has just turned on IGMP or MLD.
    Neighbor,
    Statement(Sg<A>, AnyStatement),
    Acknowledged(Sg<A>),
    Path(PathId, PathMessage<A>),
}

impl<A: Address> Link<A> {
    /// Handles an authentic message.
    pub fn handle_message(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        Message { boot_time, body }: Message<A>,
        offer: Option<Offer<A>>,
        trees: &dyn Trees<A>,
    ) -> Option<News<A>> {
        let stored = self.neighbors.get(&from).map(|neighbor| neighbor.boot_time);
        if Some(boot_time) < stored {
            self.answer_lower_boot_time(cx, from, &body, offer.is_some(), trees);
            return None;
        }
        match &body {
            Body::Sync(sync) if sync.neighbor_boot_time != self.boot_time => {
                if sync.neighbor_boot_time > self.boot_time {
                    cx.notify(Notice::OwnBootTimeBehind(from, sync.neighbor_boot_time));
                }
                return None;
            }
            Body::Hello(Options { hold_time: Some(Duration::ZERO), .. }) => {
                self.missing.remove(&from);
                self.remove(cx, from, Departure::Goodbye);
                return None;
            }
            _ => {}
        }
        if stored.is_none() && self.neighbors.len() >= cx.neighbor_limit() {
            cx.reject(from, Rejection::NeighborLimit);
            return None;
        }
        if stored != Some(boot_time) {
            self.begin_sync(cx, from, boot_time, trees);
            self.greet(cx, from, offer.as_ref());
            self.note_offer(cx, from, offer);
            self.open_sync(cx, from, &body, trees);
            self.review_joining(cx);
            return Some(News::Neighbor);
        }
        let hears_hosts = offer.as_ref().is_some_and(|offer| !offer.ignores_hosts);
        let began_to_hear_hosts = self.neighbors.get_mut(&from).is_some_and(|neighbor| {
            let began = hears_hosts && neighbor.offer.as_ref().is_some_and(|old| old.ignores_hosts);
            neighbor.hears_hosts_since = if began { cx.now } else { neighbor.hears_hosts_since };
            began
        });
        self.note_offer(cx, from, offer);
        match body {
            Body::Hello(options) => self.handle_hello(cx, from, options),
            Body::Sync(ref sync) => {
                if self.handle_sync(cx, from, sync, cx.address() > from, trees) == Step::Restart {
                    self.begin_sync(cx, from, boot_time, trees);
                    self.open_sync(cx, from, &body, trees);
                }
            }
            Body::Ack(ack) => {
                self.handle_ack(cx, from, ack);
                return Some(News::Acknowledged(ack.sg));
            }
            Body::Statement { sg, sn, statement } => {
                let statement = AnyStatement::Plain(statement);
                let fresh = self.handle_statement(cx, from, (sg, sn, statement), trees);
                return fresh.then_some(News::Statement(sg, statement));
            }
        }
        began_to_hear_hosts.then_some(News::Neighbor)
    }

    /// The neighbor may have restarted and forgotten its BootTime. Our last Sync tells it the one that
    /// we have stored, and changes nothing if the Hello was only a replay.
    fn answer_lower_boot_time(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        body: &Body<A>,
        has_extensions: bool,
        trees: &dyn Trees<A>,
    ) {
        if matches!(body, Body::Hello(options) if options.hold_time != Some(Duration::ZERO)) {
            cx.notify(Notice::NeighborBootTimeBehind(from));
            if has_extensions {
                self.send_sync(cx, from, trees);
            }
        }
    }

    /// Goes on with a BootTime above `stored`, and synchronizes with every neighbor again.
    pub fn raise_boot_time(
        &mut self,
        cx: &mut Context<'_, A>,
        stored: BootTime,
        trees: &dyn Trees<A>,
    ) {
        if stored > self.boot_time {
            self.boot_time = stored;
            self.restart_sn_space(cx, trees);
            self.send_hello(cx);
        }
    }

    /// Also notes that the neighbor is alive.
    pub(super) fn note_offer(&mut self, cx: &mut Context<'_, A>, from: A, offer: Option<Offer<A>>) {
        let Some(neighbor) = self.neighbors.get_mut(&from) else { return };
        if let Some(prober) = &mut neighbor.prober {
            prober.excuse();
        }
        if offer.is_some() && offer != neighbor.offer && cx.options.extensions {
            // Trees whose source is on this link heed other subnets even before the Sync.
            let subnets =
                |offer: &Offer<A>| HashSet::<Prefix<A>>::from_iter(offer.subnets.iter().copied());
            if offer.as_ref().map(subnets) != own_offer(cx).as_ref().map(subnets) {
                cx.out.touch_all();
            }
            neighbor.offer = offer;
            if neighbor.exchange.is_finished() {
                cx.out.touch_all();
                self.start_probing(cx);
            }
            self.review_bundling();
        }
    }

    /// Sends our first Sync: as slave if `cause` was a master's first, and otherwise as master.
    fn open_sync(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        cause: &Body<A>,
        trees: &dyn Trees<A>,
    ) {
        match cause {
            Body::Sync(sync) if sync.master && sync.sync_sn == SyncSn::FIRST => {
                self.handle_sync(cx, from, sync, false, trees);
            }
            _ => self.send_sync(cx, from, trees),
        }
    }

    fn handle_hello(&mut self, cx: &Context<'_, A>, from: A, options: Options) {
        let Some(neighbor) = self.neighbors.get_mut(&from) else { return };
        if neighbor.exchange.is_finished() {
            neighbor.hold_for(cx.now, options.hold_time.unwrap_or_default());
            neighbor.claims.checkpoint(options.checkpoint_sn.unwrap_or_default());
        }
        if let Some(prober) = &mut neighbor.prober {
            prober.retry(cx.now);
        }
    }

    fn handle_sync(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        sync: &Sync<A>,
        we_outrank: bool,
        trees: &dyn Trees<A>,
    ) -> Step {
        let Some(neighbor) = self.neighbors.get_mut(&from) else { return Step::Ignore };
        let was_confirmed = neighbor.exchange.is_confirmed();
        let step = neighbor.exchange.handle(cx.now, sync, we_outrank, trees);
        if let Step::Accept { first, .. } = step {
            if first {
                neighbor.claims.begin_sync();
            }
            if let Err(why) =
                neighbor.claims.store_entries(&sync.entries, cx.settings.limits.flows, trees)
            {
                cx.reject(from, why);
            }
            if neighbor.exchange.is_finished() {
                let hold_time = sync.options.hold_time.unwrap_or(cx.settings.timers.hold_time());
                neighbor.hold_for(cx.now, hold_time);
                neighbor.session = Some(Session(self.boot_time, neighbor.exchange.my_snapshot_sn));
                cx.out.trees.add_bulk(neighbor.claims.finish_sync(cx.now));
                cx.out.touch_all();
                cx.report(Event::NeighborSynced(cx.id, from));
            }
        }
        let newly_confirmed = neighbor.exchange.is_confirmed() && !was_confirmed;
        if matches!(step, Step::Accept { .. }) && neighbor.exchange.is_finished() {
            self.start_probing(cx);
            self.review_joining(cx);
        }
        if matches!(step, Step::Repeat | Step::Accept { reply: true, .. }) {
            self.send_sync(cx, from, trees);
        }
        if newly_confirmed {
            let missed = self.outbox.confirm(cx.now, from);
            self.resend_letters(cx, missed);
        }
        step
    }
}
