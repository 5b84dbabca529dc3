//! Draining a router: every stream that has another way leaves it, and nothing is lost.

use std::collections::BTreeSet;

use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    a_transit_router_is_left_and_taken_again,
    the_forwarder_of_a_lan_hands_it_over,
    a_border_leaves_its_streams_to_another,
    a_ring_turns_round,
    the_only_way_stays_in_use,
    a_drained_router_still_stands_in_for_one_that_fails,
    a_drain_outlasts_a_restart,
    an_old_offer_from_below_is_no_way_out,
);

fn forwards<A: Address>(network: &Network<A>, router: &str) -> bool {
    let sg = network.sg(source(network), A::group(0));
    network.tree(router, sg).unwrap().branches.iter().any(|branch| branch.forwarding)
}

fn source<A: Address>(network: &Network<A>) -> &'static str {
    if network.topology().hosts().any(|host| host.node == "Source") { "Source" } else { "H0" }
}

/// Only a shared link that changes hands doubles packets.
#[track_caller]
fn set_drained<A: Address>(network: &mut Network<A>, router: &str, on: bool, doubled: Duration) {
    network.set_drained(router, on);
    let tally = stream(network, secs(10));
    assert!(tally.doubled.values().all(|&time| time <= doubled), "{tally:?}");
    assert_eq!(Tally { doubled: Default::default(), ..tally }, Tally::default());
}

fn a_transit_router_is_left_and_taken_again<A: Address>() {
    let mut network = running(started::<A>(TWO_WAYS));
    set_drained(&mut network, "R2", true, Duration::ZERO);
    assert_eq!(way(&network, "R4"), ("right".into(), Some(Detour::Drained)));
    assert!(!forwards(&network, "R2"));
    set_drained(&mut network, "R2", false, Duration::ZERO);
    assert_eq!(way(&network, "R4"), ("left".into(), None));
}

fn the_forwarder_of_a_lan_hands_it_over<A: Address>() {
    let mut network = running(started::<A>("src: Source R1.in R2.in; lan: R1.out R2.out Host"));
    for on in [true, false] {
        set_drained(&mut network, "R2", on, millis(220));
        assert_eq!([forwards(&network, "R1"), forwards(&network, "R2")], [on, !on]);
    }
}

fn a_border_leaves_its_streams_to_another<A: Address>() {
    let mut network = running(started::<A>(
        "src: Source R9.in; wan1: R9.a R1.up; wan2: R9.b R2.up; a: R1.out R3.a; b: R2.out R3.b=20; lan: R3.out Host",
    ));
    for on in [true, false] {
        set_drained(&mut network, "R1", on, Duration::ZERO);
        assert_eq!([forwards(&network, "R1"), forwards(&network, "R2")], [!on, on]);
    }
}

/// R3, R4 and R5 all have their routes by R2.
fn a_ring_turns_round<A: Address>() {
    let mut network = running(started::<A>(
        "src: Source R1.in; a: R1.a R2.a; b: R2.b R3.b; c: R3.c R4.c; d: R4.d R5.d;
         e: R5.e=99 R1.e; lan: R3.out Host",
    ));
    for on in [true, false] {
        set_drained(&mut network, "R2", on, Duration::ZERO);
        assert_eq!([forwards(&network, "R2"), forwards(&network, "R5")], [!on, on]);
    }
}

fn the_only_way_stays_in_use<A: Address>() {
    let mut network = running(started::<A>(&format!("{CHAIN}; e: R2.e R3.e=20")));
    for router in ["R1", "R2", "R3"] {
        set_drained(&mut network, router, true, Duration::ZERO);
        assert_eq!(way(&network, "R3"), ("up".into(), None));
    }
}

fn a_drained_router_still_stands_in_for_one_that_fails<A: Address>() {
    let mut network = running(started::<A>(TWO_WAYS));
    set_drained(&mut network, "R2", true, Duration::ZERO);
    network.stop("R3");
    loses_at_most(stream(&mut network, secs(5)), millis(4));
    network.start("R3");
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    assert!(!forwards(&network, "R2"));
}

fn a_drain_outlasts_a_restart<A: Address>() {
    for restarting in ["R2", "R3", "R4"] {
        for after in [millis(1), secs(1), secs(5)] {
            let mut network = running(started::<A>(TWO_WAYS));
            network.set_drained("R2", true);
            assert_eq!(stream(&mut network, after), Tally::default());
            network.start(restarting);
            assert_eq!(stream(&mut network, secs(30)), Tally::default(), "{restarting} {after:?}");
            assert!(!forwards(&network, "R2"), "{restarting} {after:?}");
        }
    }
}

/// R4 offers R2 the flow that it has from R2 itself, and hears of the drain late.
fn an_old_offer_from_below_is_no_way_out<A: Address>() {
    let mut network = started::<A>(
        "src: Source R1.in; a: R1.a R2.a; b: R2.b R3.b; c: R3.c R4.c; d: R4.d=99 R2.d=99; lan: R4.out Host",
    );
    network.delays.extend(["b", "c"].map(|link| (link.into(), millis(300))));
    let mut network = running(network);
    set_drained(&mut network, "R1", true, Duration::ZERO);
    assert_eq!(way(&network, "R2"), ("a".into(), None));
}

/// The links that the source reaches without a router.
fn reached_without(topology: &Topology, router: &str) -> BTreeSet<String> {
    let mut links = BTreeSet::from([topology.port("H0").link.clone()]);
    for _ in topology.routers() {
        for other in topology.routers().into_iter().filter(|&other| other != router) {
            if topology.ports_of(other).any(|port| links.contains(&port.link)) {
                links.extend(topology.ports_of(other).map(|port| port.link.clone()));
            }
        }
    }
    links
}

#[test]
fn in_any_network_a_drained_router_can_be_unplugged() {
    type A = std::net::Ipv4Addr;
    let (mut failures, mut left, mut with_gaps) = (Vec::new(), 0, 0);
    for seed in 0..400 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let text = Topology::random_text(&mut rng);
        let metrics = [Metrics::Growing, Metrics::Flat(20)][rng.usize(..2)];
        let mut network = Network::<A>::stopped(Topology::parse(&text), metrics, seed);
        let (topology, flood) = (network.topology().clone(), rng.bool());
        let router = rng.choice(network.router_names()).unwrap();
        network.router_names().iter().for_each(|router| network.offer_extensions(router, None));
        network.configure_all_ports(|port| port.initial_flood = flood);
        network.lifelike = true;
        network.start_all();
        let reached = reached_without(&topology, &router);
        for host in topology.hosts().filter(|it| it.node != "H0" && reached.contains(&it.link)) {
            network.join(&host.node, A::group(0));
        }
        network.run_for(secs(1));
        network.stream("H0", A::group(0), secs(12), &mut Tally::default());
        left += usize::from(forwards(&network, &router));
        let mut tally = Tally::default();
        for on in [true, false, true] {
            network.set_drained(&router, on);
            network.stream("H0", A::group(0), secs(10), &mut tally);
        }
        let remains = forwards(&network, &router);
        network.crash(&router);
        network.stream("H0", A::group(0), secs(50), &mut tally);
        // Where one shared link lies below another and both change hands, the lower one has a gap.
        with_gaps += usize::from(!tally.lost.is_empty());
        if remains || tally.lost.values().any(|&lost| lost > millis(10)) || !tally.circled.is_zero()
        {
            failures.push(format!("{seed}: {router} {remains} {tally:?} {metrics:?} in {text}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(with_gaps <= 2, "{with_gaps} networks have lost packets");
    assert!(left > 20, "only {left} of the routers had a stream to give up");
}
