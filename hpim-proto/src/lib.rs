//! HPIM-DM, IGMP, MLD and a border to PIM-SM, as state machines.
//!
//! Nothing here does I/O or reads a clock. Start at [`Router`], which is written once for both
//! address families.

#![forbid(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![warn(missing_docs)]

mod base;
mod compat;
mod hpim;
mod interface;
pub mod membership;
pub mod pim;
mod router;
mod tree;

pub use base::{
    Action, Address, BitRate, BootTime, Change, Departure, Detour, Dscp, Event, Family, FlowRange,
    Forwarding, Instant, InterfaceId, InterfaceOptions, InterfaceSet, InterfaceSettings,
    Interfaces, Join, Limits, MatchingRules, Metric, Monitor, NextHop, Notice, PayloadField,
    Preference, Prefix, Protect, Protection, Protocol, Refusal, Rejection, Rib, Route, Rpc, Rule,
    RuleBook, RuleNumber, Sequence, Settings, Sg, Sn, SourceFilter, SyncSn, Timers, Transmit,
    Treatment, Update,
};
pub use hpim::{Identity, NeighborState, NeighborStatus, wire};
pub use interface::Role;
pub use router::{Arrival, Audience, PathQuestion, Router, Traffic, TreeStatus};
pub use tree::{Assert, Branch, TreeState};
