//! VLAN devices, as the kernel describes them.

use super::raw::{attribute, attributes, u32_at, u32_of};

const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_FLAGS: u16 = 2;
const IFLA_VLAN_EGRESS_QOS: u16 = 3;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const REORDER_HEADER: u32 = 1;
/// The offset of the tag's priority in `struct ifla_vlan_qos_mapping`.
const MAPPED_PRIORITY: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VlanId(pub u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vlan {
    pub id: VlanId,
    /// If not, it is 802.1ad.
    pub is_802_1q: bool,
    /// Its `egress-qos-map` gives some packets a priority other than 0.
    pub has_egress_priorities: bool,
    /// Its frames have no tag in them, as is the default.
    pub reorders_header: bool,
}

impl Vlan {
    pub(super) fn parse(data: &[u8]) -> Option<Self> {
        let field = |kind| attribute(data, 0, kind);
        let protocol = u16::from_be_bytes(*field(IFLA_VLAN_PROTOCOL)?.first_chunk()?);
        let mut mappings = attributes(field(IFLA_VLAN_EGRESS_QOS).unwrap_or_default(), 0);
        // The kernel leaves the flags out if none is set.
        let flags = field(IFLA_VLAN_FLAGS).and_then(u32_of).unwrap_or(0);
        Some(Self {
            id: VlanId(u16::from_ne_bytes(*field(IFLA_VLAN_ID)?.first_chunk()?)),
            is_802_1q: protocol == libc::ETH_P_8021Q as u16,
            has_egress_priorities: mappings.any(|(_, to)| u32_at(to, MAPPED_PRIORITY) != Some(0)),
            reorders_header: flags & REORDER_HEADER != 0,
        })
    }
}
