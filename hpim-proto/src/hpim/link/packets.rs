//! Checking a received packet, and handing it to the part of the link that it is for.

use super::{Link, News};
use crate::base::{Address, Context, Family, Protocol, Rejection};
use crate::hpim::Trees;
use crate::hpim::wire::{self, AnyStatement, Envelope, Packet};

impl<A: Address> Link<A> {
    /// Handles the payload of a packet of IP protocol 103.
    pub fn handle_packet(
        &mut self,
        cx: &mut Context<'_, A>,
        ip: Envelope<A>,
        payload: &[u8],
        trees: &dyn Trees<A>,
    ) -> Vec<News<A>> {
        let packet = wire::decode_packet(payload, ip, &cx.interface.keys).and_then(|packet| {
            started_on_link(self, cx, ip, &packet).then_some(packet).ok_or(Rejection::OffLink)
        });
        let from = ip.source;
        if let Some(neighbor) = self.neighbors.get_mut(&from) {
            neighbor.is_rejected = packet.is_err();
        }
        match packet {
            Err(why) => cx.reject(from, why),
            Ok(Packet::Message(message, offer)) => {
                let news = self.handle_message(cx, from, message, offer, trees);
                if let Some(neighbor) = self.neighbors.get_mut(&from) {
                    neighbor.key_id =
                        wire::key_id(payload).filter(|_| !cx.interface.keys.is_empty());
                }
                return Vec::from_iter(news);
            }
            Ok(Packet::Bundle(boot_time, entries)) => {
                let any = |(sg, sn, statement)| (sg, sn, AnyStatement::Plain(statement));
                let entries = Vec::from_iter(entries.into_iter().map(any));
                return self.handle_bundle(cx, (from, boot_time), &entries, trees);
            }
            Ok(Packet::HandoverBundle(boot_time, entries)) => {
                return self.handle_bundle(cx, (from, boot_time), &entries, trees);
            }
            Ok(Packet::BundleAck(boot_time, ack)) => {
                return self.handle_bundle_ack(cx, (from, boot_time), &ack);
            }
            Ok(Packet::Demand(boot_time, header, entries)) => {
                self.handle_demand(cx, (from, boot_time), header, Some(entries))
            }
            Ok(Packet::DemandAck(boot_time, header)) => {
                self.handle_demand(cx, (from, boot_time), header, None)
            }
            Ok(Packet::Path(boot_time, id, message)) => {
                let is_current = self.peer(from).is_some_and(|it| it.boot_time == boot_time);
                return Vec::from_iter(is_current.then_some(News::Path(id, message)));
            }
            Ok(Packet::Echo(boot_time, number)) => {
                self.handle_echo(cx, from, (boot_time, number), trees)
            }
            // The forwarding plane has let it pass, as it does with one behind other headers.
            Ok(Packet::Probe(..)) => {
                if let Some(echo) = wire::echo(payload) {
                    cx.transmit(Protocol::Hpim, from, echo);
                }
            }
        }
        Vec::new()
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
