//! Starting, changing and stopping the protocols of one interface.

use std::collections::BTreeSet;

use super::{Call, Interface};
use crate::base::{Address, BootTime, InterfaceOptions, InterfaceSettings, Join};
use crate::hpim::Link;
use crate::membership::{Advertiser, Host, Membership};
use crate::pim::{GenerationId, PimLink};

/// What an interface had before a change.
struct Before<A> {
    settings: InterfaceSettings<A>,
    options: InterfaceOptions<A>,
    was_suspended: bool,
}

impl<A: Address> Interface<A> {
    /// Keeps all the state that stays true. `boot_time` is called if HPIM-DM or PIM starts.
    pub fn configure(
        &mut self,
        call: &mut Call<'_, A>,
        (settings, options): (InterfaceSettings<A>, InterfaceOptions<A>),
        was_suspended: bool,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        let old = Before {
            settings: std::mem::replace(&mut self.settings, settings),
            options: std::mem::replace(&mut self.options, options),
            was_suspended,
        };
        call.touch_groups(old.settings.static_groups.iter().chain(&self.settings.static_groups));
        let mut boot_time = Some(boot_time);
        let mut boot_time = || boot_time.take().map_or(BootTime(0), |draw| draw());
        self.configure_pim(call, &old, &mut boot_time);
        self.configure_link(call, &old, boot_time);
        self.configure_host(call, &old);
        self.configure_membership(call, &old);
    }

    fn configure_link(
        &mut self,
        call: &mut Call<'_, A>,
        old: &Before<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        let (new, options) = (&self.settings, &self.options);
        // The goodbye must come from the address that the neighbors know.
        let mut cx = call.context(&old.settings, options);
        if let Some(link) = self.link.take_if(|_| old.settings.address != new.address || !new.hpim)
        {
            self.former_identity = Some(link.identity(cx.address()));
            link.stop(&mut cx);
        }
        cx.interface = new;
        if let Some(link) = &mut self.link {
            link.start_probing(&cx);
            let offered = (&old.settings.subnets, old.settings.membership);
            if options.extensions && offered != (&new.subnets, new.membership) {
                link.send_hello(&mut cx);
            }
            if let Some(peers) =
                options.peers.as_ref().filter(|_| old.options.peers != options.peers)
            {
                link.follow_peers(&mut cx, peers);
            }
        } else if new.hpim && new.address.is_some() {
            let link = self.link.insert(Link::start(&mut cx, boot_time(), old.was_suspended));
            if let Some(former) = self.former_identity.take() {
                link.replace(&cx, former);
            }
            link.expect_neighbors(&mut cx, std::mem::take(&mut self.former_peers));
        }
    }

    fn configure_pim(
        &mut self,
        call: &mut Call<'_, A>,
        old: &Before<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        let (new, options) = (&self.settings, &self.options);
        let runs = options.pim.is_some() && new.address.is_some();
        // A goodbye must come from the address that the neighbors know.
        let mut cx = call.context(&old.settings, &old.options);
        match self.pim.take_if(|_| !runs) {
            Some(pim) => pim.stop(&mut cx),
            None if old.settings.address != new.address => {
                self.pim.iter().for_each(|pim| pim.leave_address(&mut cx))
            }
            None => {}
        }
        (cx.interface, cx.options) = (new, options);
        if let Some(pim) = &mut self.pim {
            pim.reconfigure(&mut cx, old.settings.address != new.address);
        } else if runs {
            self.pim = Some(PimLink::start(cx.now, GenerationId(boot_time().0)).into());
        }
    }

    fn configure_host(&mut self, call: &mut Call<'_, A>, old: &Before<A>) {
        let (new, options) = (&self.settings, &self.options);
        let joins_groups =
            options.upstream || (options.pim.is_none() && !options.join_groups.is_empty());
        if let Some(host) = self.host.take_if(|_| !joins_groups) {
            host.stop(&mut call.context(new, options), &self.listeners);
        } else if joins_groups {
            let host = self.host.get_or_insert_with(Host::new);
            if old.was_suspended
                || old.settings.address != new.address
                || old.options.membership.version != options.membership.version
            {
                host.announce(call.now);
            }
        }
    }

    fn configure_membership(&mut self, call: &mut Call<'_, A>, old: &Before<A>) {
        let (new, options) = (&self.settings, &self.options);
        let cx = &mut call.context(new, options);
        match &mut self.membership {
            slot if !new.membership => slot.take().into_iter().for_each(|mut it| it.clear(cx)),
            Some(membership) if old.was_suspended => membership.resume(cx),
            Some(it) if old.settings.address != new.address => it.restart_election(cx),
            Some(it) if old.options.membership != options.membership => it.reconfigure(cx),
            Some(_) => {}
            slot => *slot = Some(Membership::start(cx)),
        }
        let advertises = options.advertises
            && !options.has_provider()
            && !new.membership
            && new.address.is_some();
        self.advertiser = advertises.then(|| self.advertiser.unwrap_or(Advertiser::start(cx.now)));
    }

    /// For an interface that is about to be removed.
    pub fn leave_groups(&mut self, call: &mut Call<'_, A>) {
        if let Some(host) = self.host.take() {
            host.stop(&mut call.context(&self.settings, &self.options), &self.listeners);
        }
    }

    /// Gives the groups that have changed.
    pub fn set_listeners(&mut self, listeners: BTreeSet<Join<A>>) -> Vec<A> {
        let old = std::mem::replace(&mut self.listeners, listeners);
        old.symmetric_difference(&self.listeners).map(|join| join.group).collect()
    }

    /// The carrier is lost. The hosts may not have noticed, so their memberships stay.
    pub fn suspend(&mut self, call: &mut Call<'_, A>) {
        self.former_peers = self.former_peers.max(self.peers().count());
        if let Some(link) = self.link.take() {
            self.former_identity = self.settings.address.map(|own| link.identity(own));
            link.stop(&mut call.context(&self.settings, &self.options));
        }
        if let Some(pim) = self.pim.take() {
            pim.stop(&mut call.context(&self.settings, &self.options));
        }
        self.membership.iter_mut().for_each(Membership::suspend);
        self.advertiser = None;
    }

    /// Forgets all members of a suspended interface that goes for good.
    pub fn discard(mut self, call: &mut Call<'_, A>) {
        call.touch_groups(self.settings.static_groups.iter().chain(&self.listeners));
        self.with_membership(call, Membership::clear);
    }
}
