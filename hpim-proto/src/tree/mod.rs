//! Deriving the state of one (S,G) tree. `docs/architecture.md` has the steps.

mod branch;
mod derive;
mod doubt;
mod drain;
mod feed;
mod handover;
mod lift;
mod memory;
mod periods;
mod root;
mod second_input;
mod survey;
#[cfg(test)]
mod tests;
mod watch;

pub use branch::{Assert, Branch};
pub use derive::TreeState;
pub(crate) use derive::{Outcome, derive};
pub(crate) use feed::Input;
pub(crate) use memory::Memory;
pub(crate) use survey::{Root, SharedRouters, Survey, Way};
