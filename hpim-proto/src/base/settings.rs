//! What the operator and the system tell the protocol.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Address, Family, Join, Key, MembershipOptions, PimOptions, Prefix, Sg, Timers};

/// What holds for all interfaces.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Settings {
    /// The protocol's periods.
    pub timers: Timers,
    /// The bounds on its state.
    pub limits: Limits,
}

/// Bounds on the state that the network can make one address family hold.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Limits {
    /// Trees, those known only from their data included.
    pub flows: usize,
    /// Neighbors on one interface, with those that have yet to synchronize.
    pub neighbors_per_link: usize,
    /// Memberships on one interface.
    pub groups_per_interface: usize,
    /// Sources in all the filters of one interface.
    pub sources_per_interface: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            flows: 131_072,
            neighbors_per_link: 128,
            groups_per_interface: 131_072,
            sources_per_interface: 131_072,
        }
    }
}

/// What the router must know of one interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct InterfaceSettings<A> {
    /// The source of our messages; link-local for IPv6. Without one the interface only forwards.
    pub address: Option<A>,
    /// All the interface's addresses, each with the prefix that it makes on-link.
    pub subnets: Vec<(A, Prefix<A>)>,
    /// The largest IP packet that it can send.
    pub mtu: usize,
    /// On such a link a route needs no gateway to lead to another router.
    pub point_to_point: bool,
    /// Whether HPIM-DM runs here.
    pub hpim: bool,
    /// Whether IGMP or MLD runs here.
    pub membership: bool,
    /// Whether a neighbor that has not spoken of a tree counts as interested.
    pub initial_flood: bool,
    /// What is wanted here as if a host had joined.
    pub static_groups: BTreeSet<Join<A>>,
    /// Groups that never cross this interface.
    pub boundary: Vec<Prefix<A>>,
    /// Sources that may come in here.
    pub allowed_sources: Vec<Prefix<A>>,
    /// Sources behind this interface that count as directly connected.
    pub originate: Vec<Prefix<A>>,
    /// The first signs, and any verifies.
    pub keys: Vec<Key>,
}

impl<A: Address> InterfaceSettings<A> {
    /// The defaults, for an interface with one address.
    pub fn new(address: A, prefix_length: u8) -> Self {
        Self {
            address: Some(address),
            subnets: vec![(address, Prefix::new(address, prefix_length))],
            mtu: 1500,
            point_to_point: false,
            hpim: true,
            membership: true,
            initial_flood: true,
            static_groups: Default::default(),
            boundary: Vec::new(),
            allowed_sources: vec![Prefix::ALL],
            originate: Vec::new(),
            keys: Vec::new(),
        }
    }

    pub(crate) fn owns(&self, address: A) -> bool {
        self.address == Some(address) || self.subnets.iter().any(|&(own, _)| own == address)
    }

    pub(crate) fn is_attached_to(&self, address: A) -> bool {
        self.subnets.iter().any(|(own, subnet)| *own == address || subnet.contains(address))
    }

    /// Whether a control message from `sender` can have started on this link.
    pub(crate) fn is_on_link(&self, sender: A) -> bool {
        match A::FAMILY {
            Family::V4 => {
                let unnumbered = self.subnets.iter().all(|(_, subnet)| subnet.is_single_address());
                self.is_attached_to(sender) || (unnumbered && sender.is_routable_source())
            }
            Family::V6 => sender.to_u128() >> 118 == 0xfe80 >> 6,
        }
    }
}

/// The flows from some sources to some groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowRange<A> {
    /// [`Prefix::ALL`] for any.
    pub sources: Prefix<A>,
    /// Only the routable ones among them count.
    pub groups: Prefix<A>,
}

impl<A: Address> FlowRange<A> {
    /// Whether the flow is one of them.
    pub fn contains(&self, sg: Sg<A>) -> bool {
        self.groups.contains(sg.group) && self.sources.contains(sg.source)
    }
}

/// Further settings of an interface, beside [`InterfaceSettings`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct InterfaceOptions<A> {
    /// Whether to offer the extensions of HPIM-DM. The caller's forwarding plane must then answer
    /// probes, as [`crate::wire::echo`] does.
    pub extensions: bool,
    /// How often to probe the neighbors. Without this they are probed only on suspicion.
    pub liveness: Option<Duration>,
    /// How IGMP or MLD runs.
    pub membership: MembershipOptions,
    /// A provider's link. The router is a host there (RFC 4605) that joins what its domain wants, and
    /// runs neither HPIM-DM nor the router side of IGMP or MLD.
    pub upstream: bool,
    /// What the router always joins here, as a host.
    pub join_groups: BTreeSet<Join<A>>,
    /// Flows that always go out here. Unlike static groups, they draw nothing from a provider.
    pub static_ranges: Vec<FlowRange<A>>,
    /// If given, only these groups cross this interface.
    pub allowed_groups: Option<Vec<Prefix<A>>>,
    /// If given, these are the source-specific groups, instead of the standard ones.
    pub ssm_ranges: Option<Vec<Prefix<A>>>,
    /// Without an address, IGMP is sent from 0.0.0.0 (RFC 3376, 4.2.13). The caller must be able to.
    pub speaks_unnumbered: bool,
    /// Tells snooping switches of the router even where neither IGMP nor MLD runs.
    pub advertises: bool,
    /// Makes the link an overlay: only these neighbors are heard, each gets its own copy of the flows
    /// that it asks for, and no route is needed. See [`Router::audiences`](crate::Router::audiences).
    pub peers: Option<BTreeSet<A>>,
    /// A link to a PIM-SM network, which counts as a provider. PIM runs there in the place of HPIM-DM.
    pub pim: Option<PimOptions<A>>,
}

impl<A> Default for InterfaceOptions<A> {
    fn default() -> Self {
        Self {
            extensions: false,
            liveness: None,
            membership: MembershipOptions::default(),
            upstream: false,
            join_groups: BTreeSet::new(),
            static_ranges: Vec::new(),
            allowed_groups: None,
            ssm_ranges: None,
            speaks_unnumbered: false,
            advertises: false,
            peers: None,
            pim: None,
        }
    }
}

impl<A: Address> InterfaceOptions<A> {
    /// Whether a join of the group must name its sources.
    pub fn is_source_specific(&self, group: A) -> bool {
        self.ssm_ranges.as_ref().map_or(group.is_source_specific(), |ranges| covers(ranges, group))
    }

    /// That of a group on a PIM link. A source-specific group has none.
    pub fn rendezvous_point(&self, group: A) -> Option<A> {
        self.pim.as_ref().filter(|_| !self.is_source_specific(group))?.rendezvous_point(group)
    }

    /// Whether the link leads out of the domain, to routers that send only what they are asked for.
    pub fn has_provider(&self) -> bool {
        self.upstream || self.pim.is_some()
    }
}

pub(crate) fn covers<A: Address>(prefixes: &[Prefix<A>], address: A) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(address))
}
