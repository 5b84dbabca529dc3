//! All that the forwarding plane is told of a flow.

use std::fmt;
use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU64};
use std::time::Duration;

use hpim_ebpf_common::{Numbering, StreamKey};
use hpim_linux::InterfaceIndex;
use hpim_linux::overlay::PeerId;

/// Names a flow. Both addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceGroup {
    /// The sender's unicast address.
    pub source: IpAddr,
    /// The multicast address that it sends to.
    pub group: IpAddr,
}

impl fmt::Display for SourceGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.source, self.group)
    }
}

/// What to do with a flow's packets. The default accepts them nowhere.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowSpec {
    /// Where its packets are accepted. Anywhere else they count as RPF failures.
    pub input: Option<InterfaceIndex>,
    /// Each gets one copy. Their order and any repeats mean nothing.
    pub outputs: Vec<Output>,
    /// The interfaces, of its input and outputs, on which a program on the router has joined it.
    pub listeners: Vec<InterfaceIndex>,
    /// Drop its packets, and count them under this reason.
    pub refusal: Option<Refusal>,
    /// The TTL that its packets get as they come in, before they are forwarded.
    pub set_ttl: Option<NonZeroU8>,
    /// Drop what exceeds this rate, counted by the packets' IP lengths.
    pub max_bits_per_second: Option<NonZeroU64>,
    /// Check its stream for loss.
    pub monitor: Option<Monitor>,
    /// The DSCP that its copies get. Only the low six bits count.
    pub set_dscp: Option<u8>,
    /// Accept its packets on a second input too, and pass on one copy of each.
    pub protection: Option<Protection>,
    /// Give a [`Report::Seen`](crate::Report::Seen) when a packet is next accepted.
    pub report_next_packet: bool,
    /// Is stored with the flow, and given back after a restart.
    pub control_word: Option<ControlWord>,
}

impl FlowSpec {
    /// Forwards from `input` to `outputs`, and does nothing else.
    pub fn new(input: InterfaceIndex, outputs: impl IntoIterator<Item = Output>) -> Self {
        Self { input: Some(input), outputs: outputs.into_iter().collect(), ..Self::default() }
    }
}

/// How a flow with two inputs is kept whole. At most 4,095 flows get this. Others use their first input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protection {
    /// Take each packet that the flow's monitor finds a number in from whichever input has it first. Any
    /// other comes from one input, until that is behind by `max_skew`.
    pub merges: bool,
    /// How far one input may be behind the other, up to [`Self::LONGEST_SKEW`].
    pub max_skew: Duration,
    /// The flow keeps its counts and its recent packets while it has none.
    pub second_input: Option<InterfaceIndex>,
}

impl Protection {
    /// A longer `max_skew` counts as this.
    pub const LONGEST_SKEW: Duration = Duration::from_secs(1);

    /// For a flow that is not merged, and has no second input yet.
    pub fn new(max_skew: Duration) -> Self {
        Self { merges: false, max_skew, second_input: None }
    }
}

/// Where one copy of each packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Output {
    /// To all on this interface's link. For an overlay, list each of its peers as well. They get one
    /// copy each, addressed to the group, as a plain VXLAN device needs it.
    Interface(InterfaceIndex),
    /// Only to the programs on the router that listen on this interface.
    Local(InterfaceIndex),
    /// To one peer of this overlay. That may be the input too, for a source on the router itself.
    Peer(InterfaceIndex, PeerId),
    /// To the caller, in a [`Report::HandedUp`](crate::Report::HandedUp), to be sent by this interface in a
    /// way of its own. That may be the input too.
    Controller(InterfaceIndex),
}

impl Output {
    /// The interface by which the copy leaves.
    pub fn interface(self) -> InterfaceIndex {
        match self {
            Self::Interface(index)
            | Self::Local(index)
            | Self::Peer(index, _)
            | Self::Controller(index) => index,
        }
    }
}

/// Why a flow is not forwarded at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// No route leads to its source.
    NoRoute,
    /// Its group may not come in by its input.
    Boundary,
    /// Its source may not send on its input.
    SourceNotAllowed,
    /// A rule denies it.
    Denied,
}

/// The control plane's own state for a flow. The forwarding plane does not look into it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ControlWord(pub u64);

/// The kind of stream whose health is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Monitor {
    /// By its sequence numbers.
    Rtp,
    /// By its continuity counters.
    MpegTs,
    /// By the numbers of its messages.
    MoldUdp64,
    /// By numbers at a fixed place.
    Sequence(Sequence),
}

/// A whole number in each UDP payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PayloadField {
    /// The bytes before it.
    pub offset: u16,
    /// Its own bytes, from 1 to 8.
    pub width: u8,
}

/// How a feed numbers its datagrams, or the messages in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sequence {
    /// That of the datagram, or of its first message.
    pub number: PayloadField,
    /// How many messages it has, where those are numbered.
    pub count: Option<PayloadField>,
    /// Holds for both.
    pub is_little_endian: bool,
}

impl Monitor {
    /// As the maps have it.
    pub(crate) fn number(self) -> u8 {
        match self {
            Self::Rtp => StreamKey::RTP,
            Self::MpegTs => StreamKey::MPEG_TS,
            Self::MoldUdp64 => StreamKey::MOLD_UDP_64,
            Self::Sequence(_) => StreamKey::SEQUENCE,
        }
    }

    pub(crate) fn numbering(self) -> Numbering {
        let Self::Sequence(Sequence { number, count, is_little_endian }) = self else {
            return Numbering::default();
        };
        let count = count.unwrap_or(PayloadField { offset: 0, width: 0 });
        Numbering {
            offset: number.offset,
            count_offset: count.offset,
            width: number.width,
            count_width: count.width,
            is_little_endian: is_little_endian.into(),
            reserved: 0,
        }
    }

    pub(crate) fn stored(number: u8, numbering: Numbering) -> Option<Self> {
        let count = PayloadField { offset: numbering.count_offset, width: numbering.count_width };
        let sequence = Sequence {
            number: PayloadField { offset: numbering.offset, width: numbering.width },
            count: Some(count).filter(|count| count.width != 0),
            is_little_endian: numbering.is_little_endian != 0,
        };
        let all = [Self::Rtp, Self::MpegTs, Self::MoldUdp64, Self::Sequence(sequence)];
        all.into_iter().find(|monitor| monitor.number() == number)
    }
}
