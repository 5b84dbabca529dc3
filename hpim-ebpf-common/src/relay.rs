//! Sharing the copying of one flow among CPUs.
//!
//! A fanout's outputs are split into *shares*, each of which is a fanout of its own. The input copies
//! a packet once for each share, to that share's *relay*: a veth whose program passes it to a CPU.

use bytemuck::{Pod, Zeroable};

/// Of one fanout. With more, the input's own copies would be the bottleneck even at 1,024 outputs.
pub const MAX_SHARES: usize = 16;
/// Only CPUs with a lower number can take shares.
pub const MAX_CPUS: u32 = 1024;

/// What the program on one relay needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct RelayRecord {
    pub input: u32,
    pub share: u16,
    pub cpu_count: u16,
    pub cpus: [u16; RelayRecord::MOST_CPUS],
}

impl RelayRecord {
    /// For one input.
    pub const MOST_CPUS: usize = 256;
}

/// How full one CPU's queue is. The kernel would drop without telling the program, so the programs
/// stop short of that, and count. Each packet draws a ticket, and the CPU notes the last it has served.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct CpuQueue {
    pub issued: u32,
    pub reserved: u32,
    /// Tells which program the CPU runs. Only controllers read this.
    pub fingerprint: u64,
    /// Other CPUs write `issued`, so `served` has a cache line of its own.
    pub gap: [u64; 6],
    pub served: u32,
    pub rest: [u32; 15],
}

impl CpuQueue {
    /// So many packets may wait.
    pub const LIMIT: u32 = 2048;
    /// What the kernel is asked for. CPUs that enqueue together can overshoot the limit a little.
    pub const SIZE: u32 = 2 * Self::LIMIT;
}
