//! A network device, as far as the router cares.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::bond::{Bond, BondMember};
use super::ethtool::Features;
use super::vlan::Vlan;
use super::xdp_features::XdpFeatures;
use crate::{InterfaceIndex, IpVersion};

pub type Devices = BTreeMap<InterfaceIndex, Device>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet([u8; 6]),
    /// Bare IP packets, as on tun, WireGuard and GRE.
    Ip,
    Unsupported,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceKind {
    /// `virtual_machine` is set unless the device sits on a PCI bus of its own.
    Nic {
        virtual_machine: bool,
    },
    Veth,
    Vlan(Vlan),
    Bond(Bond),
    Other(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceAddress {
    pub own: IpAddr,
    /// On a point-to-point link, the peer's.
    pub subnet: IpNetwork,
    /// Neither a secondary address, nor one that duplicate address detection has yet to pass.
    pub can_be_source: bool,
    /// As the kernel counts: 0 is global, and a higher number is narrower.
    pub scope: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub name: String,
    pub alternative_names: Vec<String>,
    pub kind: DeviceKind,
    pub framing: Framing,
    pub mtu: u32,
    pub up: bool,
    /// Up, and with a carrier.
    pub running: bool,
    pub point_to_point: bool,
    /// A port of a bridge or a bond, whose traffic belongs to that.
    pub is_port: bool,
    /// The device whose frames this one shares, as a VLAN or a macvlan does.
    pub lower: Option<InterfaceIndex>,
    /// The bond of which this is a slave.
    pub bond: Option<BondMember>,
    /// It has a root qdisc that may queue, shape or drop.
    pub has_qdisc: bool,
    /// Only for a NIC.
    pub driver: Option<String>,
    /// Those that are on. Only a NIC counts as stripping tags.
    pub features: Features,
    /// It cannot be told to leave the tags on.
    pub always_strips_tags: bool,
    /// The driver discards the XDP frames that are sent from a CPU with this number or a higher one.
    pub xdp_cpus: Option<u16>,
    pub xdp_program: Option<u32>,
    pub xdp_features: Option<XdpFeatures>,
    /// Within a family and a scope, in the kernel's order: IPv4 lists the oldest first, and IPv6
    /// the newest.
    pub addresses: Vec<DeviceAddress>,
}

impl Device {
    /// The default source of control messages. Neighbors know a router by it, so it depends only on
    /// what the kernel keeps through our restart, and a newer address of the same rank leaves it be.
    pub fn control_address(&self, version: IpVersion) -> Option<IpAddr> {
        let mut usable = self.addresses.iter().filter(|address| address.can_be_source);
        let chosen = if version == IpVersion::V4 {
            let rank = |address: &&DeviceAddress| {
                // 169.254/16 reaches no further than the link, whatever scope it was given.
                let automatic = matches!(address.own, IpAddr::V4(own) if own.is_link_local());
                let least = if automatic { libc::RT_SCOPE_LINK } else { 0 };
                (address.scope.max(least), automatic, address.scope)
            };
            usable.filter(|address| address.own.is_ipv4()).min_by_key(rank)
        } else {
            usable.rfind(|address| address.is_ipv6_link_local())
        };
        Some(chosen?.own)
    }

    /// Takes over from an older copy what a message about the link does not hold.
    pub(super) fn inherit(&mut self, old: Self) {
        (self.addresses, self.xdp_features) = (old.addresses, old.xdp_features);
        (self.driver, self.features, self.xdp_cpus) = (old.driver, old.features, old.xdp_cpus);
        self.always_strips_tags = old.always_strips_tags;
    }

    /// Takes in an announced address, and puts it where the kernel has.
    pub(super) fn add_address(&mut self, address: DeviceAddress) {
        if let Some(known) = self.addresses.iter_mut().find(|known| known.is(&address)) {
            let promoted = address.own.is_ipv4() && address.can_be_source && !known.can_be_source;
            *known = address;
            if !promoted {
                return;
            }
            self.remove_address(&address);
        }
        let place = if address.own.is_ipv4() { self.addresses.len() } else { 0 };
        self.addresses.insert(place, address);
    }

    pub(super) fn remove_address(&mut self, address: &DeviceAddress) {
        self.addresses.retain(|known| !known.is(address));
    }
}

impl DeviceAddress {
    /// Whether both are the same address to the kernel, whatever their state.
    pub(super) fn is(&self, other: &Self) -> bool {
        (self.own, self.subnet) == (other.own, other.subnet)
    }

    pub(super) fn is_ipv6_link_local(&self) -> bool {
        matches!(self.own, IpAddr::V6(own) if own.is_unicast_link_local())
    }
}
