//! What the controller learns from Linux and stores on it: devices, routes, `/proc` and the BootTime file.

mod boot_time;
mod listeners;
mod mirror;
pub mod process;
mod routes;

pub use boot_time::BootTimes;
pub use listeners::{JoinsByInterface, LocalListeners};
pub use mirror::{KernelChange, KernelMirror};
