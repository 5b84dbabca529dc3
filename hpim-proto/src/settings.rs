//! What the operator and the system tell the protocol.

use std::time::Duration;

use crate::membership::MembershipOptions;
use crate::wire::Key;
use crate::{Address, Family, Prefix};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Settings {
    pub timers: Timers,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Timers {
    pub hello: Duration,
    pub source_active: Duration,
    pub assert_hold: Duration,
    pub query_interval: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            hello: Duration::from_secs(10),
            source_active: Duration::from_secs(210),
            assert_hold: Duration::from_millis(200),
            query_interval: Duration::from_secs(125),
        }
    }
}

impl Timers {
    /// Four Hello periods, rounded up to the whole seconds that the wire carries.
    pub(crate) fn hold_time(&self) -> Duration {
        let seconds = (self.hello.as_millis() * 4).div_ceil(1000).clamp(1, u16::MAX.into());
        Duration::from_secs(seconds as u64)
    }

    /// The Query Response Interval, which must stay below the Query Interval.
    pub(crate) fn query_response(&self) -> Duration {
        Duration::from_secs(10).min(self.query_interval / 2)
    }
}

/// Bounds on the state that the network can make one address family hold.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Limits {
    /// Trees, those known only from their data included.
    pub flows: usize,
    pub neighbors_per_link: usize,
    pub groups_per_interface: usize,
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

/// A wish for a group, from one source or from any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Join<A> {
    pub group: A,
    pub source: Option<A>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct InterfaceSettings<A> {
    /// The source of our messages; link-local for IPv6. Without one the interface only forwards.
    pub address: Option<A>,
    /// All the interface's addresses, each with the prefix that it makes on-link.
    pub subnets: Vec<(A, Prefix<A>)>,
    pub mtu: usize,
    /// On such a link a route needs no gateway to lead to another router.
    pub point_to_point: bool,
    pub hpim: bool,
    pub membership: bool,
    pub initial_flood: bool,
    pub static_groups: std::collections::BTreeSet<Join<A>>,
    pub boundary: Vec<Prefix<A>>,
    pub allowed_sources: Vec<Prefix<A>>,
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

/// Further settings of an interface, beside [`InterfaceSettings`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct InterfaceOptions {
    /// Whether to offer the extensions of HPIM-DM. The caller's forwarding plane must then answer
    /// probes, as [`crate::wire::echo`] does.
    pub extensions: bool,
    /// How often to probe the neighbors. Without this they are probed only on suspicion.
    pub liveness: Option<Duration>,
    /// How IGMP or MLD runs.
    pub membership: MembershipOptions,
}

pub(crate) fn covers<A: Address>(prefixes: &[Prefix<A>], address: A) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(address))
}
