//! What every other part stands on: addresses, time, settings, and the outputs. It imports nothing
//! else of this crate.

mod address;
mod change;
mod context;
pub mod fields;
mod filter;
mod interface_id;
mod key;
mod membership_notice;
mod membership_options;
mod output;
mod route;
mod rules;
mod sequence;
mod settings;
mod time;
mod timers;

pub use address::{Address, Family, Prefix, Sg};
pub use change::{Change, Detour};
pub(crate) use context::Context;
pub use fields::Envelope;
pub use filter::{Join, SourceFilter};
pub use interface_id::{InterfaceId, Interfaces};
pub(crate) use key::verify_mac;
pub use key::{Algorithm, Key, KeyId};
pub use membership_notice::MembershipNotice;
pub use membership_options::{IGMPV1_RESPONSE, MembershipOptions, Version};
pub(crate) use output::Outputs;
pub use output::{Departure, Event, Forwarding, Notice, Protocol, Refusal, Rejection, Transmit};
pub(crate) use route::LastRoute;
pub use route::{Metric, NextHop, Preference, Rib, Route, Rpc};
pub(crate) use rules::surely_deny;
pub use rules::{Action, BitRate, MatchingRules, Monitor, Rule, RuleNumber, Treatment};
pub use sequence::{BootTime, Sn, SyncSn};
pub(crate) use settings::covers;
pub use settings::{FlowRange, InterfaceOptions, InterfaceSettings, Limits, Settings};
pub use time::Instant;
pub(crate) use time::{Alarms, earliest};
pub use timers::Timers;
