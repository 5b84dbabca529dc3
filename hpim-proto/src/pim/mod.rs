//! The part of PIM-SM (RFC 7761) that a border router needs on one link.
//!
//! It joins what the domain wants, forwards what its neighbors join, and registers the domain's sources.
//! It is never a rendezvous point, and carries no shared tree for others.

mod asserts;
mod codec;
mod downstream;
mod link;
mod message;
mod neighbors;
mod registers;
mod status;
mod upstream;

pub use codec::{decode, encode, sealed};
pub(crate) use link::PimLink;
pub use message::{
    Assert, AssertMetric, Entry, GenerationId, GroupRecord, Hello, JoinPrune, LanPruneDelay,
    Message, Unusable,
};
pub(crate) use registers::Registration;
pub use registers::{REGISTERS_PER_SECOND, RegisterState};
pub use status::{FlowStatus, JoinStatus, NeighborStatus, Obstacle};
pub(crate) use upstream::Joins;

pub use crate::base::{DrPriority, PimNotice, PimOptions, RendezvousPoint};
