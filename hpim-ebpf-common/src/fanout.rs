//! An input with its outputs, shared by all flows that go that way.

use bytemuck::{Pod, Zeroable};

use crate::{Mac, Numbering};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Fanout {
    /// The source address of all copies, if the outputs have one and no tags. Otherwise zero.
    pub shared_header: CopyHeader,
    /// The interface. Zero for a flow without a route.
    pub input: u32,
    /// The input's device. Zero if the fanout is not on XDP.
    pub input_device: u32,
    /// The devmap with the outputs' devices, perhaps with [`Fanout::TO_RELAYS`], or [`Fanout::NO_SET`].
    pub output_set: u32,
    pub flags: u8,
    /// The [`DropReason`](crate::DropReason) for every packet, or [`Fanout::ACCEPT`].
    pub refusal: u8,
    /// Replaces the TTL on arrival, unless zero.
    pub set_ttl: u8,
    pub highest_ttl_threshold: u8,
    pub output_count: u16,
    /// The longest IP packet that XDP can send by all outputs.
    pub longest_packet: u16,
    /// The input's VLAN id, or an overlay's [channel](crate::PeerRecord::channel). Zero for untagged frames.
    pub input_vlan: u16,
    /// Only CPUs with a lower number can send XDP frames by all outputs.
    pub cpus: u16,
    /// What a byte takes at a rule's `max-rate`, in nanoseconds shifted by [`Fanout::TIME_FRACTION`].
    pub byte_time: u64,
    /// A rule's keys as it has them, or zero. Only the next controller reads these two.
    pub max_rate: u64,
    pub rule_ttl: u8,
    /// How the flows are monitored: see [`StreamKey::RTP`](crate::StreamKey::RTP).
    pub monitor: u8,
    /// [`Fanout::SETS_DSCP`] with the DSCP of all copies, or zero.
    pub set_dscp: u8,
    /// [`Fanout::FROM_OVERLAY`] and [`Fanout::SENT_BACK`].
    pub overlay: u8,
    /// It makes a fanout one cache line.
    pub reserved: [u8; 4],
    /// For [`StreamKey::SEQUENCE`](crate::StreamKey::SEQUENCE).
    pub numbering: Numbering,
}

impl Fanout {
    pub const NO_SET: u32 = u32::MAX;
    /// The set has the relays of the fanout's shares. It is in the same word, so that both change at once.
    pub const TO_RELAYS: u32 = 1 << 30;
    pub const ACCEPT: u8 = u8::MAX;
    /// Something on the router may want the packet as it arrived.
    pub const TO_STACK: u8 = 1;
    /// The sender may have left its UDP checksum to offload, which XDP would lose.
    pub const CHECK_OFFLOAD: u8 = 2;
    /// The input's device is a bond, and XDP sees its slaves.
    pub const BONDED_INPUT: u8 = 4;
    /// Some output is a VLAN or a peer, so each copy has a [`CopyHeader`].
    pub const TAGGED_OUTPUTS: u8 = 8;
    /// The output set runs no program on the copies. Only the next controller reads this.
    pub const BARE_SET: u8 = 16;
    /// The input makes batches and all outputs take them, so XDP leaves heavy flows to TC.
    pub const BATCHES: u8 = 32;
    /// Each flow may bring no more than `byte_time` allows.
    pub const LIMITED: u8 = 64;
    /// `monitor` is set.
    pub const MONITORED: u8 = 128;
    /// The bit of `set_dscp` that tells a DSCP of zero from none.
    pub const SETS_DSCP: u8 = 128;
    /// The input is an overlay, where programs talk to each other with a TTL of 1.
    pub const FROM_OVERLAY: u8 = 1;
    /// Its peers are among the outputs. They are on the sender's own link, so the TTL stays.
    pub const SENT_BACK: u8 = 2;
    /// The bits of `byte_time` that are below a nanosecond.
    pub const TIME_FRACTION: u32 = 16;

    pub fn byte_time_at(bits_per_second: u64) -> u64 {
        (8_000_000_000 << Self::TIME_FRACTION) / bits_per_second.max(1)
    }
}

/// The key of an [`Output`].
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct OutputKey {
    pub fanout: u32,
    pub position: u32,
}

/// An output as layouts 1 and 2 have it.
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

/// One of the copies that a fanout sends to one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct CopyKey {
    pub device: u32,
    pub fanout: u16,
    /// Counts that device's copies from zero.
    pub ordinal: u16,
}

/// What tells a copy from the others on its device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct CopyHeader {
    pub mac: Mac,
    /// Zero for an untagged copy.
    pub vlan: u16,
}

impl CopyHeader {
    /// As the VLAN of a copy for a peer. The first word of `mac` is then the id of its output.
    pub const TO_PEER: u16 = u16::MAX;
}
