use hpim_proto::{NextHop, Route, Rpc};
use hpim_sim::{Path, for_both_families};

use super::*;

for_both_families!(
    a_next_hop_with_its_own_parent_on_the_link_is_passed_over,
    six_routers_with_flat_metrics_build_prune_and_forget,
    a_gateway_that_is_no_neighbor_is_lifted_over_too,
    a_routing_loop_cannot_keep_a_tree_alive,
    of_equal_cost_next_hops_a_neighbor_wins,
);

/// R7 doubles R4, so the link after them needs an election.
const SIX: &str = "src: Source R1.up; a: R1.down R2.up; b: R2.down R3.up; c: R3.down R4.up R7.up;
    d: R4.down R7.down R5.up; e: R5.down R6.up; f: R6.down Host";

fn six_routers_with_flat_metrics_build_prune_and_forget<A: Address>() {
    for metric in [20, 0] {
        let mut network = Network::<A>::synced(SIX, Metrics::Flat(metric));
        network.send("Source", A::group(0));
        network.run_for(secs(1));
        for (hops, router) in (0..).zip(["R2", "R3", "R4", "R5", "R6"]) {
            let tree = network.tree(router, network.sg("Source", A::group(0))).unwrap();
            assert_eq!(
                (tree.state, tree.rpc),
                (TreeState::Active, Some(Rpc::new(11, metric + hops)))
            );
        }
        assert_eq!(network.send("Source", A::group(0)).links.len(), 1);
        network.join("Host", A::group(0));
        network.run_for(secs(1));
        assert_eq!(
            network.send("Source", A::group(0)).links.into_values().collect::<Vec<_>>(),
            [1; 7]
        );
        network.run_for(secs(211));
        assert!(
            network.router_names().iter().all(|r| network.router(r).unwrap().tree_count() == 0)
        );
    }
}

fn a_gateway_that_is_no_neighbor_is_lifted_over_too<A: Address>() {
    let mut network = Network::<A>::synced(CHAIN, Metrics::Flat(20));
    let topology = network.topology().clone();
    let virtual_address =
        NextHop::Via(topology.port("R3.up").id.interface(), Some(A::on_link(3, 254)));
    let route = Route { rpc: Rpc::new(11, 20), next_hops: [virtual_address].into_iter().collect() };
    network.set_raw_route("R3", topology.port("Source").subnet(), Some(route));
    network.send("Source", A::group(0));
    network.settle();
    assert_eq!(state(&network, "R3"), TreeState::Active);
}

fn a_routing_loop_cannot_keep_a_tree_alive<A: Address>() {
    let ring = "src: Source R1.up; a: R1.down R2.up; b: R2.down R3.up; c: R3.down R4.up; d: R4.down R2.back=99";
    let mut network = Network::<A>::synced(ring, Metrics::Flat(20));
    network.send("Source", A::group(0));
    network.settle();
    let port = |name| network.topology().port(name).id;
    let into_the_loop =
        Path { rpc: Rpc::new(11, 20), next_hops: vec![(port("R2.back"), Some(port("R4.down")))] };
    let onward =
        Path { rpc: Rpc::new(11, 20), next_hops: vec![(port("R4.up"), Some(port("R3.down")))] };
    network.set_route("R4", "src", Some(&onward));
    network.settle();
    network.log.clear();
    network.set_route("R2", "src", Some(&into_the_loop));
    network.run_for(secs(1));
    assert_eq!(state(&network, "R3"), TreeState::Inactive);
    assert!((10..=20).contains(&statements(&network, "R3.down").len()));
    network.reroute();
    network.run_for(secs(4));
    assert_eq!(state(&network, "R3"), TreeState::Active);
}

fn of_equal_cost_next_hops_a_neighbor_wins<A: Address>() {
    let mut network = streaming::<A>(
        "src: Source R1.up R2.up; a: R1.down R3.a; b: R2.down R3.b; c: R3.down Host",
    );
    let root =
        |network: &Network<A>| network.tree("R3", network.sg("Source", A::group(0))).unwrap().root;
    assert_eq!(root(&network), Some(network.topology().port("R3.b").id.interface()));
    network.stop("R2");
    network.settle();
    assert_eq!(root(&network), Some(network.topology().port("R3.a").id.interface()));
    assert_eq!(copies(&mut network), 1);
}

fn a_next_hop_with_its_own_parent_on_the_link_is_passed_over<A: Address>() {
    let topology = "src: Source R1.up; a: R1.down R2.up; lan: R2.down R3.up R4.up; c: R4.down Host";
    let mut network = Network::<A>::synced(topology, Metrics::Flat(0));
    let port = |name| network.topology().port(name).id;
    let by_r3 =
        Path { rpc: Rpc::new(11, 0), next_hops: vec![(port("R4.up"), Some(port("R3.up")))] };
    network.set_route("R4", "src", Some(&by_r3));
    network.configure_all_ports(|port| port.initial_flood = false);
    network.send("Source", A::group(0));
    network.join("Host", A::group(0));
    // R2's offer could stem from R4's own, for all that R4 knows before a packet has come.
    network.run_for(secs(4));
    assert_eq!((state(&network, "R4"), copies(&mut network)), (TreeState::Unsure, 1));
    for (wait, expected) in [(0, TreeState::Active), (211, TreeState::Inactive)] {
        network.run_for(secs(wait));
        assert_eq!(state(&network, "R4"), expected);
    }
}
