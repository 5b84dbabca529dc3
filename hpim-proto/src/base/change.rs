//! What has happened to neighbors, groups and flows, for the operator's record.

use super::{InterfaceId, Sg};

/// Something that has already taken effect. The caller need do nothing about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Change<A> {
    /// A group has its first member on a link.
    Joined {
        /// Leads to the link.
        interface: InterfaceId,
        /// The multicast address.
        group: A,
        /// The sender of the report.
        host: A,
    },
    /// This group has lost its last member on this interface's link.
    Left(InterfaceId, A),
    /// A flow comes in by another interface. `None` stands for no route.
    Moved {
        /// The flow.
        sg: Sg<A>,
        /// Its input until now.
        old: Option<InterfaceId>,
        /// Its input from now on.
        new: Option<InterfaceId>,
    },
    /// The router has stopped forwarding to this link, which this neighbor serves instead.
    AssertLost(InterfaceId, Sg<A>, A),
    /// The router has begun forwarding to this link, which this neighbor could serve too.
    AssertWon(InterfaceId, Sg<A>, A),
    /// A flow has left its unicast route and comes in by this interface, or with `None` is back.
    Failover(InterfaceId, Sg<A>, Option<Detour>),
    /// A PIM router has said its first Hello, or its first since a restart.
    PimNeighborFound(InterfaceId, A),
    /// A PIM router is gone.
    PimNeighborLost(InterfaceId, A, Departure),
    /// A PIM link has a new DR, which may be this router.
    DesignatedRouter(InterfaceId, A),
}

/// Why a flow does not come by its unicast route. `Display` says it in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[non_exhaustive]
pub enum Detour {
    /// The route's interface has no carrier.
    #[strum(to_string = "the route's link is down")]
    LinkDown,
    /// No HPIM-DM router answers at the route's next hop.
    #[strum(to_string = "the route leads to no HPIM-DM neighbor")]
    NoNeighbor,
    /// The next hop does not have the flow, or may have it only from this router.
    #[strum(to_string = "the route's next hop does not offer the flow")]
    NoOffer,
    /// The source or a provider should send the flow there, or a router above has lost it.
    #[strum(to_string = "the flow does not arrive by the route")]
    Silent,
    /// The next hop, or a router above it, is drained.
    #[strum(to_string = "a router on the route is drained")]
    Drained,
}

/// Why a neighbor is gone. `Display` says it in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
pub enum Departure {
    /// It sent a Hello with a Hold Time of zero.
    #[strum(to_string = "it said goodbye")]
    Goodbye,
    /// Its Hellos stopped.
    #[strum(to_string = "its Hold Time ran out")]
    HoldTimeExpired,
    /// It left a message or the probes unanswered for too long.
    #[strum(to_string = "it does not acknowledge")]
    NoAcknowledgment,
    /// A resynchronization made no progress.
    #[strum(to_string = "the synchronization did not finish")]
    SyncFailed,
    /// Our own interface went down, or was changed or removed.
    #[strum(to_string = "routing stopped on the interface")]
    InterfaceStopped,
}
