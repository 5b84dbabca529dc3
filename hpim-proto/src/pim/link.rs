//! PIM on one link. It hands each message and timer to one of its parts.

use std::collections::BTreeSet;
use std::time::Duration;

use super::asserts::Asserts;
use super::codec::{decode, encode};
use super::downstream::Downstream;
use super::message::{Entry, GenerationId, GroupRecord, JoinPrune, Message, Unusable};
use super::neighbors::Neighbors;
use super::registers::Registers;
use super::upstream::Upstream;
use crate::base::{
    Address, Context, Envelope, Instant, Notice, PimNotice, Protocol, Rejection, Sg, Transmit,
    earliest,
};

/// What went out here before a restart goes on for so long. A neighbor that ignores our new
/// Generation ID joins again only with its period of 60 s.
const TIME_TO_JOIN_AGAIN: Duration = Duration::from_secs(90);
const TIMERS_PER_CALL: usize = 64;
const ASSERTS_PER_CALL: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PimLink<A> {
    pub neighbors: Neighbors<A>,
    pub upstream: Upstream<A>,
    pub downstream: Downstream<A>,
    pub asserts: Asserts<A>,
    pub registers: Registers<A>,
    /// The flows that come from inside the domain, and so are not asked for. By group, then source.
    inside: BTreeSet<(A, A)>,
}

impl<A: Address> PimLink<A> {
    pub fn start(now: Instant, generation: GenerationId) -> Self {
        Self {
            neighbors: Neighbors::new(now, generation),
            upstream: Upstream::new(),
            downstream: Downstream::new(),
            asserts: Asserts::new(),
            registers: Registers::new(),
            inside: BTreeSet::new(),
        }
    }

    /// Prunes all that is joined, and says goodbye.
    pub fn stop(self, cx: &mut Context<'_, A>) {
        for message in self.upstream.stop(room(cx)) {
            multicast(cx, &Message::JoinPrune(message));
        }
        self.downstream.clear(cx);
        let goodbye = self.neighbors.stop(cx);
        multicast(cx, &Message::Hello(goodbye));
    }

    /// Says goodbye from an address that is given up. What is joined stays, here and at the neighbors.
    pub fn leave_address(&self, cx: &mut Context<'_, A>) {
        multicast(cx, &Message::Hello(self.neighbors.hello(cx, Duration::ZERO)));
    }

    /// For new settings, which the neighbors must hear of.
    pub fn reconfigure(&mut self, cx: &mut Context<'_, A>, has_new_address: bool) {
        self.neighbors.say_hello_soon(cx.now);
        self.neighbors.hold_election(cx);
        if has_new_address {
            self.upstream.announce_to(cx.now, |_| true);
        }
    }

    /// Takes over a flow that went out here before a restart.
    pub fn adopt(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>) {
        self.downstream.join(cx, sg, TIME_TO_JOIN_AGAIN);
    }

    pub fn is_inside(&self, sg: Sg<A>) -> bool {
        self.inside.contains(&(sg.group, sg.source))
    }

    pub fn inside_sources(&self, group: A) -> impl Iterator<Item = A> {
        self.inside.range((group, A::UNSPECIFIED)..=(group, A::MAX)).map(|&(_, source)| source)
    }

    pub fn set_inside(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, is_inside: bool) {
        let key = (sg.group, sg.source);
        if if is_inside { self.inside.insert(key) } else { self.inside.remove(&key) } {
            cx.out.wishes.add_group(sg.group);
        }
    }

    pub fn handle_packet(&mut self, cx: &mut Context<'_, A>, ip: Envelope<A>, payload: &[u8]) {
        let from = ip.source;
        match decode(payload, ip) {
            Err(Unusable::Malformed) => cx.reject(from, Rejection::MalformedMessage),
            Err(_) | Ok(Message::Register(_) | Message::NullRegister(_)) => {
                cx.notify(Notice::Pim(PimNotice::Unsupported(from)))
            }
            // The router has taken those that come from a rendezvous point.
            Ok(Message::RegisterStop(_)) => cx.reject(from, Rejection::OffLink),
            Ok(_) if ip.destination != A::ALL_HPIM_ROUTERS || !cx.interface.is_on_link(from) => {
                cx.reject(from, Rejection::OffLink)
            }
            Ok(Message::Hello(hello)) => {
                if self.neighbors.handle_hello(cx, from, hello) {
                    self.asserts.forget_winner(cx, from);
                    self.upstream.announce_to(cx.now, |neighbor| neighbor == from);
                }
            }
            Ok(_) if !self.neighbors.contains(from) => {
                cx.notify(Notice::Pim(PimNotice::NoHello(from)))
            }
            Ok(Message::JoinPrune(message)) => self.handle_join_prune(cx, from, message),
            Ok(Message::Assert(assert)) => {
                let is_followed = self.upstream.wish(assert.sg.group).is_some();
                self.asserts.handle_assert(cx, from, assert, is_followed);
            }
        }
    }

    fn handle_join_prune(&mut self, cx: &mut Context<'_, A>, from: A, message: JoinPrune<A>) {
        let JoinPrune { upstream, hold_time, records, mut has_unsupported } = message;
        if !cx.interface.owns(upstream) {
            let neighbor = self.neighbors.owner_of(upstream).unwrap_or(upstream);
            for GroupRecord { group, prunes, .. } in records {
                prunes.into_iter().for_each(|it| self.upstream.see_prune(group, neighbor, it));
            }
            return;
        }
        let (pruned_at, mut has_room) = (cx.now + self.neighbors.time_to_override(), true);
        for GroupRecord { group, joins, prunes } in records {
            for entry in joins {
                let Entry::Source(source) = entry else {
                    has_unsupported = true;
                    continue;
                };
                has_room &= self.downstream.join(cx, Sg { source, group }, hold_time);
                // The sender does not know of the winner, so the assert is held again.
                self.asserts.forget(cx, Sg { source, group }, |_| true);
            }
            for entry in prunes {
                if let Entry::Source(source) = entry {
                    self.downstream.prune(Sg { source, group }, pruned_at);
                }
            }
        }
        if has_unsupported {
            cx.notify(Notice::Pim(PimNotice::Unsupported(from)));
        }
        if !has_room {
            cx.reject(from, Rejection::SourceLimit);
        }
    }

    /// Sends a packet in a Register, if its rendezvous point still needs that.
    pub fn register(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, packet: Vec<u8>) {
        let found = self.registers.get(sg).filter(|_| self.registers.takes_packets(sg));
        let Some((registration, _)) = found else { return };
        match self.registers.admit_packet(cx.now) {
            true => send(cx, registration.ip, &Message::Register(packet)),
            false => cx.notify(Notice::Pim(PimNotice::RegisterLimit(sg.source))),
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) {
        for neighbor in self.neighbors.expire(cx) {
            self.asserts.forget_winner(cx, neighbor);
        }
        for _ in 0..TIMERS_PER_CALL {
            match self.downstream.expire(cx) {
                Some((sg, true)) if self.neighbors.len() > 1 => echo_prune(cx, sg),
                Some(_) => {}
                None if self.asserts.expire(cx) => {}
                None => break,
            }
        }
    }

    /// Sends what is due. A Hello goes first, since a neighbor heeds only routers that it knows.
    pub fn flush(&mut self, cx: &mut Context<'_, A>) {
        if let Some(hello) = self.neighbors.poll_hello(cx) {
            multicast(cx, &Message::Hello(hello));
        }
        if self.neighbors.owes_hello() {
            return;
        }
        for message in self.upstream.poll(cx.now, room(cx)) {
            multicast(cx, &Message::JoinPrune(message));
        }
        for assert in std::iter::from_fn(|| self.asserts.poll()).take(ASSERTS_PER_CALL) {
            multicast(cx, &Message::Assert(assert));
        }
        if let Some((sg, ip)) = self.registers.poll_probe(cx) {
            send(cx, ip, &Message::NullRegister(sg));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let asserts = self.asserts.has_unsent().then_some(Instant::START);
        let sending = earliest([self.upstream.deadline(), self.registers.deadline(), asserts]);
        earliest([
            self.neighbors.deadline(),
            self.downstream.deadline(),
            self.asserts.deadline(),
            sending.filter(|_| !self.neighbors.owes_hello()),
        ])
    }
}

/// A PruneEcho gives a router that has missed the Prune one more chance to override it.
fn echo_prune<A: Address>(cx: &mut Context<'_, A>, Sg { source, group }: Sg<A>) {
    let records =
        vec![GroupRecord { group, joins: Vec::new(), prunes: vec![Entry::Source(source)] }];
    let (upstream, hold_time) = (cx.address(), TIME_TO_JOIN_AGAIN);
    let echo = JoinPrune { upstream, hold_time, records, has_unsupported: false };
    multicast(cx, &Message::JoinPrune(echo));
}

/// The bytes that one message may have. A neighbor's MTU may be Ethernet's where ours is larger.
fn room<A: Address>(cx: &Context<'_, A>) -> usize {
    cx.interface.mtu.clamp(A::FAMILY.smallest_mtu(), 1500) - A::HEADER_LEN
}

fn multicast<A: Address>(cx: &mut Context<'_, A>, message: &Message<A>) {
    send(cx, Envelope { source: cx.address(), destination: A::ALL_HPIM_ROUTERS }, message);
}

fn send<A: Address>(cx: &mut Context<'_, A>, ip: Envelope<A>, message: &Message<A>) {
    let (Envelope { source, destination }, payload) = (ip, encode(message, ip));
    let (interface, protocol) = (cx.id, Protocol::Hpim);
    cx.out.transmit(Transmit { interface, protocol, source, destination, payload });
}
