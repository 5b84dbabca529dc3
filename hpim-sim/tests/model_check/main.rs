//! Exhaustive checks of the real protocol code. `docs/testing.md` states the bounds.
//!
//! The checker tries every order of delivery, and every placement of a few faults. Each path ends
//! with nothing in transit, and from each such state the goal must be reached and then hold.

mod forwarding;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use hpim_proto::wire::Body;
use hpim_proto::{NeighborState, Prefix, TreeState};
use hpim_sim::{Metrics, Network, Numbering, Topology};
use stateright::{Checker, Model, Property};

/// Far more steps than any path has. Without a bound, a livelock would fill the memory.
const DEEPEST: usize = 400;

type Net = Network<Ipv4Addr>;
type Disturbance = Arc<dyn Fn(&mut Net) + Send + Sync>;

#[derive(Clone, Debug)]
struct State {
    network: Net,
    losses_left: u8,
    timeouts_left: u8,
    disturbed: bool,
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.network, self.losses_left, self.timeouts_left, self.disturbed).hash(hasher);
    }
}

fn fingerprint(state: &impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(state)
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        fingerprint(self) == fingerprint(other)
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Deliver(usize),
    Lose(usize),
    Timeout,
    Disturb(usize),
}

struct Check {
    start: Net,
    /// Channels keep their order and ACKs arrive at once, as in the paper's tree models.
    ordered: bool,
    losses: u8,
    timeouts: u8,
    /// One of these happens once, at any point.
    disturbances: Vec<Disturbance>,
    goal: Box<dyn Fn(&Net) -> bool + Send + Sync>,
}

impl Model for Check {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let disturbed = self.disturbances.is_empty();
        vec![State {
            network: self.start.clone(),
            losses_left: self.losses,
            timeouts_left: self.timeouts,
            disturbed,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let frames = &state.network.in_transit;
        for (index, (_, frame)) in frames.iter().enumerate() {
            let overtakes =
                frames[..index].iter().any(|(_, f)| (f.from, f.to) == (frame.from, frame.to));
            if !(self.ordered && overtakes) {
                actions.push(Action::Deliver(index));
                actions.extend((state.losses_left > 0).then_some(Action::Lose(index)));
            }
        }
        actions.extend((state.timeouts_left > 0).then_some(Action::Timeout));
        if !state.disturbed {
            actions.extend((0..self.disturbances.len()).map(Action::Disturb));
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut state = state.clone();
        let network = &mut state.network;
        match action {
            Action::Deliver(index) => network.deliver(index),
            Action::Lose(index) => {
                network.in_transit.remove(index);
                state.losses_left -= 1;
            }
            Action::Timeout => {
                network.fire_next_timer();
                state.timeouts_left -= 1;
            }
            Action::Disturb(index) => {
                self.disturbances[index](network);
                state.disturbed = true;
            }
        }
        if self.ordered {
            // A goodbye, too: the paper's failures are seen by all neighbors at once.
            deliver_all(network, |body| matches!(body, Body::Ack(_) | Body::Hello(_)));
        }
        network.log.clear();
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the goal is reached and holds", |check: &Self, state: &State| {
                if !state.disturbed || !state.network.in_transit.is_empty() {
                    return true;
                }
                let mut network = state.network.clone();
                // Without loss, nothing may be left to timers.
                let at_once = !check.ordered || (check.goal)(&network);
                network.run_for(Duration::from_secs(if check.ordered { 4 } else { 25 }));
                at_once && (check.goal)(&network)
            }),
            Property::sometimes("a path ends", |_, state: &State| {
                state.disturbed && state.network.in_transit.is_empty()
            }),
        ]
    }
}

fn deliver_all(network: &mut Net, which: impl Fn(&Body<Ipv4Addr>) -> bool) {
    while let Some(index) =
        network.in_transit.iter().position(|(_, f)| f.body().is_some_and(|b| which(&b)))
    {
        network.deliver(index);
    }
}

fn explore(mut check: Check) {
    check.start.log.clear();
    report(check);
}

fn report<M>(check: M)
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + std::fmt::Debug + Hash + PartialEq + Send + Sync,
    M::Action: Clone + std::fmt::Debug + PartialEq,
{
    let checker = check.checker().threads(2).target_max_depth(DEEPEST).spawn_dfs().join();
    assert!(checker.max_depth() < DEEPEST, "messages go on for ever");
    println!("{} states, depth {}", checker.unique_state_count(), checker.max_depth());
    checker.assert_properties();
}

fn stopped(topology: &str, metrics: Metrics) -> Net {
    let mut network = Net::stopped(Topology::parse(topology), metrics, 0);
    // One tree to a Sync.
    network.configure_all_ports(|port| (port.membership, port.mtu) = (false, 60));
    network
}

fn state_of(network: &Net, router: &str, source: &str, group: u32) -> TreeState {
    network.tree(router, network.sg(source, Ipv4Addr::group(group))).unwrap().state
}

const PAIR: &str = "a: A R1.i0; link: R1.i1 R2.i1; b: B R2.i0";

/// Both are SYNCED, agree on all four numbers, and know each other's trees.
fn pair_agrees(network: &Net) -> bool {
    let neighbor =
        |name| network.router(name).unwrap().neighbors().next().map(|(_, status)| status);
    let (Some(of_r1), Some(of_r2)) = (neighbor("R1"), neighbor("R2")) else { return false };
    let mut trees = [("A", 0), ("A", 1), ("A", 2), ("B", 0)].into_iter();
    [(of_r1, of_r2), (of_r2, of_r1)].iter().all(|(one, other)| {
        one.state == NeighborState::Synced
            && (one.boot_time, one.snapshot_sn) == (other.my_boot_time, other.my_snapshot_sn)
    }) && trees.all(|(source, group)| {
        state_of(network, "R1", source, group) == state_of(network, "R2", source, group)
    })
}

/// R1 has two trees and R2 one, and both have just said Hello.
fn sync_check(losses: u8, timeouts: u8, disturbances: Vec<Disturbance>) -> Check {
    let mut start = stopped(PAIR, Metrics::Growing);
    start.start_all();
    for (source, group) in [("A", 0), ("A", 1), ("B", 0)] {
        start.send(source, Ipv4Addr::group(group));
    }
    Check { start, ordered: false, losses, timeouts, disturbances, goal: Box::new(pair_agrees) }
}

fn for_either_router(disturb: fn(&mut Net, &str)) -> Vec<Disturbance> {
    ["R1", "R2"]
        .map(|name| Arc::new(move |network: &mut Net| disturb(network, name)) as Disturbance)
        .into()
}

#[test]
fn sync_survives_loss() {
    explore(sync_check(2, 1, Vec::new()));
}

#[test]
fn sync_survives_a_reboot() {
    explore(sync_check(
        1,
        0,
        for_either_router(|network, name| {
            network.crash(name);
            network.start(name);
        }),
    ));
}

#[test]
fn sync_survives_a_one_sided_failure() {
    // A forged goodbye makes one router drop the other, which knows nothing of it.
    explore(sync_check(
        1,
        0,
        for_either_router(|network, name| {
            let mut twin = network.clone();
            twin.in_transit.clear();
            twin.stop(name);
            network.in_transit.insert(0, twin.in_transit.remove(0));
            network.deliver(0);
        }),
    ));
}

#[test]
fn an_upstream_message_may_race_a_sync() {
    let announce = |network: &mut Net| _ = network.send("A", Ipv4Addr::group(2));
    let withdraw = |network: &mut Net| {
        network.set_route("R2", "b", None);
    };
    explore(sync_check(1, 0, vec![Arc::new(announce), Arc::new(withdraw)]));
}

#[test]
fn bundles_survive_loss_and_a_reboot() {
    let mut start = stopped(PAIR, Metrics::Growing);
    // Two statements to a bundle, so that three trees take a bundle and a single message.
    start.configure_all_ports(|port| port.mtu = 70);
    ["R1", "R2"].iter().for_each(|router| start.offer_extensions(router, None));
    start.start_all();
    for (source, group) in [("A", 0), ("A", 1), ("A", 2), ("B", 0)] {
        start.send(source, Ipv4Addr::group(group));
    }
    start.run_for(Duration::from_secs(2));
    start.log.clear();
    start.configure_port("R1.i0", |port| port.allowed_sources.clear());
    assert!(start.log.iter().any(|sent| sent.bodies().len() == 2));
    let announce = |network: &mut Net| {
        network.configure_port("R1.i0", |port| port.allowed_sources = vec![Prefix::ALL]);
    };
    let reboot = |network: &mut Net| {
        network.crash("R2");
        network.start("R2");
        network.send("B", Ipv4Addr::group(0));
    };
    for (losses, disturbance) in [(2, Arc::new(announce) as Disturbance), (0, Arc::new(reboot))] {
        let (start, goal) = (start.clone(), Box::new(pair_agrees));
        explore(Check {
            start,
            ordered: false,
            losses,
            timeouts: 0,
            disturbances: vec![disturbance],
            goal,
        });
    }
}

const TOPOLOGY_1: &str =
    "src: Source R0.i0; a: R0.i1 R1.i3; b: R0.i2 R2.i4; shared: R1.i5 R2.i6 R3.i7; c: R3.i8 R4.i9;";
const TOPOLOGY_3: &str = "src: Source R0.i0; a: R0.i1 R1.i2; shared: R1.i3 R2.i4 R4.i9=100; b: R2.i5 R3.i6; c: R3.i7 R4.i8";

fn tree_check(topology: &str, metrics: Metrics, event: Option<Disturbance>, active: &'static str) {
    let mut start = stopped(topology, metrics);
    start.start_all();
    start.settle();
    start.send("Source", Ipv4Addr::group(0));
    let goal = move |network: &Net| {
        network.router_names().iter().filter(|name| network.router(name).is_some()).all(|name| {
            let expected =
                if active.contains(name) { TreeState::Active } else { TreeState::Inactive };
            state_of(network, name, "Source", 0) == expected
        })
    };
    let disturbances = event.into_iter().collect();
    explore(Check {
        start,
        ordered: true,
        losses: 0,
        timeouts: 0,
        disturbances,
        goal: Box::new(goal),
    });
}

fn fail(network: &mut Net, router: &str) {
    let topology = network.topology().clone();
    network.stop(router);
    deliver_all(network, |body| matches!(body, Body::Hello(_)));
    network
        .in_transit
        .retain(|(_, f)| topology[f.from].node != router && topology[f.to].node != router);
}

fn fails(router: &'static str) -> Option<Disturbance> {
    Some(Arc::new(move |network| fail(network, router)))
}

#[test]
fn tree_check_1_forms() {
    tree_check(TOPOLOGY_1, Metrics::Growing, None, "R0 R1 R2 R3 R4");
}

#[test]
fn tree_check_2_r1_fails() {
    tree_check(TOPOLOGY_1, Metrics::Growing, fails("R1"), "R0 R2 R3 R4");
}

#[test]
fn tree_check_3_r2_fails() {
    tree_check(TOPOLOGY_1, Metrics::Growing, fails("R2"), "R0 R1 R3 R4");
}

#[test]
fn tree_check_4_r3_fails() {
    tree_check(TOPOLOGY_1, Metrics::Growing, fails("R3"), "R0 R1 R2");
}

#[test]
fn tree_check_5_the_originator_fails() {
    tree_check(TOPOLOGY_1, Metrics::Growing, fails("R0"), "");
}

#[test]
fn tree_check_6_r3_fails_and_r4_changes_root() {
    let event = |network: &mut Net| {
        network.set_cost("R4.i10", 1);
        network.reroute_only(&["R4"]);
        fail(network, "R3");
    };
    tree_check(
        &format!("{TOPOLOGY_1} d: R1.i11 R4.i10=100"),
        Metrics::Growing,
        Some(Arc::new(event)),
        "R0 R1 R2 R4",
    );
}

#[test]
fn tree_check_7_forms_in_a_loop() {
    tree_check(TOPOLOGY_3, Metrics::Growing, None, "R0 R1 R2 R3 R4");
}

#[test]
fn tree_check_8_dies_in_a_loop() {
    tree_check(TOPOLOGY_3, Metrics::Growing, fails("R0"), "");
}

#[test]
fn a_lifted_tree_forms_in_a_loop() {
    tree_check(TOPOLOGY_3, Metrics::Flat(20), None, "R0 R1 R2 R3 R4");
}

#[test]
fn a_lifted_tree_dies_in_a_loop() {
    tree_check(TOPOLOGY_3, Metrics::Flat(20), fails("R0"), "");
}
