//! The router's state, to be read only.

use hpim_dataplane::DataPlane;

use crate::config::Config;
use crate::control::query::Query;
use crate::interfaces::InterfaceTable;
use crate::kernel::KernelMirror;
use crate::monitor::{DeviceDrops, DropLog, Journal, SharedRouters};
use crate::routing::Routing;
use crate::runtime::Clock;

pub struct View<'a> {
    pub clock: Clock,
    pub config: &'a Config,
    pub kernel: &'a KernelMirror,
    pub interfaces: &'a InterfaceTable,
    pub routing: &'a Routing,
    pub dataplane: &'a DataPlane,
    pub drop_log: &'a DropLog,
    pub journal: &'a Journal,
    pub shared_routers: &'a SharedRouters,
    pub device_drops: &'a DeviceDrops<Query>,
}
