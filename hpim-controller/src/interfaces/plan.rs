//! What each interface should be, from the configuration and the devices alone.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU8;
use std::sync::Arc;

use hpim_dataplane::{
    Cpu, DeviceStack, InterfaceIndex, InterfaceOptions, InterfacePlan, InterfaceSetup, IpVersion,
    MAX_INTERFACES, Overlay, PeerId,
};
use hpim_linux::netlink::{Device, DeviceAddress, Devices};
use hpim_proto::{Address, InterfaceId};

use crate::config::{Config, InterfaceSection, SectionIndex};
use crate::convert::ToProto;
use crate::overlays::{OverlayState, OverlayStates};

pub type Plan = BTreeMap<InterfaceId, PlannedInterface>;

/// A device that the configuration names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlannedInterface {
    pub device: Device,
    pub section: SectionIndex,
    pub forwarding: InterfacePlan,
    /// Why the device cannot be used, if it cannot.
    pub error: Option<String>,
    /// The sources of control messages, at most one of each family.
    pub addresses: Vec<IpAddr>,
    /// A configured source that the router does not have.
    pub missing_address: Option<IpAddr>,
    pub is_upstream: bool,
    pub overlay: Option<Arc<Overlay>>,
}

impl PlannedInterface {
    /// What the forwarding plane is to be told. None if the device cannot be used.
    pub fn setup(&self) -> Option<&InterfaceSetup> {
        self.forwarding.setup.as_ref()
    }

    pub fn address_warning(&self) -> Option<String> {
        let missing = self
            .missing_address
            .map(|it| format!("its address is set to {it}, which this router does not have"));
        let is_unnumbered = self.is_upstream && !self.addresses.iter().any(IpAddr::is_ipv4);
        missing.or(is_unnumbered.then(|| {
            "it has no IPv4 address, so it reports from 0.0.0.0, which a provider may ignore".into()
        }))
    }
}

/// Interfaces that are `in_use` keep their places under the limit. `failure` tells why attaching
/// to a device has failed, if it has.
pub fn plan(
    config: &Config,
    (devices, overlays): (&Devices, &OverlayStates),
    in_use: impl Fn(InterfaceId) -> bool,
    failure: impl Fn(InterfaceId) -> Option<String>,
) -> Plan {
    let (stack, finder) = (DeviceStack::of(devices), config.section_finder());
    let (old, new): (Vec<_>, Vec<_>) =
        devices.iter().partition(|(index, _)| in_use(index.to_proto()));
    let (mut options, mut named, mut usable) = (BTreeMap::new(), Vec::new(), 0);
    for (&index, device) in old.into_iter().chain(new) {
        let Some(number) = finder.find(&device.name, &device.alternative_names) else { continue };
        let Some(section) = config.section(number) else { continue };
        let overlay = match section.peers.as_ref().and(overlays.get(section.name.as_str())) {
            Some(OverlayState::Ready(ours, overlay)) if *ours == index => Some(overlay.clone()),
            // The device is another's, or is about to be made anew.
            _ if section.peers.is_some() => continue,
            _ if is_overlay(overlays, index) => continue,
            _ => None,
        };
        let unsuitable = stack.why_unsuitable(index);
        let error =
            unsuitable.map(String::from).or_else(|| failure(index.to_proto())).or_else(|| {
                (usable >= MAX_INTERFACES)
                    .then(|| format!("the limit of {MAX_INTERFACES} interfaces is reached"))
            });
        usable += u32::from(error.is_none());
        let mut chosen = forwarding_options(section, error.is_none());
        chosen.overlay = overlay;
        options.insert(index, chosen);
        if unsuitable.is_none() || !section.name.is_pattern() {
            named.push((index, device, number, section, error));
        }
    }
    let (mut forwarding, lent) = (stack.plan(&options), routers_own_address(devices));
    let planned = named.into_iter().filter_map(|(index, device, number, section, error)| {
        let (present, missing): (Vec<_>, Vec<_>) = configured_addresses(section)
            .partition(|&address| can_send_from(address, device, devices));
        // A provider drops reports from an address that is not on its link, but takes them from 0.0.0.0.
        let addresses = [
            control_address(IpVersion::V4, &present, device)
                .or(lent.filter(|_| !section.upstream.0)),
            control_address(IpVersion::V6, &present, device),
        ];
        let overlay = options.get(&index)?.overlay.clone();
        let addresses = overlay.as_ref().map_or(addresses, |it| {
            let own = PeerId::of(it.endpoint.address).neighbor_addresses();
            own.map(|own| device.addresses.iter().any(|it| it.own == own).then_some(own))
        });
        let planned = PlannedInterface {
            overlay,
            device: device.clone(),
            section: number,
            forwarding: forwarding.remove(&index)?,
            error,
            addresses: addresses.into_iter().flatten().collect(),
            missing_address: missing.first().copied(),
            is_upstream: section.upstream.0,
        };
        Some((index.to_proto(), planned))
    });
    // `collect` would first copy them all into one large block, which takes as long again.
    let mut plan = Plan::new();
    plan.extend(planned);
    plan
}

fn is_overlay(overlays: &OverlayStates, index: InterfaceIndex) -> bool {
    overlays.values().any(|state| matches!(state, OverlayState::Ready(it, _) if *it == index))
}

fn forwarding_options(section: &InterfaceSection, enabled: bool) -> InterfaceOptions {
    let mut options = InterfaceOptions::default();
    options.enabled = enabled;
    options.datapath = section.datapath.0;
    options.ttl_threshold = section.ttl_threshold.0 as u8;
    options.set_ttl = section.set_ttl.and_then(|ttl| NonZeroU8::new(ttl.0 as u8));
    options.batch = section.batch.0;
    options.copy_cpus = section.copy_cpus.iter().map(|number| Cpu(number.0 as u16)).collect();
    options.holds_leaves_back = section.upstream.0;
    options
}

fn configured_addresses(section: &InterfaceSection) -> impl Iterator<Item = IpAddr> {
    section.address.iter().flat_map(|addresses| addresses.iter())
}

/// An IPv4 address may be borrowed from any device. An IPv6 one is link-local, and so must be on
/// this device.
fn can_send_from(address: IpAddr, device: &Device, devices: &Devices) -> bool {
    let has_it = |device: &Device| {
        let mut known = device.addresses.iter();
        known.any(|known| known.own == address && (address.is_ipv4() || known.can_be_source))
    };
    has_it(device) || (address.is_ipv4() && devices.values().any(has_it))
}

fn control_address(version: IpVersion, configured: &[IpAddr], device: &Device) -> Option<IpAddr> {
    let configured = configured.iter().copied().find(|&address| IpVersion::of(address) == version);
    configured.or_else(|| device.control_address(version))
}

/// An IPv4 address without a subnet, which an interface that has none can borrow. Going by the devices'
/// order puts the loopback first, and gives the same answer after a restart.
fn routers_own_address(devices: &Devices) -> Option<IpAddr> {
    let is_usable = |address: &&DeviceAddress| {
        address.scope < libc::RT_SCOPE_LINK
            && address.subnet == address.own.into()
            && Ipv4Addr::from_ip(address.own).is_some_and(Address::is_routable_source)
    };
    devices.values().flat_map(|device| &device.addresses).find(is_usable).map(|it| it.own)
}
