//! Passing a link from one forwarder to another.

use hpim_proto::{Join, Preference, Rpc};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    a_router_that_starts_takes_over_members_that_it_has_not_heard,
    a_loser_stops_speaking_for_a_member_once_that_has_reported_again,
    a_static_group_on_a_root_draws_the_data_to_its_link,
    a_router_below_that_wins_on_a_stale_rpc_never_forwards,
    a_winner_that_might_have_been_below_overlaps_for_the_hold,
    a_hold_lasts_until_the_winner_has_heard_of_its_win,
    the_link_stays_with_its_forwarder_while_there_is_no_tree,
    a_neighbor_without_the_sources_subnet_loses_to_the_originator,
    an_originator_that_announces_late_is_still_waited_for,
    a_router_behind_the_originator_on_the_sources_link_gets_a_parent,
    a_default_route_without_a_gateway_does_not_silence_the_real_forwarder,
    a_mass_move_prunes_nothing_that_is_wanted,
    a_next_hop_that_withdraws_is_replaced_at_once_by_one_that_is_not_below,
);

const PAIR: &str = "src: Source R1.up R2.up; lan: R1.down R2.down Host";

/// R1 forwards to a host that has reported once, and will not answer a query.
fn r2_starts<A: Address>() -> Network<A> {
    let mut network = streaming::<A>(PAIR);
    network.stop("R2");
    network.run_for(secs(1));
    network.leave("Host", A::group(0));
    network.run_for(secs(3));
    network.listen_silently("Host", A::group(0));
    report(&mut network);
    network.run_for(secs(1));
    network.log.clear();
    network.start("R2");
    network
}

fn report<A: Address>(network: &mut Network<A>) {
    use hpim_proto::membership::{RecordKind, Version};
    network.report("Host", Version::SourceFilters, RecordKind::IsExclude, A::group(0), &[]);
}

fn a_router_that_starts_takes_over_members_that_it_has_not_heard<A: Address>() {
    let tally = stream(&mut r2_starts::<A>(), secs(20));
    assert_eq!(tally, Tally { doubled: [("Host".into(), millis(149))].into(), ..Tally::default() });
}

fn a_loser_stops_speaking_for_a_member_once_that_has_reported_again<A: Address>() {
    let mut network = r2_starts::<A>();
    stream(&mut network, secs(1));
    report(&mut network);
    loses_at_most(stream(&mut network, secs(1)), Duration::ZERO);
    let said = Vec::from_iter(statements(&network, "R1.down").into_iter().map(|(_, said)| said));
    assert_eq!(said, [Statement::Interest, Statement::IamUpstream(Rpc::CONNECTED)]);
}

fn a_static_group_on_a_root_draws_the_data_to_its_link<A: Address>() {
    let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
    let wish = Join { group: A::group(0), source: None };
    network.configure_port("R3.up", |port| port.static_groups = [wish].into());
    network.send("Source", A::group(0));
    network.settle();
    assert_eq!(Vec::from_iter(network.send("Source", A::group(0)).links.keys()), ["a", "b", "src"]);
}

fn a_router_below_that_wins_on_a_stale_rpc_never_forwards<A: Address>() {
    // The rise reaches R3 at once, or only with the first or the second retransmission.
    for deaf_for in [0, 40, 140] {
        let mut network = joined(started::<A>(
            "src: Source R9.up; a: R9.down R1.up; lan: R1.down R2.up R3.back=99; b: R2.side R3.up; c: R2.down Host",
        ));
        stream(&mut network, secs(2));
        let mut path = network.topology().paths_to("src", Metrics::Growing).remove("R1").unwrap();
        path.rpc.preference = Preference(186);
        network.set_route("R1", "src", Some(&path));
        network.deaf.insert(network.topology().port("R3.up").id);
        assert_eq!(stream(&mut network, millis(deaf_for)), Tally::default());
        network.deaf.clear();
        assert_eq!(stream(&mut network, secs(1)), Tally::default(), "{deaf_for}");
    }
}

fn a_winner_that_might_have_been_below_overlaps_for_the_hold<A: Address>() {
    let mut network = joined(started::<A>(
        "src: Source R9.up; a: R9.down R1.up R2.up=20; b: R2.down R3.up; lan: R1.down=99 R3.down=99 Host",
    ));
    stream(&mut network, secs(2));
    network.set_cost("R1.up", 90);
    network.reroute();
    let tally = stream(&mut network, secs(1));
    assert_eq!(tally, Tally { doubled: [("Host".into(), millis(100))].into(), ..Tally::default() });
}

fn a_hold_lasts_until_the_winner_has_heard_of_its_win<A: Address>() {
    let mut network = streaming::<A>(
        "src: Source R1.up; a: R1.down R2.up R3.up; lan: R2.down=99 R3.down=99 Host",
    );
    network.deaf.insert(network.topology().port("R2.down").id);
    network.set_cost("R3.up", 20);
    network.reroute();
    loses_at_most(stream(&mut network, secs(1)), Duration::ZERO);
    network.deaf.clear();
    loses_at_most(stream(&mut network, secs(2)), Duration::ZERO);
    assert_eq!(copies(&mut network), 1);
}

fn the_link_stays_with_its_forwarder_while_there_is_no_tree<A: Address>() {
    let mut network = streaming::<A>(
        "src: Source R1.up; a: R1.down R2.up R3.up; lan: R2.down=99 R3.down=99 Host",
    );
    let wish = Join { group: A::group(0), source: None };
    network
        .configure_port("R1.down", |port| (port.hpim, port.static_groups) = (false, [wish].into()));
    network.run_for(secs(5));
    assert_eq!((state(&network, "R3"), copies(&mut network)), (TreeState::Inactive, 1));
}

fn with_extensions<A: Address>(topology: &str, extensions: bool) -> Network<A> {
    let mut network = Network::stopped(Topology::parse(topology), Metrics::Growing, 0);
    for router in network.router_names().iter().filter(|_| extensions) {
        network.offer_extensions(router, None);
    }
    // Without the extension, IPv4 neighbors need a subnet in common to speak from.
    let second: A = network.topology().port("R1.up").second_address();
    if !extensions && A::LEN == 4 {
        network.configure_port("R1.up", |port| port.address = Some(second));
    }
    network.start_all();
    network.join("Host", A::group(0));
    network.run_for(secs(1));
    network
}

fn a_neighbor_without_the_sources_subnet_loses_to_the_originator<A: Address>() {
    let topology = "src: Source R1.up *R2.back=99 Host; a: R1.down R2.up";
    assert_eq!(stream(&mut with_extensions::<A>(topology, true), secs(5)), Tally::default());
    // Where the subnets are not told, it takes the assert to end the loop.
    let mut network = with_extensions::<A>(topology, false);
    stream(&mut network, millis(100));
    assert_eq!(network.send("Source", A::group(0)).links["src"], 1);
}

fn an_originator_that_announces_late_is_still_waited_for<A: Address>() {
    let mut network =
        with_extensions::<A>("src: Source R1.up *R2.back=99 Host; a: R1.down R2.up", true);
    network.send("Source", A::group(0));
    let (mut late, back) = (network.in_transit.split_off(0), network.topology().port("R2.back").id);
    network.faults.loss = 1.0;
    network.run_for(millis(100));
    // R2 has long overheard the flow when it gets a parent, and the assert comes a little later.
    for (due, frame) in &mut late {
        *due = network.now + millis(if frame.to == back { 10 } else { 1 });
    }
    late.sort_by_key(|&(due, _)| due);
    (network.in_transit, network.faults.loss) = (late, 0.0);
    assert_eq!(stream(&mut network, secs(1)), Tally::default());
    assert_eq!(state(&network, "R2"), TreeState::Active);
}

fn a_router_behind_the_originator_on_the_sources_link_gets_a_parent<A: Address>() {
    let mut network =
        with_extensions::<A>("src: Source R1.up *R2.up *R3.up; lan: R2.down R3.down Host", true);
    loses_at_most(stream(&mut network, secs(1)), Duration::ZERO);
    assert_eq!((state(&network, "R2"), copies(&mut network)), (TreeState::Active, 1));
}

fn a_default_route_without_a_gateway_does_not_silence_the_real_forwarder<A: Address>() {
    let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
    let direct = hpim_proto::NextHop::Direct(network.topology().port("R3.up").id.interface());
    let route =
        hpim_proto::Route { rpc: Rpc::new(3, 0), next_hops: [direct].into_iter().collect() };
    for subnet in [A::UNSPECIFIED, A::on_link(1, 0)] {
        network.set_raw_route("R3", subnet, Some(route.clone()));
    }
    network.join("Host", A::group(0));
    network.settle();
    loses_at_most(stream(&mut network, secs(1)), Duration::ZERO);
}

fn a_mass_move_prunes_nothing_that_is_wanted<A: Address>() {
    let mut network = streaming::<A>(
        "src: Source R9.up; up: R9.down R1.up; a: R1.a R2.a; b: R1.b R2.b=20; c: R2.down Host",
    );
    network.configure_all_ports(|port| port.initial_flood = false);
    for group in 1..1000 {
        network.join("Host", A::group(group));
        network.send("Source", A::group(group));
    }
    network.settle();
    network.log.clear();
    // The new link is the slower one.
    network.deaf.insert(network.topology().port("R1.b").id);
    network.set_cost("R2.b", 5);
    network.reroute();
    network.run_for(millis(100));
    network.deaf.clear();
    network.settle();
    assert_eq!(statements(&network, "R1.up"), []);
    assert_eq!(
        Vec::from_iter(network.send("Source", A::group(999)).links.keys()),
        ["b", "c", "src", "up"]
    );
}

fn a_next_hop_that_withdraws_is_replaced_at_once_by_one_that_is_not_below<A: Address>() {
    let topology = "src: Source R9.up; a: R9.down R1.up R2.up; lan: R1.down=99 R2.down=99 R3.up; c: R3.down Host";
    let mut network = Network::<A>::synced(topology, Metrics::Flat(20));
    network.send("Source", A::group(0));
    network.run_for(secs(1));
    let port = |name| network.topology().port(name).id;
    let by_r2 = hpim_sim::Path {
        rpc: Rpc::new(11, 20),
        next_hops: vec![(port("R3.up"), Some(port("R2.down")))],
    };
    network.set_route("R3", "src", Some(&by_r2));
    network.set_route("R2", "src", None);
    network.settle();
    assert_eq!(state(&network, "R3"), TreeState::Active);
}
