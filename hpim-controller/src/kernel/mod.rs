//! What the controller learns from Linux and stores on it: devices, routes, `/proc` and the state folder.

mod boot_time;
mod drain_file;
mod listeners;
mod mirror;
pub mod process;
mod routes;
mod state_file;

pub use boot_time::BootTimes;
pub use drain_file::DrainFile;
pub use listeners::{JoinsByInterface, LocalListeners};
pub use mirror::{KernelChange, KernelMirror};
