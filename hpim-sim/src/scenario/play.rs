//! Playing a scenario in the simulator.

use std::collections::BTreeSet;
use std::time::Duration;

use hpim_proto::wire::{Body, Statement};
use hpim_proto::{Address, NeighborState, Timers};

use super::{Action, BranchView, Check, Observation, Said, Scenario, TreeView};
use crate::{Metrics, Network, Numbering, PortId};

/// Panics at the first check that fails. Gives the network as the last step left it.
pub fn play<A: Address>(scenario: &Scenario) -> Network<A> {
    let mut network = Network::<A>::synced(scenario.topology, Metrics::Growing);
    // Five trees to a Sync, as in the paper's tests.
    network.configure_all_ports(|port| port.mtu = A::HEADER_LEN + 24 + 5 * (2 * A::LEN + 8));
    let groups: Vec<A> = (0..scenario.groups).map(A::group).collect();
    let mut sending = false;
    for (number, step) in (1..).zip(&scenario.steps) {
        network.log.clear();
        for &action in &step.actions {
            perform(&mut network, action, &groups, &mut sending);
        }
        network.run_for(Duration::from_secs(3));
        network.settle();
        for &group in &groups {
            let said = step.checks.iter().try_for_each(|&check| match check {
                Check::Said(ports, said)
                    if !ports.split(' ').all(|p| has_said(&network, p, group, said)) =>
                {
                    Err(format!("{check:?}"))
                }
                _ => Ok(()),
            });
            if let Err(why) = said.and(observe(&mut network, group, sending).verify(&step.checks)) {
                panic!("step {number}, {:?}: {why}", step.actions);
            }
        }
    }
    network
}

fn perform<A: Address>(network: &mut Network<A>, action: Action, groups: &[A], sending: &mut bool) {
    let timers = Timers::default();
    match action {
        Action::StartSource => {
            network.settle();
            *sending = true;
            groups.iter().for_each(|&group| _ = network.send("Source", group));
        }
        Action::StopSource => {
            *sending = false;
            network.run_for(timers.source_active);
        }
        Action::Join(host) => groups.iter().for_each(|&group| network.join(host, group)),
        Action::Leave(host) => groups.iter().for_each(|&group| network.leave(host, group)),
        Action::Cost(port, cost) => network.set_cost(port, cost),
        Action::Protocol(port, on) => network.configure_port(port, |settings| settings.hpim = on),
        Action::Down(ports) => ports.split(' ').for_each(|port| network.set_up(port, false)),
        Action::Fail(router) => {
            network.crash(router);
            network.run_for(4 * timers.hello);
        }
        Action::Restart(router) => {
            network.crash(router);
            network.start(router);
        }
        Action::Reroute => network.reroute(),
        Action::RerouteOnly(router) => network.reroute_only(&[router]),
    }
}

fn observe<A: Address>(network: &mut Network<A>, group: A, sending: bool) -> Observation {
    let mut seen = Observation::default();
    if sending {
        seen.received = network.send("Source", group).received;
    }
    let topology = network.topology();
    let name = |interface| topology[PortId::of(interface)].name();
    let owner = |address: A| {
        topology.ports.iter().find(|p| p.control_address::<A>() == address).map(|p| p.name())
    };
    for router in network.router_names() {
        let Some(tree) = network.tree(&router, network.sg("Source", group)) else { continue };
        let neighbors = network.router(&router).into_iter().flat_map(|router| router.neighbors());
        let synced = neighbors.filter(|(_, neighbor)| neighbor.state == NeighborState::Synced);
        seen.neighbors.extend(synced.filter_map(|(id, n)| Some((name(id), owner(n.address)?))));
        for branch in &tree.branches {
            let view = BranchView {
                assert: branch.assert.map(|assert| assert.to_string()),
                downstream_interested: branch.downstream_interested,
                forwarding: branch.forwarding,
            };
            seen.branches.insert(name(branch.interface), view);
        }
        let view = TreeView {
            state: tree.state.to_string(),
            root: tree.root.map(name),
            parent: tree.parent.and_then(owner),
            metric: tree.rpc.map(|rpc| rpc.metric.0),
        };
        seen.trees.insert(router, view);
    }
    seen
}

fn has_said<A: Address>(network: &Network<A>, port: &str, group: A, said: Said) -> bool {
    let topology = network.topology();
    let (mut statements, mut listed) = (Vec::new(), BTreeSet::new());
    for sent in network.log.iter().filter(|sent| sent.from == topology.port(port).id) {
        match sent.body() {
            Some(Body::Statement { sg, statement, .. }) if sg.group == group => {
                statements.push((statement, sent.transmit.destination));
            }
            Some(Body::Sync(sync)) => listed.extend(sync.entries.iter().map(|(sg, _)| sg.group)),
            _ => {}
        }
    }
    let last_up = statements.iter().rev().find_map(|(statement, _)| match statement {
        Statement::IamUpstream(rpc) => Some(rpc.metric.0),
        _ => None,
    });
    let last_was = |statement, to| {
        statements.last() == Some(&(statement, topology.port(to).control_address()))
    };
    match said {
        Said::Up(metric) => last_up == Some(metric),
        Said::NeverUp => last_up.is_none(),
        Said::NoUp => statements.iter().any(|(s, _)| *s == Statement::IamNoLongerUpstream),
        Said::Int(to) => last_was(Statement::Interest, to),
        Said::NoInt(to) => last_was(Statement::NoInterest, to),
        Said::Nothing => statements.is_empty(),
        Said::Listed(all) => listed.contains(&group) == all,
    }
}
