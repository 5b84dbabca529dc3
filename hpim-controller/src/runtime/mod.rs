//! What the loop runs on: its clock, its way of waiting, its workers and its log.
//! Nothing here knows about routing.

mod clock;
pub mod log;
mod pace;
mod panics;
mod poller;
mod worker;

pub use clock::Clock;
pub use pace::Pace;
pub use panics::exit_on_panic;
pub use poller::{Poller, Token};
pub use worker::Worker;
