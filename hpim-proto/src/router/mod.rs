//! A whole router in one address family.

mod configure;
mod context;
mod evaluate;
mod forest;
mod membership;
mod status;

use std::collections::BTreeMap;

pub(crate) use context::Context;
use forest::Forest;
pub use status::TreeStatus;

use crate::interface::Interface;
use crate::link::{Link, Snapshot};
use crate::membership::Membership;
use crate::output::Outputs;
use crate::time::earliest;
use crate::tree::Restored;
use crate::wire::{self, Envelope};
use crate::{
    Address, Event, Forwarding, Instant, InterfaceId, Notice, Prefix, Rejection, Settings, Sg,
    Transmit,
};

/// HPIM-DM with IGMP or MLD.
///
/// Feed it through the `handle_*` and `set_*` methods. Then call [`Self::advance`], and drain
/// [`Self::poll_event`] before [`Self::poll_transmit`], so that the forwarding plane is ready for
/// what the messages bring. Call `advance` again by [`Self::deadline`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Router<A: Address> {
    settings: Settings,
    interfaces: BTreeMap<InterfaceId, Interface<A>>,
    /// Interfaces without a carrier. They are in no tree, and keep their members.
    suspended: BTreeMap<InterfaceId, Interface<A>>,
    forest: Forest<A>,
    out: Outputs<A>,
}

/// How data arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Forwardable,
    /// Such as with a TTL of 1. This keeps the flow known, but builds no tree.
    Unforwardable,
}

impl<A: Address> Router<A> {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            interfaces: BTreeMap::new(),
            suspended: BTreeMap::new(),
            forest: Forest::new(),
            out: Outputs::new(),
        }
    }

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
        let news = self.with_link(now, id, |link, cx, snapshot| {
            let for_us = ip.destination == A::ALL_HPIM_ROUTERS || cx.interface.owns(ip.destination);
            let message = wire::decode(payload, ip, &cx.interface.keys).and_then(|message| {
                let on_link = for_us && cx.interface.is_on_link(ip.source);
                on_link.then_some(message).ok_or(Rejection::OffLink)
            });
            let message = message.map_err(|why| cx.reject(ip.source, why)).ok()?;
            link.handle_message(cx, ip.source, message, snapshot)
        });
        if let Some(sg) = news.flatten() {
            self.out.touched.insert(sg);
            if let Some(tree) = self.forest.get_mut(sg) {
                tree.said.restate_to(id, ip.source);
            }
        }
    }

    /// Notes that data has arrived. Once for each part of the Source Active Timer is enough.
    /// Returns false if there is no room for the flow.
    pub fn handle_data(&mut self, now: Instant, id: InterfaceId, sg: Sg<A>, how: Arrival) -> bool {
        let Some(tree) = self.forest.get_mut(sg) else {
            let admitted =
                sg.is_routable() && self.interfaces.contains_key(&id) && self.admits(sg, id);
            if admitted {
                self.forest.plant(sg, id);
            }
            return admitted && self.handle_data(now, id, sg, how);
        };
        let memory = &mut tree.memory;
        memory.data_until = Some(now + self.settings.timers.source_active);
        let forwardable = how == Arrival::Forwardable;
        match &tree.installed {
            // Only timers move, and an alarm that rings early is set again.
            Some(installed) if !installed.awaits_data => {
                if forwardable && installed.input == Some(id) {
                    memory.source_active_until = memory.source_active_until.and(memory.data_until);
                }
            }
            _ => {
                self.out.touched.insert(sg);
                if forwardable && !memory.arrivals.contains(&id) {
                    memory.arrivals.push(id);
                }
            }
        }
        true
    }

    /// Notes that the unicast routes to these addresses may have changed.
    pub fn handle_route_change(&mut self, sources: Prefix<A>) {
        self.out.bulk.extend(self.forest.of_sources(sources));
    }

    /// Adopts a flow from before a restart. It goes on as it was until neighbors and members have
    /// had time to speak again.
    pub fn restore(&mut self, now: Instant, sg: Sg<A>, forwarding: Forwarding) {
        let until = now + self.recovery();
        let Forwarding { input, advertised, .. } = forwarding;
        let restored = Restored { input, outputs: forwarding.outputs.clone(), advertised, until };
        let tree = self.forest.plant(sg, input.unwrap_or(InterfaceId(0)));
        tree.memory.restored = Some(Box::new(restored));
        tree.installed = Some(forwarding);
        self.out.bulk.insert(sg);
    }

    pub fn poll_event(&mut self) -> Option<Event<A>> {
        self.out.events.pop_front()
    }

    /// The next thing to tell the operator, with the interface that it is about.
    pub fn poll_notice(&mut self) -> Option<(InterfaceId, Notice<A>)> {
        self.out.notices.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit<A>> {
        self.out.transmits.pop_front()
    }

    /// When [`Self::advance`] has work to do without further input. It may lie in the past.
    pub fn deadline(&self) -> Option<Instant> {
        if self.has_trees_to_derive() {
            return Some(Instant::START);
        }
        let of_interfaces =
            self.interfaces.values().chain(self.suspended.values()).flat_map(|interface| {
                [
                    interface.link.as_ref().and_then(Link::deadline),
                    interface.membership.as_ref().and_then(Membership::deadline),
                ]
            });
        earliest(of_interfaces.chain([self.forest.alarms.next()]))
    }

    fn recovery(&self) -> std::time::Duration {
        let each =
            self.interfaces.values().map(|i| i.options.membership.recovery(&self.settings.timers));
        each.max().unwrap_or_default()
    }

    fn admits(&mut self, sg: Sg<A>, id: InterfaceId) -> bool {
        let admitted = self.forest.has_room(id, self.interfaces.len(), self.settings.limits.flows);
        if !admitted {
            self.out.events.push_back(Event::Rejected(id, sg.source, Rejection::FlowLimit));
        }
        admitted
    }

    fn with_link<T>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Link<A>, &mut Context<'_, A>, Snapshot<'_, A>) -> T,
    ) -> Option<T> {
        let Interface { settings: interface, options, link, .. } = self.interfaces.get_mut(&id)?;
        let size = wire::entries_per_sync::<A>(interface.mtu, interface.keys.first());
        let snapshot = |last| self.forest.upstream_on(id, last).take(size).collect();
        let mut cx =
            Context { now, id, interface, options, settings: &self.settings, out: &mut self.out };
        Some(act(link.as_mut()?, &mut cx, &snapshot))
    }
}
