//! What lets an operator see how a flow fares.

use bytemuck::{Pod, Zeroable};

use crate::FlowKey;

/// Outputs of flows whose drops are told apart, and streams that have not found their entry vacant.
pub const MAX_PARTS: u32 = 4096;

/// One output of a flow.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct OutputDropsKey {
    pub flow: FlowKey,
    pub interface: u32,
}

/// The copies of one flow that one output has not got.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct OutputDrops {
    pub packets: u64,
    /// Of the last one, the time on `CLOCK_MONOTONIC` and the [`DropReason`](crate::DropReason).
    pub time: u64,
    pub reason: u64,
}

/// The flows whose packets are captured.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct CaptureFilter {
    /// On `CLOCK_MONOTONIC`. Zero is off.
    pub until: u64,
    /// Packets for which the ring had no room.
    pub missed: u64,
    /// A flow's [words](FlowKey::words) must equal `key` in the bits of `mask`.
    pub key: [u64; 4],
    pub mask: [u64; 4],
}

/// The head of a captured packet. Its `length` bytes follow, from the IP header on.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct CaptureHeader {
    /// On `CLOCK_MONOTONIC`.
    pub time: u64,
    pub key: FlowKey,
    pub input: u32,
    pub length: u32,
    /// The UDP payload in each segment, if it is a batch.
    pub segment_size: u32,
    pub reserved: u32,
}
