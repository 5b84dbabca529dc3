//! What the protocol hands back to its caller.

use super::{
    BootTime, Change, Departure, InterfaceId, Interfaces, MembershipNotice, PimNotice, Rpc, Sg,
};

/// What a control message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    /// IP protocol 103: HPIM-DM, or PIM on a link that has it.
    Hpim,
    /// IGMP or MLD. The sender adds the Router Alert option.
    Membership,
}

/// An IP payload to send with a TTL of 1. But on a PIM link, one to a unicast address is a Register, and
/// must be routed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Transmit<A> {
    /// Where it leaves.
    pub interface: InterfaceId,
    /// What the payload is.
    pub protocol: Protocol,
    /// The source address, which the MAC or the checksum covers.
    pub source: A,
    /// One neighbor, or a group.
    pub destination: A,
    /// All that follows the IP header.
    pub payload: Vec<u8>,
}

/// What the forwarding plane must do with one flow.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Forwarding {
    /// The root interface.
    pub input: Option<InterfaceId>,
    /// The FORWARDING interfaces.
    pub outputs: Interfaces,
    /// Those of the input and the outputs on which a program on the router listens.
    pub listeners: Interfaces,
    /// Set if no packet of the flow may be accepted.
    pub refusal: Option<Refusal>,
    /// The next packet on the input must be reported, as when it would make the tree ACTIVE.
    pub awaits_data: bool,
    /// The RPC of an ACTIVE tree, to be handed back after a restart.
    pub advertised: Option<Rpc>,
}

/// Why a flow is accepted on no interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    /// No unicast route to the source leaves by one of our interfaces.
    NoRoute,
    /// The group is in the boundary of the root interface, or not among its allowed ones.
    Boundary,
    /// The source is not among the root interface's allowed ones.
    SourceNotAllowed,
}

/// What a router has for its caller, besides messages to send. They come in the order of their causes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Update<A> {
    /// Something to carry out.
    Event(Event<A>),
    /// Something to tell the operator, with the interface that it is about.
    Notice(InterfaceId, Notice<A>),
    /// Something for the operator's record.
    Change(Change<A>),
}

/// What the caller must carry out or may want to log.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event<A> {
    /// Install, change or remove a flow.
    Flow(Sg<A>, Option<Forwarding>),
    /// An SN space ran out, or the BootTime was raised on request. Store this before sending anything more.
    BootTimeRaised(BootTime),
    /// A synchronization with this neighbor has finished.
    NeighborSynced(InterfaceId, A),
    /// A neighbor that had been SYNCED is gone.
    NeighborLost(InterfaceId, A, Departure),
    /// The link has a new querier, which may be this router.
    Querier(InterfaceId, A),
    /// Input from this sender was ignored, wholly or in part.
    Rejected(InterfaceId, A, Rejection),
}

/// News for the operator that changes nothing in the forwarding plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Notice<A> {
    /// The first synchronization with this router did not finish, so it is no neighbor.
    SyncFailed(A),
    /// This neighbor answers no probe. [`Event::NeighborLost`] comes too, and says
    /// [`Departure::NoAcknowledgment`].
    ProbesUnanswered(A),
    /// News of IGMP or MLD.
    Membership(MembershipNotice<A>),
    /// This neighbor's Hello has a lower BootTime than it had before, and is ignored.
    NeighborBootTimeBehind(A),
    /// This router has stored a higher BootTime for us than we use, and so ignores us. A caller that
    /// believes it calls [`Router::raise_boot_time`](crate::Router::raise_boot_time).
    OwnBootTimeBehind(A, BootTime),
    /// News of a PIM link.
    Pim(PimNotice<A>),
}

/// Why input was ignored. `Display` explains it, and `name` is its counter.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    thiserror::Error,
    strum::IntoStaticStr,
    strum::EnumIter,
)]
#[strum(serialize_all = "snake_case")]
pub enum Rejection {
    /// It cannot be decoded, or names a tree that cannot exist.
    #[error("the message is malformed")]
    MalformedMessage,
    /// Its addresses or its TTL show that it came from elsewhere.
    #[error("the message did not start on this link")]
    OffLink,
    /// It is a PIM message, which has the same IP protocol number.
    #[error("it speaks PIM, and this interface does not")]
    PimRouter,
    /// It has no MAC, and needs one.
    #[error("the message is unsigned, and this interface has keys")]
    KeyMissing,
    /// It has a MAC under a key id that we lack.
    #[error("the message is signed with a key id that this interface does not have")]
    KeyUnknown,
    /// Its MAC does not match ours.
    #[error("the MAC is wrong: the secret or the algorithm differs")]
    KeyMismatch,
    /// It joins a source-specific group for any source.
    #[error("a source-specific group was joined without naming a source")]
    SourceRequired,
    /// There is no room for another tree.
    #[error("limits.flows is reached, or this interface's share of it")]
    FlowLimit,
    /// There is no room for another neighbor.
    #[error("limits.neighbors-per-link is reached")]
    NeighborLimit,
    /// There is no room for another membership.
    #[error("limits.groups-per-interface is reached")]
    GroupLimit,
    /// There is no room for another source in the filters.
    #[error("limits.sources-per-interface is reached")]
    SourceLimit,
}

impl Rejection {
    /// The name in snake case, as counters and metrics have it.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
