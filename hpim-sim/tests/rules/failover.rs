//! Staying on air where routes, Hellos or controllers fail, and staying out of loops meanwhile.

use hpim_proto::{Join, Rpc};
use hpim_sim::{Path, for_both_families};

use super::*;

for_both_families!(
    an_idle_upstream_makes_no_originator,
    a_silent_provider_yields_within_two_seconds,
    a_silent_border_gives_way_to_one_that_the_route_does_not_name,
    a_border_without_a_route_takes_its_providers_flow_from_another,
    a_pause_moves_no_flow_to_a_router_that_has_yet_to_hear_of_it,
    a_goodbye_costs_a_round_trip_and_the_return_nothing,
    a_silent_next_hop_costs_a_quarter_of_a_second_under_liveness,
    a_backup_route_names_the_way_round,
    a_slow_flow_leaves_a_dead_end_before_its_next_packet,
    a_new_flow_finds_its_way_round_a_dead_end,
    a_provider_cannot_take_over_a_source_inside,
    a_source_that_stops_leaves_no_tree_in_a_mesh,
    a_route_into_a_loop_is_left_again,
    no_delay_makes_a_router_below_forward,
    lost_hellos_make_no_loop,
    restarts_that_overlap_lose_and_double_nothing,
    a_controller_may_be_away_for_the_whole_hold_time,
    a_silent_forwarder_is_missed_by_the_router_that_overheard_it,
);

/// R3 has its flow from the LAN, by way of R2.
const RING: &str =
    "src: Source R9.in; up: R9.out R1.in; lan: R1.out R2.in R3.back=99 Host; b: R2.side R3.in";

#[track_caller]
fn only_loses(tally: Tally, most: Duration) {
    assert_eq!(Tally { lost: Default::default(), ..tally.clone() }, Tally::default());
    loses_at_most(tally, most);
}

fn an_idle_upstream_makes_no_originator<A: Address>() {
    let mut network =
        running(started::<A>("src: Source R1.in R2.in; lan: R1.out R2.out Host; wan: R2.up Idle"));
    network.set_up("R2.in", false);
    network.set_route("R2", "src", None);
    only_loses(stream(&mut network, secs(5)), millis(3));
    assert_eq!(state(&network, "R2"), TreeState::Unsure);
}

fn a_silent_provider_yields_within_two_seconds<A: Address>() {
    let mut network = started::<A>("wan: Source *R1.up1#1 *R1.up2#2; lan: R1.out Host");
    network.set_route("R1", "wan", None);
    let mut network = running(network);
    for port in ["up1", "up2"] {
        assert_eq!(way(&network, "R1"), (port.into(), None));
        network.set_passing(&format!("R1.{port}"), false);
        only_loses(stream(&mut network, secs(5)), millis(1300));
        network.set_passing(&format!("R1.{port}"), true);
        assert_eq!(stream(&mut network, secs(5)), Tally::default());
    }
}

fn a_silent_border_gives_way_to_one_that_the_route_does_not_name<A: Address>() {
    let mut network = running(started::<A>(
        "src: Source R9.in; wan1: R9.a R1.up; wan2: R9.b R2.up; a: R1.out R3.a; b: R2.out R3.b=20; lan: R3.out Host",
    ));
    network.set_passing("R1.up", false);
    only_loses(stream(&mut network, secs(5)), millis(1300));
    // R1 needs the flow for nobody, and so waits for its provider.
    assert_eq!(way(&network, "R1"), ("up".into(), None));
    assert_eq!(way(&network, "R3"), ("b".into(), Some(Detour::Silent)));
    network.set_passing("R1.up", true);
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    assert_eq!(way(&network, "R3"), ("a".into(), None));
}

fn a_border_without_a_route_takes_its_providers_flow_from_another<A: Address>() {
    let mut network = started::<A>("wan: Source *R1.up *R2.up; a: R1.a R2.a; lan: R1.out Host");
    ["R1", "R2"].iter().for_each(|router| network.set_route(router, "wan", None));
    let mut network = running(network);
    network.set_passing("R1.up", false);
    only_loses(stream(&mut network, secs(5)), millis(1300));
    network.set_passing("R1.up", true);
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    assert_eq!(way(&network, "R1"), ("up".into(), None));
}

/// R3's offer on the second link outlasts the doubt, as it does behind a backlog of many trees.
fn a_pause_moves_no_flow_to_a_router_that_has_yet_to_hear_of_it<A: Address>() {
    let mut network = running(started::<A>(
        "src: Source R9.in; wan: R9.out R1.up; l: R1.out R2.in;
         a: R2.a R3.a; b: R2.b R3.b=20; lan: R3.out Host",
    ));
    network.kill_controller("R3");
    network.run_for(secs(8));
    assert_eq!(
        [way(&network, "R1"), way(&network, "R2")],
        [("up".into(), None), ("in".into(), None)]
    );
    assert_eq!(stream(&mut network, secs(2)), Tally::default());
}

fn a_goodbye_costs_a_round_trip_and_the_return_nothing<A: Address>() {
    for delay in [0, 299] {
        let mut network = started::<A>(TWO_WAYS);
        network.faults.delay = millis(delay);
        let mut network = running(network);
        network.stop("R2");
        only_loses(stream(&mut network, secs(10)), 3 * millis(delay + 1));
        assert_eq!(way(&network, "R4"), ("right".into(), Some(Detour::NoNeighbor)));
        network.start("R2");
        assert_eq!(stream(&mut network, secs(10)), Tally::default());
        assert_eq!(way(&network, "R4"), ("left".into(), None));
    }
}

fn a_silent_next_hop_costs_a_quarter_of_a_second_under_liveness<A: Address>() {
    let mut network = started::<A>(TWO_WAYS);
    ["R2", "R4"].iter().for_each(|router| network.offer_extensions(router, Some(millis(50))));
    let mut network = running(network);
    network.set_passing("R2.out", false);
    only_loses(stream(&mut network, secs(3)), millis(250));
    network.set_passing("R2.out", true);
    assert_eq!(stream(&mut network, secs(3)), Tally::default());
    assert_eq!(way(&network, "R4"), ("left".into(), None));
}

fn a_backup_route_names_the_way_round<A: Address>() {
    let mut network = started::<A>(&format!("{TWO_WAYS}; e: R1.third R4.third=99"));
    let port = |name| network.topology().port(name).id;
    let backup =
        Path { rpc: Rpc::new(11, 500), next_hops: vec![(port("R4.right"), Some(port("R3.out")))] };
    network.set_backup_route("R4", "src", &backup);
    let mut network = running(network);
    network.stop("R2");
    stream(&mut network, secs(1));
    assert_eq!(way(&network, "R4").0, "right");
}

fn a_slow_flow_leaves_a_dead_end_before_its_next_packet<A: Address>() {
    let mut network = started::<A>(TWO_WAYS);
    network.lifelike = true;
    let mut network = joined(network);
    assert_eq!(copies(&mut network), 1);
    network.run_for(secs(5));
    network.configure_port("R1.left", |port| port.hpim = false);
    network.run_for(secs(5));
    assert_eq!(copies(&mut network), 1);
}

fn a_new_flow_finds_its_way_round_a_dead_end<A: Address>() {
    let mut network = started::<A>(TWO_WAYS);
    network.lifelike = true;
    network.stop("R2");
    only_loses(stream(&mut joined(network), secs(3)), millis(610));
}

fn a_provider_cannot_take_over_a_source_inside<A: Address>() {
    let mut network = running(started::<A>(&format!("{CHAIN}; wan: R3.up2 Forger")));
    network.stop("R2");
    let (port, sg) = (network.topology().port("R3.up2").name(), network.sg("Source", A::group(0)));
    for _ in 0..50 {
        network.forge(&port, sg);
        network.run_for(millis(100));
    }
    assert_eq!(way(&network, "R3"), ("up".into(), None));
}

fn a_source_that_stops_leaves_no_tree_in_a_mesh<A: Address>() {
    let mut network = running(started::<A>(&format!("{TWO_WAYS}; e: R2.e R3.e; f: R1.f R4.f=99")));
    network.run_for(secs(200));
    network.log.clear();
    network.run_for(secs(13));
    assert!(network.router_names().iter().all(|it| network.router(it).unwrap().tree_count() == 0));
    let is_offer = |(_, body): &(_, Body<A>)| matches!(body, Body::Statement { statement: Statement::IamUpstream(rpc), .. } if rpc.preference.0 > 11);
    assert_eq!(network.messages().filter(is_offer).count(), 0);
}

fn a_route_into_a_loop_is_left_again<A: Address>() {
    let ring = "src: Source R1.up; a: R1.down R2.up; b: R2.down R3.up; c: R3.down R4.up Host; d: R4.down=99 R2.back=99";
    let mut network = running(started::<A>(ring));
    let port = |name| network.topology().port(name).id;
    let into_the_loop =
        Path { rpc: Rpc::new(11, 20), next_hops: vec![(port("R2.back"), Some(port("R4.down")))] };
    network.set_route("R2", "src", Some(&into_the_loop));
    only_loses(stream(&mut network, secs(1)), millis(100));
    assert_eq!(stream(&mut network, secs(60)), Tally::default());
    assert_eq!(way(&network, "R2"), ("up".into(), Some(Detour::NoOffer)));
}

fn no_delay_makes_a_router_below_forward<A: Address>() {
    for delay in [1, 60, 300, 3000] {
        let mut network = running(started::<A>(RING));
        network.delays.insert("b".into(), millis(delay));
        let mut path = network.topology().paths_to("src", Metrics::Growing).remove("R1").unwrap();
        path.rpc.preference = hpim_proto::Preference(186);
        network.set_route("R1", "src", Some(&path));
        let tally = stream(&mut network, secs(20));
        // Past a second, R1 no longer waits for the routers below, and lets R3 try.
        only_loses(tally, if delay < 1000 { Duration::ZERO } else { 2 * millis(delay) });
    }
}

fn with_a_static_group_at_r3<A: Address>() -> Network<A> {
    let mut network = started::<A>(RING);
    let join = Join { group: A::group(0), source: None };
    network.configure_port("R3.back", |port| port.static_groups = [join].into());
    running(network)
}

fn lost_hellos_make_no_loop<A: Address>() {
    for is_restart in [false, true] {
        let mut network = with_a_static_group_at_r3::<A>();
        if is_restart {
            network.kill_controller("R3")
        } else {
            network.stop("R3")
        }
        stream(&mut network, secs(1));
        for port in ["R1.out", "R2.in", "R3.back"] {
            network.lost_hellos.insert(network.topology().port(port).id, 30);
        }
        network.start("R3");
        assert_eq!(stream(&mut network, secs(20)), Tally::default());
    }
}

fn restarts_that_overlap_lose_and_double_nothing<A: Address>() {
    for flood in [false, true] {
        for (away, restarting) in [("R1", "R3"), ("R1", "R9"), ("R9", "R1"), ("R1", "R2")] {
            let mut network = with_a_static_group_at_r3::<A>();
            network.configure_all_ports(|port| port.initial_flood = flood);
            network.kill_controller(away);
            network.kill_controller(restarting);
            network.start(restarting);
            assert_eq!(stream(&mut network, secs(30)), Tally::default(), "{away} {restarting}");
            network.start(away);
            assert_eq!(stream(&mut network, secs(30)), Tally::default(), "{away} {restarting}");
        }
    }
}

fn a_controller_may_be_away_for_the_whole_hold_time<A: Address>() {
    for phase in [0, 3, 6, 9] {
        let mut network = running(started::<A>(CHAIN));
        stream(&mut network, secs(10 + phase));
        network.kill_controller("R2");
        assert_eq!(stream(&mut network, millis(39_900)), Tally::default());
        network.start("R2");
        assert_eq!(stream(&mut network, secs(20)), Tally::default());
    }
}

fn a_silent_forwarder_is_missed_by_the_router_that_overheard_it<A: Address>() {
    let topology = "src: Source R9.in; up: R9.out R1.in R2.in; lan: R1.out=99 R2.out=99 Host";
    let mut network = running(started::<A>(topology));
    network.set_passing("R2.out", false);
    only_loses(stream(&mut network, secs(5)), secs(2));
}
