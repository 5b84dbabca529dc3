//! What probes and echoes do to a link.

use std::time::Duration;

use super::Link;
use crate::base::{Address, BootTime, Context, Departure, Instant, Notice, Rpc, Sg};
use crate::hpim::liveness::{Missing, Prober, Verdict};
use crate::hpim::wire::{Extension, Packet, ProbeNumber};
use crate::hpim::{Claim, Trees};

/// So many times as many Hellos go out while the link loses or delays our messages.
const HELLOS_UNDER_CONGESTION: u32 = 32;

impl<A: Address> Link<A> {
    /// Brings the probing of each SYNCED neighbor into line with its offer and our options.
    pub fn start_probing(&mut self, cx: &Context<'_, A>) {
        for neighbor in self.neighbors.values_mut().filter(|n| n.exchange.is_finished()) {
            if neighbor.offer.as_ref().is_some_and(|o| o.extensions.contains(Extension::Liveness)) {
                neighbor.prober.get_or_insert_default().start(cx.now, cx.options.liveness);
            } else {
                neighbor.prober = None;
            }
        }
    }

    /// Probes every neighbor, since something has happened that a failure would explain.
    pub fn suspect_all(&mut self, now: Instant) {
        self.neighbors.values_mut().for_each(|neighbor| neighbor.suspect(now));
    }

    /// A neighbor has taken us for the best router, so it may have lost those that beat `own`.
    pub fn suspect_better(&mut self, now: Instant, sg: Sg<A>, own: Rpc) {
        for neighbor in self.neighbors.values_mut() {
            if neighbor.claims.get(sg).and_then(Claim::rpc).is_some_and(|rpc| rpc <= own) {
                neighbor.suspect(now);
            }
        }
    }

    /// Whether this is a neighbor that was given up, and is still probed.
    pub fn is_missing(&self, address: A) -> bool {
        self.missing.contains_key(&address)
    }

    /// Echoes and Hellos may be waiting to be read.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.neighbors.values_mut().for_each(|neighbor| neighbor.excuse_silence(now));
    }

    /// The neighbors whose time for an echo has run out.
    pub fn overdue(&self, now: Instant) -> impl Iterator<Item = A> {
        let is_overdue = move |prober: &Prober| prober.is_overdue(now);
        let overdue = self.neighbors.iter().filter(move |(_, n)| n.prober.iter().any(is_overdue));
        overdue.map(|(&address, _)| address)
    }

    pub fn handle_sign_of_life(&mut self, cx: &Context<'_, A>, from: A, age: Duration) {
        let prober = self.neighbors.get_mut(&from).and_then(|n| n.prober.as_mut());
        // A queue that drops our probes drops our Hellos too, and one must pass in each Hold Time.
        if prober.is_some_and(|prober| prober.handle_sign_of_life(age, cx.options.liveness)) {
            let pause = cx.settings.timers.hello / HELLOS_UNDER_CONGESTION;
            self.next_hello = self.next_hello.min(cx.now + pause);
        }
    }

    pub fn handle_echo(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        (boot_time, number): (BootTime, ProbeNumber),
        trees: &dyn Trees<A>,
    ) {
        if boot_time != self.boot_time {
            return;
        }
        if let Some(prober) = self.neighbors.get_mut(&from).and_then(|n| n.prober.as_mut()) {
            prober.handle_echo(cx.now, number, cx.options.liveness);
        } else if let Some(missing) = self.missing.remove(&from)
            && self.neighbors.len() < cx.neighbor_limit()
        {
            self.begin_sync(cx, from, missing.boot_time, trees);
            self.send_hello(cx);
            self.send_sync(cx, from, trees);
        }
    }

    pub(super) fn send_probes(&mut self, cx: &mut Context<'_, A>) {
        let (now, mut probes, mut lost) = (cx.now, Vec::new(), Vec::new());
        self.missing.retain(|_, missing| !missing.is_forgotten(now));
        for (&address, missing) in &mut self.missing {
            if missing.fire(now) {
                probes.push((address, ProbeNumber::default()));
            }
        }
        for (&address, neighbor) in &mut self.neighbors {
            match neighbor.prober.as_mut().map(|prober| prober.poll(now, cx.options.liveness)) {
                Some(Verdict::Send(number)) => probes.push((address, number)),
                // To give up a router that only receives helps nobody, and it may just be slow.
                Some(Verdict::GiveUp)
                    if cx.options.liveness.is_none() && !neighbor.claims.has_upstream() =>
                {
                    neighbor.prober.iter_mut().for_each(Prober::abandon_round);
                    self.last_silent_loss = Some(now);
                    cx.out.touch_all();
                }
                Some(Verdict::GiveUp) => lost.push((address, neighbor.boot_time)),
                Some(Verdict::Wait) | None => {}
            }
        }
        for (address, number) in probes {
            self.send_packet(cx, Some(address), &Packet::Probe(self.boot_time, number));
        }
        for (address, boot_time) in lost {
            cx.notify(Notice::ProbesUnanswered(address));
            self.remove(cx, address, Departure::NoAcknowledgment);
            if self.missing.len() < cx.neighbor_limit() {
                self.missing.insert(address, Missing::new(now, boot_time));
            }
        }
    }
}
