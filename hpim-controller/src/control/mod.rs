//! The control socket: one line of JSON asks, and lines of JSON answer until `done` or `error`.

mod baseline;
pub mod client;
mod messages;
pub(crate) mod query;
mod rows;
pub(crate) mod server;

pub use messages::{Answer, Filter, Hex, List, Request};
pub use rows::*;

pub const DEFAULT_SOCKET: &str = "/run/hpim/hpim.sock";
