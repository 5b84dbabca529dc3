//! A stream runs through each everyday event, and what it loses and doubles is counted.
//!
//! Hellos come once an hour here, so no timer mends what the event has broken. Each test prints its
//! counts, which `docs/protocol.md` quotes.

use std::collections::BTreeMap;
use std::time::Instant;

use super::*;

for_both_families!(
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
    a_router_stalls_while_many_trees_are_announced,
);

const PAIR: &str = "src: S R1.in R2.in; lan: R1.out R2.out H";
/// R2 wins the shared link.
const SHARED: &str = "src: S R1.in R2.in; shared: R1.out R2.out R3.in; lan: R3.out H";

fn quiet_lab(topology: &str, metrics: Metrics) -> Lab {
    let lab = Lab::with_metrics(topology, Auto, metrics);
    lab.routers().for_each(|router| router.set("timers", "hello = \"1h\""));
    lab
}

fn set_liveness(lab: &Lab, link: &str) {
    for port in lab.topology.ports_on(link).filter(|port| port.is_router) {
        lab[&port.node].set(&port.interface, &timer("liveness", 50));
    }
}

fn subnet<A: Address>(link: u8) -> String {
    format!("{}/{}", A::on_link(link, 0), A::PREFIX_LENGTH)
}

#[track_caller]
fn wait_for_outputs<A: Address>(lab: &Lab, router: &str, outputs: &[&str]) {
    eventually(|| lab[router].flow(A::group(0))["outputs"].clone(), json!(outputs));
}

#[derive(Debug, PartialEq)]
struct Damage {
    lost: usize,
    doubled: usize,
}

const NONE: Damage = Damage { lost: 0, doubled: 0 };

/// Counts from before `event` until the stream arrives once again after it.
#[track_caller]
fn damage((stream, receiver): &mut (Stream, Receiver), event: impl FnOnce(&Stream)) -> Damage {
    receiver.expect_flowing(stream);
    let (first, began) = (stream.sent() + 1, Instant::now());
    stream.let_pass(20);
    event(stream);
    let mut copies = BTreeMap::<u64, usize>::new();
    let end = until("the stream", || {
        let from = stream.sent();
        stream.let_pass(300);
        receiver.take().into_iter().for_each(|number| *copies.entry(number).or_default() += 1);
        let is_whole = (from..from + 250).all(|number| copies.get(&number) == Some(&1));
        if is_whole { Ok(from + 250) } else { Err("it has gaps or duplicates") }
    });
    let count = |wrong: fn(usize) -> usize| {
        (first..end).map(|number| wrong(copies.get(&number).copied().unwrap_or(0))).sum()
    };
    let damage =
        Damage { lost: count(|n| usize::from(n == 0)), doubled: count(|n| n.saturating_sub(1)) };
    let period = began.elapsed() / (stream.sent() - first) as u32;
    let name = std::thread::current().name().unwrap_or_default().to_string();
    println!("{name}: {damage:?}, at one datagram in {period:.2?}");
    damage
}

fn a_better_router_starts<A: Address>() {
    let lab = quiet_lab(PAIR, Metrics::Growing);
    lab["R1"].start();
    let mut flow = streaming::<A>(&lab);
    // The host takes its time to answer R2's query. Here it never does.
    mute_reports(&lab, "H");
    let damage = damage(&mut flow, |_| {
        lab["R2"].start();
        wait_for_outputs::<A>(&lab, "R2", &["out"]);
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    assert_eq!(damage.lost, 0);
    assert!(!lab["R2"].has_group("out", A::group(0)));
}

fn mute_reports(lab: &Lab, host: &str) {
    lab.node(host).nft(
        "table inet mute { chain out { type filter hook output priority 0; ip protocol igmp drop; icmpv6 type { 131, 143 } drop; }; }",
    );
}

fn the_forwarder_stops<A: Address>() {
    let lab = quiet_lab(SHARED, Metrics::Growing);
    lab.start();
    let mut flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &[]);
    damage(&mut flow, |_| lab["R2"].stop());
    wait_for_outputs::<A>(&lab, "R1", &["out"]);
}

fn a_port_flaps<A: Address>() {
    let lab = quiet_lab("src: S R1.in; lan: R1.out H H2", Metrics::Growing);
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
        let damage = damage(&mut flow, |stream| {
            node.ip(&down);
            stream.let_pass(100);
            node.ip(&up);
            eventually(|| lab["R1"].log().matches("out: down").count() > flaps, true);
        });
        assert_eq!(damage.doubled, 0);
    }
}

/// The first Hellos after the flap are lost, and the two ends have different MTUs.
fn a_link_to_a_neighbor_flaps<A: Address>() {
    let lab = quiet_lab("src: S R1.in; l12: R1.out R2.in X; lan: R2.out H", Metrics::Growing);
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
    damage(&mut flow, |_| {
        lab.switch().ip(&format!("link set dev {port} down; link set dev {port} nomaster"));
        eventually(|| lab["R1"].interface("out")["state"].clone(), "down");
        lab.switch().ip(&format!("link set dev {port} up"));
        eventually(|| lab["R1"].interface("out")["state"].clone(), "up");
        lab.switch().ip(&format!("link set dev {port} master l12"));
    });
    eventually(|| boot_times().iter().zip(&before).all(|(new, old)| new > old), true);
    lab.wait_for_neighbors();
    assert_eq!(
        lab["R2"].show("trees").iter().filter(|tree| tree["state"] == "active").count(),
        200
    );
}

fn a_route_moves<A: Address>() {
    let lab = quiet_lab(DIAMOND, Metrics::Growing);
    lab.start();
    let mut flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &["left"]);
    let gateway: A = lab.topology.port("R3.out").control_address();
    damage(&mut flow, |_| {
        lab.node("R4")
            .ip(&format!("route add {} via {gateway} dev right metric 5 proto 11", subnet::<A>(1)));
        wait_for_outputs::<A>(&lab, "R1", &["right"]);
    });
}

/// For a moment R3, whose data comes from the shared link, has the best RPC there.
fn a_route_changes_its_protocol<A: Address>() {
    let lab = quiet_lab(
        "src: S R9.in; up: R9.out R1.in; shared: R1.out R2.in R3.back=99; l23: R2.side R3.in; lan: R2.out H",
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
    // One packet that circled would come back thirty times.
    assert!(damage.lost == 0 && damage.doubled < 60, "{damage:?}");
}

fn a_limit_is_hit_and_lifted<A: Address>() {
    let lab = quiet_lab(PAIR, Metrics::Growing);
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

fn a_router_with_equal_cost_paths_restarts<A: Address>() {
    let lab = quiet_lab(
        "src: S R1.in; low: R1.low R2.low; high: R1.high R2.high; lan: R2.out H",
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
fn probed_lab<A: Address>(liveness: bool) -> (Lab, (Stream, Receiver)) {
    let lab = quiet_lab(SHARED, Metrics::Growing);
    if liveness {
        set_liveness(&lab, "shared");
    }
    lab.start();
    let flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &[]);
    assert_eq!(
        lab["R3"].first("neighbors")["extensions"],
        json!(["liveness", "attachment", "bundles", "demand", "path"])
    );
    (lab, flow)
}

fn cut_off_the_forwarder(lab: &Lab) {
    lab.switch().ip(&format!("link set dev {} nomaster", lab.switch_port("R2.out")));
}

fn the_forwarder_is_cut_off_and_unicast_reroutes<A: Address>() {
    let (lab, mut flow) = probed_lab::<A>(false);
    let gateway: A = lab.topology.port("R1.out").control_address();
    let damage = damage(&mut flow, |_| {
        cut_off_the_forwarder(&lab);
        lab.node("R3")
            .ip(&format!("route add {} via {gateway} dev in metric 5 proto 11", subnet::<A>(1)));
    });
    assert_eq!(damage.doubled, 0);
    assert!(lab["R1"].log().contains("answers no probe"));
}

fn the_forwarder_is_cut_off_under_liveness<A: Address>() {
    let (lab, mut flow) = probed_lab::<A>(true);
    assert_eq!(damage(&mut flow, |_| cut_off_the_forwarder(&lab)).doubled, 0);
    let healing = damage(&mut flow, |_| {
        lab.switch().ip(&format!("link set dev {} master shared", lab.switch_port("R2.out")));
        lab.wait_for_neighbors();
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    assert_eq!(healing.lost, 0);
}

fn the_forwarder_is_cut_off_from_the_source<A: Address>() {
    let lab = quiet_lab(PAIR, Metrics::Growing);
    set_liveness(&lab, "src");
    lab.start();
    let mut flow = streaming::<A>(&lab);
    wait_for_outputs::<A>(&lab, "R1", &[]);
    let port = lab.switch_port("R2.in");
    let cut = damage(&mut flow, |_| {
        lab.switch().ip(&format!("link set dev {port} nomaster"));
        wait_for_outputs::<A>(&lab, "R1", &["out"]);
    });
    assert_eq!(cut.doubled, 0);
    // The tree has not merely run out.
    assert_eq!(lab["R2"].tree(A::group(0))["preference"], 256);
    let healing = damage(&mut flow, |_| {
        lab.switch().ip(&format!("link set dev {port} master src"));
        wait_for_outputs::<A>(&lab, "R1", &[]);
    });
    assert_eq!(healing.lost, 0);
}

fn the_forwarder_restarts_under_liveness<A: Address>() {
    let (lab, mut flow) = probed_lab::<A>(true);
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
    let lab =
        quiet_lab("src: S R1.in; shared: R1.out R2.in R3.in; lan: R3.out H", Metrics::Growing);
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
