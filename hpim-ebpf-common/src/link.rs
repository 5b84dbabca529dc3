//! Interfaces, and the devices beneath them.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Mac};

/// An interface's source address. Besides a hash map that has them all, there is an array indexed
/// by the low bits of the interface's index, since a hash lookup for each copy is slow.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct SourceMac {
    pub mac: Mac,
    /// The rest of the index's bits.
    pub high_bits: u16,
}

impl SourceMac {
    pub const SLOTS: u32 = 1 << 15;

    pub const fn slot_and_high_bits(interface: u32) -> (u32, u16) {
        (interface % Self::SLOTS, (interface / Self::SLOTS) as u16)
    }
}

/// What the hash map of links holds.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct LinkRecord {
    pub source: SourceMac,
    /// Not zero if hpim set the interface's `allmulticast` flag, and so must clear it.
    pub owns_allmulticast: u32,
    /// The device beneath a VLAN, and otherwise zero.
    pub trunk: u32,
}

/// The slaves of a bond from which XDP may take frames. Each mask has a bit for each slave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct BondSlaves {
    pub slaves: [u32; 16],
    pub active: u16,
    pub standby: u16,
}

/// The XDP program on a device. Only the next controller reads this.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct XdpRecord {
    /// Equal for programs with the same code and the same maps.
    pub fingerprint: u64,
    /// The device's MTU when its driver accepted the program.
    pub mtu: u32,
    pub reserved: u32,
}

/// A NIC whose features hpim has changed, and must put back. Only controllers read this.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct NicRecord {
    /// The device that needs the change: the NIC's bond, or the NIC itself.
    pub device: u32,
    /// A bit for each feature that was changed.
    pub features: u8,
    pub reserved: [u8; 3],
}

/// An interface in one address family.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct IdentityKey {
    pub interface: u32,
    pub is_ipv6: u32,
}

/// What the neighbors there know the router by. Only controllers read this.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct IdentityRecord {
    pub address: Address,
    pub boot_time: u32,
    /// How many of them there are.
    pub neighbors: u32,
}
