//! What every other part stands on: addresses, time, settings, and the outputs. It imports nothing
//! else of this crate.

mod address;
mod backlog;
mod change;
mod context;
pub mod fields;
mod filter;
mod interface_id;
mod key;
mod membership_notice;
mod membership_options;
mod output;
mod pim_options;
mod prefix_index;
mod queues;
mod rota;
mod route;
mod rule_book;
mod rules;
mod sequence;
mod settings;
mod time;
mod timers;

pub use address::{Address, Family, Prefix, Sg};
pub(crate) use backlog::{Sweep, TreeBacklog, WishBacklog};
pub use change::{Change, Departure, Detour};
pub(crate) use context::Context;
pub use fields::Envelope;
pub use filter::{Join, SourceFilter};
pub use interface_id::{InterfaceId, InterfaceSet, Interfaces};
pub(crate) use key::verify_mac;
pub use key::{Algorithm, Key, KeyId};
pub use membership_notice::MembershipNotice;
pub use membership_options::{IGMPV1_RESPONSE, MembershipOptions, Version};
pub use output::{Event, Forwarding, Notice, Protocol, Refusal, Rejection, Transmit, Update};
pub use pim_options::{DrPriority, PimNotice, PimOptions, RendezvousPoint};
pub(crate) use prefix_index::PrefixIndex;
pub(crate) use queues::Queues;
pub(crate) use rota::Rota;
pub(crate) use route::LastRoute;
pub use route::{Metric, NextHop, Preference, Rib, Route, Rpc};
pub use rule_book::RuleBook;
pub use rules::{
    Action, BitRate, Dscp, MatchingRules, Monitor, PayloadField, Protect, Protection, Rule,
    RuleNumber, Sequence, Treatment,
};
pub use sequence::{BootTime, Sn, SyncSn};
pub(crate) use settings::covers;
pub use settings::{FlowRange, InterfaceOptions, InterfaceSettings, Limits, Settings};
pub use time::Instant;
pub(crate) use time::{Alarms, earliest};
pub use timers::Timers;
