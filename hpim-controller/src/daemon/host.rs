//! What the two address families share.

use std::fmt::{self, Display};
use std::time::Instant;

use hpim_proto::InterfaceId;
use nix::sys::epoll::Epoll;

use super::boot_time::BootTimes;
use super::journal::Journal;
use crate::dataplane::DataPlane;
use crate::netlink::{Links, RouteTable, Routes};
use crate::text::printable;

pub struct Host {
    pub clock: Clock,
    pub links: Links,
    pub table: Box<RouteTable>,
    pub dataplane: DataPlane,
    pub boot_times: BootTimes,
    pub journal: Journal,
    /// Holds every socket and ring buffer that the loop reads.
    pub epoll: Epoll,
}

impl Host {
    pub fn routes(&self) -> Routes<'_> {
        Routes { table: &self.table, links: &self.links }
    }

    pub fn name(&self, id: InterfaceId) -> String {
        self.links.get(&id).map_or_else(|| format!("#{id}"), |link| link.name.clone())
    }
}

/// An interface's name for the log, looked up only if it is printed.
pub struct Named<'a>(pub &'a Links, pub InterfaceId);

impl Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.get(&self.1) {
            Some(link) => f.write_str(&printable(&link.name)),
            None => write!(f, "#{}", self.1),
        }
    }
}

/// The time of the loop's current turn, in the system's terms and in the protocol's.
pub struct Clock {
    start: Instant,
    pub now: Instant,
}

impl Clock {
    pub fn start() -> Self {
        let now = Instant::now();
        Self { start: now, now }
    }

    pub fn tick(&mut self) {
        self.now = Instant::now();
    }

    pub fn protocol(&self) -> hpim_proto::Instant {
        hpim_proto::Instant::START + (self.now - self.start)
    }

    pub fn system(&self, instant: hpim_proto::Instant) -> Instant {
        self.start + (instant - hpim_proto::Instant::START)
    }
}
