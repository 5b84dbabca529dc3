//! The border to PIM-SM. The host `P` plays a PIM router, or hpim is on both sides. `cargo xtask interop`
//! has the tests with other makers' routers.

use std::collections::BTreeSet;

use hpim_proto::Sg;
use hpim_proto::pim::{Entry, Message};
use hpim_sim::pim;

use super::*;

in_every_way!(
    two_domains_exchange_what_is_joined_and_lose_nothing_in_restarts,
    a_source_is_registered_from_its_first_packet_and_sent_while_it_is_joined,
    a_merge_across_two_links_loses_nothing_in_a_cut,
);
for_both_families!(
    a_join_three_routers_away_joins_the_shared_tree_until_the_last_leave,
    two_borders_deliver_once_in_each_direction_and_either_can_stop,
    why_names_what_keeps_a_join_back,
    ten_thousand_groups_are_joined_and_left,
    what_is_passed_over_is_counted_and_costs_no_stream,
    tshark_decodes_every_kind_of_message,
);

const DOMAIN: &str = "wan: P R1.pim; l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H";
const INSIDE: &str = "wan: P R1.pim; l12: R1.out R2.in; src: R2.out S";

fn bordering<A: Address>(topology: &str, path: Datapath) -> (Lab, PimPeer<A>) {
    let lab = Lab::new(topology, path);
    let peer = PimPeer::new(&lab, "P");
    let borders =
        Vec::from_iter(lab.topology.ports.iter().filter(|it| it.has_pim()).map(|it| &*it.node));
    borders.iter().for_each(|border| lab[border].set_rendezvous_point(peer.address));
    lab["R1"].edit_config(|text| text + "[metrics]\nlisten = '127.0.0.1:9713'\n");
    lab.start();
    peer.greet(&lab, &borders);
    (lab, peer)
}

fn flow_of<A: Address>(lab: &Lab) -> Sg<A> {
    Sg { source: lab.address("S"), group: A::group(0) }
}

fn control_address<A: Address>(lab: &Lab, port: &str) -> A {
    lab.topology.port(port).control_address()
}

#[track_caller]
fn wait_for_origin<A: Address>(router: &Router, group: A, origin: &str, count: usize) {
    let rows = || router.show(&format!("groups --group {group}"));
    eventually(|| rows().iter().filter(|row| row["origin"] == origin).count(), count);
}

fn two_domains_exchange_what_is_joined_and_lose_nothing_in_restarts<A: Address>(path: Datapath) {
    let topology = "src: S R9.in; wan: R9.pim R1.pim; l12: R1.out R2.in; lan: R2.out H";
    let (lab, group) = (Lab::started(topology, path), A::source_specific_group(0));
    for (from, to, border) in [("S", "H", "R9"), ("H", "S", "R1")] {
        let source = lab.address::<A>(from).into();
        let mut receiver = Receiver::include(lab.node(to), "eth0", group.into(), source);
        wait_for_origin(&lab[border], group, "pim", 1);
        let stream = lab.sender(from, group).stream();
        for (router, signal) in
            [("R1", Signal::SIGKILL), ("R9", Signal::SIGUSR2), ("R9", Signal::SIGKILL)]
        {
            stream.let_pass(200);
            lab[router].end(signal);
            lab[router].start();
            lab.wait_for_neighbors();
        }
        stream.let_pass(200);
        let flow = || lab[border].first(&format!("flows --source {source}"));
        eventually(|| json!([flow()["outputs"], flow()["path"]]), json!([["pim"], path.name()]));
        receiver.expect(stream.stop());
        // After a restart a host is known only once it has been asked.
        until("the host to be known", || {
            let router = &lab[if to == "H" { "R2" } else { "R9" }];
            router.show("groups").iter().any(|it| it["origin"] == "host").then_some(()).ok_or(())
        });
        drop(receiver);
        eventually(|| flow()["outputs"].clone(), json!([]));
    }
}

fn a_source_is_registered_from_its_first_packet_and_sent_while_it_is_joined<A: Address>(
    path: Datapath,
) {
    let (lab, mut peer) = bordering::<A>(INSIDE, path);
    let (sg @ Sg { source, group }, border) = (flow_of::<A>(&lab), control_address(&lab, "R1.pim"));
    let (mut receiver, sender) =
        (Receiver::join(lab.node("P"), "eth0", group.into()), lab.sender("S", group));
    // The host stands for a router, and so is no member.
    lab["R1"].reconfigure("pim", "membership = false");
    sender.send(0..20);
    eventually(|| peer.registered().len(), 20);
    for (number, packet) in (0..).zip(peer.registered()) {
        let expected = frames::udp(source, group, 6, &Sender::payload(number, 100));
        let (ttl, payload) = (if A::LEN == 4 { 8 } else { 7 }, A::HEADER_LEN + 8);
        assert_eq!((packet[ttl], &packet[payload..]), (6, &expected[14 + payload..]));
    }
    let flow = || lab["R1"].flow(group);
    assert_eq!(json!([flow()["outputs"], flow()["path"]]), json!([[], "tc"]));
    assert!(lab["R1"].findings(source, group).iter().any(|it| it.starts_with("registering:")));

    peer.say(&pim::join(border, group, Entry::Source(source)));
    eventually(|| flow()["outputs"].clone(), json!(["pim"]));
    let stream = sender.stream();
    stream.let_pass(100);
    peer.stop_registers(lab.address("R1.pim"), sg);
    eventually(|| flow()["path"].clone(), json!(path.name()));
    until("the Registers to end", || {
        let before = peer.registered().len();
        stream.let_pass(100);
        (peer.registered().len() == before).then_some(()).ok_or(before)
    });
    receiver.expect(stream.stop());

    peer.say(&pim::prune(border, group, Entry::Source(source)));
    eventually(|| lab["R2"].flow(group)["outputs"].clone(), json!([]));
    assert_eq!(flow()["outputs"], json!([]));
}

fn a_merge_across_two_links_loses_nothing_in_a_cut<A: Address>(path: Datapath) {
    let topology =
        "src: S R8.in R9.in; wan1: R8.pim R1.pim1 X; wan2: R9.pim R1.pim2=20 Y; lan: R1.out H";
    let (lab, group) = (Lab::new(topology, path), A::source_specific_group(0));
    lab["R1"].set_rules(&[format!("protect = 'merge'; max-skew = '1s'; {}", Sender::MONITOR)]);
    lab.start();
    let mut receiver =
        Receiver::include(lab.node("H"), "eth0", group.into(), lab.address::<A>("S").into());
    ["R8", "R9"].iter().for_each(|router| wait_for_origin(&lab[router], group, "pim", 1));
    let stream = lab.sender("S", group).stream();
    for port in ["R8.pim", "R9.pim"] {
        let working = |input: usize| lab["R1"].flow(group)["inputs"][input]["working"].clone();
        eventually(|| json!([working(0), working(1)]), json!([true, true]));
        lab.cut(port);
        stream.let_pass(300);
        lab.mend(port);
        stream.let_pass(300);
    }
    receiver.expect(stream.stop());
}

fn a_join_three_routers_away_joins_the_shared_tree_until_the_last_leave<A: Address>() {
    let (lab, mut peer) = bordering::<A>(DOMAIN, Auto);
    let (group, router, point) = (A::group(0), &lab["R1"], peer.address);
    let mut receiver = lab.receiver("H", group);
    eventually(|| peer.held(), BTreeSet::from([(group, Entry::Shared(point))]));
    lab.sender("P", group).send(0..50);
    receiver.expect(0..50);

    let (row, neighbor) = (router.first("groups --interface pim"), peer.neighbor.into());
    let found = json!([row["origin"], row["mode"], row["neighbors"], row["rendezvous_point"]]);
    assert_eq!(found, json!(["pim-joined", "exclude", [neighbor], point.into()]));
    let row = router.first("neighbors --interface pim");
    let found =
        json!([row["protocol"], row["address"], row["state"], row["dr_priority"], row["is_dr"]]);
    assert_eq!(found, json!(["pim", neighbor, "up", 0, false]));
    assert!(router.ask("show neighbors").contains("up (PIM)"));
    assert_eq!(router.metric(r#"hpim_neighbors{interface="pim",state="up"}"#), Some(1.0));
    assert_eq!(router.metric(r#"hpim_pim_joins{direction="in",interface="pim"}"#), Some(1.0));

    drop(receiver);
    eventually(|| peer.held(), BTreeSet::new());
    peer.say(&pim::goodbye());
    let events = ["up, as a PIM neighbor", "lost: it said goodbye"]
        .map(|it| format!("pim: {neighbor} is {it}"));
    eventually(|| events.iter().all(|event| router.events("neighbor").contains(event)), true);
    let own = json!(control_address::<A>(&lab, "R1.pim").into());
    eventually(
        || router.interface("pim")["designated_routers"].as_array().unwrap().contains(&own),
        true,
    );
}

/// R9 has a domain of its own. Each host wants the other's stream.
fn two_borders_deliver_once_in_each_direction_and_either_can_stop<A: Address>() {
    let topology = "src: S R9.in; wan: R9.pim R1.pim R2.pim; a: R1.out R3.left; b: R2.out R3.right; lan: R3.out H";
    let (lab, group) = (Lab::started(topology, Auto), A::source_specific_group(0));
    let mut flows = [("S", "H"), ("H", "S")].map(|(from, to)| {
        let receiver =
            Receiver::include(lab.node(to), "eth0", group.into(), lab.address::<A>(from).into());
        (lab.sender(from, group).stream(), receiver)
    });
    for border in ["R1", "R2"] {
        flows.iter_mut().for_each(|(stream, receiver)| receiver.expect_flowing(stream));
        lab[border].stop();
        flows.iter_mut().for_each(|(stream, receiver)| receiver.expect_flowing(stream));
        lab[border].start();
        lab.wait_for_neighbors();
    }
    flows.iter_mut().for_each(|(stream, receiver)| receiver.expect_flowing(stream));
}

fn why_names_what_keeps_a_join_back<A: Address>() {
    let lab = Lab::started("wan: P R1.pim; l12: R1.out R2.in; lan: R2.out H", Auto);
    let (peer, router, group) = (PimPeer::<A>::new(&lab, "P"), &lab["R1"], A::group(0));
    let _receiver = lab.receiver("H", group);
    let expect = |reason: &str, words: String| {
        for flow in [group.to_string(), format!("{} {group}", A::on_link(77, 7))] {
            let cause = || {
                let answer = router.json(&format!("why {flow} --json"));
                answer.get(0).unwrap_or(&answer)["cause"].clone()
            };
            eventually(|| cause()["reason"].clone(), json!(reason));
            assert!(cause().to_string().contains(&words), "{}", cause());
        }
    };
    expect("no_rendezvous_point", "[[rendezvous-point]]".into());
    let point = A::on_link(88, 8);
    router.set_rendezvous_point(point);
    router.ask("reload");
    expect("no_pim_neighbor", "no PIM router is heard".into());
    peer.greet(&lab, &["R1"]);
    expect("pim_joined", format!("has {point} as the group's rendezvous point too"));
    lab.node("R1").ip(&format!("route add {point} via {} dev out", lab.address::<A>("R2.in")));
    expect("route_elsewhere", format!("the route to {point} leaves by out"));
}

fn ten_thousand_groups_are_joined_and_left<A: Address>() {
    let (lab, mut peer) = bordering::<A>(DOMAIN, Auto);
    let groups = Vec::from_iter((0..10_000).map(|number| A::group(number).to_string()));
    lab["R3"].reconfigure("out", &format!("static-groups = {groups:?}"));
    eventually(|| peer.held().len(), 10_000);
    assert_eq!(lab["R1"].show("groups --interface pim").len(), 10_000);
    let mut receiver = Receiver::join(lab.node("H"), "eth0", A::group(9999).into());
    lab.sender("P", A::group(9999)).send(0..20);
    receiver.expect(0..20);
    drop(receiver);
    lab["R3"].reconfigure("out", "static-groups = []");
    eventually(|| peer.held().len(), 0);
}

fn what_is_passed_over_is_counted_and_costs_no_stream<A: Address>() {
    let (lab, peer) = bordering::<A>("wan: P X R1.pim; src: R1.in S; lan: R1.out H", Auto);
    let (Sg { source, group }, border) = (flow_of::<A>(&lab), control_address(&lab, "R1.pim"));
    let (stream, mut receiver) = streaming::<A>(&lab);
    peer.send(&[0x24, 0, 0, 0, 1, 2, 3, 4]);
    peer.send(&[0x23, 0, 0, 0, 1]);
    PimPeer::<A>::new(&lab, "X").say(&pim::join(border, group, Entry::Source(source)));
    let counts =
        || ["pim_unsupported", "malformed_message", "pim_no_hello"].map(|it| lab["R1"].drops(it));
    eventually(counts, [1; 3]);
    let flood = lab.sender("S", A::group(1));
    until("more packets than Registers may carry", || {
        flood.send(0..300);
        (lab["R1"].drops("register_limit") > 0).then_some(()).ok_or("none is counted")
    });
    assert_eq!(lab["R1"].flow(group)["outputs"], json!(["out"]));
    receiver.expect(stream.stop());
}

fn tshark_decodes_every_kind_of_message<A: Address>() {
    let (lab, mut peer) = bordering::<A>("wan: P R1.pim; src: R1.in S; lan: R1.out H", Auto);
    let (sg @ Sg { source, group }, border) = (flow_of::<A>(&lab), control_address(&lab, "R1.pim"));
    let (far, specific) = (A::on_link(77, 7), A::source_specific_group(0));
    let _named = Receiver::include(lab.node("H"), "eth0", specific.into(), far.into());
    peer.say(&pim::join(border, group, Entry::Source(source)));
    let _flow = streaming::<A>(&lab);
    eventually(|| peer.held().len(), 3);
    peer.say(&pim::assert(sg, true, 100));
    let has = |peer: &mut PimPeer<A>, test: fn(&Message<A>) -> bool| peer.heard().iter().any(test);
    eventually(|| has(&mut peer, |it| matches!(it, Message::Assert(_))), true);
    eventually(|| has(&mut peer, |it| matches!(it, Message::NullRegister(_))), true);
    lab["R1"].stop();
    eventually(|| peer.held().len(), 0);

    let file = lab.folder.join("pim.pcap");
    std::fs::write(&file, frames::pcap(peer.wire.frames())).unwrap();
    let (ip, own) = (if A::LEN == 4 { "ip" } else { "ipv6" }, lab.address::<A>("R1.pim"));
    let count = |filter: &str| {
        let filter = format!("pim && ({ip}.src == {border} || {ip}.src == {own}) && ({filter})");
        lab.node("P")
            .run("tshark", &["-r", file.to_str().unwrap(), "-Y", &filter], "")
            .lines()
            .count()
    };
    let (ip6, point) = (if A::LEN == 4 { "" } else { "_ip6" }, peer.address);
    let wanted = [
        "pim.type == 0 && pim.holdtime == 40 && pim.dr_priority == 1 && pim.generation_id && pim.override_interval == 2500".into(),
        "pim.type == 0 && pim.holdtime == 0".into(),
        format!("pim.type == 1 && pim.register_flag.null_register == 0 && udp && {ip}.dst == {point}"),
        format!("pim.type == 1 && pim.register_flag.null_register == 1 && {ip}.dst == {group}"),
        format!("pim.type == 3 && pim.group{ip6} == {group} && pim.join_ip{} == {point} && pim.prune_ip{} == {source}", &ip[2..].replace('v', ""), &ip[2..].replace('v', "")),
        format!("pim.type == 3 && pim.group{ip6} == {specific} && pim.source{ip6} == {far}"),
        "pim.type == 5 && pim.rpt == 0 && pim.metric_pref == 2".into(),
    ];
    wanted.iter().for_each(|filter: &String| assert!(count(filter) > 0, "{filter}"));
    assert_eq!(count("_ws.malformed || pim.cksum.status == 0 || pim.register_flag.border == 1"), 0);
}

#[test]
fn the_recipe_for_an_exchange_joins_its_feed_and_sends_nothing_else() {
    let lab = Lab::new("wan: P R1.eth1; lan: R1.eth0 H", Auto);
    let (mut peer, router) = (PimPeer::<Ipv4Addr>::new(&lab, "P"), &lab["R1"]);
    let (point, feed) = ([198, 51, 100, 1].into(), Ipv4Addr::new(233, 252, 0, 1));
    router.write_config(&recipe("An exchange's cross-connect"));
    let route = recipe_commands("An exchange's cross-connect")
        .replace("192.0.2.1", &peer.address.to_string());
    lab.node("R1").run("sh", &["-ec", &route], "");
    router.start();
    peer.greet(&lab, &["R1"]);
    let mut receivers = [G, feed].map(|group| lab.receiver("H", group));
    lab.sender("H", G).send(0..20);
    lab.sender("H", Ipv4Addr::new(233, 252, 0, 2)).send(0..20);
    eventually(|| peer.held(), BTreeSet::from([(feed, Entry::Shared(point))]));
    lab.sender("P", feed).send(0..20);
    receivers[1].expect(0..20);
    assert!(peer.heard().iter().all(|it| matches!(it, Message::Hello(_) | Message::JoinPrune(_))));
    assert_eq!(peer.wire.packets(libc::IPPROTO_IGMP as u8, Ipv4Addr::ALL_NODES).len(), 0);
}
