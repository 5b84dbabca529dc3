//! What the protocol is told, from the configuration and the devices.

use std::net::IpAddr;

use hpim_dataplane::Overlay;
use hpim_linux::netlink::{Device, DeviceAddress};
use hpim_proto::membership::Version;
use hpim_proto::{
    Address, Family, InterfaceOptions, InterfaceSettings, Limits, Prefix, Settings, Timers,
};

use crate::config::{
    AllowedSource, Config, GroupPrefix, InterfaceSection, SourcePrefix, StaticGroup,
};

/// Control messages of this size cross any underlay in one piece.
const OVERLAY_MTU: usize = 1200;

/// All that decides how the protocols run on one interface, in both families.
#[derive(Clone, Copy)]
pub struct InterfaceSpec<'a> {
    pub section: &'a InterfaceSection,
    pub config: &'a Config,
    pub device: &'a Device,
    /// The sources of control messages, at most one of each family.
    pub addresses: &'a [IpAddr],
    pub overlay: Option<&'a Overlay>,
}

impl InterfaceSpec<'_> {
    pub(super) fn address<A: Address>(&self) -> Option<A> {
        self.addresses.iter().copied().find_map(A::from_ip)
    }

    /// Whether HPIM-DM or PIM runs there. They have one protocol number, and so one kind of socket.
    pub(super) fn talks_to_routers<A: Address>(&self) -> bool {
        let InterfaceSection { hpim, pim, upstream, .. } = self.section;
        (pim.0 || (hpim.0 && !upstream.0)) && self.address::<A>().is_some()
    }
}

pub fn router_settings(config: &Config) -> Settings {
    let (timers, limits) = (&config.timers, &config.limits);
    Settings {
        timers: Timers {
            hello: timers.hello.0,
            // A packet is noticed up to one sweep late, and the timer must not run out before that.
            source_active: timers.source_active.0 + timers.sweep_period(),
            assert_hold: timers.assert_hold.0,
            query_interval: timers.query_interval.0,
        },
        limits: Limits {
            flows: limits.flows.0 as usize,
            neighbors_per_link: limits.neighbors_per_link.0 as usize,
            groups_per_interface: limits.groups_per_interface.0 as usize,
            sources_per_interface: limits.sources_per_interface.0 as usize,
        },
    }
}

pub fn interface_settings<A: Address>(
    spec: InterfaceSpec<'_>,
) -> (InterfaceSettings<A>, InterfaceOptions<A>) {
    let InterfaceSpec { section, config, device, .. } = spec;
    // No source is on an overlay's link, but for the router's own programs.
    let subnet = |address: &DeviceAddress| {
        let length = spec.overlay.map_or(address.subnet.prefix(), |_| u8::MAX);
        Some((A::from_ip(address.own)?, Prefix::new(A::from_ip(address.subnet.ip())?, length)))
    };
    let subnets = Vec::from_iter(device.addresses.iter().filter_map(subnet));
    let settings = InterfaceSettings {
        address: spec.address(),
        mtu: spec.overlay.map_or(device.mtu as usize, |_| OVERLAY_MTU),
        point_to_point: device.point_to_point,
        hpim: section.hpim.0,
        membership: section.membership.0,
        initial_flood: section.initial_flood.0,
        static_groups: section.static_groups().filter_map(StaticGroup::join).collect(),
        boundary: GroupPrefix::of_family(&section.boundary),
        allowed_sources: AllowedSource::of_family(&section.allowed_sources, &subnets),
        subnets,
        originate: SourcePrefix::of_family(&section.originate),
        keys: section.keys.clone(),
    };
    let mut options = options(section, config);
    if let Some(overlay) = spec.overlay {
        let addresses = overlay.peers.keys().flat_map(|peer| peer.neighbor_addresses());
        (options.peers, options.advertises) =
            (Some(addresses.filter_map(A::from_ip).collect()), false);
    }
    (settings, options)
}

fn options<A: Address>(section: &InterfaceSection, config: &Config) -> InterfaceOptions<A> {
    let (mut options, timers) = (InterfaceOptions::default(), &config.timers);
    options.upstream = section.upstream.0;
    options.pim = config.pim_options(section);
    options.join_groups = section.join_groups().filter_map(StaticGroup::join).collect();
    options.static_ranges = section.static_groups().filter_map(StaticGroup::range).collect();
    options.allowed_groups = section.allowed_groups.as_deref().map(GroupPrefix::of_family);
    options.ssm_ranges = config.ssm_ranges();
    (options.extensions, options.speaks_unnumbered, options.advertises) = (true, true, true);
    options.liveness = section.liveness.map(|period| period.0);
    let membership = &mut options.membership;
    membership.querier = section.querier.0;
    membership.version = match (A::FAMILY, section.igmp_version.0, section.mld_version.0) {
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
