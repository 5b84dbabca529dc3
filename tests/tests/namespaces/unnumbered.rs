//! IPv4 on links that have no address of their own.

use super::*;

/// Takes the IPv4 addresses off a router's ports, and gives it one on each of `holders`.
fn unnumber(lab: &Lab, router: &str, ports: &[&str], holders: &[&str]) {
    let node = lab.node(router);
    ports.iter().for_each(|port| _ = node.run("ip", &["-4", "address", "flush", "dev", port], ""));
    for holder in holders {
        node.ip(&format!("address add 10.255.0.{}/32 dev {holder}", &router[1..]));
    }
}

/// The tree forms, is pruned, and grows back.
fn expect_a_working_tree(lab: &Lab, first: &str) {
    lab.start();
    let mut receiver = lab.receiver("H", G);
    let stream = lab.sender("S", G).stream();
    receiver.expect_flowing(&stream);
    drop(receiver);
    eventually(|| lab[first].flow(G)["outputs"].clone(), json!([]));
    lab.receiver("H", G).expect_flowing(&stream);
    lab.routers().for_each(|router| assert_eq!(router.drops("off_link"), 0));
}

fn fabric(is_on_loopback: bool) -> Lab {
    let lab = Lab::unrouted(CHAIN, Xdp);
    for (router, ports) in [("R1", &["out"][..]), ("R2", &["in", "out"]), ("R3", &["in"])] {
        unnumber(&lab, router, ports, if is_on_loopback { &["lo"] } else { ports });
    }
    lab
}

#[test]
fn a_fabric_borrows_the_loopbacks_address_and_has_ipv6_next_hops() {
    let lab = fabric(true);
    for (router, gateway) in [("R2", "R1.out"), ("R3", "R2.out")] {
        let gateway: Ipv6Addr = lab.topology.port(gateway).control_address();
        lab.node(router).ip(&format!("route add 10.1.1.0/24 via inet6 {gateway} dev in"));
    }
    expect_a_working_tree(&lab, "R1");
}

#[test]
fn a_fabric_has_one_address_on_all_links_of_a_router() {
    let lab = fabric(false);
    for (router, gateway) in [("R2", 1), ("R3", 2)] {
        lab.node(router).ip(&format!("route add 10.1.1.0/24 via 10.255.0.{gateway} dev in onlink"));
    }
    expect_a_working_tree(&lab, "R1");
}

#[test]
fn the_hosts_links_are_unnumbered() {
    let lab = Lab::unrouted(SINGLE, Auto);
    unnumber(&lab, "R1", &["in", "out"], &["lo"]);
    lab.node("R1").ip("route add 10.1.1.100 dev in; route add 10.2.2.100 dev out");
    expect_a_working_tree(&lab, "R1");
}

#[test]
fn the_hosts_links_share_an_address_and_its_subnet() {
    let lab = Lab::unrouted(SINGLE, Auto);
    unnumber(&lab, "R1", &["in", "out"], &[]);
    lab.node("R1").ip("address add 10.0.0.1/8 dev out; address add 10.0.0.1/8 dev in;
        route add 10.1.1.100 dev in; route add 10.2.2.100 dev out");
    expect_a_working_tree(&lab, "R1");
}

#[test]
fn the_providers_link_has_no_address() {
    let lab = Lab::unrouted("src: S R9.in; wan: R9.out R1.up; lan: R1.out H", Auto);
    unnumber(&lab, "R1", &["up"], &["lo"]);
    let mut wire = lab.wire("R9.out");
    lab.routers().for_each(Router::start);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    receiver.expect_flowing(&stream);
    assert_eq!(lab["R9"].first("groups")["reporter"], "0.0.0.0");
    drop(receiver);
    eventually(|| lab["R9"].flow(G)["outputs"].clone(), json!([]));
    let reports = wire.packets(libc::IPPROTO_IGMP as u8, Ipv4Addr::new(224, 0, 0, 22));
    assert!(reports.iter().all(|frame| frame[26..30] != [10, 255, 0, 1]));
    assert!(lab["R1"].log().contains("up: it has no IPv4 address, so it reports from 0.0.0.0"));
}
