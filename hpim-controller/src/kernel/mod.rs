//! What the controller learns from Linux and stores on it: netlink, `/proc` and the BootTime file.

mod boot_time;
mod btf;
mod listeners;
mod mirror;
pub mod netlink;
pub mod process;
pub mod socket;

pub use boot_time::BootTimes;
pub use btf::KernelTypes;
pub use listeners::{JoinsByInterface, LocalListeners};
pub use mirror::{Change, KernelMirror};
