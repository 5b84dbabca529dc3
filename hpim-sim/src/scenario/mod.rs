//! The HPIM-DM paper's tests and examples, as data that the simulator and the namespace lab play.
//!
//! Where a name list appears, it is separated by spaces.

pub mod examples;
mod observation;
pub mod paper;
mod play;

use hpim_proto::{Assert, TreeState};
pub use observation::{BranchView, Observation, TreeView};
pub use play::play;

pub struct Scenario {
    pub topology: &'static str,
    /// How many groups the host `Source` sends to. Checks hold for each.
    pub groups: u32,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub actions: Vec<Action>,
    /// What holds once the network has settled.
    pub checks: Vec<Check>,
}

impl Scenario {
    fn on(topology: &'static str) -> Self {
        Self { topology, groups: 1, steps: Vec::new() }
    }

    fn then(mut self, actions: &[Action], checks: &[Check]) -> Self {
        self.steps.push(Step { actions: actions.to_vec(), checks: checks.to_vec() });
        self
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    StartSource,
    /// And wait for the Source Active Timer.
    StopSource,
    Join(&'static str),
    Leave(&'static str),
    Cost(&'static str, u32),
    /// Switches HPIM-DM on a port on or off.
    Protocol(&'static str, bool),
    /// These ports lose their carrier.
    Down(&'static str),
    /// The router dies silently, and its Hold Time passes.
    Fail(&'static str),
    /// Without a goodbye.
    Restart(&'static str),
    /// Unicast routing converges.
    Reroute,
    RerouteOnly(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub enum Check {
    State(&'static str, TreeState),
    Root(&'static str),
    Metric(&'static str, u32),
    /// A router, and its parent's port.
    Parent(&'static str, &'static str),
    Asserts(&'static str, Assert),
    DownstreamInterested(&'static str, bool),
    /// These ports and no others.
    Forwarding(&'static str),
    /// These hosts get each packet once, and no others get any.
    Receivers(&'static str),
    /// A router's port has just these SYNCED neighbors.
    Neighbors(&'static str, &'static str),
    /// About the messages of this step, which only the simulator sees.
    Said(&'static str, Said),
}

#[derive(Clone, Copy, Debug)]
pub enum Said {
    /// The last IamUpstream had this metric.
    Up(u32),
    NoUp,
    /// The last statement was Interest, to this port.
    Int(&'static str),
    NoInt(&'static str),
    NeverUp,
    Nothing,
    /// Its Sync messages listed every tree, or none.
    Listed(bool),
}
