//! A stream runs through each everyday event, and what it loses and doubles is counted.

use super::damage::*;
use super::*;

in_every_way!(
    a_better_router_starts,
    the_forwarder_stops,
    a_port_flaps,
    a_link_to_a_neighbor_flaps,
    a_route_moves,
    a_route_changes_its_protocol,
    a_limit_is_hit_and_lifted,
    a_router_with_equal_cost_paths_restarts,
    the_forwarder_is_cut_off_and_unicast_reroutes,
    the_forwarder_is_cut_off_under_liveness,
    the_forwarder_is_cut_off_from_the_source,
    the_forwarder_restarts_under_liveness,
);
for_both_families!(a_router_stalls_while_many_trees_are_announced);

/// Linux may take so many milliseconds to tell of a carrier.
const LATE_CARRIER: usize = 1000;

const PAIR: &str = "src: S R1.in R2.in; lan: R1.out R2.out H";
/// R2 wins the shared link.
const SHARED: &str = "src: S R1.in R2.in; shared: R1.out R2.out R3.in; lan: R3.out H";

fn a_better_router_starts<A: Address>(path: Datapath) {
    let lab = quiet_lab(PAIR, path, Metrics::Growing);
    lab["R1"].start();
    let mut flow = streaming::<A>(&lab);
    // The host takes its time to answer R2's query. Here it never does.
    mute_reports(&lab, "H");
    let damage = damage(&mut flow, |_| {
        lab["R2"].start();
        wait_for_outputs::<A>(&lab, "R2", &["out"]);
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    damage.is_within(0, 220);
    assert!(!lab["R2"].has_group("out", A::group(0)));
}

fn mute_reports(lab: &Lab, host: &str) {
    lab.node(host).nft(
        "table inet mute { chain out { type filter hook output priority 0; ip protocol igmp drop; icmpv6 type { 131, 143 } drop; }; }",
    );
}

fn the_forwarder_stops<A: Address>(path: Datapath) {
    let lab = quiet_lab(SHARED, path, Metrics::Growing);
    lab.start();
    let mut flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &[]);
    // R2's forwarding plane outlasts its goodbye by a moment.
    damage(&mut flow, |_| lab["R2"].stop()).is_within(1, 220);
    wait_for_outputs::<A>(&lab, "R1", &["out"]);
}

fn a_port_flaps<A: Address>(path: Datapath) {
    let lab = quiet_lab("src: S R1.in; lan: R1.out H H2", path, Metrics::Growing);
    lab.start();
    let mut flow = streaming::<A>(&lab);
    mute_reports(&lab, "H");
    let port = lab.switch_port("R1.out");
    let at_the_switch = [format!("link set dev {port} down"), format!("link set dev {port} up")];
    // This also takes the router's IPv6 addresses away.
    let at_the_router =
        ["link set dev out down".into(), lab.addressing(lab.topology.port("R1.out"))];
    for (node, [down, up]) in [(lab.switch(), at_the_switch), (lab.node("R1"), at_the_router)] {
        let flaps = lab["R1"].log().matches("out: down").count();
        let mut outage = 0;
        let damage = damage(&mut flow, |stream| {
            let before = stream.sent();
            node.ip(&down);
            stream.let_pass(100);
            node.ip(&up);
            outage = stream.sent() - before;
            eventually(|| lab["R1"].log().matches("out: down").count() > flaps, true);
        });
        damage.is_within(outage as usize + LATE_CARRIER, 0);
    }
}

/// The first Hellos after the flap are lost, and the two ends have different MTUs.
fn a_link_to_a_neighbor_flaps<A: Address>(path: Datapath) {
    let lab = quiet_lab("src: S R1.in; l12: R1.out R2.in X; lan: R2.out H", path, Metrics::Growing);
    let port = lab.switch_port("R1.out");
    lab.node("R1").ip("link set dev out mtu 9000");
    lab.switch().ip(&format!("link set dev {port} mtu 9000"));
    lab.start();
    let mut flow = streaming::<A>(&lab);
    (1..200).for_each(|group| lab.sender("S", A::group(group)).send(0..1));
    eventually(|| lab["R2"].show("trees").len(), 200);
    let boot_times =
        || Vec::from_iter(lab["R2"].show("neighbors").iter().map(|n| n["boot_time"].as_u64()));
    let before = boot_times();
    let mut outage = 0;
    let damage = damage(&mut flow, |stream| {
        let before = stream.sent();
        lab.switch().ip(&format!("link set dev {port} down; link set dev {port} nomaster"));
        eventually(|| lab["R1"].interface("out")["state"].clone(), "down");
        lab.switch().ip(&format!("link set dev {port} up"));
        eventually(|| lab["R1"].interface("out")["state"].clone(), "up");
        lab.switch().ip(&format!("link set dev {port} master l12"));
        outage = stream.sent() - before;
    });
    damage.is_within(outage as usize + 250, 0);
    eventually(|| boot_times().iter().zip(&before).all(|(new, old)| new > old), true);
    lab.wait_for_neighbors();
    assert_eq!(
        lab["R2"].show("trees").iter().filter(|tree| tree["state"] == "active").count(),
        200
    );
}

fn a_route_moves<A: Address>(path: Datapath) {
    let lab = quiet_lab(DIAMOND, path, Metrics::Growing);
    lab.start();
    let mut flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &["left"]);
    wait_until_running::<A>(&lab, "R4", &flow.0);
    let gateway: A = lab.topology.port("R3.out").control_address();
    damage(&mut flow, |_| {
        lab.node("R4")
            .ip(&format!("route add {} via {gateway} dev right metric 5 proto 11", subnet::<A>(1)));
        wait_for_outputs::<A>(&lab, "R1", &["right"]);
    })
    .is_that_of_a_move();
}

/// For a moment R3, whose data comes from the shared link, has the best RPC there.
fn a_route_changes_its_protocol<A: Address>(path: Datapath) {
    let lab = quiet_lab(
        "src: S R9.in; up: R9.out R1.in; shared: R1.out R2.in R3.back=99; l23: R2.side R3.in; lan: R2.out H",
        path,
        Metrics::Flat(20),
    );
    lab.start();
    let mut flow =
        (lab.sender("S", A::group(0)).with_ttl(64).stream(), lab.receiver("H", A::group(0)));
    eventually(|| lab["R3"].tree(A::group(0))["state"].clone(), "active");
    wait_for_outputs::<A>(&lab, "R3", &[]);
    let gateway: A = lab.topology.port("R9.out").control_address();
    let damage = damage(&mut flow, |_| {
        lab.node("R1").ip(&format!(
            "route replace {} via {gateway} dev in metric 20 proto bgp",
            subnet::<A>(1)
        ));
        eventually(|| lab["R3"].tree(A::group(0))["preference"].clone(), 186);
    });
    assert_eq!(damage, NONE);
}

fn a_limit_is_hit_and_lifted<A: Address>(path: Datapath) {
    let lab = quiet_lab(PAIR, path, Metrics::Growing);
    lab["R1"].set("limits", "flows = 16");
    lab.routers().for_each(|router| router.set("timers", &timer("source-active", 2000)));
    lab.start();
    let mut receiver = lab.receiver("H", A::group(0));
    (1..=20).for_each(|group| lab.sender("S", A::group(group)).send(0..1));
    eventually(|| lab["R1"].drops("flow_limit") > 0, true);
    let stream = lab.sender("S", A::group(0)).stream();
    eventually(|| lab["R1"].tree(A::group(0))["state"].clone(), "active");
    wait_for_outputs::<A>(&lab, "R1", &[]);
    receiver.expect(stream.stop());
}

fn a_router_with_equal_cost_paths_restarts<A: Address>(path: Datapath) {
    let lab = quiet_lab(
        "src: S R1.in; low: R1.low R2.low; high: R1.high R2.high; lan: R2.out H",
        path,
        Metrics::Growing,
    );
    lab["R1"].edit_config(|text| text.replace("\"high\"", "\"none*\""));
    lab.routers().for_each(Router::start);
    eventually(|| lab["R2"].synced_neighbors(), 2);
    let mut flow = streaming::<A>(&lab);
    mute_reports(&lab, "H");
    let damage = damage(&mut flow, |_| {
        lab["R2"].end(Signal::SIGKILL);
        lab["R2"].start();
        eventually(|| lab["R2"].synced_neighbors(), 2);
    });
    assert_eq!(damage, NONE);
}

/// A network whose routers have each had an echo from the others.
fn probed_lab<A: Address>(path: Datapath, liveness: bool) -> (Lab, (Stream, Receiver)) {
    let lab = quiet_lab(SHARED, path, Metrics::Growing);
    if liveness {
        set_liveness(&lab, "shared");
    }
    lab.start();
    let flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &[]);
    assert_eq!(
        lab["R3"].first("neighbors")["extensions"],
        json!(["liveness", "attachment", "bundles", "demand", "path", "handover"])
    );
    (lab, flow)
}

fn the_forwarder_is_cut_off_and_unicast_reroutes<A: Address>(path: Datapath) {
    let (lab, mut flow) = probed_lab::<A>(path, false);
    let gateway: A = lab.topology.port("R1.out").control_address();
    let damage = damage(&mut flow, |_| {
        lab.cut("R2.out");
        lab.node("R3")
            .ip(&format!("route add {} via {gateway} dev in metric 5 proto 11", subnet::<A>(1)));
    });
    damage.is_within(1000, 0);
    assert!(lab["R1"].log().contains("answers no probe"));
}

fn the_forwarder_is_cut_off_under_liveness<A: Address>(path: Datapath) {
    let (lab, mut flow) = probed_lab::<A>(path, true);
    damage(&mut flow, |_| lab.cut("R2.out")).is_within(300, 0);
    let healing = damage(&mut flow, |_| {
        lab.mend("R2.out");
        lab.wait_for_neighbors();
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    healing.is_within(0, 440);
}

fn the_forwarder_is_cut_off_from_the_source<A: Address>(path: Datapath) {
    let lab = quiet_lab(PAIR, path, Metrics::Growing);
    set_liveness(&lab, "src");
    lab.start();
    let mut flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &[]);
    let cut = damage(&mut flow, |_| {
        lab.cut("R2.in");
        wait_for_outputs::<A>(&lab, "R1", &["out"]);
    });
    cut.is_within(300, 0);
    // The tree has not merely run out. R2 has it from R1 now.
    eventually(|| lab["R2"].tree(A::group(0))["preference"].clone(), 255);
    let healing = damage(&mut flow, |_| {
        lab.mend("R2.in");
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    healing.is_within(0, 220);
}

fn the_forwarder_restarts_under_liveness<A: Address>(path: Datapath) {
    let (lab, mut flow) = probed_lab::<A>(path, true);
    let damage = damage(&mut flow, |stream| {
        lab["R2"].end(Signal::SIGKILL);
        stream.let_pass(1000);
        lab["R2"].start();
        lab.wait_for_neighbors();
    });
    assert_eq!(damage, NONE);
    lab.routers().for_each(|router| assert!(!router.log().contains("is lost")));
}

fn a_router_stalls_while_many_trees_are_announced<A: Address>() {
    let trees = 30_000 / slowness();
    let lab = quiet_lab(
        "src: S R1.in; shared: R1.out R2.in R3.in; lan: R3.out H",
        Auto,
        Metrics::Growing,
    );
    lab.start();
    let mut flow = streaming::<A>(&lab);
    let (wire, source) = (Wire::for_sending(lab.node("S"), "eth0"), lab.address::<A>("S"));
    let knows = |router: &str, group| lab[router].tree(A::group(group))["state"] == "active";
    let damage = damage(&mut flow, |_| {
        lab["R3"].while_stopped(|| {
            for last in (5000..=trees).step_by(5000) {
                let burst = || {
                    (last - 4999..=last).for_each(|group| {
                        wire.send(&frames::udp(source, A::group(group), 8, &[0; 22]))
                    })
                };
                burst();
                eventually(|| knows("R2", last), true);
            }
        });
        eventually(|| knows("R3", trees / 5000 * 5000), true);
    });
    assert_eq!(damage, NONE);
    assert!(!lab["R1"].log().contains("is lost"));
}
