//! The layouts of map keys, values and ring records.
//!
//! A [`FlowEntry`] names its flow's counters and a [`Fanout`]. A fanout's interfaces never change, so
//! one store of a fanout's index moves a flow between two packets.
//!
//! An *interface* is what the configuration names, and where TC runs. Its *device* is where XDP runs
//! and sends: the trunk beneath a VLAN, and otherwise the interface itself.
//!
//! These layouts are pinned across restarts. A change to them needs a new [`LAYOUT_VERSION`] and a
//! migration. A new map needs neither, nor does a use for a reserved field in which zero means "off".

#![no_std]

mod batch;
mod drops;
mod fanout;
mod flow;
mod link;
mod monitor;
mod neighbor;
mod output;
mod overlay;
mod protection;
mod relay;
mod report;
mod stream;
mod watch;

pub use batch::BatchScore;
use bytemuck::{Pod, Zeroable};
pub use drops::{DropCounters, DropReason};
pub use fanout::{CopyHeader, CopyKey, Fanout, Output, OutputKey};
pub use flow::{CounterLine, Detour, FlowEntry, FlowKey, FlowRecord, Opening, Tally};
pub use link::{
    BondSlaves, IdentityKey, IdentityRecord, LinkRecord, NicRecord, SourceMac, XdpRecord,
};
pub use monitor::{
    Continuity, Hole, Lane, MediaClock, MonitorEntry, MonitorState, Numbering, Numbers, Pace,
    PacePeriod, Place, StreamCounts, StreamSummary,
};
pub use neighbor::{LISTENING_SLOTS, NeighborKey, NeighborRecord, SenderKey, SenderRecord};
pub use output::{FanoutExtra, OutputChunk, OutputRecord};
pub use overlay::{Encapsulation, PeerKey, PeerRecord};
pub use protection::{
    Leg, NUMBERED_BUCKETS, ProtectionPlan, ProtectionRecord, Sighting, SightingBucket,
    UNNUMBERED_BUCKETS,
};
pub use relay::{CpuQueue, MAX_CPUS, MAX_SHARES, RelayRecord};
pub use report::{ReportHeader, ReportKind, TRACE_TARGET};
pub use stream::{MpegTsState, RtpState, Stream, StreamEntry, StreamKey, StreamRecord};
pub use watch::{CaptureFilter, CaptureHeader, MAX_PARTS, OutputDrops, OutputDropsKey};

pub const LAYOUT_VERSION: u32 = 3;

/// Interfaces of one router, and so outputs of one flow.
pub const MAX_INTERFACES: u32 = 1024;
/// Distinct pairs of an input and a list of outputs.
pub const MAX_FANOUTS: u32 = 65_536;
/// Fanouts that can be on XDP at once.
pub const MAX_OUTPUT_SETS: u32 = 4096;
/// Packets of one new flow that may be with the controller at once. One that is larger than an
/// Ethernet frame counts as several.
pub const HELD_PER_FLOW: u32 = 8192;
/// The longest IP packet that XDP copies. A copy gets one page, with room in front and behind.
pub const LONGEST_XDP_PACKET: u16 = 3400;

/// An IPv6 address, or an IPv4 address mapped into one. The words are in network order.
pub type Address = [u32; 4];
/// In network order. As bytes it would be copied one at a time.
pub type Mac = [u16; 3];

/// It is the same in every layout, and the controller reads all through this type.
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

/// What the next controller must know even if the disk has failed. Only controllers read this.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct BootRecord {
    /// No BootTime that was sent is higher.
    pub boot_time: u32,
    pub reserved: u32,
}

/// Values of `skb->mark` by which the programs and the controller know their own packets.
///
/// The bits 0xcf00 are clear, since Cilium and kube-proxy act on them.
pub mod mark {
    /// A held packet that the controller hands back.
    pub const RELEASED: u32 = 0x6870_2001;
    /// A copy to forward, whose original goes its own way.
    pub const RELAYED: u32 = 0x6870_2002;
    /// A packet that is already where it belongs.
    pub const FINISHED: u32 = 0x6870_2003;

    /// The programs of hpim 0.2.0 set some of those bits, and run beside ours during an upgrade.
    #[inline(always)]
    pub const fn current(mark: u32) -> u32 {
        if mark >> 2 == 0x6870_6900 >> 2 { mark & !0xcf00 } else { mark }
    }
}
