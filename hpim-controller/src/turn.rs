//! What the daemon lends to a component for one turn of the loop.

use hpim_dataplane::DataPlane;

use crate::kernel::KernelMirror;
use crate::monitor::{DropLog, Journal};
use crate::runtime::{Clock, Poller};

pub struct Turn<'a> {
    pub clock: Clock,
    pub kernel: &'a KernelMirror,
    pub poller: &'a Poller,
    pub dataplane: &'a mut DataPlane,
    pub drop_log: &'a mut DropLog,
    pub journal: &'a mut Journal,
}
