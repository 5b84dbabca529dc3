//! The settings of a forwarding plane as a whole.

use std::path::PathBuf;
use std::time::Duration;

/// What [`Starting::open`](crate::Starting::open) needs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A folder on a bpf file system, for this router alone. If nothing can be pinned there,
    /// forwarding ends with the process, and the flow table cannot grow.
    pub pin_dir: PathBuf,
    /// How many flows there is room for, at least. The default is 1,024.
    pub flow_capacity: u32,
    /// How long forwarding goes on without a control plane. The default is 10 s.
    pub restart_grace: Duration,
}

impl Options {
    /// The defaults, with this folder for the pins.
    pub fn new(pin_dir: impl Into<PathBuf>) -> Self {
        Self {
            pin_dir: pin_dir.into(),
            flow_capacity: 1024,
            restart_grace: Duration::from_secs(10),
        }
    }
}
