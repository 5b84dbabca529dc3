//! What a testbed shows of one tree, and whether that meets a check.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use super::Check;

/// Ports and states go by name, as in `hpim show`.
#[derive(Debug, Default)]
pub struct Observation {
    /// By router. One that lacks the tree has no entry.
    pub trees: BTreeMap<String, TreeView>,
    /// By port.
    pub branches: BTreeMap<String, BranchView>,
    /// Pairs of a port and a SYNCED neighbor's port.
    pub neighbors: BTreeSet<(String, String)>,
    /// Copies of one packet, by host.
    pub received: BTreeMap<String, usize>,
}

#[derive(Debug)]
pub struct TreeView {
    pub state: String,
    pub root: Option<String>,
    pub parent: Option<String>,
    pub metric: Option<u32>,
}

#[derive(Debug)]
pub struct BranchView {
    pub assert: Option<String>,
    pub downstream_interested: bool,
    pub forwarding: bool,
}

fn same<T: PartialEq + Debug>(found: T, wanted: T) -> Result<(), String> {
    if found == wanted { Ok(()) } else { Err(format!("found {found:?}")) }
}

fn each(names: &str, check: impl Fn(&str) -> Result<(), String>) -> Result<(), String> {
    names
        .split_whitespace()
        .try_for_each(|name| check(name).map_err(|why| format!("{name}: {why}")))
}

fn set(names: &str) -> BTreeSet<&str> {
    names.split_whitespace().collect()
}

impl Observation {
    /// Checks everything but [`Check::Said`].
    pub fn verify(&self, checks: &[Check]) -> Result<(), String> {
        checks
            .iter()
            .try_for_each(|check| self.meets(*check).map_err(|why| format!("{check:?}: {why}")))
    }

    fn meets(&self, check: Check) -> Result<(), String> {
        let tree = |name: &str| self.trees.get(name.split('.').next().unwrap_or(name));
        let branch = |port: &str| self.branches.get(port);
        match check {
            Check::State(routers, state) => each(routers, |router| {
                same(tree(router).map_or("inactive", |tree| &tree.state), &state.to_string())
            }),
            Check::Root(ports) => {
                each(ports, |port| same(tree(port).and_then(|t| t.root.as_deref()), Some(port)))
            }
            Check::Metric(routers, metric) => {
                each(routers, |r| same(tree(r).and_then(|t| t.metric), Some(metric)))
            }
            Check::Parent(routers, port) => {
                each(routers, |r| same(tree(r).and_then(|t| t.parent.as_deref()), Some(port)))
            }
            Check::Asserts(ports, state) => each(ports, |port| {
                same(branch(port).and_then(|b| b.assert.clone()), Some(state.to_string()))
            }),
            Check::DownstreamInterested(ports, wanted) => each(ports, |port| {
                same(branch(port).map(|b| b.downstream_interested), Some(wanted))
            }),
            Check::Forwarding(ports) => {
                let forwarding = self.branches.iter().filter(|(_, branch)| branch.forwarding);
                same(forwarding.map(|(port, _)| port.as_str()).collect(), set(ports))
            }
            Check::Receivers(hosts) => {
                same(&self.received, &set(hosts).into_iter().map(|host| (host.into(), 1)).collect())
            }
            Check::Neighbors(port, neighbors) => {
                let found = self.neighbors.iter().filter(|(own, _)| own == port);
                same(found.map(|(_, neighbor)| neighbor.as_str()).collect(), set(neighbors))
            }
            Check::Said(..) => Ok(()),
        }
    }
}
