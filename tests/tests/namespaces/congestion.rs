//! Liveness on a link whose queue holds up control messages. Hellos come once an hour.

use std::sync::atomic::{AtomicBool, Ordering};

use hpim_proto::membership::ip_protocol;
use hpim_proto::wire::IP_PROTOCOL;

use super::*;

in_every_way!(
    a_shaped_link_that_bulk_traffic_fills_loses_no_neighbor,
    only_a_neighbors_own_data_keeps_it,
);
for_both_families!(
    control_messages_have_the_priority_of_the_kernels_own,
    a_forwarder_that_has_given_us_up_is_not_kept_by_its_data,
);

fn probing_lab(topology: &str, path: Datapath, link: &str) -> Lab {
    let lab = Lab::new(topology, path);
    lab.routers().for_each(|router| router.set("timers", "hello = \"1h\""));
    for port in lab.topology.ports_on(link).filter(|port| port.is_router) {
        lab[&port.node].set(&port.interface, &timer("liveness", 50));
    }
    lab
}

fn has_lost<A: Address>(lab: &Lab, router: &str, port: &str) -> bool {
    let neighbor: A = lab.topology.port(port).control_address();
    lab[router].log().contains(&format!("neighbor {neighbor} is lost"))
}

/// Has the switch drop the HPIM-DM messages that a port sends.
fn mute(lab: &Lab, port: &str) {
    let hook = format!("type filter hook ingress device \"{}\" priority 0", lab.switch_port(port));
    let rule = format!("meta l4proto {IP_PROTOCOL} drop");
    lab.switch().nft(&format!("table netdev mute {{ chain port {{ {hook}; {rule}; }}; }}"));
}

/// The stream has a class of its own. All else shares one that gets a hundred times what it can send.
fn a_shaped_link_that_bulk_traffic_fills_loses_no_neighbor<A: Address>(path: Datapath) {
    let lab = probing_lab("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", path, "l12");
    let shaping = format!(
        "qdisc add dev out root handle 1: htb default 2
        class add dev out parent 1: classid 1:1 htb rate 100mbit quantum 1514
        class add dev out parent 1: classid 1:2 htb rate 100kbit
        qdisc add dev out parent 1:2 pfifo limit 20
        filter add dev out parent 1: protocol ip u32 match ip dport {PORT} 0xffff flowid 1:1
        filter add dev out parent 1: protocol ipv6 u32 match ip6 dport {PORT} 0xffff flowid 1:1\n"
    );
    lab.node("R1").run("tc", &["-batch", "-"], &shaping);
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    let sink = std::net::SocketAddr::new(lab.address::<A>("R2.in").into(), 9);
    let bind = |at: A, port| std::net::UdpSocket::bind((at.into(), port)).unwrap();
    let _sink = lab.node("R2").enter(|| bind(A::UNSPECIFIED, 9));
    let bulk = lab.node("R1").enter(|| bind(A::UNSPECIFIED, 0));
    let (is_over, dropped) = (AtomicBool::new(false), || {
        let classes = lab.node("R1").run("tc", &["-s", "-j", "qdisc", "show", "dev", "out"], "");
        serde_json::from_str::<serde_json::Value>(&classes).unwrap()[0]["drops"].as_u64()
    });
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..60_000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                _ = bulk.send_to(&[0; 1200], sink);
                std::thread::sleep(scaled(Duration::from_millis(1)));
            }
        });
        eventually(|| dropped() > Some(1200), true);
        is_over.store(true, Ordering::Relaxed);
    });
    lab.routers().for_each(|router| assert!(!router.log().contains("is lost"), "{}", router.name));
    receiver.expect(stream.stop());
}

/// R2 forwards, and R1 stands by.
const SHARED: &str = "src: S R1.in R2.in; shared: R1.out R2.out R3.in X; lan: R3.out H";

fn only_a_neighbors_own_data_keeps_it<A: Address>(path: Datapath) {
    let lab = probing_lab(SHARED, path, "shared");
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    eventually(|| lab["R1"].flow(A::group(0))["outputs"].clone(), json!([]));
    eventually(|| lab["R3"].flow(A::group(0))["path"].clone(), path.name());
    // Of all that R2 sends, only data arrives.
    mute(&lab, "R2.out");
    stream.let_pass(600);
    lab.routers().for_each(|router| assert!(!router.log().contains("is lost"), "{}", router.name));

    // The same flow goes on arriving from another MAC.
    let wire = Wire::for_sending(lab.node("X"), "eth0");
    let copy = frames::udp(lab.address::<A>("S"), A::group(0), 8, &Sender::payload(0, 100));
    lab.cut("R2.out");
    let is_lost = || {
        wire.send(&copy);
        has_lost::<A>(&lab, "R3", "R2.out")
    };
    eventually(is_lost, true);
    receiver.expect_flowing(&stream);
    assert!(!has_lost::<A>(&lab, "R3", "R1.out"));
}

/// R1 goes deaf, and its static group keeps its data coming.
fn a_forwarder_that_has_given_us_up_is_not_kept_by_its_data<A: Address>() {
    let lab = probing_lab("src: S R1.in; l12: R1.out R2.in X; lan: R2.out H", Auto, "l12");
    lab["R1"].set("out", &format!("static-groups = [\"{}\"]", A::group(0)));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect_flowing(&stream);
    mute(&lab, "R2.in");
    eventually(|| has_lost::<A>(&lab, "R2", "R1.out"), true);
}

fn control_messages_have_the_priority_of_the_kernels_own<A: Address>() {
    let lab = probing_lab("l12: R1.out R2.in", Auto, "l12");
    let ip = if A::LEN == 4 { "ip" } else { "ip6" };
    let urgent = format!("meta priority 0:7 {ip} dscp cs6");
    // The type of an HPIM-DM message follows its BootTime, and that of a query comes first.
    let (start, query) = (8 * (A::HEADER_LEN + 4), if A::LEN == 4 { 0x11 } else { 130 });
    let hpim = |kind: u8| format!("meta l4proto {IP_PROTOCOL} @nh,{start},8 {kind}");
    let start = 8 * (A::HEADER_LEN + if A::LEN == 4 { 4 } else { 8 });
    let membership = format!("meta l4proto {} @nh,{start},8 {query}", ip_protocol::<A>());
    // A Hello, a probe and a query. nftables does not see the echoes, which TC sends.
    let kinds = [hpim(0), hpim(7), membership];
    let rules = kinds.map(|kind| format!("{kind} {urgent} counter; ")).concat();
    let hook = "type filter hook egress device \"out\" priority 0";
    lab.node("R1").nft(&format!("table netdev count {{ chain out {{ {hook}; {rules} }}; }}"));
    lab.start();
    let counters = || lab.node("R1").run("nft", &["list", "ruleset"], "");
    until("each kind", || {
        Some(counters()).filter(|it| it.contains("packets 0 ")).map_or(Ok(()), Err)
    });
}
