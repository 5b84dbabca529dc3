//! VXLAN to and from the peers of an overlay (RFC 7348).

use bytemuck::{Pod, Zeroable};

use crate::{Address, Mac};

/// What tells one peer's packets in the underlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct PeerKey {
    pub address: Address,
    /// The second word of the VXLAN header, as it is on the wire.
    pub vni: u32,
    /// In network order, in the low half.
    pub port: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct PeerRecord {
    /// This router's address in the underlay.
    pub local: Address,
    pub overlay: u32,
    /// By which the peer is reached, or zero. Only controllers read this.
    pub device: u32,
}

impl PeerRecord {
    /// Of all overlays together.
    pub const COUNT: u32 = 4096;
    /// Set in every [channel](Self::channel), and in no VLAN id.
    pub const CHANNEL: u16 = 1 << 15;

    /// What an overlay has in the place of a VLAN id, on the device of its underlay.
    pub const fn channel(overlay: u32) -> u16 {
        Self::CHANNEL | overlay as u16
    }

    /// The `skb->priority` of a packet that comes from a listed peer. The VXLAN device keeps it, and
    /// unlike the mark it means nothing to firewalls and routing rules.
    pub const fn pass(overlay: u32) -> u32 {
        0x6870_0000 ^ overlay
    }
}

/// What XDP puts in front of a copy for one peer. It is at the index of the peer's
/// [`OutputRecord`](crate::OutputRecord).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Encapsulation {
    /// Ethernet, IP, UDP and VXLAN, with zeros for all that depends on the packet.
    pub headers: [u64; 9],
    /// That of the inner frame.
    pub source: Mac,
    pub is_ipv6: u16,
    /// The sum of the IPv4 header's 16-bit words, as they are in `headers`.
    pub sum: u64,
}
