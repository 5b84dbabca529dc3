use hpim_proto::{Join, NextHop, Prefix, Route, Rpc};
use hpim_sim::{Path, for_both_families};

use super::*;

for_both_families!(
    the_first_packet_reaches_neighbors_only_with_initial_flood,
    a_loser_forwards_for_assert_hold_if_it_was_forwarding,
    an_originator_needs_data_to_go_active,
    losing_the_route_stops_forwarding_at_once,
    a_root_that_turns_non_root_while_unsure_withdraws_its_interest,
    data_without_a_tree_reaches_members_and_expires,
    a_boundary_stops_a_group_and_prunes_what_feeds_it,
    a_source_that_is_not_allowed_builds_no_tree,
    originate_stands_in_for_a_connected_source,
    a_static_group_draws_the_tree,
    a_pruned_branch_is_never_flooded_again,
    a_route_without_a_gateway_into_a_tunnel_has_a_parent,
);

fn the_first_packet_reaches_neighbors_only_with_initial_flood<A: Address>() {
    for flood in [true, false] {
        let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
        network.configure_all_ports(|port| port.initial_flood = flood);
        network.join("Host", A::group(0));
        network.settle();
        assert_eq!(copies(&mut network), usize::from(flood));
        network.settle();
        assert_eq!(copies(&mut network), 1);
    }
}

fn a_loser_forwards_for_assert_hold_if_it_was_forwarding<A: Address>() {
    let mut network = streaming::<A>(
        "src: Source R1.up; a: R1.down R2.up R3.up; lan: R2.down=99 R3.down=99 Host",
    );
    network.set_cost("R3.up", 20);
    network.reroute();
    network.run_for(millis(190));
    assert_eq!(copies(&mut network), 2);
    network.run_for(millis(20));
    assert_eq!(copies(&mut network), 1);
    // A loser that gains a member was not forwarding, and does not begin.
    network.leave("Host", A::group(0));
    network.run_for(secs(3));
    network.join("Host", A::group(0));
    network.run_for(millis(10));
    assert_eq!(copies(&mut network), 1);
}

fn an_originator_needs_data_to_go_active<A: Address>() {
    let mut network = Network::<A>::synced(
        "src: Source R1.up R2.up; lan: R1.down R2.down Host",
        Metrics::Growing,
    );
    network.deaf.insert(network.topology().port("R2.up").id);
    network.send("Source", A::group(0));
    network.run_for(secs(1));
    assert_eq!(state(&network, "R2"), TreeState::Unsure);
    network.deaf.clear();
    network.send("Source", A::group(0));
    assert_eq!(state(&network, "R2"), TreeState::Active);
}

fn losing_the_route_stops_forwarding_at_once<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.set_route("R2", "src", None);
    assert_eq!(copies(&mut network), 0);
    assert_eq!(statements(&network, "R2.down"), [(network.now, Statement::IamNoLongerUpstream)]);
}

fn a_root_that_turns_non_root_while_unsure_withdraws_its_interest<A: Address>() {
    let mut network = Network::<A>::synced(
        "src: Source R1.up; a: R1.down R2.up; b: R2.down R3.up R4.up; c: R3.down Host",
        Metrics::Growing,
    );
    // R3's next hop, R4, is not UPSTREAM, and R2's RPC is not feasible.
    let port = |name| network.topology().port(name).id;
    let by_r4 =
        Path { rpc: Rpc::new(11, 1), next_hops: vec![(port("R3.up"), Some(port("R4.up")))] };
    network.set_route("R3", "src", Some(&by_r4));
    network.configure_all_ports(|port| port.initial_flood = false);
    network.join("Host", A::group(0));
    network.send("Source", A::group(0));
    network.settle();
    network.log.clear();
    assert_eq!((state(&network, "R3"), copies(&mut network.clone())), (TreeState::Unsure, 1));
    network.set_route("R3", "src", None);
    assert_eq!(statements(&network, "R3.up"), [(network.now, Statement::NoInterest)]);
}

fn data_without_a_tree_reaches_members_and_expires<A: Address>() {
    let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
    network.configure_port("R1.down", |port| port.hpim = false);
    network.join("Host", A::group(0));
    let wish = Join { group: A::group(0), source: None };
    network.configure_port("R1.down", |port| port.static_groups = [wish].into());
    network.settle();
    assert_eq!((copies(&mut network), state(&network, "R3")), (1, TreeState::Inactive));
    network.run_for(secs(211));
    assert_eq!(network.router("R3").unwrap().tree_count(), 0);
}

fn a_boundary_stops_a_group_and_prunes_what_feeds_it<A: Address>() {
    for port in ["R1.up", "R2.up", "R2.down", "R3.down"] {
        let mut network = streaming::<A>(CHAIN);
        network.join("Host", A::group(1));
        network.configure_port(port, |port| port.boundary = vec![Prefix::new(A::group(0), 128)]);
        network.settle();
        assert_eq!(network.send("Source", A::group(0)).links.len(), 1, "{port}");
        assert_eq!(network.send("Source", A::group(1)).received.len(), 1, "{port}");
    }
}

fn a_source_that_is_not_allowed_builds_no_tree<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.configure_port("R1.up", |port| {
        port.allowed_sources = vec![Prefix::new(A::on_link(1, 7), 128)]
    });
    network.settle();
    assert_eq!((copies(&mut network), state(&network, "R1")), (0, TreeState::Inactive));
}

fn originate_stands_in_for_a_connected_source<A: Address>() {
    let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
    let wish = Join { group: A::group(0), source: None };
    network
        .configure_port("R1.down", |port| (port.hpim, port.static_groups) = (false, [wish].into()));
    network.configure_port("R2.up", |port| {
        port.originate = vec![Prefix::new(A::on_link(1, 0), A::PREFIX_LENGTH)]
    });
    network.send("Source", A::group(0));
    network.settle();
    assert_eq!(state(&network, "R3"), TreeState::Active);
}

fn a_static_group_draws_the_tree<A: Address>() {
    let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
    let wish = |group, host| Join { group: A::group(group), source: Some(A::on_link(1, host)) };
    network
        .configure_port("R3.down", |port| port.static_groups = [wish(0, 100), wish(1, 101)].into());
    (0..2).for_each(|group| _ = network.send("Source", A::group(group)));
    network.settle();
    assert_eq!([0, 1].map(|group| network.send("Source", A::group(group)).links.len()), [4, 1]);
}

fn a_pruned_branch_is_never_flooded_again<A: Address>() {
    let mut network = streaming::<A>(&format!("{CHAIN}; d: R1.side R4.up; e: R4.down Idle"));
    for _ in 0..600 {
        network.run_for(secs(1));
        let links = network.send("Source", A::group(0)).links;
        assert_eq!(Vec::from_iter(links.keys()), ["a", "b", "c", "src"]);
    }
    assert_eq!([statements(&network, "R1.side"), statements(&network, "R4.up")], [[], []]);
}

fn a_route_without_a_gateway_into_a_tunnel_has_a_parent<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.configure_port("R3.up", |port| port.point_to_point = true);
    let into_tunnel = NextHop::Direct(network.topology().port("R3.up").id.interface());
    let route = Route { rpc: Rpc::new(3, 0), next_hops: [into_tunnel].into_iter().collect() };
    network.set_raw_route("R3", A::on_link(1, 0), Some(route));
    network.leave("Host", A::group(0));
    network.run_for(secs(3));
    assert_eq!(network.send("Source", A::group(0)).links.len(), 1);
}
