//! How messages and timers reach the protocols of one interface.

use super::Interface;
use crate::base::{
    Address, Context, Envelope, Family, Instant, InterfaceId, InterfaceOptions, InterfaceSettings,
    Join, Queues, Rejection, Settings, earliest,
};
use crate::hpim::{Link, Trees};
use crate::membership::{self, Advertiser, Host, Membership, Message};
use crate::pim::PimLink;

/// What the router lends an interface while it acts.
pub struct Call<'a, A> {
    pub now: Instant,
    pub id: InterfaceId,
    pub settings: &'a Settings,
    pub out: &'a mut Queues<A>,
}

impl<A: Address> Call<'_, A> {
    pub(super) fn context<'a>(
        &'a mut self,
        interface: &'a InterfaceSettings<A>,
        options: &'a InterfaceOptions<A>,
    ) -> Context<'a, A> {
        let Self { now, id, settings, .. } = *self;
        Context { now, id, interface, options, settings, out: self.out }
    }

    pub(super) fn touch_groups<'j>(&mut self, joins: impl Iterator<Item = &'j Join<A>>)
    where
        A: 'j,
    {
        joins.for_each(|join| self.out.touch_group(join.group, self.id));
    }
}

impl<A: Address> Interface<A> {
    pub fn with_link<T>(
        &mut self,
        call: &mut Call<'_, A>,
        act: impl FnOnce(&mut Link<A>, &mut Context<'_, A>) -> T,
    ) -> Option<T> {
        Some(act(self.link.as_mut()?, &mut call.context(&self.settings, &self.options)))
    }

    pub fn with_pim<T>(
        &mut self,
        call: &mut Call<'_, A>,
        act: impl FnOnce(&mut PimLink<A>, &mut Context<'_, A>) -> T,
    ) -> Option<T> {
        Some(act(self.pim.as_mut()?, &mut call.context(&self.settings, &self.options)))
    }

    pub fn with_membership<T>(
        &mut self,
        call: &mut Call<'_, A>,
        act: impl FnOnce(&mut Membership<A>, &mut Context<'_, A>) -> T,
    ) -> Option<T> {
        Some(act(self.membership.as_mut()?, &mut call.context(&self.settings, &self.options)))
    }

    pub fn with_host<T>(
        &mut self,
        call: &mut Call<'_, A>,
        act: impl FnOnce(&mut Host<A>, &mut Context<'_, A>) -> T,
    ) -> Option<T> {
        Some(act(self.host.as_mut()?, &mut call.context(&self.settings, &self.options)))
    }

    /// Handles an IGMP or MLD message.
    pub fn handle_membership(
        &mut self,
        call: &mut Call<'_, A>,
        ip: Envelope<A>,
        payload: &[u8],
        is_from_our_subnets: bool,
    ) {
        // Real links carry hosts from subnets that the router is not in, and hosts with no address
        // yet. No router forwards IGMP to a group, so only a source from another of our links is false.
        // MLD counts only from a link-local address (RFC 9777, 7.4 and 7.6).
        let is_stray_host = A::FAMILY == Family::V4
            && ip.destination.into().is_multicast()
            && (ip.source == A::UNSPECIFIED || !is_from_our_subnets);
        self.with_host(call, |host, cx| match membership::decode(payload, ip) {
            // A provider's querier may have any IPv4 address.
            Ok(Some(Message::Query(query)))
                if A::FAMILY == Family::V4 || cx.interface.is_on_link(ip.source) =>
            {
                host.handle_query(cx, query)
            }
            Err(why) if !cx.interface.membership => cx.reject(ip.source, why),
            _ => {}
        });
        self.with_membership(call, |membership, cx| match membership::decode(payload, ip) {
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

    /// Returns how many entries of its memberships that took a pass over.
    pub fn handle_timeout(&mut self, call: &mut Call<'_, A>, trees: &dyn Trees<A>) -> usize {
        self.with_link(call, |link, cx| link.handle_timeout(cx, trees));
        self.with_pim(call, PimLink::handle_timeout);
        if let Some(advertiser) = &mut self.advertiser {
            advertiser.handle_timeout(&mut call.context(&self.settings, &self.options));
        }
        self.with_membership(call, Membership::handle_timeout).unwrap_or(0)
    }

    /// Sends the statements that wait, and the reports for the groups that the router joins.
    pub fn flush(&mut self, call: &mut Call<'_, A>, trees: &dyn Trees<A>) {
        self.with_link(call, |link, cx| link.flush(cx, trees));
        self.with_pim(call, PimLink::flush);
        for (version, group) in self.with_host(call, Host::handle_timeout).unwrap_or_default() {
            self.with_membership(call, |it, cx| it.handle_own_report(cx, version, group));
        }
    }

    pub(super) fn deadline(&self, is_suspended: bool) -> Option<Instant> {
        earliest([
            self.link.as_ref().and_then(Link::deadline),
            self.pim.as_deref().and_then(PimLink::deadline),
            self.membership.as_ref().and_then(Membership::deadline),
            self.advertiser.map(Advertiser::deadline),
            self.host.as_ref().filter(|_| !is_suspended).and_then(Host::deadline),
        ])
    }
}
