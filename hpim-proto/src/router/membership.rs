//! How IGMP and MLD messages reach an interface's memberships.

use super::Router;
use crate::base::{Address, Context, Family, Instant, InterfaceId, Rejection};
use crate::hpim::wire::Envelope;
use crate::interface::Interface;
use crate::membership::{self, Host, Membership, Message};

impl<A: Address> Router<A> {
    /// Handles an IGMP or MLD message.
    pub fn handle_membership(
        &mut self,
        now: Instant,
        id: InterfaceId,
        ip: Envelope<A>,
        payload: &[u8],
    ) {
        // Real links carry hosts from subnets that the router is not in, and hosts with no address
        // yet. No router forwards IGMP to a group, so only a source from another of our links is false.
        let belongs_elsewhere =
            self.interfaces.values().any(|i| i.settings.is_attached_to(ip.source));
        // MLD counts only from a link-local address (RFC 9777, 7.4 and 7.6).
        let is_stray_host = A::FAMILY == Family::V4
            && ip.destination.into().is_multicast()
            && (ip.source == A::UNSPECIFIED || !belongs_elsewhere);
        self.with_host(now, id, |host, cx| match membership::decode(payload, ip) {
            // A provider's querier may have any IPv4 address.
            Ok(Some(Message::Query(query)))
                if A::FAMILY == Family::V4 || cx.interface.is_on_link(ip.source) =>
            {
                host.handle_query(cx, query)
            }
            Err(why) if !cx.interface.membership => cx.reject(ip.source, why),
            _ => {}
        });
        self.with_membership(now, id, |membership, cx| match membership::decode(payload, ip) {
            Ok(None) => {}
            // Every IPv6 host reports link-local groups before it has an address (RFC 3590).
            Ok(Some(Message::Report(_, records)))
                if !records.iter().any(|record| record.group.is_routable_group()) => {}
            Ok(Some(message)) if is_stray_host || cx.interface.is_on_link(ip.source) => {
                membership.handle_message(cx, ip.source, message);
            }
            Ok(Some(_)) => cx.reject(ip.source, Rejection::OffLink),
            Err(why) => cx.reject(ip.source, why),
        });
    }

    /// Sends the reports that are due for the groups that the router joins.
    pub(super) fn report_as_host(&mut self, now: Instant, id: InterfaceId) {
        let mut older = Vec::new();
        self.with_host(now, id, |host, cx| older = host.handle_timeout(cx));
        for (version, group) in older {
            self.with_membership(now, id, |it, cx| it.handle_own_report(cx, version, group));
        }
    }

    pub(super) fn with_host(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Host<A>, &mut Context<'_, A>),
    ) {
        if let Some(Interface { settings: interface, options, host: Some(host), .. }) =
            self.interfaces.get_mut(&id)
        {
            let (settings, out) = (&self.settings, &mut self.out);
            act(host, &mut Context { now, id, interface, options, settings, out });
        }
    }

    /// Also serves a suspended interface: Linux may deliver a report before it announces the carrier.
    pub(super) fn with_membership(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Membership<A>, &mut Context<'_, A>),
    ) {
        let found = self.interfaces.get_mut(&id).or(self.suspended.get_mut(&id));
        if let Some(Interface {
            settings: interface, options, membership: Some(membership), ..
        }) = found
        {
            let (settings, out) = (&self.settings, &mut self.out);
            act(membership, &mut Context { now, id, interface, options, settings, out });
        }
    }
}
