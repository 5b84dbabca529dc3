//! Interfaces that come, go and change, and the many kinds that there are.

use super::*;

in_every_way!(
    a_late_interface_waits_and_then_survives_flaps,
    a_recreated_interface_resumes_while_others_lose_nothing,
    jumbo_frames_pass_whole,
);
for_both_families!(
    one_flow_mixes_tun_vxlan_macvlan_and_bridge,
    a_leave_behind_a_snooping_bridge_spares_the_other_member,
    a_router_that_is_not_the_querier_still_gets_data_from_a_snooping_switch,
    a_readdressed_router_finds_its_neighbor_again,
);

fn a_late_interface_waits_and_then_survives_flaps<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(SINGLE, path), A::group(0));
    lab.node("R1").ip("link delete dev out");
    lab["R1"].start();
    assert_eq!(lab["R1"].interface("out")["state"], "waiting");
    let stream = lab.sender("S", group).stream();
    lab.rewire("lan");
    let mut receiver = lab.receiver("H", group);
    for _ in 0..10 {
        receiver.expect_flowing(&stream);
        lab.node("R1").ip("link set dev out down");
        eventually(|| lab["R1"].interface("out")["state"].clone(), "down");
        lab.node("R1").ip(&lab.addressing(lab.topology.port("R1.out")));
        eventually(|| lab["R1"].interface("out")["addresses"].as_array().map(Vec::len), Some(2));
        // The host would wait up to ten seconds to answer the query.
        drop(receiver);
        receiver = lab.receiver("H", group);
    }
    assert!(lab["R1"].log().matches("out: down").count() >= 10);
}

fn a_recreated_interface_resumes_while_others_lose_nothing<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(FORK, path), A::group(0));
    let (stream, mut receiver) = streaming::<A>(&lab);
    for _ in 0..3 {
        lab.receiver("H2", group).expect_flowing(&stream);
        let old_index = lab.node("R1").index("side");
        lab.node("R1").ip("link delete dev side");
        lab.rewire("side");
        eventually(|| lab["R1"].interface("side")["index"].clone(), lab.node("R1").index("side"));
        eventually(|| lab["R1"].interface("side")["state"].clone(), "up");
        let pins = std::fs::read_dir(lab["R1"].pin_dir.join("layout-3/links")).unwrap();
        assert!(
            pins.map(|pin| pin.unwrap().file_name().into_string().unwrap())
                .all(|pin| !pin.ends_with(&format!("-{old_index}")))
        );
    }
    receiver.expect(stream.stop());
}

fn jumbo_frames_pass_whole<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(SINGLE, path), A::group(0));
    lab.topology.ports.iter().for_each(|port| {
        _ = lab.node(&port.node).ip(&format!("link set dev {} mtu 9000", port.interface))
    });
    lab.start();
    let mut receiver = lab.receiver("H", group);
    lab.sender("S", group).with_size(8000).send(0..20);
    receiver.expect(0..20);
    let sender = lab.sender("S", group);
    // The flow's opening is over once XDP has had a packet.
    let mut sent = 20;
    while lab["R1"].flow(group)["tc_packets"] == sent && path == Xdp {
        assert!(sent < 1000, "small packets stay on TC");
        sender.send(sent..sent + 1);
        receiver.expect(sent..sent + 1);
        sent += 1;
    }
    assert_eq!(lab["R1"].flow(group)["path"], path.name());
    sender.with_size(8000).send(sent..sent + 20);
    receiver.expect(sent..sent + 20);
    let flow = lab["R1"].flow(group);
    assert_eq!(flow["path"], "tc");
    assert_eq!(flow["path_reason"].as_str().unwrap().contains("one buffer"), path == Xdp);
}

#[test]
fn a_renamed_interface_follows_the_patterns() {
    let lab = Lab::new(FORK, Auto);
    lab["R1"].edit_config(|text| text.replace("\"side\"", "\"tv?*\""));
    lab["R1"].start();
    let names = || {
        lab["R1"]
            .show("interfaces")
            .iter()
            .map(|row| row["name"].as_str().unwrap().to_string())
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(names(), "in out");
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    lab.node("R1").ip("link set dev side down; link set dev side name tv1; link set dev tv1 up");
    eventually(|| lab["R1"].interface("tv1")["state"].clone(), "up");
    let mut viewer = Receiver::join(lab.node("H2"), "eth0", G.into());
    viewer.expect_flowing(&stream);
    lab.node("R1").ip("link set dev tv1 down; link set dev tv1 name other; link set dev other up");
    eventually(names, "in out");
    assert_eq!(lab["R1"].flow(G)["outputs"], json!(["out"]));
    receiver.expect(stream.stop());
}

#[test]
fn a_flow_has_256_outputs_with_high_indexes() {
    const OUTPUTS: usize = 256;
    let lab = Lab::new("src: S R1.in; l12: R1.zlast R2.in; lan: R2.out H", Xdp);
    let (router, hosts) = (lab.node("R1"), Namespace::create());
    [router, &hosts]
        .iter()
        .for_each(|namespace| namespace.sysctl("ipv6/conf/default/disable_ipv6", "1"));
    let each = |line: &dyn Fn(usize) -> String| (0..OUTPUTS).map(line).collect::<String>();
    router.ip(&each(&|n| {
        let peer = hosts.path();
        format!("link add name d{n} index {} up type veth peer name h{n} netns {peer}; address add 172.16.{n}.1/24 dev d{n};", 100_000 + n)
    }));
    hosts.ip(&each(&|n| format!("link set dev h{n} up; address add 172.16.{n}.2/24 dev h{n};")));
    (0..OUTPUTS).for_each(|n| hosts.set_gro(&format!("h{n}"), true));
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = \"d*\"\ndatapath = \"xdp\"\n");
    lab.routers().for_each(|router| router.spawn(router.command(&router.run_words())));
    eventually(|| lab["R1"].log().matches(": up, ").count(), OUTPUTS + 2);
    eventually(|| lab["R1"].synced_neighbors(), 2);

    let mut receivers: Vec<_> =
        (0..OUTPUTS).map(|n| Receiver::join(&hosts, &format!("h{n}"), G.into())).collect();
    receivers.push(lab.receiver("H", G));
    eventually(|| lab["R1"].show("groups").len(), OUTPUTS);
    for number in 0..10 {
        lab.sender("S", G).send(number..number + 1);
        receivers.iter_mut().for_each(|receiver| receiver.expect([number]));
    }
    let flow = lab["R1"].flow(G);
    assert_eq!(
        (flow["outputs"].as_array().unwrap().len(), &flow["path"]),
        (OUTPUTS + 1, &json!("xdp"))
    );
    assert!(flow["tc_packets"].as_u64().unwrap() < 5);

    // The kernel is still detaching the old programs when the next router comes.
    lab["R1"].stop();
    lab["R1"].spawn(lab["R1"].command(&lab["R1"].run_words()));
    eventually(|| lab["R1"].log().matches(": up, ").count(), 2 * (OUTPUTS + 2));
    let mut newcomer = Receiver::join(&hosts, "h99", Ipv4Addr::group(1).into());
    eventually(|| lab["R1"].has_group("d99", Ipv4Addr::group(1)), true);
    lab.sender("S", Ipv4Addr::group(1)).send(0..5);
    newcomer.expect(0..5);
}

fn one_flow_mixes_tun_vxlan_macvlan_and_bridge<A: Address>() {
    let lab = Lab::new(
        "src: S R1.in; under: R1.under V; lower: R1.lower M; port: R1.port B; far: R2.out H",
        Auto,
    );
    let (r1, r2, group) = (lab.node("R1"), lab.node("R2"), A::group(0));
    let _tunnel = Tunnel::between([r1, r2], "tun0");
    for (node, local, remote, host) in [("R1", "R1.under", "V", 1), ("V", "V", "R1.under", 100)] {
        let (local, remote) = (lab.address::<Ipv4Addr>(local), lab.address::<Ipv4Addr>(remote));
        lab.node(node).ip(&format!(
            "link add name vx type vxlan id 7 local {local} remote {remote} dstport 4789; {}",
            addresses("vx", 21, host)
        ));
    }
    r1.ip(
        "address flush dev lower; link add name mv link lower type macvlan; address flush dev port",
    );
    r1.ip("link add name br type bridge; link set dev port master br");
    r1.ip(&[addresses("tun0", 20, 1), addresses("mv", 3, 1), addresses("br", 4, 1)].concat());
    r2.ip(&addresses("tun0", 20, 2));
    // These routes name no gateway, as is usual on tunnels.
    let route = |link| format!("route add {}/{} dev tun0;", A::on_link(link, 0), A::PREFIX_LENGTH);
    r2.ip(&[1, 3, 4, 21].map(route).concat());
    r1.ip(&route(5));
    lab.node("V").ip(&format!("route add {}/{} dev vx", A::on_link(1, 0), A::PREFIX_LENGTH));
    let sections = |names: &[&str]| {
        names.iter().map(|name| format!("[[interface]]\nname = \"{name}\"\n")).collect::<String>()
    };
    lab["R1"].write_config(&sections(&["in", "tun0", "vx", "mv", "br"]));
    lab["R2"].write_config(&sections(&["out", "tun0"]));
    lab.routers().for_each(Router::start);
    eventually(|| lab["R2"].synced_neighbors(), 2);

    let ends =
        [("S", "eth0", 1), ("V", "vx", 21), ("M", "eth0", 3), ("B", "eth0", 4), ("H", "eth0", 5)];
    let mut receivers =
        ends.map(|(node, device, _)| Receiver::join(lab.node(node), device, group.into()));
    eventually(|| lab["R1"].show("groups").len() + lab["R2"].show("groups").len(), 5);
    // Each kind of device takes its turn as the input.
    for (node, device, link) in ends {
        let sender =
            Sender::new(lab.node(node), device, A::on_link(link, 100).into(), group.into());
        for numbers in [0..5, 5..10] {
            sender.send(numbers.clone());
            receivers.iter_mut().for_each(|receiver| receiver.expect(numbers.clone()));
        }
    }
    let from_s = lab["R2"].first(&format!("trees --source {}", lab.address::<A>("S")));
    assert_eq!((&from_s["state"], &from_s["originator"]), (&json!("active"), &json!(false)));

    // A program on the router gets its copy from a link without Ethernet, too.
    let mut local = Receiver::join(r2, "tun0", group.into());
    eventually(|| lab["R2"].has_group("tun0", group), true);
    lab.sender("S", group).send(10..15);
    [&mut local, &mut receivers[4]].into_iter().for_each(|receiver| receiver.expect(10..15));
}

fn a_leave_behind_a_snooping_bridge_spares_the_other_member<A: Address>() {
    let (lab, group) = (Lab::new("src: S R1.in; lan: R1.out H H2", Auto), A::group(0));
    lab.switch().ip(
        "link set dev lan type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2",
    );
    lab.start();
    let leaver = lab.receiver("H2", group);
    let (stream, mut receiver) = streaming::<A>(&lab);
    let mut wire = lab.wire("R1.out");
    drop(leaver);
    let protocol = hpim_proto::membership::ip_protocol::<A>();
    let query =
        until("a query for the group", || wire.packets(protocol, group).pop().ok_or("none"));
    if A::LEN == 4 {
        assert_eq!(
            (query[22], &query[34..39], &query[42..46]),
            (1, &[0x94, 4, 0, 0, 0x11][..], &query[30..34])
        );
    } else {
        assert_eq!(
            (query[21], &query[22..24], &query[56..60]),
            (1, &[0xfe, 0x80][..], &[5, 2, 0, 0][..])
        );
        assert_eq!((query[62], &query[70..86]), (130, &query[38..54]));
    }
    stream.let_pass(2500);
    receiver.expect(stream.stop());
    drop(receiver);
    eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
}

fn a_router_that_is_not_the_querier_still_gets_data_from_a_snooping_switch<A: Address>() {
    let (lab, group) = (Lab::new("src: S R1.in R2.in; lan: R2.out H", Auto), A::group(0));
    lab.switch().ip("link set dev src type bridge mcast_snooping 1");
    lab.routers().for_each(|router| router.set("timers", &timer("query-interval", 1000)));
    lab.start();
    let port = lab.switch_port("R2.in");
    let is_router_port = || {
        lab.switch()
            .run("bridge", &["-d", "mdb", "show"], "")
            .lines()
            .any(|l| l.contains("router") && l.contains(&port))
    };
    let key = if A::LEN == 4 { "querier" } else { "mld_querier" };
    eventually(
        || lab["R2"].interface("in")[key].clone(),
        lab.topology.port("R1.in").control_address::<A>().to_string(),
    );
    // This makes the switch forget that R2 queried when it started.
    lab.switch().ip(&format!("link set dev {port} type bridge_slave mcast_router 0; link set dev {port} type bridge_slave mcast_router 1"));
    assert!(!is_router_port());
    eventually(is_router_port, true);
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect(stream.stop());
    assert!(lab["R2"].flow(group).is_object());
}

fn a_readdressed_router_finds_its_neighbor_again<A: Address>() {
    let lab = Lab::started("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    let (stream, mut receiver) = streaming::<A>(&lab);
    let old: A = lab.topology.port("R1.out").control_address();
    let (new, length) = (A::from_u128(old.to_u128() + 50), A::PREFIX_LENGTH);
    lab.node("R1")
        .ip(&format!("address delete {old}/{length} dev out; address add {new}/{length} dev out"));
    eventually(
        || {
            lab["R2"]
                .show("neighbors")
                .iter()
                .any(|n| n["address"] == new.to_string() && n["state"] == "synced")
        },
        true,
    );
    eventually(|| lab["R2"].tree(A::group(0))["parent"].clone(), new.to_string());
    receiver.expect_flowing(&stream);
}

#[test]
fn xdp_is_used_only_while_every_output_can_take_it() {
    let lab = Lab::new(FORK, Auto);
    lab.node("S").set_checksum_offload("eth0", false);
    lab["R1"].set("in", "datapath = \"xdp\"");
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let path = || lab["R1"].flow(G)["path"].clone();
    assert_eq!(path(), "tc");
    assert_eq!(lab["R1"].interface("out")["datapath"], "tc");
    lab.node("H").set_gro("eth0", true);
    // Before Linux 6.3 nothing tells that the peer has changed, and `auto` stays with TC.
    let kernel_tells =
        !lab["R1"].interface("out")["datapath_reason"].as_str().unwrap().contains("does not tell");
    eventually(path, if kernel_tells { "xdp" } else { "tc" });
    let mut unprepared = lab.receiver("H2", G);
    unprepared.expect_flowing(&stream);
    assert_eq!(path(), "tc");
    receiver.expect(stream.stop());
}

#[test]
fn other_programs_are_left_working() {
    let lab = Lab::new(SINGLE, Xdp);
    // The programs of a router that has expired pass everything, and stand in for someone else's.
    let other = lab.second_router("R1", "other");
    other.write_config(
        "[timers]\nrestart-grace = 0\n[[interface]]\nname = \"in\"\ndatapath = \"xdp\"\n",
    );
    other.start();
    other.end(Signal::SIGUSR2);
    let tc = |words: &[&str]| lab.node("R1").run("tc", words, "");
    tc(&["qdisc", "replace", "dev", "out", "clsact"]);
    tc(&[
        "filter",
        "add",
        "dev",
        "out",
        "egress",
        "prio",
        "1",
        "protocol",
        "ip",
        "bpf",
        "bytecode",
        "1,6 0 0 0",
    ]);
    let foreign = || {
        (
            lab.node("R1").ip("link show dev in"),
            tc(&["filter", "show", "dev", "out", "egress"]).contains("6 0 0 0"),
        )
    };
    let before = foreign();
    assert!(before.0.contains("xdp") && before.1);
    lab["R1"].start();
    assert!(
        lab["R1"].interface("in")["datapath_reason"]
            .as_str()
            .unwrap()
            .contains("XDP could not be attached")
    );
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    receiver.expect(stream.stop());
    lab["R1"].stop();
    assert_eq!(foreign(), before);
}

#[test]
fn a_macvlan_on_the_input_still_gets_what_is_forwarded() {
    let lab = Lab::new(SINGLE, Xdp);
    lab.node("R1").ip("link add name mv link in up type macvlan");
    lab.start();
    let mut bystander = Receiver::join(lab.node("R1"), "mv", G.into());
    lab.node("R1").ip("address add 10.1.1.50/32 dev mv");
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let sent = stream.stop();
    receiver.expect(sent.clone());
    eventually(
        || bystander.arrived().iter().collect::<std::collections::BTreeSet<_>>().len() as u64,
        sent.end,
    );
}

#[test]
fn what_cannot_be_routed_on_is_named_with_the_reason() {
    let lab = Lab::new(FORK, Auto);
    lab.node("R1").ip("link add name br type bridge; link set dev side master br");
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = \"lo\"\n");
    lab["R1"].start();
    for (name, reason) in [("side", "port of a bridge"), ("lo", "kind of device")] {
        let row = lab["R1"].interface(name);
        assert!(
            row["state"] == "error" && row["state_reason"].as_str().unwrap().contains(reason),
            "{row}"
        );
    }
}

#[test]
fn an_ingress_qdisc_is_worked_with_or_named_and_holds_up_no_other_interface() {
    let lab = Lab::new(FORK, Auto);
    lab.node("R1").run("tc", &["qdisc", "add", "dev", "side", "ingress"], "");
    lab.node("R1").ip("link delete dev out");
    lab["R1"].start();
    lab.rewire("lan");
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    receiver.expect(stream.stop());
    let side = lab["R1"].interface("side");
    if side["state"] == "up" {
        lab.sender("H2", G).send(0..5);
        receiver.expect(0..5);
    } else {
        assert!(side["state_reason"].as_str().unwrap().contains("use `clsact` instead"), "{side}");
    }
}

#[test]
fn what_an_outputs_qdisc_drops_is_counted() {
    let lab = Lab::started(SINGLE, Auto);
    let _receiver = lab.receiver("H", G);
    lab.node("R1").run("tc", &["qdisc", "add", "dev", "out", "root", "pfifo", "limit", "0"], "");
    lab.sender("S", G).send(0..50);
    eventually(|| lab["R1"].drops("device_queue") >= 50, true);
}

#[test]
fn interfaces_that_share_a_socket_each_have_their_own_members() {
    let lab = Lab::new(FORK, Auto);
    let router = &lab["R1"];
    let whole = std::fs::read_to_string(router.config_file()).unwrap()
        + "[[interface]]\nname = 'idle*'\nhpim = false\n";
    lab.node("R1").ip(&String::from_iter((0..130).map(|n| {
        format!("link add name idle{n} up type veth peer name idler{n}; link set dev idler{n} up;")
    })));
    router.write_config(&whole.replace("\"out\"", "\"later\"").replace("\"side\"", "\"last\""));
    router.start();
    eventually(|| router.show("interfaces").iter().filter(|it| it["state"] == "up").count(), 261);
    router.write_config(&whole);
    router.ask("reload");
    let (sockets, out) = (
        lab.node("R1").run("cat", &["/proc/self/net/packet"], ""),
        lab.node("R1").index("out").to_string(),
    );
    assert!(sockets.lines().all(|line| line.split_whitespace().nth(4) != Some(&out)));
    let (v4, v6) = (streaming::<Ipv4Addr>(&lab), streaming::<Ipv6Addr>(&lab));
    assert_eq!(router.show("groups").len(), 2);
    router.write_config(&whole.replace("\"side\"", "\"last\""));
    router.ask("reload");
    let _later = lab.receiver("H", Ipv4Addr::group(1));
    [v4, v6].into_iter().for_each(|(stream, mut receiver)| receiver.expect(stream.stop()));
}
