//! The `hpim` binary. The loop in `daemon` owns the components in the other folders, and
//! `docs/architecture.md` shows how they fit. The public modules serve this workspace's tests and
//! fuzzers, and are no stable API.

#![warn(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod cli;
pub mod config;
pub mod control;
mod convert;
mod daemon;

mod interfaces;
mod kernel;
mod monitor;
mod overlays;
mod report;
mod routing;
mod runtime;

#[cfg(test)]
#[path = "../../hpim-linux/src/testing.rs"]
mod testing;

mod turn;
