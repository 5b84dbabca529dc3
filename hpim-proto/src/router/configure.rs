//! Changes to a router's interfaces and settings.

use std::collections::BTreeSet;

use super::Router;
use crate::base::{
    Address, BootTime, Context, Event, Instant, InterfaceId, InterfaceOptions, InterfaceSettings,
    Join, Prefix, Rpc, Rule, Settings, Sn,
};
use crate::hpim::{Claim, Identity, Link};
use crate::interface::Interface;
use crate::membership::{Host, Membership};

impl<A: Address> Router<A> {
    /// Changes the timers and limits. What is over a lowered limit stays until it ends.
    pub fn set_settings(&mut self, now: Instant, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings);
        // What a limit has turned away speaks up again when it is asked.
        let new_limits = old.limits != self.settings.limits;
        if new_limits {
            self.note_room();
        }
        for id in self.interface_ids() {
            if new_limits || old.timers.hello != self.settings.timers.hello {
                self.with_link(now, id, |link, cx, _| link.send_hello(cx));
            }
            if new_limits || old.timers.query_interval != self.settings.timers.query_interval {
                self.with_membership(now, id, |membership, cx| membership.reconfigure(cx));
            }
        }
    }

    /// Replaces the rules.
    pub fn set_rules(&mut self, rules: Vec<Rule<A>>) {
        self.out.touched_all |= rules != self.rules;
        self.rules = rules;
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
        let known = self.interfaces.get(&id).or(self.suspended.get(&id));
        let options = known.map(|interface| interface.options.clone()).unwrap_or_default();
        self.set_interface_with_options(now, id, settings, options, boot_time);
    }

    /// Like [`Self::set_interface`], which leaves the options as they are.
    pub fn set_interface_with_options(
        &mut self,
        now: Instant,
        id: InterfaceId,
        mut settings: InterfaceSettings<A>,
        options: InterfaceOptions<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        settings.hpim &= !options.upstream;
        settings.membership &= !options.upstream;
        let is_same = |known: &Interface<A>| known.settings == settings && known.options == options;
        if self.interfaces.get(&id).is_some_and(is_same) {
            return;
        }
        self.out.touched_all = true;
        let suspended = self.suspended.remove(&id);
        let resumed = suspended.is_some();
        let interface = self.interfaces.entry(id).or_insert_with(|| {
            suspended.unwrap_or_else(|| Interface::new(settings.clone(), options.clone()))
        });
        let old = std::mem::replace(&mut interface.settings, settings);
        let old_options = std::mem::replace(&mut interface.options, options);
        let (new, options) = (&interface.settings, &interface.options);
        let readdressed = old.address != new.address;

        let (settings, out) = (&self.settings, &mut self.out);
        let mut cx = Context { now, id, interface: &old, options, settings, out };
        if let Some(link) = interface.link.take_if(|_| readdressed || !new.hpim) {
            interface.former_identity = Some(link.identity(cx.address()));
            link.stop(&mut cx);
        }
        cx.interface = new;
        if let Some(link) = &mut interface.link {
            link.start_probing(&cx);
            if options.extensions
                && (&old.subnets, old.membership) != (&new.subnets, new.membership)
            {
                link.send_hello(&mut cx);
            }
        } else if new.hpim && new.address.is_some() {
            let link = interface.link.insert(Link::start(&mut cx, boot_time(), resumed));
            if let Some(former) = interface.former_identity.take() {
                link.replace(&cx, former);
            }
            link.expect_neighbors(&mut cx, std::mem::take(&mut interface.former_peers));
        }
        let joins_groups = options.upstream || !options.join_groups.is_empty();
        if let Some(host) = interface.host.take_if(|_| !joins_groups) {
            host.stop(&mut cx);
        } else if joins_groups {
            let host = interface.host.get_or_insert_with(Host::new);
            if resumed
                || readdressed
                || old_options.membership.version != options.membership.version
            {
                host.announce(now);
            }
        }
        match &mut interface.membership {
            membership if !new.membership => *membership = None,
            Some(membership) if resumed => membership.resume(&mut cx),
            Some(membership) if readdressed => membership.restart_election(&mut cx),
            Some(membership) if old_options.membership != options.membership => {
                membership.reconfigure(&mut cx)
            }
            Some(_) => {}
            membership => *membership = Some(Membership::start(&mut cx)),
        }
    }

    /// What the neighbors know the router by, if HPIM-DM runs on the interface. It is to be stored for
    /// [`Self::replace_identity`].
    pub fn identity(&self, id: InterfaceId) -> Option<Identity<A>> {
        let interface = self.interfaces.get(&id)?;
        Some(interface.link.as_ref()?.identity(interface.settings.address?))
    }

    /// Says goodbye from the address that an interface had before a restart, unless it still has it.
    pub fn replace_identity(&mut self, now: Instant, id: InterfaceId, former: Identity<A>) {
        self.with_link(now, id, |link, cx, _| link.replace(cx, former));
    }

    /// Takes an interface out of all trees because it has lost its carrier. Its hosts may not have
    /// noticed, so their memberships stay for [`Self::set_interface`] to take up again.
    pub fn suspend_interface(&mut self, now: Instant, id: InterfaceId) {
        let Some(mut interface) = self.interfaces.remove(&id) else { return };
        self.out.touched_all = true;
        interface.former_peers = interface.former_peers.max(interface.peers().count());
        if let Some(link) = interface.link.take() {
            interface.former_identity = interface.settings.address.map(|own| link.identity(own));
            let Interface { settings: interface, options, .. } = &interface;
            let (settings, out) = (&self.settings, &mut self.out);
            link.stop(&mut Context { now, id, interface, options, settings, out });
        }
        if let Some(membership) = &mut interface.membership {
            membership.suspend();
        }
        self.suspended.insert(id, interface);
    }

    /// Removes an interface, after a goodbye on it.
    pub fn remove_interface(&mut self, now: Instant, id: InterfaceId) {
        self.stop_before_goodbye(id);
        self.with_host(now, id, |host, cx| std::mem::replace(host, Host::new()).stop(cx));
        self.suspend_interface(now, id);
        self.out.touched_all |= self.suspended.remove(&id).is_some();
    }

    /// The forwarding plane outlasts a goodbye by a moment, which spares the next forwarder a gap.
    /// But where that one may have the flow from this very link, the two would make a loop.
    fn stop_before_goodbye(&mut self, id: InterfaceId) {
        let Some(interface) = self.interfaces.get(&id).filter(|it| it.peers().count() > 1) else {
            return;
        };
        for (sg, tree) in self.forest.of_sources(Prefix::ALL) {
            let Some(flow) = tree.installed.as_mut().filter(|it| it.outputs.contains(&id)) else {
                continue;
            };
            let claims = || interface.peers().filter_map(|(_, peer)| peer.claims.get(sg));
            let of_child = flow.advertised.map(Rpc::successor);
            if claims().filter_map(Claim::rpc).min() > of_child
                && claims().any(Claim::is_interested)
            {
                flow.outputs.retain(|output| *output != id);
                self.out.events.push_back(Event::Flow(sg, Some(flow.clone())));
            }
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

    /// The interfaces that are not suspended, in ascending order.
    pub fn interface_ids(&self) -> Vec<InterfaceId> {
        self.interfaces.keys().copied().collect()
    }
}
