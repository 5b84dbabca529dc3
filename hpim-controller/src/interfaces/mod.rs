//! Which devices the router runs on, and how: a pure plan, and the table that applies it.

mod plan;
mod status;
mod table;
#[cfg(test)]
mod tests;

pub use status::{InterfaceState, InterfaceStatus};
pub use table::InterfaceTable;
