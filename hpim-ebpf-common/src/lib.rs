//! The layouts of map keys, values and events.
//!
//! A hash map takes a [`FlowKey`] to a slot, which has [`Counters`] and a [`FlowState`] that names
//! a [`Plan`]. The hash entry is never replaced, and a plan's interfaces never change, so one store
//! of a plan's index moves a flow between two packets.
//!
//! These layouts are pinned across restarts. Any change to them needs a new [`LAYOUT_VERSION`].

#![no_std]

mod drops;

use bytemuck::{Pod, Zeroable};
pub use drops::{DropCounters, DropReason};

pub const LAYOUT_VERSION: u32 = 1;

/// Interfaces of one router, and so outputs of one flow.
pub const MAX_INTERFACES: u32 = 1024;
/// Distinct pairs of an input and a list of outputs.
pub const MAX_PLANS: u32 = 65_536;
/// Plans that can be on XDP at once.
pub const MAX_OUTPUT_SETS: u32 = 4096;
/// Packets of one new flow that are held until the controller has installed it.
pub const HELD_PER_FLOW: u32 = 128;

/// An IPv6 address, or an IPv4 address mapped into one. The words are in network order.
pub type Address = [u32; 4];
/// In network order. As bytes it would be copied one at a time.
pub type Mac = [u16; 3];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FlowKey {
    pub source: Address,
    pub group: Address,
}

/// What one CPU has counted of a flow.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    /// Accepted on the input.
    pub packets: u64,
    /// Their IP lengths.
    pub bytes: u64,
    /// Those of `packets` that TC handled.
    pub tc_packets: u64,
    pub rpf_failures: u64,
    pub ttl_expired: u64,
    /// Turned away because of the plan's refusal.
    pub refused: u64,
}

impl Counters {
    /// Slots in one block. Each CPU has a stretch of its own, so no two write to one cache line.
    pub const PER_BLOCK: u32 = 8192;
    pub const MOST_BLOCKS: u32 = 2048;

    pub const fn block_and_index(slot: u32, cpu: u32) -> (u32, u32) {
        (slot / Self::PER_BLOCK, cpu * Self::PER_BLOCK + slot % Self::PER_BLOCK)
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct FlowState {
    pub plan: u32,
    /// Held packets may be on their way back, and newer ones must queue behind them.
    pub opening: u16,
    /// The controller wants to hear of the next packet accepted.
    pub watched: u16,
}

/// What HPIM-DM advertised for a flow. Only the next controller reads it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Advertisement {
    pub active: u32,
    pub preference: u32,
    pub metric: u32,
    pub reserved: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Plan {
    /// Zero for a flow without a route.
    pub input: u32,
    /// The devmap with the outputs, or [`Plan::NO_SET`] if XDP cannot serve them.
    pub output_set: u32,
    pub output_count: u16,
    pub smallest_mtu: u16,
    pub highest_ttl_threshold: u8,
    /// Replaces the TTL on arrival, unless zero.
    pub set_ttl: u8,
    /// The [`DropReason`] for every packet, or [`Plan::ACCEPT`].
    pub refusal: u8,
    pub flags: u8,
}

impl Plan {
    pub const NO_SET: u32 = u32::MAX;
    pub const ACCEPT: u8 = u8::MAX;
    /// Something on the router may want the packet as it arrived.
    pub const TO_STACK: u8 = 1;
    /// The sender may have left its UDP checksum to offload, which XDP would lose.
    pub const CHECK_OFFLOAD: u8 = 2;
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct OutputKey {
    pub plan: u32,
    pub position: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Output {
    pub interface: u32,
    pub mtu: u32,
    pub mac: Mac,
    pub ttl_threshold: u8,
    /// Not zero if a program on the router listens on this interface.
    pub listener: u8,
}

/// An interface's source address. Besides a hash map that has them all, there is an array indexed
/// by the low bits of the interface's index, since a hash lookup for each copy is slow.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct SourceMac {
    pub mac: Mac,
    /// The rest of the index's bits.
    pub tag: u16,
}

/// What the hash map of links holds.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct LinkRecord {
    pub source: SourceMac,
    /// Not zero if hpim set the device's `allmulticast` flag, and so must clear it.
    pub owns_allmulticast: u64,
}

impl SourceMac {
    pub const SLOTS: u32 = 1 << 15;

    pub const fn slot_and_tag(interface: u32) -> (u32, u16) {
        (interface % Self::SLOTS, (interface / Self::SLOTS) as u16)
    }
}

/// The packets of one flow that went to the controller, and those that came back.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Opening {
    pub since: u64,
    pub held: u32,
    pub released: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Control {
    /// Forwarding stops at this time on `CLOCK_MONOTONIC`, which the controller keeps moving.
    pub alive_until: u64,
    /// How many more packets to trace, if it is positive as an `i64`.
    pub trace_budget: u64,
    /// The flows to trace. An address of zeros matches any.
    pub trace_filter: FlowKey,
    /// The inode of the network namespace in which the interface indexes hold.
    pub namespace: u64,
}

/// The head of a ring buffer record. An IP packet of `length` bytes follows.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ReportHeader {
    pub key: FlowKey,
    pub input: u32,
    /// The output for which the packet is too big, if that is the matter.
    pub output: u32,
    pub length: u32,
    /// The UDP payload in each segment, if the packet awaits segmentation offload.
    pub segment_size: u32,
}

impl ReportHeader {
    /// The router's own stack has sent IGMP or MLD, so a program here may have joined or left.
    pub const LISTENERS_CHANGED: Self = Self {
        key: FlowKey { source: [0; 4], group: [0; 4] },
        input: 0,
        output: 0,
        length: 0,
        segment_size: 0,
    };
}

/// Values of `skb->mark` by which the programs and the controller know their own packets.
pub mod mark {
    /// A held packet that the controller hands back.
    pub const RELEASED: u32 = 0x6870_6901;
    /// A copy to forward, whose original goes its own way.
    pub const RELAYED: u32 = 0x6870_6902;
    /// A packet that is already where it belongs.
    pub const FINISHED: u32 = 0x6870_6903;
}
