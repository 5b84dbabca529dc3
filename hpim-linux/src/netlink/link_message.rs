//! The kernel's messages about links and addresses. An attribute that makes no sense is passed over.

use ipnetwork::IpNetwork;
use rtnetlink::packet_route::link::LinkFlags;

use super::bond::{Acceptance, Bond, BondMember};
use super::device::{Device, DeviceAddress, DeviceKind, Framing};
use super::ethtool::Features;
use super::raw::{attribute, attributes, ip_of, text_of, u32_at, u32_of};
use super::vlan::Vlan;
use crate::InterfaceIndex;

/// `struct ifinfomsg` and `struct ifaddrmsg`. Both have the link's index at the same offset.
const LINK_HEADER_LEN: usize = 16;
const ADDRESS_HEADER_LEN: usize = 8;
const INDEX: usize = 4;
const FLAGS: usize = 8;
const IFLA_XDP_PROG_ID: u16 = 4;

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
/// The kinds of device that share the frames of a lower one.
const SHARING: [&str; 6] = ["vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"];

/// Asks, in a dump, for a link's addresses of one family.
pub fn address_request(family: u8, link: InterfaceIndex) -> Vec<u8> {
    [[family, 0, 0, 0], link.0.to_ne_bytes()].concat()
}

/// None for a bridge's report on a port, which comes in the same group.
pub fn header(payload: &[u8]) -> Option<(InterfaceIndex, LinkFlags)> {
    let flags = LinkFlags::from_bits_retain(u32_at(payload, FLAGS)?);
    (payload.first() == Some(&0)).then_some((InterfaceIndex(u32_at(payload, INDEX)?), flags))
}

/// How often the link has lost its carrier.
pub fn carrier_losses(payload: &[u8]) -> Option<u32> {
    u32_of(attribute(payload, LINK_HEADER_LEN, libc::IFLA_CARRIER_DOWN_COUNT)?)
}

/// None unless the link is a bond.
pub fn bond_acceptance(payload: &[u8]) -> Option<Acceptance> {
    let info = attribute(payload, LINK_HEADER_LEN, libc::IFLA_LINKINFO)?;
    let is_bond = text_of(attribute(info, 0, libc::IFLA_INFO_KIND)?) == "bond";
    attribute(info, 0, libc::IFLA_INFO_DATA).filter(|_| is_bond).map(Acceptance::parse)
}

/// Whether a root qdisc of this name holds packets.
pub fn queues(qdisc: &str) -> bool {
    qdisc != "noqueue" && qdisc != "noop"
}

/// The link, without its addresses and what `details` asks for.
pub fn link(payload: &[u8]) -> Option<(InterfaceIndex, Device)> {
    let (id, flags) = header(payload)?;
    let hardware = u16::from_ne_bytes(*payload.get(2..)?.first_chunk()?);
    let field = |kind| attribute(payload, LINK_HEADER_LEN, kind);
    let nested = |outer, inner| attribute(field(outer)?, 0, inner);

    let bare = BARE_IP.contains(&hardware);
    let framing = match field(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()) {
        Some(mac) if hardware == libc::ARPHRD_ETHER => Framing::Ethernet(mac),
        _ if bare => Framing::Ip,
        _ => Framing::Unsupported,
    };
    let kind = nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND).map(text_of);
    let shares_frames = kind.as_deref().is_some_and(|kind| SHARING.contains(&kind));
    let lower_is_here = field(libc::IFLA_LINK_NETNSID).is_none();
    let lower = field(libc::IFLA_LINK).filter(|_| shares_frames && lower_is_here);
    let on_pci = field(libc::IFLA_PARENT_DEV_BUS_NAME).is_some_and(|bus| text_of(bus) == "pci");
    let properties = attributes(field(libc::IFLA_PROP_LIST).unwrap_or_default(), 0);
    let info = |kind| nested(libc::IFLA_LINKINFO, kind).unwrap_or_default();
    let master_kind = nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_SLAVE_KIND).map(text_of);
    let master = field(libc::IFLA_MASTER).and_then(u32_of).map(InterfaceIndex);
    let bond = master.filter(|_| master_kind.as_deref() == Some("bond"));
    let qdisc = field(libc::IFLA_QDISC).map(text_of);
    let link = Device {
        name: field(libc::IFLA_IFNAME).map(text_of).unwrap_or_default(),
        alternative_names: properties
            .filter(|&(kind, _)| kind == libc::IFLA_ALT_IFNAME)
            .map(|(_, name)| text_of(name))
            .collect(),
        kind: match kind {
            Some(kind) if kind == "veth" => DeviceKind::Veth,
            Some(kind) if kind == "vlan" => Vlan::parse(info(libc::IFLA_INFO_DATA))
                .map_or(DeviceKind::Other(kind), DeviceKind::Vlan),
            Some(kind) if kind == "bond" => {
                DeviceKind::Bond(Bond::parse(info(libc::IFLA_INFO_DATA)))
            }
            Some(kind) => DeviceKind::Other(kind),
            None => DeviceKind::Nic { virtual_machine: !on_pci },
        },
        framing,
        mtu: field(libc::IFLA_MTU).and_then(u32_of).unwrap_or(0),
        up: flags.contains(LinkFlags::Up),
        running: flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running),
        point_to_point: bare || flags.contains(LinkFlags::Pointopoint),
        is_port: master_kind.is_some_and(|master| master != "vrf"),
        lower: lower.and_then(u32_of).map(InterfaceIndex),
        bond: bond.map(|bond| BondMember::parse(bond, info(libc::IFLA_INFO_SLAVE_DATA))),
        has_qdisc: qdisc.is_some_and(|qdisc| queues(&qdisc)),
        driver: None,
        features: Features::NONE,
        always_strips_tags: false,
        xdp_cpus: None,
        xdp_program: nested(libc::IFLA_XDP, IFLA_XDP_PROG_ID).and_then(u32_of),
        xdp_features: None,
        addresses: Vec::new(),
    };
    Some((id, link))
}

pub fn address(payload: &[u8]) -> Option<(InterfaceIndex, DeviceAddress)> {
    let &[_, prefix_length, flags, scope] = payload.first_chunk()?;
    let field = |kind| attribute(payload, ADDRESS_HEADER_LEN, kind).and_then(ip_of);
    let (local, peer) = (field(libc::IFA_LOCAL), field(libc::IFA_ADDRESS));
    let unusable = libc::IFA_F_SECONDARY | libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED;
    let address = DeviceAddress {
        own: local.or(peer)?,
        subnet: IpNetwork::new(peer.or(local)?, prefix_length).ok()?,
        can_be_source: u32::from(flags) & unusable == 0,
        scope,
    };
    Some((InterfaceIndex(u32_at(payload, INDEX)?), address))
}
