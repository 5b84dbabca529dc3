//! The messages of PIM-SM (RFC 7761, 4.9).

use std::cmp::Reverse;
use std::time::Duration;

use crate::base::{DrPriority, Rpc, Sg};

/// What a border router sends or heeds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message<A> {
    /// A router is on the link.
    Hello(Hello<A>),
    /// A packet for the rendezvous point, from its IP header on.
    Register(Vec<u8>),
    /// A Register without a packet, which says that a source is still sending.
    NullRegister(Sg<A>),
    /// The rendezvous point needs no Registers of a flow. The unspecified source stands for all.
    RegisterStop(Sg<A>),
    /// What a router wants of one neighbor.
    JoinPrune(JoinPrune<A>),
    /// A router forwards a flow to the link. The unspecified source stands for all.
    Assert(Assert<A>),
}

/// Why a message is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unusable {
    /// It is cut short, has a wrong checksum, or is no PIM of version 2.
    #[error("the message is malformed")]
    Malformed,
    /// Such as a Bootstrap message, or an address in another encoding than the native one.
    #[error("the message belongs to a part of PIM that is left out")]
    Unsupported,
}

/// Changes when a router has restarted, and so has forgotten what it was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GenerationId(pub u32);

/// How long a link's routers may take to override a Prune.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LanPruneDelay {
    /// For the Prune to reach them.
    pub propagation: Duration,
    /// For them to answer it.
    pub override_interval: Duration,
}

impl Default for LanPruneDelay {
    fn default() -> Self {
        let [propagation, override_interval] = [500, 2500].map(Duration::from_millis);
        Self { propagation, override_interval }
    }
}

/// Each option may be missing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Hello<A> {
    /// Zero is a goodbye, and 65,535 s stands for ever.
    pub hold_time: Option<Duration>,
    /// See [`LanPruneDelay`].
    pub prune_delay: Option<LanPruneDelay>,
    /// If a router leaves it out, addresses alone elect the DR.
    pub dr_priority: Option<DrPriority>,
    /// See [`GenerationId`].
    pub generation: Option<GenerationId>,
    /// The sender's other addresses on the link, any of which may be a route's next hop.
    pub addresses: Vec<A>,
    /// The sender is hpim, and so leads to no rendezvous point. This is an option for private use.
    pub is_border: bool,
}

impl<A> Default for Hello<A> {
    fn default() -> Self {
        let (hold_time, prune_delay, dr_priority, generation, addresses) = Default::default();
        Self { hold_time, prune_delay, dr_priority, generation, addresses, is_border: false }
    }
}

/// All routers of the link hear it, so that they can override its Prunes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune<A> {
    /// The router that it is meant for.
    pub upstream: A,
    /// How long its Joins hold. 65,535 s stands for ever.
    pub hold_time: Duration,
    /// At most 255.
    pub records: Vec<GroupRecord<A>>,
    /// It also named ranges of groups, or bidirectional ones, which are not among the records.
    pub has_unsupported: bool,
}

/// What is joined and pruned of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupRecord<A> {
    /// The multicast address.
    pub group: A,
    /// What is wanted.
    pub joins: Vec<Entry<A>>,
    /// What is not.
    pub prunes: Vec<Entry<A>>,
}

/// One of a group's trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Entry<A> {
    /// (*,G): all sources, by way of this rendezvous point.
    Shared(A),
    /// (S,G,rpt): this source, as it comes on the shared tree.
    OnShared(A),
    /// (S,G): this source, by its own tree.
    Source(A),
}

impl<A: Copy> Entry<A> {
    /// The source, if this is its own tree.
    pub(crate) fn source(&self) -> Option<A> {
        let Self::Source(source) = *self else { return None };
        Some(source)
    }
}

/// A claim to be the one router that forwards a flow to a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assert<A> {
    /// The flow.
    pub sg: Sg<A>,
    /// The sender's way to it.
    pub metric: AssertMetric,
}

/// Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AssertMetric {
    /// The RPT bit: the router has the flow from the shared tree.
    pub is_shared: bool,
    /// The cost of its route. The wire has 31 bits for the preference.
    pub rpc: Rpc,
}

impl AssertMetric {
    /// That of an AssertCancel, by which a winner gives the link up.
    pub const INFINITE: Self = Self { is_shared: true, rpc: Rpc::new(u32::MAX >> 1, u32::MAX) };

    /// Between equal metrics the higher address wins.
    pub(super) fn rank<A>(self, router: A) -> (Self, Reverse<A>) {
        (self, Reverse(router))
    }
}
