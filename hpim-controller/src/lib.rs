//! The `hpim` binary. One loop in `daemon` owns the protocol state, and the other folders are what
//! it talks to. The public modules serve this workspace's tests and fuzzers, and are no stable API.

#![warn(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod cli;
pub mod config;
pub mod control;
mod daemon;
mod dataplane;
mod netlink;
mod sockets;
mod text;
