//! The paper's 17 tests with real binaries. The simulator plays the same scenarios.

use std::collections::BTreeMap;

use hpim_sim::paper_tests;
use hpim_sim::scenario::{Action, BranchView, Observation, Scenario, TreeView, paper};
use serde_json::Value;

use super::*;

macro_rules! played {
    ($($name:ident),*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn ipv4() {
                play::<Ipv4Addr>(&paper::$name(), Xdp);
            }

            #[test]
            fn ipv6() {
                play::<Ipv6Addr>(&paper::$name(), Auto);
            }
        }
    )*};
}

paper_tests!(played);

struct Run<A> {
    lab: Lab,
    groups: Vec<A>,
    streams: Vec<Stream>,
    receivers: BTreeMap<&'static str, Vec<Receiver>>,
}

fn play<A: Address>(scenario: &Scenario, path: Datapath) {
    let lab = Lab::new(scenario.topology, path);
    let waits_for = |is_it: fn(&Action) -> bool| {
        scenario.steps.iter().flat_map(|step| &step.actions).any(is_it)
    };
    for router in lab.routers() {
        if waits_for(|action| matches!(action, Action::Fail(_))) {
            router.set("timers", &timer("hello", 500));
        }
        if waits_for(|action| matches!(action, Action::StopSource)) {
            router.set("timers", &timer("source-active", 2000));
        }
    }
    lab.start();
    let groups = (0..scenario.groups).map(A::group).collect();
    let mut run = Run { lab, groups, streams: Vec::new(), receivers: BTreeMap::new() };
    for step in &scenario.steps {
        step.actions.iter().for_each(|&action| run.perform(action));
        until(&format!("{:?}", step.actions), || {
            run.observe().iter().try_for_each(|seen| seen.verify(&step.checks))
        });
    }
}

impl<A: Address> Run<A> {
    fn perform(&mut self, action: Action) {
        let lab = &mut self.lab;
        let split = |port: &'static str| port.split_once('.').unwrap();
        match action {
            Action::StartSource => {
                self.groups.iter().for_each(|&group| lab.sender("Source", group).send(0..1));
                self.streams = vec![lab.sender("Source", self.groups[0]).stream()];
            }
            Action::StopSource => self.streams.clear(),
            Action::Join(host) => {
                _ = self.receivers.insert(
                    host,
                    self.groups.iter().map(|&group| lab.receiver(host, group)).collect(),
                )
            }
            Action::Leave(host) => _ = self.receivers.remove(host),
            Action::Cost(port, cost) => lab.topology.port_mut(port).cost = cost,
            Action::Protocol(port, on) => {
                lab[split(port).0].reconfigure(split(port).1, &format!("hpim = {on}"))
            }
            Action::Down(ports) => {
                for port in ports.split(' ') {
                    lab.topology.port_mut(port).up = false;
                    lab.node(split(port).0).ip(&format!("link set dev {} down", split(port).1));
                }
            }
            Action::Fail(router) => _ = lab[router].end(Signal::SIGKILL),
            Action::Restart(router) => {
                let boot_time = || lab["R1"].first("neighbors")["boot_time"].clone();
                let before = boot_time();
                lab[router].end(Signal::SIGKILL);
                lab[router].start();
                eventually(|| boot_time() != before, true);
            }
            Action::Reroute => lab.reroute(),
            Action::RerouteOnly(router) => lab.reroute_only(router),
        }
    }

    /// The most copies that each host got of any of some fresh datagrams.
    fn copies(&mut self) -> BTreeMap<String, usize> {
        let Some(stream) = self.streams.first() else { return BTreeMap::new() };
        let first = stream.sent();
        stream.let_pass(20);
        let count = |(host, receivers): (&&str, &mut Vec<Receiver>)| {
            let arrived = receivers[0].take();
            let copies =
                (first..first + 10).map(|number| arrived.iter().filter(|&&n| n == number).count());
            Some((
                host.to_string(),
                copies
                    .reduce(|a, b| if a == 0 || b == 0 { 0 } else { a.max(b) })
                    .filter(|&n| n > 0)?,
            ))
        };
        self.receivers.iter_mut().filter_map(count).collect()
    }

    /// One observation for each group.
    fn observe(&mut self) -> Vec<Observation> {
        let received = self.copies();
        let mut all: Vec<_> = self
            .groups
            .iter()
            .map(|_| Observation { received: received.clone(), ..Observation::default() })
            .collect();
        let ports = &self.lab.topology.ports;
        let owner = |address: &Value| {
            ports
                .iter()
                .find(|p| *address == p.control_address::<A>().to_string())
                .map(|p| p.name())
        };
        for router in self.lab.routers().filter(|router| router.is_running()) {
            let port = |name: &Value| name.as_str().map(|name| format!("{}.{name}", router.name));
            let (neighbors, trees) = (router.show("neighbors"), router.show("trees"));
            for (seen, group) in all.iter_mut().zip(&self.groups) {
                let synced = neighbors.iter().filter(|neighbor| neighbor["state"] == "synced");
                seen.neighbors.extend(
                    synced.filter_map(|n| Some((port(&n["interface"])?, owner(&n["address"])?))),
                );
                let Some(tree) = trees.iter().find(|tree| tree["group"] == group.to_string())
                else {
                    continue;
                };
                for branch in tree["interfaces"].as_array().unwrap() {
                    let view = BranchView {
                        assert: branch["assert"].as_str().map(Into::into),
                        downstream_interested: branch["interest"] == true,
                        forwarding: branch["forwarding"] == true,
                    };
                    seen.branches.insert(port(&branch["name"]).unwrap(), view);
                }
                let view = TreeView {
                    state: tree["state"].as_str().unwrap().into(),
                    root: port(&tree["root"]),
                    parent: owner(&tree["parent"]),
                    metric: tree["metric"].as_u64().map(|metric| metric as u32),
                };
                seen.trees.insert(router.name.clone(), view);
            }
        }
        all
    }
}
