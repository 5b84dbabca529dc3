//! Choosing and keeping a protected flow's second input. The forwarding plane has its own tests.

use hpim_proto::Protect;
use hpim_sim::{PortId, for_both_families};

use super::*;

for_both_families!(
    no_cut_of_either_path_costs_anything,
    a_neighbor_that_could_be_below_is_no_second_input,
    a_flow_that_nobody_wants_is_drawn_by_neither_input,
    a_second_provider_is_joined_for_a_named_source,
    the_path_that_shares_least_is_taken,
    restarts_keep_the_second_input,
    a_drained_router_feeds_no_second_input,
);

const MODES: [Protect; 2] = [Protect::Standby, Protect::Merge];

fn protected<A: Address>(topology: &str, router: &str, mode: Protect) -> Network<A> {
    let mut network = started::<A>(topology);
    network.protect(router, mode);
    running(network)
}

fn second<A: Address>(network: &Network<A>, router: &str) -> Option<String> {
    let treatment = network.router(router).unwrap().treatment(network.sg("Source", A::group(0)));
    Some(network.topology()[PortId::of(treatment.second_input?)].interface.clone())
}

fn no_cut_of_either_path_costs_anything<A: Address>() {
    type Cut<A> = fn(&mut Network<A>, &str, bool);
    let cuts: [Cut<A>; 2] = [Network::set_passing, Network::set_up];
    for (mode, cut) in MODES.into_iter().flat_map(|mode| cuts.map(|cut| (mode, cut))) {
        let mut network = protected::<A>(TWO_WAYS, "R4", mode);
        for port in ["R4.left", "R4.right", "R2.out", "R3.out", "R2.in", "R3.in", "R1.left"] {
            for works in [false, true] {
                cut(&mut network, port, works);
                let tally = stream(&mut network, secs(60));
                assert_eq!(tally, Tally::default(), "{mode} {port} {works}");
            }
            assert_eq!(way(&network, "R4"), ("left".into(), None), "{mode} {port}");
            assert_eq!(second(&network, "R4").as_deref(), Some("right"), "{mode} {port}");
        }
    }
}

fn a_neighbor_that_could_be_below_is_no_second_input<A: Address>() {
    let network = protected::<A>(TWO_WAYS, "R2", Protect::Merge);
    assert_eq!(second(&network, "R2"), None);
    let triangle = "src: Source R1.in; a: R1.a R2.a; b: R1.b R3.b; c: R2.c R3.c; lan: R2.out Host";
    let mut network = protected::<A>(triangle, "R2", Protect::Merge);
    assert_eq!(second(&network, "R2"), None);
    network.set_cost("R2.a", 11);
    network.reroute();
    assert_eq!(stream(&mut network, secs(1)), Tally::default());
    assert_eq!(second(&network, "R2").as_deref(), Some("c"));
}

fn a_flow_that_nobody_wants_is_drawn_by_neither_input<A: Address>() {
    let mut network = protected::<A>(TWO_WAYS, "R4", Protect::Standby);
    assert_eq!(network.send("Source", A::group(0)).links.len(), 6);
    network.leave("Host", A::group(0));
    stream(&mut network, secs(5));
    assert_eq!(Vec::from_iter(network.send("Source", A::group(0)).links.into_keys()), ["src"]);
}

fn a_second_provider_is_joined_for_a_named_source<A: Address>() {
    let mut network = started::<A>(
        "src: Source R9.in; wan1: R9.a R1.up1; wan2: R9.b R1.up2=20; lan: R1.out Host",
    );
    let source = network.sg("Source", A::group(0)).source;
    let join = hpim_proto::Join { group: A::group(0), source: Some(source) };
    network.configure_port("R1.out", |port| port.static_groups = [join].into());
    network.listen_silently("Host", A::group(0));
    network.lifelike = true;
    stream(&mut network, secs(5));
    assert_eq!(heard(&network, "R9.b"), []);
    network.protect("R1", Protect::Standby);
    assert_eq!(stream(&mut network, secs(2)), Tally::default());
    assert_eq!(heard(&network, "R9.b"), [(A::group(0), false, vec![source])]);
    assert_eq!(second(&network, "R1").as_deref(), Some("up2"));
    for (port, works) in [("R1.up1", false), ("R1.up1", true), ("R1.up2", false), ("R1.up2", true)]
    {
        network.set_up(port, works);
        assert_eq!(stream(&mut network, secs(20)), Tally::default(), "{port} {works}");
    }
}

fn the_path_that_shares_least_is_taken<A: Address>() {
    let topology = format!("{TWO_WAYS}; e: R2.more R4.twin=20");
    let mut network = protected::<A>(&topology, "R4", Protect::Merge);
    for (best, worst) in [("twin", "right"), ("right", "twin")] {
        network.set_shared_routers(
            "Source",
            &[(&format!("R4.{best}"), 1), (&format!("R4.{worst}"), 2)],
        );
        assert_eq!(stream(&mut network, secs(1)), Tally::default());
        assert_eq!(second(&network, "R4").as_deref(), Some(best));
    }
}

fn restarts_keep_the_second_input<A: Address>() {
    for (mode, restarting) in MODES.into_iter().flat_map(|it| ["R3", "R4"].map(|name| (it, name))) {
        for flood in [false, true] {
            let mut network = protected::<A>(TWO_WAYS, "R4", mode);
            network.configure_all_ports(|port| port.initial_flood = flood);
            network.kill_controller(restarting);
            network.set_passing("R2.in", false);
            assert_eq!(stream(&mut network, secs(3)), Tally::default());
            network.start(restarting);
            assert_eq!(
                stream(&mut network, secs(60)),
                Tally::default(),
                "{mode} {restarting} {flood}"
            );
        }
    }
}

fn a_drained_router_feeds_no_second_input<A: Address>() {
    for (drained, other) in [("R2", "right"), ("R3", "left")] {
        let mut network = protected::<A>(TWO_WAYS, "R4", Protect::Merge);
        network.set_drained(drained, true);
        assert_eq!(stream(&mut network, secs(5)), Tally::default());
        assert_eq!((way(&network, "R4").0, second(&network, "R4")), (other.into(), None));
        network.set_drained(drained, false);
        assert_eq!(stream(&mut network, secs(5)), Tally::default());
        assert_eq!(second(&network, "R4").as_deref(), Some("right"));
    }
}
