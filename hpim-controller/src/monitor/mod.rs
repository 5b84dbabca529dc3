//! What the controller counts and measures.

mod device_drops;
mod drop_log;
mod journal;
mod shared_routers;
mod sweep;
mod turn_times;

pub use device_drops::DeviceDrops;
pub use drop_log::{DropCause, DropLog};
pub use journal::{Entry, EventNumber, Happening, Journal, Reload};
pub use shared_routers::SharedRouters;
pub use sweep::Sweep;
pub use turn_times::TurnTimes;
