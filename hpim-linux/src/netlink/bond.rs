//! Bonds and their slaves, as the kernel describes them.
//!
//! Linux announces a slave whenever it becomes active or a backup: at once in a failover, and within
//! a tick of 100 ms when 802.3ad selects other ports.

use super::raw::{attribute, u32_of};
use crate::InterfaceIndex;

const IFLA_BOND_MODE: u16 = 1;
const IFLA_BOND_ACTIVE_SLAVE: u16 = 2;
const IFLA_BOND_XMIT_HASH_POLICY: u16 = 14;
const IFLA_BOND_ALL_SLAVES_ACTIVE: u16 = 17;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const STATE_ACTIVE: u8 = 0;
const HASH_VLAN_SRCMAC: u8 = 5;

const ROUND_ROBIN: u8 = 0;
const ACTIVE_BACKUP: u8 = 1;
const XOR: u8 = 2;
const BROADCAST: u8 = 3;
const LACP: u8 = 4;
const TLB: u8 = 5;
const ALB: u8 = 6;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bond {
    /// The setting for which the kernel refuses XDP on this bond, in the words of `ip link`.
    pub xdp_obstacle: Option<String>,
}

impl Bond {
    /// Follows the kernel's `bond_xdp_check`.
    pub(super) fn parse(data: &[u8]) -> Self {
        let hashes_by_vlan = byte(data, IFLA_BOND_XMIT_HASH_POLICY) == Some(HASH_VLAN_SRCMAC);
        let obstacle = match byte(data, IFLA_BOND_MODE) {
            Some(XOR | LACP) if hashes_by_vlan => Some("xmit_hash_policy vlan+srcmac"),
            Some(ROUND_ROBIN | ACTIVE_BACKUP | XOR | LACP) => None,
            Some(BROADCAST) => Some("mode broadcast"),
            Some(TLB) => Some("mode balance-tlb"),
            Some(ALB) => Some("mode balance-alb"),
            _ => Some("an unknown mode"),
        };
        Self { xdp_obstacle: obstacle.map(String::from) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BondMember {
    pub bond: InterfaceIndex,
    /// The bond accepts the multicast that this slave receives.
    pub is_active: bool,
}

impl BondMember {
    /// By the slave's own state. The bond's [`Acceptance`] has the last word.
    pub(super) fn parse(bond: InterfaceIndex, data: &[u8]) -> Self {
        Self { bond, is_active: byte(data, IFLA_BOND_SLAVE_STATE) == Some(STATE_ACTIVE) }
    }
}

/// The slaves from which a bond accepts multicast. The flag by which the kernel decides that is in
/// no message, so it is worked out from the bond's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    All,
    ByState,
    Only(Option<InterfaceIndex>),
}

impl Acceptance {
    pub fn parse(data: &[u8]) -> Self {
        let active =
            attribute(data, 0, IFLA_BOND_ACTIVE_SLAVE).and_then(u32_of).map(InterfaceIndex);
        match byte(data, IFLA_BOND_MODE) {
            _ if byte(data, IFLA_BOND_ALL_SLAVES_ACTIVE).is_some_and(|on| on != 0) => Self::All,
            Some(ROUND_ROBIN | XOR | BROADCAST) => Self::All,
            Some(TLB | ALB) => Self::Only(active),
            _ => Self::ByState,
        }
    }

    pub fn accepts(self, slave: InterfaceIndex, state: BondMember) -> bool {
        match self {
            Self::All => true,
            Self::ByState => state.is_active,
            Self::Only(active) => active == Some(slave),
        }
    }
}

fn byte(data: &[u8], kind: u16) -> Option<u8> {
    attribute(data, 0, kind)?.first().copied()
}
