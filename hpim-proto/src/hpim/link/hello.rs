//! Hellos, and the offer of extensions that travels with them.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Link;
use crate::base::{Address, Context, Departure};
use crate::hpim::wire::{Body, Extensions, MOST_SUBNETS, Message, Offer, Options, Packet};

/// A switch port may take a while to pass frames after its carrier has returned. So Hellos follow
/// each other this closely at first, and then at a quarter of the time that has gone by.
const FIRST_REPEAT: Duration = Duration::from_millis(20);

/// A first Hello may be lost, so it is repeated after this long, and then at doubling intervals.
const FIRST_RETRY: Duration = Duration::from_millis(100);

/// Spanning tree can block a port for most of a minute, so for that long they stay this close while
/// a former neighbor is missing.
const SLOWEST_REPEAT: Duration = Duration::from_millis(200);
const LONGEST_BLOCKING: Duration = Duration::from_secs(60);

/// What we say of ourselves.
pub fn own_offer<A: Address>(cx: &Context<'_, A>) -> Option<Offer<A>> {
    if !cx.options.extensions {
        return None;
    }
    let mut subnets = Vec::new();
    // A tunnel often has a prefix that covers far more than its own link.
    for &(own, subnet) in cx.interface.subnets.iter().filter(|_| !cx.interface.point_to_point) {
        if own.is_routable_source() && subnets.len() < MOST_SUBNETS && !subnets.contains(&subnet) {
            subnets.push(subnet);
        }
    }
    Some(Offer { extensions: Extensions::OURS, ignores_hosts: !cx.interface.membership, subnets })
}

impl<A: Address> Link<A> {
    /// Packets show a forwarder here that may not know of us. However many do, Hellos keep a distance.
    pub fn speak_up(&mut self) {
        self.next_hello = self.next_hello.min(self.last_hello + FIRST_REPEAT);
    }

    pub fn send_hello(&mut self, cx: &mut Context<'_, A>) {
        self.repeat_goodbye(cx);
        let mut pause = cx.settings.timers.hello;
        if cx.options.extensions {
            pause = pause.min(FIRST_RETRY.max(cx.now - self.started));
        }
        if self.resumed {
            pause = pause.min(FIRST_REPEAT.max((cx.now - self.started) / 4));
            let are_missing = self.neighbors.len() < self.expected_neighbors;
            if are_missing && cx.now < self.started + LONGEST_BLOCKING {
                pause = pause.min(SLOWEST_REPEAT);
            }
        }
        (self.last_hello, self.next_hello) = (cx.now, cx.now + pause);
        self.send_hello_to(cx, None);
    }

    fn send_hello_to(&self, cx: &mut Context<'_, A>, to: Option<A>) {
        let options = Options {
            hold_time: Some(cx.settings.timers.hold_time()),
            checkpoint_sn: Some(self.outbox.checkpoint_sn()),
        };
        let hello = Message { boot_time: self.boot_time, body: Body::Hello(options) };
        let Some(offer) = own_offer(cx) else { return self.send(cx, to, hello.body) };
        // With a key, hpim-dm (Python) drops a message that has an option it does not know, and logs
        // that. It gets a plain Hello, and is spared the offer once it has passed over a few.
        if !cx.interface.keys.is_empty() {
            self.send(cx, to, hello.body.clone());
            let may_understand = self.neighbors.values().any(|neighbor| {
                neighbor.offer.is_some() || cx.now < neighbor.since + cx.settings.timers.hold_time()
            });
            if !may_understand && cx.now != self.started {
                return;
            }
        }
        self.send_packet(cx, to, &Packet::Message(hello, Some(offer)));
    }

    /// For an overlay whose peers have changed. The new ones answer the Hello.
    pub fn follow_peers(&mut self, cx: &mut Context<'_, A>, peers: &BTreeSet<A>) {
        for address in
            Vec::from_iter(self.neighbors.keys().copied().filter(|it| !peers.contains(it)))
        {
            self.remove(cx, address, Departure::InterfaceStopped);
        }
        self.missing.retain(|address, _| peers.contains(address));
        self.send_hello(cx);
    }

    /// Says Hello to a new neighbor, since our Sync may not do: it carries no offer if there is a
    /// key, may not fit the neighbor's MTU, and counts for nothing from a subnet that it lacks.
    pub(super) fn greet(&mut self, cx: &mut Context<'_, A>, to: A, offer: Option<&Offer<A>>) {
        if cx.options.extensions && (offer.is_some() || !cx.interface.keys.is_empty()) {
            // On an overlay, a Hello to all is a packet for each peer.
            match cx.options.peers {
                Some(_) => self.send_hello_to(cx, Some(to)),
                None => self.send_hello(cx),
            }
        }
    }
}
