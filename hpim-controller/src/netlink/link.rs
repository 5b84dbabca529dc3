//! A network device, as far as the router cares.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hpim_proto::{Address, Family, InterfaceId};
use ipnetwork::IpNetwork;
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{
    InfoKind, InfoPortKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp, Prop,
};

use super::xdp_features::XdpFeatures;

pub type Links = BTreeMap<InterfaceId, Link>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet([u8; 6]),
    /// Bare IP packets, as on tun, WireGuard and GRE.
    Ip,
    Unsupported,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkKind {
    /// `virtual_machine` is set unless the device sits on a PCI bus of its own.
    Nic {
        virtual_machine: bool,
    },
    Veth,
    Other(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkAddress {
    pub own: IpAddr,
    /// On a point-to-point link, the peer's.
    pub subnet: IpNetwork,
    /// Neither a secondary address, nor one that duplicate address detection has yet to pass.
    pub can_be_source: bool,
    /// As the kernel counts: 0 is global, and a higher number is narrower.
    pub scope: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub alternative_names: Vec<String>,
    pub kind: LinkKind,
    pub framing: Framing,
    pub mtu: u32,
    pub up: bool,
    /// Up, and with a carrier.
    pub running: bool,
    pub point_to_point: bool,
    /// A port of a bridge or a bond, whose traffic belongs to that.
    pub is_port: bool,
    /// The device whose frames this one shares, as a VLAN or a macvlan does.
    pub lower: Option<InterfaceId>,
    pub xdp_program: Option<u32>,
    pub xdp_features: Option<XdpFeatures>,
    /// Within a family and a scope, in the kernel's order: IPv4 lists the oldest first, and IPv6
    /// the newest.
    pub addresses: Vec<LinkAddress>,
}

/// The hardware types to which the kernel redirects without a link-layer header.
const BARE_IP: [u16; 9] = [
    libc::ARPHRD_NONE,
    libc::ARPHRD_VOID,
    libc::ARPHRD_TUNNEL,
    libc::ARPHRD_TUNNEL6,
    libc::ARPHRD_SIT,
    libc::ARPHRD_IPGRE,
    libc::ARPHRD_PPP,
    ARPHRD_IP6GRE,
    ARPHRD_RAWIP,
];
const ARPHRD_IP6GRE: u16 = 823;
const ARPHRD_RAWIP: u16 = 519;

impl Link {
    /// The default source of control messages. Neighbors know a router by it, so it depends only on
    /// what the kernel keeps through our restart, and a newer address of the same rank leaves it be.
    pub fn control_address<A: Address>(&self) -> Option<A> {
        let mut usable = self.addresses.iter().filter(|address| address.can_be_source);
        let chosen = if A::FAMILY == Family::V4 {
            let rank = |address: &&LinkAddress| {
                // 169.254/16 reaches no further than the link, whatever scope it was given.
                let automatic = matches!(address.own, IpAddr::V4(own) if own.is_link_local());
                let least = if automatic { libc::RT_SCOPE_LINK } else { 0 };
                (address.scope.max(least), automatic, address.scope)
            };
            usable.filter(|address| address.own.is_ipv4()).min_by_key(rank)
        } else {
            usable.rfind(|a| matches!(a.own, IpAddr::V6(own) if own.is_unicast_link_local()))
        };
        A::from_ip(chosen?.own)
    }

    pub(super) fn parse(message: &LinkMessage) -> Self {
        let (flags, hardware) = (message.header.flags, u16::from(message.header.link_layer_type));
        let bare = BARE_IP.contains(&hardware);
        let mut link = Self {
            name: String::new(),
            alternative_names: Vec::new(),
            kind: LinkKind::Nic { virtual_machine: true },
            framing: if bare { Framing::Ip } else { Framing::Unsupported },
            mtu: 0,
            up: flags.contains(LinkFlags::Up),
            running: flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running),
            point_to_point: bare || flags.contains(LinkFlags::Pointopoint),
            is_port: false,
            lower: None,
            xdp_program: None,
            xdp_features: None,
            addresses: Vec::new(),
        };
        let (mut shares_frames, mut on_pci) = (false, false);
        let lower_is_elsewhere =
            message.attributes.iter().any(|a| matches!(a, LinkAttribute::LinkNetNsId(_)));
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::PropList(properties) => {
                    for property in properties {
                        if let Prop::AltIfName(name) = property {
                            link.alternative_names.push(name.clone());
                        }
                    }
                }
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
                LinkAttribute::Link(index) => link.lower = Some(InterfaceId(*index)),
                LinkAttribute::ParentDevBusName(bus) => on_pci = bus == "pci",
                LinkAttribute::Address(mac) if hardware == libc::ARPHRD_ETHER => {
                    link.framing =
                        mac.as_slice().try_into().map_or(Framing::Unsupported, Framing::Ethernet);
                }
                LinkAttribute::Xdp(xdp) => {
                    link.xdp_program = xdp
                        .iter()
                        .find_map(|x| if let LinkXdp::ProgId(id) = x { Some(*id) } else { None });
                }
                LinkAttribute::LinkInfo(infos) => shares_frames = link.read_kind(infos),
                _ => {}
            }
        }
        if let LinkKind::Nic { virtual_machine } = &mut link.kind {
            *virtual_machine = !on_pci;
        }
        link.lower = link.lower.filter(|_| shares_frames && !lower_is_elsewhere);
        link
    }

    /// Returns whether a device of this kind shares the frames of a lower one.
    fn read_kind(&mut self, infos: &[LinkInfo]) -> bool {
        use InfoKind::{IpVlan, IpVtap, MacSec, MacVlan, MacVtap, Veth, Vlan};
        let mut shares_frames = false;
        for info in infos {
            match info {
                LinkInfo::Kind(Veth) => self.kind = LinkKind::Veth,
                LinkInfo::Kind(kind) => {
                    self.kind = LinkKind::Other(kind.to_string());
                    shares_frames =
                        matches!(kind, Vlan | MacVlan | MacVtap | IpVlan | IpVtap | MacSec);
                }
                LinkInfo::PortKind(kind) => self.is_port = *kind != InfoPortKind::Vrf,
                _ => {}
            }
        }
        shares_frames
    }

    pub(super) fn apply_address(&mut self, message: &AddressMessage, present: bool) {
        let (mut local, mut peer) = (None, None);
        for attribute in &message.attributes {
            match attribute {
                AddressAttribute::Local(address) => local = Some(*address),
                AddressAttribute::Address(address) => peer = Some(*address),
                _ => {}
            }
        }
        let subnet = peer
            .or(local)
            .and_then(|address| IpNetwork::new(address, message.header.prefix_len).ok());
        let (Some(own), Some(subnet)) = (local.or(peer), subnet) else { return };
        let unusable = AddressHeaderFlags::Secondary
            | AddressHeaderFlags::Tentative
            | AddressHeaderFlags::Dadfailed;
        let can_be_source = !message.header.flags.intersects(unusable);
        let address =
            LinkAddress { own, subnet, can_be_source, scope: message.header.scope.into() };
        let known = self.addresses.iter().position(|a| (a.own, a.subnet) == (own, subnet));
        match known {
            Some(index) if !present => _ = self.addresses.remove(index),
            Some(index) => self.addresses[index] = address,
            None if present => self.addresses.push(address),
            None => {}
        }
    }
}
