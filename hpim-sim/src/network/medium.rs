//! Control messages on their way, and the clock that moves them.

use std::time::Duration;

use hpim_proto::wire::{self, AnyStatement, Body, Envelope, Packet};
use hpim_proto::{Address, Instant, Protocol, Router, Transmit};

use super::Network;
use crate::{Port, PortId};

/// What a control message takes to cross a link.
pub const LATENCY: Duration = Duration::from_millis(1);

/// More frames in transit than any test's windows allow.
const STORM: usize = 20_000;

/// What befalls each frame, apart for each receiver. Chances run from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub loss: f32,
    pub duplication: f32,
    /// What every frame takes on top of a millisecond.
    pub delay: Duration,
    /// The most that a frame is further delayed, which reorders.
    pub jitter: Duration,
}

/// One message on its way to one port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame<A> {
    pub from: PortId,
    pub to: PortId,
    pub transmit: Transmit<A>,
}

#[derive(Clone, Debug)]
pub struct Sent<A> {
    pub at: Instant,
    pub from: PortId,
    pub transmit: Transmit<A>,
}

fn envelope<A: Address>(transmit: &Transmit<A>) -> Envelope<A> {
    Envelope { source: transmit.source, destination: transmit.destination }
}

/// The body of an unsigned HPIM-DM message.
fn body<A: Address>(transmit: &Transmit<A>) -> Option<Body<A>> {
    let message = wire::decode(&transmit.payload, envelope(transmit), &[]).ok();
    message.filter(|_| transmit.protocol == Protocol::Hpim).map(|message| message.body)
}

impl<A: Address> Sent<A> {
    /// Its body, or one for each of the paper's statements in it if it is a bundle.
    pub fn bodies(&self) -> Vec<Body<A>> {
        match self.packet() {
            Some(Packet::Bundle(_, entries)) => {
                Vec::from_iter(entries.into_iter().map(|(sg, sn, statement)| Body::Statement {
                    sg,
                    sn,
                    statement,
                }))
            }
            Some(Packet::HandoverBundle(_, entries)) => {
                let plain = entries.into_iter().filter_map(|(sg, sn, statement)| match statement {
                    AnyStatement::Plain(statement) => Some(Body::Statement { sg, sn, statement }),
                    _ => None,
                });
                plain.collect()
            }
            _ => Vec::from_iter(self.body()),
        }
    }

    /// What it is, if it is unsigned HPIM-DM.
    pub fn packet(&self) -> Option<Packet<A>> {
        let packet = wire::decode_packet(&self.transmit.payload, envelope(&self.transmit), &[]);
        packet.ok().filter(|_| self.transmit.protocol == Protocol::Hpim)
    }

    /// Whether it is an unsigned probe or echo.
    pub fn is_probe_or_echo(&self) -> bool {
        matches!(self.packet(), Some(Packet::Probe(..) | Packet::Echo(..)))
    }

    pub fn body(&self) -> Option<Body<A>> {
        body(&self.transmit)
    }
}

impl<A: Address> Frame<A> {
    pub fn body(&self) -> Option<Body<A>> {
        body(&self.transmit)
    }
}

impl<A: Address> Network<A> {
    /// Puts a message on the link of `from`. Also serves to replay or forge one.
    pub fn transmit(&mut self, from: PortId, transmit: Transmit<A>) {
        self.transmit_after(Duration::ZERO, from, transmit);
    }

    pub(super) fn transmit_after(&mut self, delay: Duration, from: PortId, transmit: Transmit<A>) {
        let topology = self.topology.clone();
        let mtu = |network: &Self, port: &Port| {
            Some(network.nodes.get(&*port.node)?.interfaces[&port.id].mtu)
        };
        let multicast = transmit.protocol == Protocol::Membership
            || transmit.destination == A::ALL_HPIM_ROUTERS;
        let link = &topology[from].link;
        let delay = delay + self.delays.get(link).copied().unwrap_or_default();
        if let Some(left @ 1..) = self.lost_hellos.get_mut(&from)
            && matches!(body(&transmit), Some(Body::Hello(it)) if it.hold_time != Some(Duration::ZERO))
        {
            return *left -= 1;
        }
        for port in topology.ports_on(link) {
            let listens = port.is_router || transmit.protocol == Protocol::Membership;
            let addressed = multicast
                || port.control_address::<A>() == transmit.destination
                || (port.has_pim() && port.address::<A>() == transmit.destination)
                || (port.is_router && port.second_address::<A>() == transmit.destination);
            if port.id == from || !topology[from].up || !listens || !addressed {
                continue;
            }
            let lists = |one: &Port, other: &Port| {
                self.peers_of(one).is_none_or(|it| it.contains(&other.control_address()))
            };
            if !lists(&topology[from], port) || !lists(port, &topology[from]) {
                continue;
            }
            let is_too_big = |fits: usize| {
                Some(fits) < mtu(self, &topology[from])
                    && fits < A::HEADER_LEN + transmit.payload.len()
            };
            if mtu(self, port).is_some_and(is_too_big) {
                continue;
            }
            let copies = 1 + usize::from(self.rng.f32() < self.faults.duplication);
            for _ in 0..copies {
                if self.rng.f32() >= self.faults.loss {
                    let due = self.now
                        + delay
                        + LATENCY
                        + self.faults.delay
                        + self.faults.jitter.mul_f32(self.rng.f32());
                    let place = self.in_transit.partition_point(|(other, _)| *other <= due);
                    let frame = Frame { from, to: port.id, transmit: transmit.clone() };
                    self.in_transit.insert(place, (due, frame));
                }
            }
        }
        assert!(self.in_transit.len() < STORM, "messages multiply");
        self.log.push(Sent { at: self.now, from, transmit });
    }

    /// Hands over one of the frames in transit, now.
    pub fn deliver(&mut self, index: usize) {
        let (_, Frame { to, transmit, .. }) = self.in_transit.remove(index);
        let topology = self.topology.clone();
        let (port, ip) = (&topology[to], envelope(&transmit));
        if !port.up || self.deaf.contains(&to) {
            return;
        }
        if !port.is_router {
            return self.answer_query(to, ip, &transmit.payload);
        }
        if transmit.protocol == Protocol::Hpim
            && self.nodes[&*port.node].has_plane
            && let Some(payload) = wire::echo(&transmit.payload)
        {
            let (source, destination) = (ip.destination, ip.source);
            return self.transmit(
                to,
                Transmit { interface: to.interface(), source, destination, payload, ..transmit },
            );
        }
        self.with_router(&port.node, |router, now| match transmit.protocol {
            Protocol::Hpim => router.handle_hpim(now, to.interface(), ip, &transmit.payload),
            Protocol::Membership => {
                router.handle_membership(now, to.interface(), ip, &transmit.payload)
            }
        });
    }

    fn next_timer(&self) -> Option<(Instant, &str)> {
        self.nodes.iter().filter_map(|(name, node)| Some((node.deadline?, &**name))).min()
    }

    /// Moves the clock to the next timer of any router, and runs it.
    pub fn fire_next_timer(&mut self) {
        if let Some((deadline, name)) = self.next_timer() {
            let name = name.to_string();
            self.now = self.now.max(deadline);
            self.with_router(&name, |_, _| {});
        }
    }

    /// When the next frame arrives or the next timer is due.
    pub(super) fn next_event(&self) -> Option<Instant> {
        let frame = self.in_transit.first().map(|&(due, _)| due);
        frame.into_iter().chain(self.next_timer().map(|(deadline, _)| deadline)).min()
    }

    /// Runs the next frame or timer, unless it lies after `limit`.
    pub fn step(&mut self, limit: Instant) -> bool {
        let timer = self.next_timer().map(|(deadline, _)| deadline).filter(|&at| at <= limit);
        match self.in_transit.first().map(|&(due, _)| due) {
            Some(due) if due <= timer.unwrap_or(limit) => {
                self.now = self.now.max(due);
                self.deliver(0);
            }
            _ if timer.is_some() => self.fire_next_timer(),
            _ => return false,
        }
        true
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.step(end) {}
        self.now = end;
    }

    /// Runs until nothing is in transit and nobody awaits an answer.
    pub fn settle(&mut self) {
        let limit = self.now + Duration::from_secs(120);
        let routers_settled = |network: &Self| {
            network.nodes.values().filter_map(|node| node.router.as_ref()).all(Router::is_settled)
        };
        while !(self.in_transit.is_empty() && routers_settled(self)) {
            assert!(self.step(limit), "the network does not settle");
        }
    }

    /// The unsigned HPIM-DM messages in the log, with the names of their senders.
    pub fn messages(&self) -> impl Iterator<Item = (String, Body<A>)> {
        self.log.iter().flat_map(|sent| {
            sent.bodies().into_iter().map(|body| (self.topology[sent.from].name(), body))
        })
    }
}
