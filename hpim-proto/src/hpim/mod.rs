//! HPIM-DM between neighbors: the messages, synchronization, reliable delivery and liveness.

mod backoff;
mod claims;
mod demand;
mod link;
mod liveness;
mod neighbor;
mod outbox;
mod sync;
pub mod wire;

pub(crate) use claims::Claim;
pub(crate) use demand::{DemandChannel, MOST_BORDERS};
pub use link::Identity;
pub(crate) use link::{Link, News};
pub(crate) use neighbor::{Neighbor, Session};
pub use neighbor::{NeighborState, NeighborStatus};
pub(crate) use outbox::Letter;
pub(crate) use sync::Trees;
