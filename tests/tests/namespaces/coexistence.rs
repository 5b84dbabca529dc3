//! Beside switches, containers, firewalls, and other programs on the router.

use super::*;

for_both_families!(
    a_snooping_switch_sends_to_a_link_without_membership,
    conntrack_may_join_fragments_behind_a_bridge,
    no_mark_has_a_bit_that_kubernetes_acts_on,
);

fn a_snooping_switch_sends_to_a_link_without_membership<A: Address>() {
    let lab = Lab::new("src: S R9.out R1.in; lan: R1.out H", Auto);
    let port = lab.switch_port("R1.in");
    lab.switch().ip(&format!(
        "link set dev src type bridge mcast_snooping 1; link set dev {port} type bridge_slave mcast_flood off"
    ));
    // R9 is only the querier.
    lab["R9"].set("out", "hpim = false");
    lab["R9"].set("timers", &timer("query-interval", 1000));
    lab["R1"].set("in", "membership = false");
    lab.routers().for_each(Router::start);
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect_flowing(&stream);
}

#[test]
fn pods_behind_veths_without_an_address_are_served() {
    let lab = Lab::new("src: S R1.in", Auto);
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = 'pod*'\nhpim = false\n");
    lab.start();
    let pods = [1, 2].map(|number| {
        let (pod, address) = (Namespace::create(), Ipv4Addr::new(10, 244, 0, number));
        lab.node("R1").ip(&format!(
            "link add name pod{number} up type veth peer name eth0 netns {}; route add {address} dev pod{number}",
            pod.path()
        ));
        pod.ip(&format!("link set dev eth0 up; address add {address}/32 dev eth0; route add default dev eth0"));
        eventually(|| lab["R1"].interface(&format!("pod{number}"))["state"].clone(), "up");
        (pod, address)
    });
    let mut receiver = Receiver::join(&pods[0].0, "eth0", G.into());
    eventually(|| lab["R1"].has_group("pod1", G), true);
    lab.sender("S", G).send(0..50);
    Sender::new(&pods[1].0, "eth0", pods[1].1.into(), G.into()).send(50..100);
    receiver.expect(0..100);
}

fn conntrack_may_join_fragments_behind_a_bridge<A: Address>() {
    let lab = Lab::new("lan: R1.out H", Auto);
    let (node, container, group) = (lab.node("R1"), Namespace::create(), A::group(0));
    node.ip(&format!(
        "link add name br type bridge nf_call_iptables 1 nf_call_ip6tables 1; {}
         link add name port up master br type veth peer name eth0 netns {}",
        addresses("br", 9, 1),
        container.path()
    ));
    container.ip(&addresses("eth0", 9, 2));
    node.nft("table inet filter { chain forward { type filter hook forward priority 0; ct state established accept; }; }");
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = 'br'\nhpim = false\n");
    lab.start();
    eventually(|| lab["R1"].interface("br")["state"].clone(), "up");
    let mut receiver = lab.receiver("H", group);
    Sender::new(&container, "eth0", A::on_link(9, 2).into(), group.into())
        .with_size(4000)
        .send(0..50);
    receiver.expect(0..50);
    assert_eq!(lab["R1"].drops("too_big"), 0);
}

fn no_mark_has_a_bit_that_kubernetes_acts_on<A: Address>() {
    let lab = Lab::new(CHAIN, Auto);
    let chain = |hook| {
        format!(
            "chain {hook} {{ type filter hook {hook} priority 0; meta mark & 0xcf00 != 0 drop; }};"
        )
    };
    for router in lab.routers() {
        router.namespace.nft(&format!(
            "table inet cni {{ {} {} }}",
            chain("input"),
            chain("output")
        ));
    }
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect(stream.stop());
}

#[test]
fn metrics_wait_for_their_address_and_can_widen() {
    let lab = Lab::new(SINGLE, Auto);
    let router = &lab["R1"];
    router.edit_config(|text| text + "[metrics]\nlisten = '10.9.9.9:9713'\n");
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    assert!(router.log().contains("waiting to serve metrics at 10.9.9.9:9713"));
    lab.node("R1").ip("address add 10.9.9.9/32 dev lo");
    until("the metrics", || router.scrape("10.9.9.9"));
    router.reconfigure("metrics", "listen = '0.0.0.0:9713'");
    assert_eq!(router.metric("hpim_interface_up"), Some(1.0));
    receiver.expect(stream.stop());
}

#[test]
fn another_xdp_program_finds_its_hook_free_after_its_restart() {
    let lab = Lab::new(SINGLE, Xdp);
    let (router, node) = (&lab["R1"], lab.node("R1"));
    let other = other_program::attach(node, "in");
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let datapath = || router.interface("in")["datapath"].clone();
    assert_eq!(datapath(), "tc");
    drop(other);
    node.ip("link set dev in mtu 1400");
    let mtus = || {
        Vec::from_iter(
            router.json("support")["devices"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["mtu"].clone()),
        )
    };
    eventually(|| mtus().contains(&json!(1400)), true);
    stream.let_pass(500);
    drop(other_program::attach(node, "in"));
    router.ask("reload");
    eventually(datapath, "xdp");
    receiver.expect(stream.stop());
}
