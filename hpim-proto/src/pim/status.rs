//! What a PIM link can tell about itself.

use super::registers::RegisterState;
use crate::base::{DrPriority, Instant, InterfaceId, SourceFilter};

/// A PIM router on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NeighborStatus<A> {
    /// The source of its Hellos.
    pub address: A,
    /// None if it names none.
    pub dr_priority: Option<DrPriority>,
    /// It is the link's DR.
    pub is_designated: bool,
    /// When it was first heard since it last started.
    pub since: Instant,
    /// When its Holdtime runs out, if ever.
    pub expires: Option<Instant>,
}

/// What is joined of one group on a link, by this router or by its neighbors.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct JoinStatus<A> {
    /// The multicast address.
    pub group: A,
    /// The sources that are asked for.
    pub filter: SourceFilter<A>,
    /// Which neighbors our Joins go to. It is empty for the neighbors' own Joins.
    pub neighbors: Vec<A>,
    /// That of our Join of the shared tree.
    pub rendezvous_point: Option<A>,
}

/// Why a link cannot be asked for a tree, or cannot register a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle<A> {
    /// No PIM router has been heard there.
    NoNeighbor,
    /// The group has none, and no source is named.
    NoRendezvousPoint,
    /// The route to this rendezvous point or source leaves by this other interface.
    RouteElsewhere(A, InterfaceId),
    /// No route leads to this rendezvous point, which Registers need.
    NoRoute(A),
    /// The router has no routable address that Registers could come from.
    NoAddress,
}

/// How one flow, or a group's shared tree, stands on a link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowStatus<A> {
    /// The group's, unless it is source-specific.
    pub rendezvous_point: Option<A>,
    /// If the domain wants it from here, the neighbor that is asked or why none is.
    pub upstream: Option<Result<A, Obstacle<A>>>,
    /// It is asked for by the shared tree alone.
    pub is_shared: bool,
    /// A neighbor has joined it here.
    pub is_joined_by_neighbor: bool,
    /// The neighbor that has won the assert.
    pub assert_winner: Option<A>,
    /// For a source that the rendezvous point should know of.
    pub registration: Option<Result<RegisterState, Obstacle<A>>>,
    /// The link's DR, which serves its hosts, unless that is this router.
    pub other_dr: Option<A>,
}
