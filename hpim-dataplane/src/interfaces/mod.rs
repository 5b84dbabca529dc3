//! The interfaces on which the programs run: the loop's view of them, and the worker that attaches.

mod attached;
mod attacher;
mod programs;
pub mod rivals;
mod setup;
mod underlays;
mod xdp_devices;

pub use attached::{AttachedInterfaces, Attachment};
pub use attacher::Attacher;
pub use setup::{DeviceSetup, InterfaceSetup, Nic};
