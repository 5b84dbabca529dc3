//! The flow table, and each flow's counters.

use bytemuck::{Pod, Zeroable};

use crate::Address;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct FlowKey {
    pub source: Address,
    pub group: Address,
}

impl FlowKey {
    /// The key as a little-endian CPU reads it in whole words.
    #[inline(always)]
    pub fn words(&self) -> [u64; 4] {
        let word = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let Self { source: s, group: g } = self;
        [word(s[0], s[1]), word(s[2], s[3]), word(g[0], g[1]), word(g[2], g[3])]
    }

    /// The first position at which to look in a table of `len` entries.
    ///
    /// Multiplying by the golden ratio spreads consecutive groups evenly. Keys that were chosen to
    /// collide only end up in the overflow map, whose hash has a secret.
    #[inline(always)]
    pub fn home(&self, len: u32) -> u32 {
        let mix = |hash: u64, word: u64| {
            (hash ^ hash >> 32).wrapping_add(word.swap_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        let [a, b, c, d] = self.words();
        let hash = mix(mix(mix(mix(0, a), b), c), d);
        (((hash >> 32) * u64::from(len)) >> 32) as u32
    }
}

/// One flow, in one cache line of an array that the controller writes without system calls.
///
/// It stands at its key's [home](FlowKey::home) or just behind. If those positions are taken it
/// stands anywhere, and the overflow map gives its position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct FlowEntry {
    pub key: FlowKey,
    /// Where the flow's counters are. Zero in a vacant entry.
    pub slot: u32,
    /// The fanout of its first input, with its [protection](Self::protection) in the high half.
    pub fanout: u32,
    /// Held packets may be on their way back, and newer ones must queue behind them.
    pub opening: u8,
    /// The controller wants to hear of the next packet accepted.
    pub watched: u8,
    /// The [`Detour`] of the last packet, or zero.
    pub detour: u8,
    /// Whether the control plane has stored a word of its own, which the programs do not read.
    /// `preference` is its high half and `metric` its low one, since HPIM-DM keeps its RPC there.
    pub advertised: u8,
    /// Rises when the flow loses its last output, and when it gains a first. So it is odd while the
    /// router does not ask for the data, and a gap across a change of it is no loss.
    pub pauses: u32,
    pub preference: u32,
    pub metric: u32,
    /// The [`Opening::held`] of the last packet that the controller has handed back.
    pub released: u32,
    /// The interface of the last RPF failure, and above [`FlowEntry::WRONG_INPUT`] how many such
    /// packets have been reported since the controller last wrote the entry.
    pub wrong_input: u32,
}

impl FlowEntry {
    /// How many positions from the home on are tried.
    pub const PROBES: u32 = 4;
    /// The bits of `wrong_input` that name an interface.
    pub const WRONG_INPUT: u32 = Self::ONE_STRAY - 1;
    /// Counts one report in the other bits, which have room for seven.
    pub const ONE_STRAY: u32 = 1 << 29;
    pub const PROTECTION_SHIFT: u32 = 16;

    pub const fn fanout_index(&self) -> u32 {
        self.fanout % crate::MAX_FANOUTS
    }

    /// The index of its [`ProtectionRecord`](crate::ProtectionRecord), or zero.
    pub const fn protection(&self) -> u32 {
        self.fanout >> Self::PROTECTION_SHIFT
    }
}

/// Why TC forwarded a packet although its fanout is on XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Detour {
    SentHere = 1,
    Checksum,
    Options,
    TtlThreshold,
    TooLarge,
    Cpu,
    NotRecognized,
    Batched,
}

impl Detour {
    /// Every detour with what it says of the flow's packets.
    pub const ALL: [(Self, &str); 8] = [
        (Self::SentHere, "a program on this router sends them"),
        (Self::Checksum, "the sender leaves their checksums to offload"),
        (Self::Options, "they have IP options"),
        (Self::TtlThreshold, "their TTL is too low for some output's ttl-threshold"),
        (Self::TooLarge, "they exceed an output's MTU, or one buffer of XDP"),
        (Self::Cpu, "an output has no XDP queue for the CPU that receives them"),
        (
            Self::NotRecognized,
            "the driver hides their headers or VLAN tag from XDP, or their MAC is not the group's",
        ),
        (Self::Batched, "they travel faster in batches"),
    ];
}

/// One cache line of a block of counters.
///
/// A block begins with a [`FlowRecord`] for each of its slots. Then each CPU that was online when the
/// block was made has a stretch of [`Tally`]s, so that no two CPUs write to one line.
pub type CounterLine = [u64; 8];

/// The packets that one CPU has accepted of a flow, and their IP lengths.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Tally {
    pub packets: u64,
    pub bytes: u64,
}

impl Tally {
    pub const PER_LINE: u32 = (size_of::<CounterLine>() / size_of::<Self>()) as u32;
    pub const LINES_PER_CPU: u32 = FlowRecord::PER_BLOCK / Self::PER_LINE;

    /// The line in the slot's block, and the place in that line.
    pub const fn line_and_place(slot: u32, cpu: u32) -> (u32, u32) {
        let line = FlowRecord::line(slot) / Self::PER_LINE;
        (FlowRecord::PER_BLOCK + cpu * Self::LINES_PER_CPU + line, slot % Self::PER_LINE)
    }
}

/// What all CPUs share of a flow. A plain packet on XDP does not touch it.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct FlowRecord {
    /// Accepted on a CPU that has no [`Tally`], or under an earlier layout.
    pub packets: u64,
    pub bytes: u64,
    /// Those of all accepted packets that TC handled.
    pub tc_packets: u64,
    pub rpf_failures: u64,
    pub ttl_expired: u64,
    /// Turned away because of the fanout's refusal or its limit.
    pub refused: u64,
    /// When a packet last came by an active slave of a bond that has others standing by.
    pub heard: u64,
    /// When the flow's packets so far would all have passed, at its `max-rate`.
    pub paid_until: u64,
}

impl FlowRecord {
    pub const PER_BLOCK: u32 = 8192;
    pub const MOST_BLOCKS: u32 = 4096;

    pub const fn block(slot: u32) -> u32 {
        slot / Self::PER_BLOCK
    }

    pub const fn line(slot: u32) -> u32 {
        slot % Self::PER_BLOCK
    }
}

/// A new flow whose packets go to the controller.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Opening {
    pub since: u64,
    /// How many have gone there so far.
    pub held: u32,
    pub reserved: u32,
}
