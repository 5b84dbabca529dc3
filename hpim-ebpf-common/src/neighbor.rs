//! The signs of life that the programs see of neighbors. Times are on `CLOCK_MONOTONIC`, and zero is never.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Mac};

/// An interface's index modulo this is its place in the array that says until when data is noted.
pub const LISTENING_SLOTS: u32 = 1024;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct NeighborKey {
    pub address: Address,
    pub interface: u32,
}

/// An address from which a probe or an echo has come.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct NeighborRecord {
    /// When the last of either came.
    pub spoke: u64,
    /// Its [`SenderKey::mac`].
    pub mac: u64,
    /// When the last probe came.
    pub probed: u64,
    /// Not zero if that was one for a neighbor that has been given up.
    pub has_given_us_up: u64,
}

/// The source of frames, which is all that tells one forwarder's data from another's.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct SenderKey {
    /// Zero on a link without Ethernet.
    pub mac: u64,
    pub interface: u64,
}

impl SenderKey {
    #[inline(always)]
    pub fn new(interface: u32, [a, b, c]: Mac) -> Self {
        let mac = u64::from(a) | u64::from(b) << 16 | u64::from(c) << 32;
        Self { mac, interface: interface.into() }
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct SenderRecord {
    /// When multicast data was last noted.
    pub data: u64,
    /// The latest [`NeighborRecord::spoke`] with this MAC, in IPv4 and in IPv6. Where neighbors share
    /// a MAC, the data counts only for that one.
    pub spoke: [u64; 2],
}
