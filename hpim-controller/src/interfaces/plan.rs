//! What each interface should be, from the configuration and the devices alone.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hpim_ebpf_common::MAX_INTERFACES;
use hpim_proto::{Address, InterfaceId};

use super::datapath::{Candidate, DatapathChoice};
use super::stack::DeviceStack;
use crate::config::{Config, InterfaceSection, SectionIndex};
use crate::dataplane::LinkSetup;
use crate::kernel::netlink::{Device, DeviceAddress, Devices, Framing};

pub type Plan = BTreeMap<InterfaceId, PlannedInterface>;

/// A device that the configuration names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlannedInterface {
    pub device: Device,
    pub section: SectionIndex,
    pub datapath: DatapathChoice,
    /// What the forwarding plane is to be told, or why the device cannot be used.
    pub setup: Result<LinkSetup, String>,
    /// The sources of control messages, at most one of each family.
    pub addresses: Vec<IpAddr>,
    /// A configured source that the router does not have.
    pub missing_address: Option<IpAddr>,
}

/// Interfaces that are `in_use` keep their places under the limit. `failure` tells why attaching
/// to a device has failed, if it has.
pub fn plan(
    config: &Config,
    devices: &Devices,
    in_use: impl Fn(InterfaceId) -> bool,
    failure: impl Fn(InterfaceId) -> Option<String>,
) -> Plan {
    let (stack, finder) = (DeviceStack::of(devices), config.section_finder());
    let wanted_for = |device: &Device| {
        Some(config.section(finder.find(&device.name, &device.alternative_names)?)?.datapath.0)
    };
    let (old, new): (Vec<_>, Vec<_>) = devices.iter().partition(|&(&id, _)| in_use(id));
    let (mut plan, mut usable, lent) = (Plan::new(), 0, LentAddresses::of(devices));
    for (&id, device) in old.into_iter().chain(new) {
        let Some(index) = finder.find(&device.name, &device.alternative_names) else { continue };
        let Some(section) = config.section(index) else { continue };
        let unsuitable = why_unsuitable(device);
        if unsuitable.is_some() && section.name.is_pattern() {
            continue;
        }
        let candidate = Candidate::new((id, device), &stack, wanted_for);
        let datapath = candidate.choose();
        let setup = match unsuitable.map(String::from).or_else(|| failure(id)) {
            Some(why) => Err(why),
            None if usable >= MAX_INTERFACES => {
                Err(format!("the limit of {MAX_INTERFACES} interfaces is reached"))
            }
            None => {
                usable += 1;
                Ok(link_setup(section, device, &candidate, &datapath, stack.is_shared(id)))
            }
        };
        let (present, missing): (Vec<_>, Vec<_>) = configured_addresses(section)
            .partition(|&address| can_send_from(address, device, devices));
        let addresses = [
            control_address::<Ipv4Addr>(&present, device).or(lent.for_section(section)),
            control_address::<Ipv6Addr>(&present, device),
        ];
        let planned = PlannedInterface {
            device: device.clone(),
            section: index,
            datapath,
            setup,
            addresses: addresses.into_iter().flatten().collect(),
            missing_address: missing.first().copied(),
        };
        plan.insert(id, planned);
    }
    share_attachments(&mut plan);
    plan
}

/// A trunk needs the program, or the merging of datagrams, if any of its interfaces does.
fn share_attachments(plan: &mut Plan) {
    let setups = plan.values_mut().filter_map(|planned| planned.setup.as_mut().ok());
    let mut devices = Vec::from_iter(setups.map(|setup| &mut setup.device));
    let attached = BTreeSet::from_iter(devices.iter().filter(|d| d.attach).map(|device| device.id));
    let merging = BTreeSet::from_iter(devices.iter().filter(|d| d.merge).map(|device| device.id));
    for device in &mut devices {
        (device.attach, device.merge) =
            (attached.contains(&device.id), merging.contains(&device.id));
    }
}

fn why_unsuitable(device: &Device) -> Option<&'static str> {
    match device.framing {
        Framing::Unsupported => Some("hpim cannot forward on this kind of device"),
        _ if device.is_port => Some("it is a port of a bridge or bond; name that instead"),
        _ => None,
    }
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

fn control_address<A: Address>(configured: &[IpAddr], device: &Device) -> Option<IpAddr> {
    let configured = configured.iter().copied().find_map(A::from_ip);
    configured.or_else(|| device.control_address::<A>()).map(Into::into)
}

/// The IPv4 addresses that an interface without any can borrow. Going by the devices' order puts
/// the loopback first, and gives the same answer after a restart.
struct LentAddresses {
    /// One without a subnet, which belongs to no link in particular.
    routers_own: Option<IpAddr>,
    any: Option<IpAddr>,
}

impl LentAddresses {
    fn of(devices: &Devices) -> Self {
        let is_usable = |address: &&DeviceAddress| {
            address.scope < libc::RT_SCOPE_LINK
                && Ipv4Addr::from_ip(address.own).is_some_and(Address::is_routable_source)
        };
        let all = || devices.values().flat_map(|device| &device.addresses).filter(is_usable);
        let alone = all().find(|address| address.subnet == address.own.into());
        Self { routers_own: alone.map(|it| it.own), any: all().next().map(|it| it.own) }
    }

    /// A host's report counts whatever its source, but a router must not speak as another link's.
    fn for_section(&self, section: &InterfaceSection) -> Option<IpAddr> {
        self.routers_own.or(self.any.filter(|_| section.upstream.0))
    }
}

fn link_setup(
    section: &InterfaceSection,
    device: &Device,
    candidate: &Candidate<'_>,
    datapath: &DatapathChoice,
    shared: bool,
) -> LinkSetup {
    LinkSetup {
        mac: if let Framing::Ethernet(mac) = device.framing { Some(mac) } else { None },
        mtu: device.mtu,
        ttl_threshold: section.ttl_threshold.0 as u8,
        set_ttl: section.set_ttl.map(|ttl| ttl.0 as u8),
        xdp_input: datapath.input,
        xdp_output: datapath.output_obstacle.is_none(),
        check_offload: datapath.check_offload,
        shared,
        makes_batches: section.batch.0 && candidate.merges_datagrams(),
        takes_batches: candidate.segments_batches(),
        vlan: candidate.vlan(),
        device: candidate.device_setup(section.batch.0),
    }
}
