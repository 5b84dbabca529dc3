//! What has become of a planned interface, as the operator is told.

use std::net::IpAddr;
use std::time::Instant;

use hpim_dataplane::DatapathChoice;
use hpim_linux::printable;
use tracing::{info, warn};

#[derive(Clone, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum InterfaceState {
    Up,
    Down,
    /// Its programs are not attached yet, or its sockets not open.
    Waiting,
    Error(String),
}

#[derive(Clone, Debug)]
pub struct InterfaceStatus {
    pub name: String,
    pub state: InterfaceState,
    pub datapath: DatapathChoice,
    pub receives_on_xdp: bool,
    /// The sources of control messages.
    pub addresses: Vec<IpAddr>,
    pub address_warning: Option<String>,
    /// When hpim came to the device, and its counts began.
    pub since: Instant,
}

impl InterfaceStatus {
    /// Logs how this differs from the status before.
    pub(super) fn log_change(&self, old: Option<&Self>) {
        let name = printable(&self.name);
        let was = |state| old.is_some_and(|old| old.state == state);
        if let Some(warning) = &self.address_warning
            && self.state == InterfaceState::Up
            && !(was(InterfaceState::Up)
                && old.is_some_and(|old| old.address_warning == self.address_warning))
        {
            warn!("{name}: {warning}");
        }
        let is_same = |old: &Self| {
            (&old.name, &old.state, &old.datapath, old.receives_on_xdp)
                == (&self.name, &self.state, &self.datapath, self.receives_on_xdp)
        };
        match &self.state {
            _ if old.is_some_and(is_same) => {}
            InterfaceState::Up => {
                let path = if self.receives_on_xdp { "XDP" } else { "TC" };
                info!("{name}: up, receiving on {path}: {}", self.datapath.reason());
                if let Some(why) = &self.datapath.copying_obstacle {
                    warn!("{name}: copy-cpus: {why}");
                }
            }
            InterfaceState::Down if was(InterfaceState::Down) => {}
            InterfaceState::Down => info!("{name}: down"),
            InterfaceState::Waiting => {}
            InterfaceState::Error(why) => warn!("{name}: not in use: {why}"),
        }
    }
}
