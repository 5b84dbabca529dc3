//! How HPIM-DM messages reach a link, and what they mean for the trees.

use std::time::Duration;

use super::Router;
use crate::base::{Address, BootTime, Context, Family, Instant, InterfaceId, Protocol, Rejection};
use crate::hpim::wire::{self, AnyStatement, Envelope, Packet, Statement};
use crate::hpim::{Link, News};
use crate::interface::Interface;

impl<A: Address> Router<A> {
    /// Handles the payload of a packet of IP protocol 103.
    pub fn handle_hpim(&mut self, now: Instant, id: InterfaceId, ip: Envelope<A>, payload: &[u8]) {
        // Another of our interfaces on the same link is no neighbor. A link-local address proves
        // nothing, though: it can repeat from link to link.
        let is_own = |(&other, interface): (&InterfaceId, &Interface<A>)| {
            interface.settings.address == Some(ip.source)
                && (other == id || ip.source.is_routable_source())
        };
        if self.interfaces.iter().any(is_own) {
            return;
        }
        let mut path = None;
        let news = self.with_link(now, id, |link, cx, trees| {
            let packet = wire::decode_packet(payload, ip, &cx.interface.keys).and_then(|packet| {
                started_on_link(link, cx, ip, &packet).then_some(packet).ok_or(Rejection::OffLink)
            });
            match packet.map_err(|why| cx.reject(ip.source, why)).ok()? {
                Packet::Message(message, offer) => {
                    return Some(vec![link.handle_message(cx, ip.source, message, offer, trees)?]);
                }
                Packet::Bundle(boot_time, entries) => {
                    let any = |(sg, sn, statement)| (sg, sn, AnyStatement::Plain(statement));
                    let entries = Vec::from_iter(entries.into_iter().map(any));
                    return Some(link.handle_bundle(cx, (ip.source, boot_time), &entries, trees));
                }
                Packet::HandoverBundle(boot_time, entries) => {
                    return Some(link.handle_bundle(cx, (ip.source, boot_time), &entries, trees));
                }
                Packet::BundleAck(boot_time, ack) => {
                    return Some(link.handle_bundle_ack(cx, (ip.source, boot_time), &ack));
                }
                Packet::Demand(boot_time, header, entries) => {
                    link.handle_demand(cx, (ip.source, boot_time), header, Some(entries))
                }
                Packet::DemandAck(boot_time, header) => {
                    link.handle_demand(cx, (ip.source, boot_time), header, None)
                }
                Packet::Path(boot_time, id, message) => {
                    let is_current =
                        link.peer(ip.source).is_some_and(|it| it.boot_time == boot_time);
                    path = is_current.then_some((id, message));
                }
                Packet::Echo(boot_time, number) => {
                    link.handle_echo(cx, ip.source, (boot_time, number), trees)
                }
                // The forwarding plane has let it pass, as it does with one behind other headers.
                Packet::Probe(..) => cx.transmit(Protocol::Hpim, ip.source, wire::echo(payload)?),
            }
            None
        });
        if let Some(link) = self.interfaces.get(&id).and_then(|i| i.link.as_ref()) {
            self.refusals.any |= link.neighbor(ip.source).is_some_and(|n| n.claims.overflowed);
        }
        if let Some((path, message)) = path {
            self.handle_path(now, (id, ip.source), path, message);
        }
        if std::mem::take(&mut self.out.wishes_shrank) {
            self.note_room();
        }
        for news in news.flatten().unwrap_or_default() {
            self.take_in(now, (id, ip.source), news);
        }
    }

    fn take_in(&mut self, now: Instant, (id, from): (InterfaceId, A), news: News<A>) {
        match news {
            News::Neighbor => {
                self.with_membership(now, id, |members, _| members.watch_reports(now))
            }
            News::Statement(sg, statement) => {
                self.out.touched.insert(sg);
                let Some(tree) = self.forest.get_mut(sg) else { return };
                tree.said.restate_to(id, from);
                if let (
                    AnyStatement::Plain(Statement::Interest | Statement::NoInterest)
                    | AnyStatement::Standby(_),
                    Some(own),
                ) = (statement, tree.said.announcement_on(id))
                    && let Some(link) = self.interfaces.get_mut(&id).and_then(|i| i.link.as_mut())
                {
                    link.suspect_better(now, sg, own.rpc);
                }
            }
            News::Acknowledged(sg) => {
                if self.forest.get(sg).is_some_and(|tree| tree.awaits_ack) {
                    self.out.bulk.insert(sg);
                }
            }
        }
    }

    /// Has an interface go on above the BootTime that a neighbor has `stored` for it, as
    /// [`Notice::OwnBootTimeBehind`](crate::Notice::OwnBootTimeBehind) tells. Forwarding goes on.
    pub fn raise_boot_time(&mut self, now: Instant, id: InterfaceId, stored: BootTime) {
        self.with_link(now, id, |link, cx, trees| link.raise_boot_time(cx, stored, trees));
    }

    /// Notes that more HPIM-DM messages wait on this interface than could be read. Echoes and
    /// Hellos may be among them, so no neighbor is blamed for its silence yet.
    pub fn handle_backlog(&mut self, now: Instant, id: InterfaceId) {
        if let Some(link) = self.interfaces.get_mut(&id).and_then(|i| i.link.as_mut()) {
            link.excuse_silence(now);
        }
    }

    /// The neighbors that [`Self::advance`] would now probe again for want of an echo, or give up.
    /// Call [`Self::handle_sign_of_life`] for them first.
    pub fn overdue_neighbors(&self, now: Instant) -> impl Iterator<Item = (InterfaceId, A)> {
        let links = self.interfaces.iter().filter_map(|(&id, i)| Some((id, i.link.as_ref()?)));
        links.flat_map(move |(id, link)| link.overdue(now).map(move |neighbor| (id, neighbor)))
    }

    /// Notes that the forwarding plane got a probe or data from this very neighbor, `age` ago. Nothing
    /// counts from a neighbor whose last probe had the number 0, since it has given us up.
    pub fn handle_sign_of_life(&mut self, now: Instant, id: InterfaceId, from: A, age: Duration) {
        self.with_link(now, id, |link, cx, _| link.handle_sign_of_life(cx, from, age));
    }
}

fn started_on_link<A: Address>(
    link: &Link<A>,
    cx: &Context<'_, A>,
    ip: Envelope<A>,
    packet: &Packet<A>,
) -> bool {
    let to_all = ip.destination == A::ALL_HPIM_ROUTERS;
    // On a link with several IPv4 subnets, a router may speak from one that we lack. Its Hello, which
    // no router forwards, then shows that it shares another with us.
    let shares_a_subnet = || match packet {
        Packet::Message(_, Some(offer)) if to_all && A::FAMILY == Family::V4 => {
            cx.interface.subnets.iter().any(|&(own, _)| offer.has_subnet_of(own))
        }
        _ => link.neighbor(ip.source).is_some() || link.is_missing(ip.source),
    };
    (to_all || cx.interface.owns(ip.destination))
        && (cx.interface.is_on_link(ip.source) || shares_a_subnet())
}
