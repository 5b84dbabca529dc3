//! Matching the configuration against the links that exist, whenever either changes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use hpim_ebpf_common::MAX_INTERFACES;
use hpim_proto::{Family, InterfaceId};
use tracing::{info, warn};

use super::Daemon;
use super::datapath::{self, Choice};
use super::protocol_setup::{can_send_from, control_address, protocol_setup};
use crate::config;
use crate::dataplane::LinkSetup;
use crate::netlink::{Framing, Link};
use crate::text::printable;

#[derive(Clone, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum State {
    Up,
    Down,
    /// Its turn to be attached has not come.
    Waiting,
    Error(String),
}

/// A link that the configuration names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub state: State,
    pub choice: Choice,
    pub on_xdp: bool,
    /// The sources of control messages, and a configured one that the router lacks.
    pub addresses: Vec<IpAddr>,
    pub missing_address: Option<IpAddr>,
    /// What the device had dropped when we came.
    pub earlier_drops: u64,
}

impl Daemon {
    /// Attaching and detaching block, so at most `most_steps` of them are done. Returns whether
    /// any are left.
    pub(super) fn reconcile(&mut self, most_steps: usize) -> bool {
        self.unattachable.retain(|id, (link, _)| self.host.links.get(id) == Some(link));
        let (mut wanted, setups) = self.plan_interfaces();
        let attached = self.host.dataplane.links();
        let unwanted: Vec<_> =
            attached.ids().into_iter().filter(|id| !setups.contains_key(id)).collect();
        let mut steps = most_steps;
        let mut may_step =
            |slow: bool| !slow || steps.checked_sub(1).map(|left| steps = left).is_some();
        let mut changes = Vec::new();
        let mut postponed = false;
        for (id, setup) in setups
            .iter()
            .map(|(&id, &setup)| (id, Some(setup)))
            .chain(unwanted.iter().map(|&id| (id, None)))
        {
            let slow = attached.setup(id).is_none()
                || (setup.is_none() && self.host.links.contains_key(&id));
            if setup.is_some() && attached.setup(id) == setup.as_ref() {
                continue;
            }
            if may_step(slow) {
                changes.push((id, setup));
            } else {
                postponed = true;
                wanted
                    .get_mut(&id)
                    .filter(|_| setup.is_some())
                    .into_iter()
                    .for_each(|i| i.state = State::Waiting);
            }
        }
        for id in unwanted {
            self.stop_on(id);
        }
        for (id, error) in self.host.dataplane.change_links(&changes) {
            wanted
                .entry(id)
                .and_modify(|interface| interface.state = State::Error(format!("{error:#}")));
            self.unattachable.extend(
                self.host.links.get(&id).map(|link| (id, (link.clone(), format!("{error:#}")))),
            );
        }

        self.host.clock.tick();
        let mut boot_time = None;
        for (&id, interface) in &mut wanted {
            let attached = self.host.dataplane.links();
            interface.on_xdp = attached.receives_on_xdp(id);
            if let Some(failure) = attached.xdp_failure(id) {
                interface.choice.reason = format!(
                    "XDP could not be attached, perhaps for the MTU or another program: {failure}"
                );
            }
            let link = self.host.links.get(&id).filter(|_| interface.state == State::Up);
            let running = link.and_then(|link| {
                Some((
                    self.config.interface_by_any_name(&link.name, &link.alternative_names)?,
                    link,
                ))
            });
            let (links, timers) = (&self.host.links, &self.config.timers);
            let v4 = running.map(|(section, link)| protocol_setup(section, timers, link, links));
            let v6 = running.map(|(section, link)| protocol_setup(section, timers, link, links));
            let started = self.v4.set_interface(&mut self.host, id, v4, &mut boot_time);
            if let Err(error) =
                started.and_then(|()| self.v6.set_interface(&mut self.host, id, v6, &mut boot_time))
            {
                interface.state = State::Error(format!("{error:#}"));
                self.stop_on(id);
            }
        }
        self.record(wanted);
        self.listeners_due = self.host.clock.now;
        postponed
    }

    pub(super) fn stop_on(&mut self, id: InterfaceId) {
        self.v4.remove_interface(&mut self.host, id);
        self.v6.remove_interface(&mut self.host, id);
    }

    fn plan_interfaces(
        &self,
    ) -> (BTreeMap<InterfaceId, Interface>, BTreeMap<InterfaceId, LinkSetup>) {
        let links = &self.host.links;
        let shared: BTreeSet<_> = links.values().filter_map(|link| link.lower).collect();
        let mut named: Vec<_> = links
            .iter()
            .filter_map(|(&id, link)| {
                Some((
                    id,
                    link,
                    self.config.interface_by_any_name(&link.name, &link.alternative_names)?,
                ))
            })
            .collect();
        // Those that work keep their place under the limit.
        let attached = BTreeSet::from_iter(self.host.dataplane.links().ids());
        named.sort_by_key(|(id, ..)| !attached.contains(id));

        let (mut wanted, mut setups) = (BTreeMap::new(), BTreeMap::new());
        for (id, link, section) in named {
            let unusable = match link.framing {
                Framing::Unsupported => Some("hpim cannot forward on this kind of device".into()),
                _ if link.is_port => {
                    Some("it is a port of a bridge or bond; name that instead".into())
                }
                _ => None,
            };
            if unusable.is_some() && section.name.is_pattern() {
                continue;
            }
            let full = (setups.len() >= MAX_INTERFACES as usize)
                .then(|| format!("the limit of {MAX_INTERFACES} interfaces is reached"));
            let choice = datapath::choose(section.datapath.0, link, shared.contains(&id));
            let failed = self.unattachable.get(&id).map(|(_, why)| why.clone());
            let state = unusable
                .or(failed)
                .or(full)
                .map_or(if link.running { State::Up } else { State::Down }, State::Error);
            if !matches!(state, State::Error(_)) {
                setups.insert(id, link_setup(section, link, &choice, shared.contains(&id)));
            }
            wanted.insert(
                id,
                Interface {
                    name: link.name.clone(),
                    state,
                    choice,
                    on_xdp: false,
                    addresses: [Family::V4, Family::V6]
                        .into_iter()
                        .filter_map(|family| control_address(family, section, link, links))
                        .collect(),
                    missing_address: section
                        .address
                        .iter()
                        .flat_map(|set| set.iter())
                        .find(|&address| !can_send_from(address, link, links)),
                    earlier_drops: 0,
                },
            );
        }
        (wanted, setups)
    }

    /// Keeps the new picture, and logs how it differs.
    fn record(&mut self, mut interfaces: BTreeMap<InterfaceId, Interface>) {
        let mut device_drops = None;
        for (id, new) in &mut interfaces {
            let old = self.interfaces.remove(id);
            new.earlier_drops = old.as_ref().map(|old| old.earlier_drops).unwrap_or_else(|| {
                device_drops
                    .get_or_insert_with(|| super::device_drops::read(&self.host.links))
                    .get(id)
                    .copied()
                    .unwrap_or(0)
            });
            let (name, path) = (printable(&new.name), if new.on_xdp { "XDP" } else { "TC" });
            if let Some(address) = new.missing_address
                && new.state == State::Up
                && old.as_ref().is_none_or(|old| {
                    old.state != State::Up || old.missing_address != Some(address)
                })
            {
                warn!("{name}: its address is set to {address}, which this router does not have");
            }
            let is_same = |old: &Interface| {
                (&old.name, &old.state, &old.choice, old.on_xdp)
                    == (&new.name, &new.state, &new.choice, new.on_xdp)
            };
            match &new.state {
                _ if old.as_ref().is_some_and(is_same) => {}
                State::Up => info!("{name}: up, receiving on {path}: {}", new.choice.reason),
                State::Down if old.is_some_and(|old| old.state == State::Down) => {}
                State::Down => info!("{name}: down"),
                State::Waiting => {}
                State::Error(why) => warn!("{name}: not in use: {why}"),
            }
        }
        for (id, gone) in std::mem::replace(&mut self.interfaces, interfaces) {
            info!("{}: removed", printable(&gone.name));
            self.host.journal.forget(id);
        }
    }
}

fn link_setup(
    section: &config::Interface,
    link: &Link,
    choice: &Choice,
    shared: bool,
) -> LinkSetup {
    LinkSetup {
        mac: if let Framing::Ethernet(mac) = link.framing { Some(mac) } else { None },
        mtu: link.mtu,
        ttl_threshold: section.ttl_threshold.0 as u8,
        set_ttl: section.set_ttl.map(|ttl| ttl.0 as u8),
        xdp_input: choice.input,
        xdp_output: choice.output,
        check_offload: choice.check_offload,
        shared,
        xdp_program: link.xdp_program,
    }
}
