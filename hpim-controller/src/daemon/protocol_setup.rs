//! What the protocol is told about an interface, from its section and its device.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hpim_proto::membership::Version;
use hpim_proto::{Address, Family, InterfaceOptions, InterfaceSettings, Prefix};

use crate::config::{self, GroupPrefix, SourcePrefix};
use crate::netlink::{Link, LinkAddress, Links};

/// An IPv4 address may be borrowed from any device. A link-local one means nothing elsewhere.
pub fn can_send_from(address: IpAddr, link: &Link, links: &Links) -> bool {
    let has = |link: &Link| {
        link.addresses
            .iter()
            .any(|known| known.own == address && (address.is_ipv4() || known.can_be_source))
    };
    has(link) || (address.is_ipv4() && links.values().any(has))
}

/// The source of our messages on a link.
pub fn control_address(
    family: Family,
    section: &config::Interface,
    link: &Link,
    links: &Links,
) -> Option<IpAddr> {
    let mut configured = section.address.iter().flat_map(|set| set.iter());
    let usable = configured.find(|&address| {
        address.is_ipv4() == (family == Family::V4) && can_send_from(address, link, links)
    });
    usable.or_else(|| match family {
        Family::V4 => link.control_address::<Ipv4Addr>().map(IpAddr::from),
        Family::V6 => link.control_address::<Ipv6Addr>().map(IpAddr::from),
    })
}

pub fn protocol_setup<A: Address>(
    section: &config::Interface,
    timers: &config::Timers,
    link: &Link,
    links: &Links,
) -> (InterfaceSettings<A>, InterfaceOptions) {
    let subnet = |address: &LinkAddress| {
        Some((
            A::from_ip(address.own)?,
            Prefix::new(A::from_ip(address.subnet.ip())?, address.subnet.prefix()),
        ))
    };
    let settings = InterfaceSettings {
        address: control_address(A::FAMILY, section, link, links).and_then(A::from_ip),
        subnets: link.addresses.iter().filter_map(subnet).collect(),
        mtu: link.mtu as usize,
        point_to_point: link.point_to_point,
        hpim: section.hpim.0,
        membership: section.membership.0,
        initial_flood: section.initial_flood.0,
        static_groups: section.static_groups.iter().filter_map(|group| group.of_family()).collect(),
        boundary: GroupPrefix::of_family(&section.boundary),
        allowed_sources: SourcePrefix::of_family(&section.allowed_sources),
        originate: SourcePrefix::of_family(&section.originate),
        keys: section.keys.clone(),
    };
    (settings, options(A::FAMILY, section, timers))
}

fn options(
    family: Family,
    section: &config::Interface,
    timers: &config::Timers,
) -> InterfaceOptions {
    let mut options = InterfaceOptions::default();
    options.extensions = true;
    options.liveness = section.liveness.map(|period| period.0);
    let membership = &mut options.membership;
    membership.querier = section.querier.0;
    membership.version = match (family, section.igmp_version.0, section.mld_version.0) {
        (Family::V4, 1, _) => Version::Joins,
        (Family::V4, 2, _) | (Family::V6, _, 1) => Version::Leaves,
        _ => Version::SourceFilters,
    };
    membership.fast_leave = section.fast_leave.0;
    membership.query_response = Some(timers.query_response());
    membership.last_member = timers.last_member.0;
    membership.robustness = timers.robustness.0 as u8;
    options
}
