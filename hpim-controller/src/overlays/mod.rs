//! Keeping each overlay's device in line with the configuration, with DNS and with the underlay.
//!
//! A worker makes a *pass* over all overlays whenever one of those may have changed.

mod names;
mod pass;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use hpim_linux::InterfaceIndex;
use hpim_linux::overlay::{Overlay, follow_neighbors, overlay_devices};
use names::Names;
use pass::Wanted;
use tokio::sync::mpsc;

use crate::config::Config;
use crate::runtime::{Poller, Worker};

/// The kernel does not announce a path's new MTU.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A pass takes a system call for each peer, and routes can change all the time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OverlayState {
    Ready(InterfaceIndex, Arc<Overlay>),
    /// It lacks this, which may yet come.
    Waiting(String),
    Failed(String),
}

/// By the names of their sections.
pub type OverlayStates = BTreeMap<String, OverlayState>;

pub struct Overlays {
    /// Marks the devices of this router.
    owner: Arc<str>,
    wanted: Vec<Wanted>,
    states: OverlayStates,
    names: Names,
    worker: Worker<OverlayStates>,
    neighbor_changes: Option<mpsc::Receiver<()>>,
    is_passing: bool,
    /// The passes that have to end before the newest configuration is in force.
    passes_to_go: u8,
    last_pass: Instant,
    next_pass: Option<Instant>,
}

fn owner(pin_dir: &Path) -> String {
    pin_dir.display().to_string()
}

/// Deletes the devices of the router that has this folder of pins.
pub fn remove_all(pin_dir: &Path) -> io::Result<()> {
    overlay_devices(&owner(pin_dir))?.iter().try_for_each(|device| device.delete())
}

impl Overlays {
    /// Blocks for a first pass, so that the last run's flows find their peers. It does not wait for DNS.
    pub fn open(config: &Config, pin_dir: &Path, waker: &Waker) -> io::Result<Self> {
        let mut overlays = Self {
            owner: owner(pin_dir).into(),
            wanted: Vec::new(),
            states: OverlayStates::new(),
            names: Names::new(waker.clone())?,
            worker: Worker::spawn("overlays", waker.clone())?,
            neighbor_changes: None,
            is_passing: false,
            passes_to_go: 0,
            last_pass: Instant::now(),
            next_pass: None,
        };
        overlays.configure(config);
        overlays.states = pass::run(&overlays.owner, &overlays.wanted, &overlays.names.answers());
        Ok(overlays)
    }

    pub fn states(&self) -> &OverlayStates {
        &self.states
    }

    pub fn configure(&mut self, config: &Config) {
        let wanted = Vec::from_iter(config.interfaces().filter_map(Wanted::of));
        if wanted.is_empty() && self.wanted.is_empty() {
            return;
        }
        self.names.follow(wanted.iter().flat_map(Wanted::names));
        if self.neighbor_changes.is_none() {
            // Without it, the next pass finds the change.
            self.neighbor_changes = follow_neighbors().ok();
        }
        (self.wanted, self.passes_to_go) = (wanted, 1 + u8::from(self.is_passing));
        self.next_pass = Some(self.last_pass);
    }

    pub fn is_configured(&self) -> bool {
        self.passes_to_go == 0
    }

    /// For when a device, an address or a route has changed.
    pub fn pass_soon(&mut self) {
        self.next_pass = self.next_pass.map(|due| due.min(self.last_pass + SHORTEST_PAUSE));
    }

    /// Returns whether the states have changed.
    pub fn advance(&mut self, now: Instant, poller: &Poller) -> bool {
        let has_new_neighbor = self.neighbor_changes.as_mut().and_then(|it| poller.receive(it));
        if self.names.advance(now) || has_new_neighbor.is_some() {
            self.pass_soon();
        }
        let found = self.worker.result();
        if found.is_some() {
            (self.is_passing, self.passes_to_go) = (false, self.passes_to_go.saturating_sub(1));
        }
        if !self.is_passing && self.next_pass.is_some_and(|due| due <= now) {
            let (owner, wanted, answers) =
                (self.owner.clone(), self.wanted.clone(), self.names.answers());
            self.next_pass = (!wanted.is_empty()).then_some(now + LONGEST_PAUSE);
            (self.is_passing, self.last_pass) = (true, now);
            self.worker.submit(move || pass::run(&owner, &wanted, &answers));
        }
        found.is_some_and(|states| std::mem::replace(&mut self.states, states) != self.states)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_pass.filter(|_| !self.is_passing).into_iter().chain(self.names.deadline()).min()
    }

    /// Waits for a running pass, which could make a device again.
    pub fn close(self, pin_dir: &Path) -> io::Result<()> {
        if self.is_passing {
            self.worker.wait();
        }
        remove_all(pin_dir)
    }
}
