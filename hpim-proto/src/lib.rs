//! HPIM-DM and the router side of IGMP and MLD, as state machines.
//!
//! Nothing here does I/O or reads a clock. Start at [`Router`], which is written once for both
//! address families.

#![forbid(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod address;
mod interface;
mod link;
pub mod membership;
mod output;
mod route;
mod router;
mod sequence;
mod settings;
mod time;
mod tree;
pub mod wire;

pub use address::{Address, Family, Prefix, Sg};
pub use interface::{InterfaceId, Interfaces};
pub use link::{NeighborState, NeighborStatus};
pub use output::{Departure, Event, Forwarding, Notice, Protocol, Refusal, Rejection, Transmit};
pub use route::{Metric, NextHop, Preference, Rib, Route, Rpc};
pub use router::{Arrival, Router, TreeStatus};
pub use sequence::{BootTime, Sn, SyncSn};
pub use settings::{InterfaceOptions, InterfaceSettings, Join, Limits, Settings, Timers};
pub use time::Instant;
pub use tree::{Assert, Branch, Role, TreeState};
