//! What the forwarding plane tells the control plane.

use std::io;

use hpim_linux::InterfaceIndex;

use crate::flow::SourceGroup;

/// Something that has happened to packets.
#[derive(Debug)]
#[non_exhaustive]
pub enum Report {
    /// A packet of a new flow is held. It is forwarded once the flow is set and earlier ones have left.
    /// After 500 ms without a flow it is dropped, and counted as `no_flow`.
    #[non_exhaustive]
    Held {
        /// The packet's flow.
        flow: SourceGroup,
        /// Where it came in.
        input: InterfaceIndex,
        /// Whether its TTL lets it go on.
        arrival: Arrival,
        /// For [`DataPlane::decline`](crate::DataPlane::decline).
        ticket: Ticket,
    },
    /// A flow with [`report_next_packet`](crate::FlowSpec::report_next_packet) has accepted one.
    #[non_exhaustive]
    Seen {
        /// The packet's flow.
        flow: SourceGroup,
        /// Where it came in.
        input: InterfaceIndex,
    },
    /// A packet came in by another interface than its flow's input, and was dropped unless that is
    /// its second input. At most seven are reported for each time that the flow is set.
    #[non_exhaustive]
    WrongInput {
        /// The packet's flow.
        flow: SourceGroup,
        /// Where it came in.
        input: InterfaceIndex,
        /// Whether its TTL would have let it go on.
        arrival: Arrival,
    },
    /// A copy for an [`Output::Controller`](crate::Output::Controller).
    #[non_exhaustive]
    HandedUp {
        /// The packet's flow.
        flow: SourceGroup,
        /// That of the output.
        interface: InterfaceIndex,
        /// From its IP header on, as it would be on a wire.
        packet: Vec<u8>,
    },
    /// A flow has begun to run, or has fallen silent.
    #[non_exhaustive]
    Traffic {
        /// Which flow.
        flow: SourceGroup,
        /// What its counters show now.
        traffic: Traffic,
    },
    /// A monitored flow has lost more in the last second or so.
    #[non_exhaustive]
    Gap {
        /// Which flow.
        flow: SourceGroup,
        /// How many more, in the unit of [`StreamHealth`](crate::StreamHealth).
        lost: u64,
    },
    /// An input of a protected flow has failed, come back or taken over, in the last second or so.
    #[non_exhaustive]
    InputsChanged {
        /// Which flow. [`DataPlane::protection`](crate::DataPlane::protection) tells the rest.
        flow: SourceGroup,
    },
    /// A flow's packets have changed between XDP and TC.
    #[non_exhaustive]
    PathChanged {
        /// Which flow.
        flow: SourceGroup,
    },
    /// This process has lost a datagram. The programs' counters do not include it.
    #[non_exhaustive]
    Dropped {
        /// The datagram's flow.
        flow: SourceGroup,
        /// The input of a held packet, or the output of one that was to be fragmented.
        interface: InterfaceIndex,
        /// What went wrong.
        cause: SlowPathDrop,
    },
    /// A program on the router may have joined or left a group.
    ListenersChanged,
    /// A packet has matched the [trace](crate::DataPlane::start_trace).
    #[non_exhaustive]
    Traced {
        /// The packet's flow.
        flow: SourceGroup,
        /// Where it came in.
        input: InterfaceIndex,
        /// What became of it, in words.
        fate: String,
        /// Whether it went to the flow's outputs.
        is_forwarded: bool,
    },
}

/// Names one held packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub(crate) u64);

/// Whether packets that came in were fit to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// They were.
    Forwardable,
    /// They were not, as with a TTL of 1.
    Unforwardable,
}

/// What a flow's counters show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Traffic {
    /// Packets come in by its input at least once a second.
    Running,
    /// None has come for a second, and for three of the flow's usual gaps.
    Silent,
    /// The same holds for those that came in by other interfaces.
    SilentElsewhere,
    /// One has come after it was [silent](Self::Silent).
    Resumed,
}

/// Why a packet that passed through this process was lost.
#[derive(Debug)]
#[non_exhaustive]
pub enum SlowPathDrop {
    /// It had waited for over a second.
    HeldTooLong,
    /// It could not be handed back to the kernel.
    ReleaseFailed(io::Error),
    /// One of its fragments could not be sent.
    FragmentFailed(io::Error),
}

/// The packets that the programs or the kernel have dropped on one interface, for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct DropCount {
    /// Where they were dropped.
    pub interface: InterfaceIndex,
    /// `data` if the programs dropped them, and `device` if the kernel or a driver did.
    pub kind: &'static str,
    /// A name that stays the same in later releases, such as `rpf_failure`.
    pub reason: &'static str,
    /// The reason in words.
    pub meaning: &'static str,
    /// How many, including those under earlier controllers.
    pub packets: u64,
}
