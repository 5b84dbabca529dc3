//! One pass over all overlays. It waits for the kernel, and changes only what differs.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use hpim_linux::InterfaceIndex;
use hpim_linux::overlay::{
    Endpoint, Overlay, OverlayDevice, Peer, PeerId, Vni, overlay_devices, own_addresses, paths_to,
    source_toward,
};

use super::names::Answers;
use super::{OverlayState, OverlayStates};
use crate::config::{InterfaceSection, ListedPeer};

/// An overlay as the configuration has it.
#[derive(Clone)]
pub struct Wanted {
    name: String,
    peers: Vec<ListedPeer>,
    port: u16,
    vni: Vni,
}

impl Wanted {
    pub fn of(section: &InterfaceSection) -> Option<Self> {
        let (port, vni) = section.port_and_vni();
        Some(Self { name: section.name.to_string(), peers: section.peers.clone()?, port, vni })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.peers.iter().filter_map(|peer| match peer {
            ListedPeer::Name(name) => Some(name.as_str()),
            ListedPeer::Address(_) => None,
        })
    }

    fn literals(&self) -> impl Iterator<Item = IpAddr> {
        self.peers.iter().filter_map(|peer| match peer {
            ListedPeer::Address(address) => Some(*address),
            ListedPeer::Name(_) => None,
        })
    }
}

struct Machine<'a> {
    owner: &'a str,
    answers: &'a Answers,
    devices: Vec<OverlayDevice>,
    addresses: BTreeMap<InterfaceIndex, BTreeSet<IpAddr>>,
}

pub fn run(owner: &str, wanted: &[Wanted], answers: &Answers) -> OverlayStates {
    let read = || -> Result<_> {
        let (devices, stale): (Vec<_>, Vec<_>) = overlay_devices(owner)?
            .into_iter()
            .partition(|device| wanted.iter().any(|it| it.name == device.name));
        stale.iter().try_for_each(OverlayDevice::delete)?;
        Ok(Machine { owner, answers, devices, addresses: own_addresses()? })
    };
    let machine = read().context("cannot read the devices").map_err(|error| format!("{error:#}"));
    let state = |wanted| match &machine {
        Ok(machine) => {
            machine.keep(wanted).unwrap_or_else(|it| OverlayState::Failed(format!("{it:#}")))
        }
        Err(why) => OverlayState::Failed(why.clone()),
    };
    wanted.iter().map(|it| (it.name.clone(), state(it))).collect()
}

impl Machine<'_> {
    /// An overlay's device repeats an address of the underlay, and so proves nothing.
    fn is_own(&self, address: IpAddr) -> bool {
        let is_overlay = |index| self.devices.iter().any(|device| device.index == index);
        self.addresses.iter().any(|(&index, all)| !is_overlay(index) && all.contains(&address))
    }

    fn keep(&self, wanted: &Wanted) -> Result<OverlayState> {
        let old = self.devices.iter().find(|device| device.name == wanted.name);
        let mut listed = BTreeSet::from_iter(wanted.literals());
        listed.extend(wanted.names().filter_map(|name| self.answers.get(name)).flatten());
        // Until each name has had an answer, the device knows best what the last one was.
        let unknown = wanted.names().find(|&name| !self.answers.contains_key(name));
        if let Some(old) = old.filter(|_| unknown.is_some()) {
            listed.extend(old.peers()?.into_iter().chain([old.endpoint.address]));
        }
        let Some(address) = self.own_address(wanted, &listed, old) else {
            return Ok(OverlayState::Waiting(match unknown {
                Some(name) => format!("the name {name} has not been found yet"),
                None => "this machine has none of the peers' addresses, and no route to any".into(),
            }));
        };
        listed.retain(|&peer| peer.is_ipv4() == address.is_ipv4() && !self.is_own(peer));
        ensure_distinct(listed.iter().copied().chain([address]))?;
        let endpoint = Endpoint { address, port: wanted.port, vni: wanted.vni };
        let device = match old {
            Some(old) if old.endpoint == endpoint => old.clone(),
            _ => {
                old.map(OverlayDevice::delete).transpose()?;
                OverlayDevice::create(&wanted.name, endpoint, self.owner)?
            }
        };
        device.set_peers(&listed)?;
        let present = self.addresses.get(&device.index).cloned().unwrap_or_default();
        device.equip(&present).context("cannot give the device its addresses")?;
        let paths = listed.iter().zip(paths_to(endpoint, &listed)?);
        let peers =
            paths.map(|(&address, path)| (PeerId::of(address), Peer { address, path })).collect();
        Ok(OverlayState::Ready(device.index, Arc::new(Overlay { endpoint, peers })))
    }

    /// The peers know this router by the address that is listed. IPv4 comes first in every list, so
    /// routers whose names have both families agree on it.
    fn own_address(
        &self,
        wanted: &Wanted,
        listed: &BTreeSet<IpAddr>,
        old: Option<&OverlayDevice>,
    ) -> Option<IpAddr> {
        let family = wanted.literals().next().or(listed.first().copied()).map(|it| it.is_ipv4());
        let fits = |address: &IpAddr| family.is_none_or(|is_ipv4| address.is_ipv4() == is_ipv4);
        let candidates = || listed.iter().copied().filter(fits);
        let former =
            old.map(|device| device.endpoint.address).filter(|&it| fits(&it) && self.is_own(it));
        former
            .filter(|it| listed.contains(it))
            .or_else(|| candidates().find(|&it| self.is_own(it)))
            .or(former)
            .or_else(|| candidates().find_map(source_toward).filter(|&it| self.is_own(it)))
    }
}

fn ensure_distinct(addresses: impl Iterator<Item = IpAddr>) -> Result<()> {
    let mut seen = BTreeMap::new();
    for address in addresses {
        if let Some(other) = seen.insert(PeerId::of(address), address) {
            bail!(
                "{other} and {address} would have the same address within the overlay; change one"
            );
        }
    }
    Ok(())
}
