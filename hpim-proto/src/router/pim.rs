//! What a router takes in for its PIM links, and can tell about them.

use std::collections::BTreeSet;

use super::{Router, border};
use crate::base::{
    Address, Envelope, Event, Instant, InterfaceId, Join, Rejection, Rib, Sg, SourceFilter,
};
use crate::pim::{self, Entry, FlowStatus, JoinStatus, Message, NeighborStatus, PimLink};

impl<A: Address> Router<A> {
    /// Handles the payload of a packet of IP protocol 103 whose TTL is not 1. Only a rendezvous point has
    /// a reason to send one.
    pub fn handle_routed(
        &mut self,
        now: Instant,
        id: InterfaceId,
        ip: Envelope<A>,
        payload: &[u8],
    ) {
        if self.pim(id).is_some() && !ip.destination.into().is_multicast() {
            self.handle_pim(now, id, ip, payload);
        } else if !self.handle_register_stop(now, ip, payload) {
            self.env.report(Event::Rejected(id, ip.source, Rejection::OffLink));
        }
    }

    pub(super) fn handle_pim(
        &mut self,
        now: Instant,
        id: InterfaceId,
        ip: Envelope<A>,
        payload: &[u8],
    ) {
        if !self.handle_register_stop(now, ip, payload) {
            self.env.with_pim(now, id, |pim, cx| pim.handle_packet(cx, ip, payload));
        }
    }

    /// Returns whether it is one, and from a rendezvous point. It may come in by any interface.
    fn handle_register_stop(&mut self, now: Instant, ip: Envelope<A>, payload: &[u8]) -> bool {
        let links = self.env.interfaces.pim_links();
        let knowing = links.filter(|(_, it, _)| it.rendezvous_points().any(|it| it == ip.source));
        let ids = Vec::from_iter(knowing.map(|(id, ..)| id));
        let is_due = !ids.is_empty() && !ip.destination.into().is_multicast();
        let Some(Ok(Message::RegisterStop(sg))) = is_due.then(|| pim::decode(payload, ip)) else {
            return false;
        };
        for id in ids {
            self.env.with_pim(now, id, |pim, cx| pim.registers.handle_stop(cx, ip.source, sg));
        }
        true
    }

    /// Sends a packet, from its IP header on, of a flow that is
    /// [`registered_by`](crate::Treatment::registered_by) this interface.
    pub fn register(&mut self, now: Instant, id: InterfaceId, sg: Sg<A>, packet: Vec<u8>) {
        self.env.with_pim(now, id, |pim, cx| pim.register(cx, sg, packet));
    }

    pub(super) fn pim(&self, id: InterfaceId) -> Option<&PimLink<A>> {
        self.env.interfaces.get(id)?.pim.as_deref()
    }

    /// Every PIM neighbor with its interface.
    pub fn pim_neighbors(&self) -> impl Iterator<Item = (InterfaceId, NeighborStatus<A>)> {
        let links = self.env.interfaces.pim_links();
        links.flat_map(|(id, _, pim)| pim.neighbors.statuses().map(move |status| (id, status)))
    }

    /// The DR of a PIM link, which may be this router.
    pub fn designated_router(&self, id: InterfaceId) -> Option<A> {
        self.pim(id)?.neighbors.designated()
    }

    /// What the router has joined on a PIM link, in order, from the group after `last`.
    pub fn pim_joins_after(
        &self,
        id: InterfaceId,
        last: Option<A>,
    ) -> impl Iterator<Item = JoinStatus<A>> {
        let pim = self.pim(id);
        let groups = pim.into_iter().flat_map(move |pim| pim.upstream.groups_after(last));
        groups.filter_map(move |group| {
            let joins = || pim.into_iter().flat_map(|pim| pim.upstream.joins(group));
            let (mut rendezvous_point, mut pruned, mut named) = (None, Vec::new(), Vec::new());
            for (_, entry) in joins() {
                match entry {
                    Entry::Shared(address) => rendezvous_point = Some(address),
                    Entry::OnShared(source) => pruned.push(source),
                    Entry::Source(source) => named.push(source),
                }
            }
            let filter = match rendezvous_point {
                Some(_) => SourceFilter::exclude(pruned),
                None => SourceFilter::include(named),
            };
            let neighbors = Vec::from_iter(BTreeSet::from_iter(joins().map(|it| it.0)));
            (!filter.is_empty()).then_some(JoinStatus {
                group,
                filter,
                neighbors,
                rendezvous_point,
            })
        })
    }

    /// What PIM neighbors have joined at this router, in order, from the group after `last`.
    pub fn pim_requests_after(
        &self,
        id: InterfaceId,
        mut last: Option<A>,
    ) -> impl Iterator<Item = JoinStatus<A>> {
        std::iter::from_fn(move || {
            let downstream = &self.pim(id)?.downstream;
            let group = *last.insert(downstream.group_after(last)?);
            let filter = SourceFilter::include(downstream.sources(group));
            Some(JoinStatus { group, filter, neighbors: Vec::new(), rendezvous_point: None })
        })
    }

    /// How a flow stands on a PIM link. Without a source, how its group does.
    pub fn pim_status(
        &self,
        id: InterfaceId,
        join: Join<A>,
        rib: &dyn Rib<A>,
    ) -> Option<FlowStatus<A>> {
        let (interface, pim) = self.env.interfaces.get(id).zip(self.pim(id))?;
        let Join { group, source } = join;
        let sg = Sg { source: source.unwrap_or(A::UNSPECIFIED), group };
        let is_on_link = source.is_some_and(|it| interface.settings.is_attached_to(it));
        let wish = pim.upstream.wish(group).filter(|_| !is_on_link);
        let wish = wish.filter(|wish| source.is_none_or(|it| wish.wants(it)) && !pim.is_inside(sg));
        let is_named =
            pim.upstream.joins(group).any(|(_, entry)| entry == Entry::Source(sg.source));
        let is_shared = wish.is_some_and(|wish| wish.excludes && !is_named);
        let asked =
            wish.map(|wish| source.or(wish.sources.first().copied()).filter(|_| !is_shared));
        let neighbor =
            |source| border::upstream_neighbor(self.env.routes(rib), id, Join { group, source });
        let registration = match pim.registers.get(sg) {
            Some((registration, state)) => registration.is_active.then_some(Ok(state)),
            None => {
                let is_ours = pim.is_inside(sg) || is_on_link;
                let way = self.forest.first_way(&self.env, sg, rib).filter(|_| is_ours);
                let planned =
                    way.and_then(|way| border::registration(&self.env, id, (sg, way), rib));
                planned.and_then(Result::err).map(Err)
            }
        };
        Some(FlowStatus {
            rendezvous_point: interface.options.rendezvous_point(group),
            upstream: asked.map(neighbor),
            is_shared,
            is_joined_by_neighbor: pim.downstream.contains(sg),
            assert_winner: pim.asserts.winner(sg),
            registration,
            other_dr: pim.neighbors.designated().filter(|_| !interface.is_designated()),
        })
    }
}
