//! A stream takes a working path, whatever the unicast route says, and returns to the route.

use super::damage::*;
use super::*;

in_every_way!(
    a_silent_provider_yields_to_another,
    a_silent_next_hop_is_passed_over_until_it_is_mended,
    a_next_hop_that_stops_is_passed_over_until_it_delivers,
);
for_both_families!(
    an_idle_upstream_does_not_keep_a_router_the_forwarder,
    a_border_router_whose_feed_falls_silent_gives_way,
    a_stream_is_drawn_round_a_dead_end_further_up,
    a_carrier_that_goes_and_returns_moves_the_stream_once_each,
    a_blackhole_route_still_keeps_a_source_out,
    a_host_cannot_move_a_flow_by_forging_its_source,
    a_silent_forwarder_is_found_without_liveness,
);

/// R4's route leads by R2. The link between them has a switch.
const TWO_WAYS: &str = "src: S R1.in; l12: R1.left R2.in; l13: R1.right R3.in;
    l24: R2.out R4.left X; l34: R3.out R4.right=20; lan: R4.out H";

/// The texts of a router's events of one kind, each without its flow.
fn events(router: &Router, kind: &str) -> Vec<String> {
    router.events(kind).iter().map(|text| text.split_once(") ").unwrap().1.into()).collect()
}

fn an_idle_upstream_does_not_keep_a_router_the_forwarder<A: Address>() {
    let topology = "src: S R1.in R2.in; lan: R1.out R2.out H; wan: R2.up X";
    let lab = quiet_lab(topology, Auto, Metrics::Growing);
    let mut flow = running::<A>(&lab, "R2");
    wait_for_outputs::<A>(&lab, "R1", &[]);
    // This takes the route to the source away too.
    damage(&mut flow, |_| _ = lab.node("R2").ip("link set dev in down")).is_within(1, 0);
    assert_ne!(lab["R2"].tree(A::group(0))["state"], "active");
}

fn a_silent_provider_yields_to_another<A: Address>(path: Datapath) {
    let lab = Lab::unrouted("wan: S *R1.up1#1 *R1.up2#2; lan: R1.out H", path);
    let mut flow = running::<A>(&lab, "R1");
    let first = lab["R1"].flow(A::group(0))["input"].as_str().unwrap().to_string();
    let (port, second) = (format!("R1.{first}"), if first == "up1" { "up2" } else { "up1" });
    damage(&mut flow, |_| lab.cut(&port)).is_within(2000, 0);
    wait_for_input::<A>(&lab, "R1", second);
    // Neither is the better one, so the flow stays.
    assert_eq!(damage(&mut flow, |_| lab.mend(&port)), NONE);
    wait_for_input::<A>(&lab, "R1", second);
}

fn a_border_router_whose_feed_falls_silent_gives_way<A: Address>() {
    let lab = Lab::unrouted("wan: S *R1.up *R2.up; lan: R1.out R2.out H", Auto);
    let mut flow = running::<A>(&lab, "R2");
    wait_for_outputs::<A>(&lab, "R1", &[]);
    damage(&mut flow, |_| lab.cut("R2.up")).is_within(2000, 0);
    let healing = damage(&mut flow, |_| {
        lab.mend("R2.up");
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    healing.is_within(0, 220);
}

fn a_silent_next_hop_is_passed_over_until_it_is_mended<A: Address>(path: Datapath) {
    let lab = quiet_lab(TWO_WAYS, path, Metrics::Growing);
    set_liveness(&lab, "l24");
    let mut flow = running::<A>(&lab, "R4");
    damage(&mut flow, |_| lab.cut("R2.out")).is_within(300, 0);
    wait_for_input::<A>(&lab, "R4", "right");
    let healing = damage(&mut flow, |_| {
        lab.mend("R2.out");
        wait_for_input::<A>(&lab, "R4", "left");
    });
    healing.is_that_of_a_move();
}

fn a_next_hop_that_stops_is_passed_over_until_it_delivers<A: Address>(path: Datapath) {
    let lab = quiet_lab(TWO_WAYS, path, Metrics::Flat(20));
    let mut flow = running::<A>(&lab, "R4");
    damage(&mut flow, |_| lab["R2"].stop()).is_within(1, 0);
    let why = format!("why {} {}", lab.address::<A>("S"), A::group(0));
    let reason = "off its route, since the route leads to no HPIM-DM neighbor";
    assert!(lab["R4"].ask(&why).contains(reason), "{}", lab["R4"].ask(&why));
    assert_eq!(events(&lab["R4"], "failover"), [format!("is {reason}")]);

    // R2 offers the tree again, but its packets are too short-lived for the link.
    lab["R2"].set("out", "ttl-threshold = 100");
    let in_vain = damage(&mut flow, |stream| {
        lab["R2"].start();
        wait_for_outputs::<A>(&lab, "R2", &["out"]);
        stream.let_pass(200);
    });
    assert_eq!((in_vain, lab["R4"].flow(A::group(0))["input"].clone()), (NONE, json!("right")));
    assert!(lab["R4"].ask(&why).contains("is asked for on left too"));
    let healing = damage(&mut flow, |_| {
        lab["R2"].reconfigure("out", "ttl-threshold = 1");
        wait_for_input::<A>(&lab, "R4", "left");
    });
    healing.is_that_of_a_move();
    assert_eq!(events(&lab["R4"], "failover").last().unwrap(), "is back on its route");
    assert!(!lab["R4"].ask(&why).contains("off its route"));
    wait_for_outputs::<A>(&lab, "R1", &["left"]);
}

fn a_stream_is_drawn_round_a_dead_end_further_up<A: Address>() {
    let lab = quiet_lab(TWO_WAYS, Auto, Metrics::Growing);
    // No route leads from R2 round the failure, so that R4 cannot become its parent.
    lab["R2"].set("out", "allowed-sources = []");
    let mut flow = running::<A>(&lab, "R4");
    damage(&mut flow, |_| lab["R1"].reconfigure("left", "hpim = false")).is_within(1, 0);
    wait_for_input::<A>(&lab, "R4", "right");
    let reason = "is off its route, since the route's next hop does not offer the flow";
    assert_eq!(events(&lab["R4"], "failover"), [reason]);
}

fn a_carrier_that_goes_and_returns_moves_the_stream_once_each<A: Address>() {
    for has_backup in [false, true] {
        let lab = quiet_lab(TWO_WAYS, Auto, Metrics::Growing);
        if has_backup {
            let gateway: A = lab.topology.port("R3.out").control_address();
            let route = format!("{} via {gateway} dev right metric 500", subnet::<A>(1));
            lab.node("R4").ip(&format!("route add {route}"));
        }
        let mut flow = running::<A>(&lab, "R4");
        let set = |state| {
            lab.switch().ip(&format!("link set dev {} {state}", lab.switch_port("R4.left")))
        };
        damage(&mut flow, |_| _ = set("down")).is_within(1000, 0);
        let healing = damage(&mut flow, |_| {
            set("up");
            wait_for_input::<A>(&lab, "R4", "left");
        });
        healing.is_that_of_a_move();
        let moves = ["moved from left to right", "moved from right to left"];
        assert_eq!(events(&lab["R4"], "route"), moves, "{has_backup}");
    }
}

fn a_blackhole_route_still_keeps_a_source_out<A: Address>() {
    let lab = quiet_lab(TWO_WAYS, Auto, Metrics::Growing);
    let (stream, _receiver) = running::<A>(&lab, "R4");
    lab.node("R4").ip(&format!("route add blackhole {}", lab.address::<A>("S")));
    wait_for_outputs::<A>(&lab, "R1", &[]);
    stream.let_pass(2500);
    assert_eq!(lab["R4"].flow(A::group(0))["input"], json!(null));
}

fn a_host_cannot_move_a_flow_by_forging_its_source<A: Address>() {
    let lab = quiet_lab(
        "src: S R1.in; l12: R1.out R2.in; lan: R2.out H; side: R2.side X; wan: R2.up P",
        Auto,
        Metrics::Growing,
    );
    let (stream, mut receiver) = running::<A>(&lab, "R2");
    receiver.expect(stream.stop());
    let packet = frames::udp(lab.address::<A>("S"), A::group(0), 8, &Sender::payload(0, 100));
    let wires = ["X", "P"].map(|host| Wire::for_sending(lab.node(host), "eth0"));
    // Until long after the real flow has counted as silent.
    until("the flow to be idle", || {
        wires.iter().for_each(|wire| wire.send(&packet));
        let idle = lab["R2"].flow(A::group(0))["idle_seconds"].as_f64();
        (idle > Some(3.5)).then_some(()).ok_or(idle)
    });
    assert_eq!((receiver.take(), events(&lab["R2"], "route")), (vec![], vec![]));
}

fn a_silent_forwarder_is_found_without_liveness<A: Address>() {
    let topology = "src: S R9.in; up: R9.out R1.in R2.in; lan: R1.out=99 R2.out=99 H";
    let lab = quiet_lab(topology, Auto, Metrics::Growing);
    let mut flow = running::<A>(&lab, "R2");
    wait_for_outputs::<A>(&lab, "R1", &[]);
    damage(&mut flow, |_| lab.cut("R2.out")).is_within(2000, 0);
}
