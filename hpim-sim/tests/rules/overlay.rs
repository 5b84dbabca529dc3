//! Overlays: links on which each peer gets its own copy, and through which no route leads.

use super::*;

hpim_sim::for_both_families!(
    a_flow_goes_only_to_the_peers_that_want_it,
    a_new_flow_waits_for_the_peers_answers_but_not_for_a_dead_one,
    a_round_trip_of_300_ms_and_restarts_lose_nothing,
    of_two_peers_that_have_a_flow_one_sends_it_and_the_other_takes_over,
    a_router_has_250_peers_with_the_default_limits,
    a_peer_that_is_not_listed_is_no_neighbor,
);

const SITES: &str =
    "src: Source R1.in; mesh: R1.mesh R2.mesh R3.mesh; a: R2.out Host; b: R3.out Other";

fn overlay<A: Address>(topology: &str) -> Network<A> {
    let mut network = Network::stopped(Topology::parse(topology), Metrics::Growing, 0);
    network.router_names().iter().for_each(|router| network.offer_extensions(router, None));
    network.make_overlay("mesh");
    network.start_all();
    network
}

/// The routers to which `router`'s forwarding plane sends the flow. None if it lacks the flow.
fn served<A: Address>(network: &Network<A>, router: &str) -> Option<Vec<String>> {
    let peers = network.installed_peers(router, network.sg("Source", A::group(0)))?;
    let ports = network.topology().ports_on("mesh");
    Some(
        ports
            .filter(|it| peers.contains(&it.control_address()))
            .map(|it| it.node.clone())
            .collect(),
    )
}

fn a_flow_goes_only_to_the_peers_that_want_it<A: Address>() {
    let mut network = running(overlay::<A>(SITES));
    assert_eq!((served(&network, "R1").unwrap(), copies(&mut network)), (vec!["R2".into()], 1));
    assert_eq!(way(&network, "R2"), ("mesh".into(), None));
    network.join("Other", A::group(0));
    loses_at_most(stream(&mut network, secs(1)), millis(3));
    assert_eq!(served(&network, "R1").unwrap(), ["R2", "R3"]);
    network.leave("Host", A::group(0));
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    assert_eq!(served(&network, "R1").unwrap(), ["R3"]);
}

fn a_new_flow_waits_for_the_peers_answers_but_not_for_a_dead_one<A: Address>() {
    for (is_dead, wait) in [(false, millis(2)), (true, millis(110))] {
        let mut network = joined(overlay::<A>(SITES));
        is_dead.then(|| network.crash("R3"));
        network.send("Source", A::group(0));
        network.run_for(wait / 2);
        assert_eq!(served(&network, "R1"), None);
        network.run_for(wait / 2);
        assert_eq!(served(&network, "R1").unwrap(), ["R2"]);
    }
}

fn a_round_trip_of_300_ms_and_restarts_lose_nothing<A: Address>() {
    let mut network = overlay::<A>(SITES);
    network.delays.insert("mesh".into(), millis(150));
    network.run_for(secs(10));
    let mut network = joined(network);
    network.lifelike = true;
    network.send("Source", A::group(0));
    network.run_for(millis(299));
    assert_eq!(served(&network, "R1"), None);
    network.run_for(millis(10));
    assert_eq!(served(&network, "R1").unwrap(), ["R2"]);
    stream(&mut network, secs(5));
    for routers in [&["R1"][..], &["R2"], &["R3"], &["R1", "R2"]] {
        routers.iter().for_each(|router| network.kill_controller(router));
        assert_eq!(stream(&mut network, secs(2)), Tally::default());
        routers.iter().for_each(|router| network.start(router));
        assert_eq!(stream(&mut network, secs(60)), Tally::default(), "{routers:?}");
        assert_eq!(served(&network, "R1").unwrap(), ["R2"]);
    }
    assert_eq!(network.neighbors_lost(), 0);
}

fn of_two_peers_that_have_a_flow_one_sends_it_and_the_other_takes_over<A: Address>() {
    let mut network = running(overlay::<A>(
        "src: Source R1.in R2.in; mesh: R1.mesh R2.mesh R3.mesh; a: R3.out Host",
    ));
    assert_eq!(
        [served(&network, "R1").unwrap(), served(&network, "R2").unwrap()],
        [vec![], vec!["R3"]]
    );
    network.set_drained("R2", true);
    let tally = stream(&mut network, secs(5));
    assert!(
        tally.lost.is_empty() && tally.doubled.values().all(|&it| it <= millis(150)),
        "{tally:?}"
    );
    assert_eq!(
        [served(&network, "R1").unwrap(), served(&network, "R2").unwrap()],
        [vec!["R3"], vec![]]
    );
    network.stop("R1");
    loses_at_most(stream(&mut network, secs(5)), millis(10));
    assert_eq!(copies(&mut network), 1);
}

/// The others list only R1, which keeps the test short.
fn a_router_has_250_peers_with_the_default_limits<A: Address>() {
    let ports = String::from_iter((1..=251).map(|number| format!(" R{number}.mesh")));
    let topology = Topology::parse(&format!("src: Source R1.in; mesh:{ports}; a: R251.out#1 Host"));
    let mut network = Network::<A>::stopped(topology, Metrics::Growing, 0);
    network.router_names().iter().for_each(|router| network.offer_extensions(router, None));
    network.make_overlay("mesh");
    let hub = network.topology().port("R1.mesh").control_address::<A>();
    for number in 2..=251 {
        network.configure_options(&format!("R{number}.mesh"), |it| it.peers = Some([hub].into()));
    }
    network.start_all();
    let mut network = joined(network);
    assert_eq!(network.router("R1").unwrap().neighbors().count(), 250);
    network.send("Source", A::group(0));
    network.run_for(millis(10));
    assert_eq!((served(&network, "R1").unwrap(), copies(&mut network)), (vec!["R251".into()], 1));
}

fn a_peer_that_is_not_listed_is_no_neighbor<A: Address>() {
    let mut network = running(overlay::<A>(SITES));
    let listed = network.topology().port("R3.mesh").control_address::<A>();
    network.configure_options("R1.mesh", |it| it.peers = Some([listed].into()));
    assert_eq!(served(&network, "R1").unwrap(), [""; 0]);
    let neighbors = network.router("R1").unwrap().neighbors().map(|(_, it)| it.address);
    assert_eq!(Vec::from_iter(neighbors), [listed]);
}
