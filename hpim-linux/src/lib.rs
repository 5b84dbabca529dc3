//! Netlink and socket calls that hpim's forwarding plane and its controller share.
//!
//! This crate is no stable API, except for what `hpim-dataplane` re-exports.

#![warn(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod ids;
pub mod netlink;
pub mod overlay;
pub mod socket;
#[cfg(test)]
mod testing;
mod text;
mod wakeup;

pub use ids::{InterfaceIndex, IpVersion};
pub use text::{printable, printable_data};
pub use wakeup::Wakeup;
