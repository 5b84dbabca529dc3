//! Changes to a router's interfaces and settings.

use std::collections::BTreeSet;

use super::{Context, Router};
use crate::interface::Interface;
use crate::link::Link;
use crate::membership::Membership;
use crate::{Address, BootTime, Instant, InterfaceId, InterfaceSettings, Join, Settings, Sn};

impl<A: Address> Router<A> {
    pub fn set_settings(&mut self, now: Instant, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings).timers;
        for id in self.interface_ids() {
            if old.hello != self.settings.timers.hello {
                self.with_link(now, id, |link, cx, _| link.send_hello(cx));
            }
            if old.query_interval != self.settings.timers.query_interval {
                self.with_membership(now, id, |membership, cx| membership.query_now(cx));
            }
        }
    }

    /// Adds an interface or changes one, keeping all the state that stays true.
    ///
    /// `boot_time` is called if HPIM-DM starts. It must give a value that is stored, and higher
    /// than any this interface has used.
    pub fn set_interface(
        &mut self,
        now: Instant,
        id: InterfaceId,
        settings: InterfaceSettings<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        if self.interfaces.get(&id).is_some_and(|known| known.settings == settings) {
            return;
        }
        self.out.touched_all = true;
        let interface = self.interfaces.entry(id).or_insert_with(|| Interface {
            settings: settings.clone(),
            link: None,
            membership: None,
            listeners: BTreeSet::new(),
        });
        let old = std::mem::replace(&mut interface.settings, settings);
        let new = &interface.settings;
        let readdressed = old.address != new.address;

        let (settings, out) = (&self.settings, &mut self.out);
        let mut cx = Context { now, id, interface: &old, settings, out };
        if let Some(link) = interface.link.take_if(|_| readdressed || !new.hpim) {
            link.stop(&mut cx);
        }
        cx.interface = new;
        if new.hpim && new.address.is_some() && interface.link.is_none() {
            interface.link = Some(Link::start(&mut cx, boot_time()));
        }
        match &mut interface.membership {
            membership if !new.membership => *membership = None,
            Some(membership) if readdressed => membership.restart_election(&mut cx),
            Some(_) => {}
            membership => *membership = Some(Membership::start(&mut cx)),
        }
    }

    /// Removes an interface, after a goodbye on it.
    pub fn remove_interface(&mut self, now: Instant, id: InterfaceId) {
        let Some(Interface { settings: interface, link, .. }) = self.interfaces.remove(&id) else {
            return;
        };
        self.out.touched_all = true;
        if let Some(link) = link {
            let (settings, out) = (&self.settings, &mut self.out);
            link.stop(&mut Context { now, id, interface: &interface, settings, out });
        }
    }

    /// Says what programs on the router itself have joined on an interface.
    pub fn set_listeners(&mut self, id: InterfaceId, listeners: BTreeSet<Join<A>>) {
        if let Some(interface) = self.interfaces.get_mut(&id) {
            let changed = interface.listeners.symmetric_difference(&listeners);
            self.out.touched_groups.extend(changed.map(|join| join.group));
            interface.listeners = listeners;
        }
    }

    /// Moves an interface's SN forward, as years of traffic would. For tests of SN overflow.
    pub fn skip_to_sn(&mut self, now: Instant, id: InterfaceId, sn: Sn) {
        self.with_link(now, id, |link, _, _| link.skip_to(sn));
    }

    pub fn interface_ids(&self) -> Vec<InterfaceId> {
        self.interfaces.keys().copied().collect()
    }
}
