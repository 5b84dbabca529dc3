//! What the protocol hands back to its caller.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound;

use crate::membership::MembershipNotice;
use crate::{Address, BootTime, InterfaceId, Interfaces, Rpc, Sg};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Hpim,
    /// IGMP or MLD. The sender adds the Router Alert option.
    Membership,
}

/// An IP payload to send with a TTL of 1.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Transmit<A> {
    pub interface: InterfaceId,
    pub protocol: Protocol,
    pub source: A,
    pub destination: A,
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
    pub refusal: Option<Refusal>,
    /// The next packet on the input must be reported, since it makes the tree ACTIVE.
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
    Boundary,
    SourceNotAllowed,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event<A> {
    /// Install, change or remove a flow.
    Flow(Sg<A>, Option<Forwarding>),
    /// An SN space ran out. Store this before sending anything more.
    BootTimeRaised(BootTime),
    NeighborSynced(InterfaceId, A),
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
pub enum Departure {
    #[strum(to_string = "it said goodbye")]
    Goodbye,
    #[strum(to_string = "its Hold Time ran out")]
    HoldTimeExpired,
    #[strum(to_string = "it does not acknowledge")]
    NoAcknowledgment,
    #[strum(to_string = "the synchronization did not finish")]
    SyncFailed,
    #[strum(to_string = "HPIM-DM stopped on the interface")]
    InterfaceStopped,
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
    #[error("the message is malformed")]
    MalformedMessage,
    #[error("the message did not start on this link")]
    OffLink,
    #[error("it speaks PIM, which cannot share trees with HPIM-DM")]
    PimRouter,
    #[error("the message is unsigned, and this interface has keys")]
    KeyMissing,
    #[error("the message is signed with a key id that this interface does not have")]
    KeyUnknown,
    #[error("the MAC is wrong: the secret or the algorithm differs")]
    KeyMismatch,
    #[error("a source-specific group was joined without naming a source")]
    SourceRequired,
    #[error("limits.flows is reached, or this interface's share of it")]
    FlowLimit,
    #[error("limits.neighbors-per-link is reached")]
    NeighborLimit,
    #[error("limits.groups-per-interface is reached")]
    GroupLimit,
    #[error("limits.sources-per-interface is reached")]
    SourceLimit,
}

impl Rejection {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// Collects what the state machines produce while they handle an input.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Outputs<A> {
    pub transmits: VecDeque<Transmit<A>>,
    pub events: VecDeque<Event<A>>,
    pub notices: VecDeque<(InterfaceId, Notice<A>)>,
    /// Trees to derive again. They go before those in `bulk`, so a join overtakes a mass change.
    pub touched: BTreeSet<Sg<A>>,
    pub bulk: BTreeSet<Sg<A>>,
    /// `bulk` is worked off in a circle, so that refilling it starves no tree.
    bulk_cursor: Option<Sg<A>>,
    /// Groups whose members changed.
    pub touched_groups: BTreeSet<A>,
    /// Something changed that every tree depends on.
    pub touched_all: bool,
}

impl<A: Address> Outputs<A> {
    pub fn new() -> Self {
        Self {
            transmits: VecDeque::new(),
            events: VecDeque::new(),
            notices: VecDeque::new(),
            touched: BTreeSet::new(),
            bulk: BTreeSet::new(),
            bulk_cursor: None,
            touched_groups: BTreeSet::new(),
            touched_all: false,
        }
    }

    pub fn take_bulk(&mut self, most: usize) -> Vec<Sg<A>> {
        let onward = self.bulk_cursor.map_or(Bound::Unbounded, Bound::Excluded);
        let mut taken: Vec<_> =
            self.bulk.extract_if((onward, Bound::Unbounded), |_| true).take(most).collect();
        taken.extend(self.bulk.extract_if(.., |_| true).take(most - taken.len()));
        self.bulk_cursor = taken.last().copied().filter(|_| !self.bulk.is_empty());
        taken
    }
}
