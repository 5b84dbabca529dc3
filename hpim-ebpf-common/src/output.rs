//! Where a fanout's copies go. A fanout has a list of ids, and each id names an [`OutputRecord`].

use bytemuck::{Pod, Zeroable};

use crate::{MAX_SHARES, Mac};

/// One place that copies are sent to, for all the fanouts that list it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct OutputRecord {
    pub interface: u32,
    pub mtu: u32,
    /// The source address of the copies.
    pub mac: Mac,
    pub ttl_threshold: u8,
    /// What is done with a copy. One whose action a program does not know counts as failed.
    pub action: u8,
    /// The destination address of the copies for a peer.
    pub peer: Mac,
    /// The kernel cannot send a longer packet to a peer, so the controller does. Zero for no limit.
    pub room: u16,
    /// For what other actions need. It makes a record one cache line.
    pub reserved: [u64; 5],
}

impl OutputRecord {
    /// The id 0 is never used.
    pub const COUNT: u32 = 8192;
    /// The action of a vacant record.
    pub const NONE: u8 = 0;
    /// The copy leaves by the interface as a multicast frame.
    pub const SEND: u8 = 1;
    /// The same on an overlay, whose device sends it to every peer.
    pub const FLOOD: u8 = 2;
    /// It is only for the programs on the router.
    pub const KEEP: u8 = 3;
    /// It goes to one peer of an overlay. These come last in a list.
    pub const SEND_TO_PEER: u8 = 4;
    /// It goes to the controller. Such a record has a `room` of 1, which no packet fits.
    pub const HAND_UP: u8 = 5;
}

/// Some entries of one list. Each list begins with a new chunk, and its last is filled up with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct OutputChunk {
    /// Each is an id, perhaps with [`OutputChunk::LISTENER`] or [`OutputChunk::FLOODED`].
    pub entries: [u16; OutputChunk::LEN as usize],
}

impl OutputChunk {
    pub const LEN: u32 = 4;
    /// For the lists of all fanouts together.
    pub const COUNT: u32 = 1 << 19;
    /// A program on the router listens to the flow on this output.
    pub const LISTENER: u16 = 1 << 15;
    /// This peer gets the copy of an entry before it, which floods its overlay.
    pub const FLOODED: u16 = 1 << 14;
    /// The other bits.
    pub const ID: u16 = Self::FLOODED - 1;
}

/// What a fanout has beside its [`Fanout`](crate::Fanout), at the same index. XDP does not read it
/// for a plain flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FanoutExtra {
    /// The first [`OutputChunk`] of its list.
    pub output_list: u32,
    /// A bit for each of `shares` that is in use. Only controllers read this and `cpu_count`.
    pub share_mask: u16,
    /// How many CPUs the shares were made for.
    pub cpu_count: u16,
    /// The fanouts among which its outputs are split, if its input has `copy-cpus`.
    pub shares: [u16; MAX_SHARES],
}
