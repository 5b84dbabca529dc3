//! The main job.

use super::*;

in_every_way!(
    a_flow_that_opens_with_a_burst_keeps_every_datagram_in_order,
    every_datagram_arrives_once_and_is_counted_exactly,
    a_pruned_link_is_silent_until_a_receiver_joins,
    the_opening_packets_cross_three_routers_in_order,
    outputs_that_stay_lose_nothing_while_another_toggles,
    each_copy_has_its_outputs_address_and_one_less_ttl,
    a_packet_on_the_wrong_interface_is_counted_and_not_forwarded,
);
for_both_families!(
    flat_metrics_build_a_tree_that_dies_with_its_source,
    a_shared_link_has_one_forwarder_and_a_spare
);

fn every_datagram_arrives_once_and_is_counted_exactly<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(CHAIN, path), A::group(0));
    let (sender, mut receiver) = (lab.sender("S", group), lab.receiver("H", group));
    for first in (0..1000).step_by(100) {
        sender.send(first..first + 100);
        receiver.expect(first..first + 100);
    }
    for router in lab.routers() {
        let flow = router.flow(group);
        let seen =
            ["input", "outputs", "path", "packets", "bytes", "rpf_failures"].map(|key| &flow[key]);
        assert_eq!(
            json!(seen),
            json!(["in", ["out"], path.name(), 1000, 1000 * (A::HEADER_LEN + 108), 0])
        );
        // Only the opening packets need TC.
        assert_eq!(flow["tc_packets"].as_u64().unwrap() < 500, path == Xdp, "{flow}");
        assert_eq!(router.tree(group)["state"], "active");
        assert!(
            router.show("drops").iter().all(|row| row["kind"] == "device"),
            "{}",
            router.ask("show drops")
        );
    }
}

fn a_pruned_link_is_silent_until_a_receiver_joins<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(CHAIN, path), A::group(0));
    let stream = lab.sender("S", group).stream();
    for _ in 0..2 {
        eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
        stream.let_pass(5);
        let (mut wire, unwanted) = (lab.wire("R1.out"), lab["R1"].drops("no_outputs"));
        let beyond = lab["R2"].flow(group)["packets"].clone();
        eventually(|| lab["R1"].drops("no_outputs") > unwanted + 100, true);
        assert_eq!((wire.data(group).len(), &lab["R2"].flow(group)["packets"]), (0, &beyond));
        lab.receiver("H", group).expect_flowing(&stream);
    }
}

fn the_opening_packets_cross_three_routers_in_order<A: Address>(path: Datapath) {
    let lab = Lab::started(CHAIN, path);
    for (group, count) in
        [(0, 1), (1, 64), (2, 64), (3, 64)].map(|(number, count)| (A::group(number), count))
    {
        let mut receiver = lab.receiver("H", group);
        lab.sender("S", group).with_size(1300).send(0..count);
        receiver.expect_in_order(0..count);
    }
}

fn outputs_that_stay_lose_nothing_while_another_toggles<A: Address>(path: Datapath) {
    let lab = Lab::started("src: S R1.in; b: R1.b B; c: R1.c C; d: R1.d D", path);
    let (router, [one, two]) = (&lab["R1"], [A::group(1), A::group(2)]);
    let mut receivers = [lab.receiver("B", one), lab.receiver("C", one), lab.receiver("C", two)];
    let (mut at_b, mut at_d) = (lab.wire("B"), lab.wire("D"));
    let [first, second] = [one, two].map(|group| lab.sender("S", group).stream());
    let maps = || router.descriptors().iter().filter(|info| info.contains("map_type")).count();
    let mut most_maps = 0;
    for round in 0..100 {
        router.reconfigure(
            "d",
            &format!(
                "static-groups = [{}]",
                if round % 2 == 0 { format!("\"{two}\"") } else { String::new() }
            ),
        );
        second.let_pass(2);
        if round == 10 {
            most_maps = maps() + 4;
        }
    }
    assert!(maps() <= most_maps);
    let (first, second) = (first.stop(), second.stop());
    receivers
        .iter_mut()
        .zip([first.clone(), first, second.clone()])
        .for_each(|(receiver, sent)| receiver.expect(sent));
    assert_eq!(router.flow(two)["packets"], second.end);
    assert_eq!((at_b.data(two).len(), at_d.data(one).len()), (0, 0));
    assert!((50..second.end as usize).contains(&at_d.data(two).len()));
}

fn each_copy_has_its_outputs_address_and_one_less_ttl<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(FORK, path), A::group(0x80_0001));
    let mut ends = [("H", "out"), ("H2", "side")]
        .map(|(host, output)| (lab.wire(host), lab.receiver(host, group), output));
    for number in 0..5 {
        lab.sender("S", group).with_ttl(2).send(number..number + 1);
        ends.iter_mut().for_each(|(_, receiver, _)| receiver.expect([number]));
    }
    for (mut wire, _, output) in ends {
        let expected = [frames::group_mac(group.into()), lab.node("R1").mac(output)].concat();
        let ttl = if A::LEN == 4 { 22 } else { 21 };
        let seen: Vec<_> =
            wire.data(group).iter().map(|frame| (frame[..12].to_vec(), frame[ttl])).collect();
        assert_eq!(seen, vec![(expected, 1); 5]);
    }
}

fn a_packet_on_the_wrong_interface_is_counted_and_not_forwarded<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(FORK, path), A::group(0));
    let mut receiver = lab.receiver("H", group);
    (0..7).for_each(|_| {
        lab.wire("H2").send(&frames::udp(
            lab.address::<A>("S"),
            group,
            8,
            &Sender::payload(99, 100),
        ))
    });
    eventually(|| lab["R1"].flow(group)["rpf_failures"].clone(), 7);
    assert_eq!(
        (lab["R1"].tree(group)["state"].clone(), lab["R1"].drops("rpf_failure")),
        (json!("inactive"), 7)
    );
    lab.sender("S", group).send(0..3);
    receiver.expect(0..3);
    eventually(|| lab["R1"].tree(group)["state"].clone(), "active");
}

fn flat_metrics_build_a_tree_that_dies_with_its_source<A: Address>() {
    let six = "src: S R1.in; a: R1.out R2.in; b: R2.out R3.in; c: R3.out R4.in; d: R4.out R5.in; e: R5.out R6.in; lan: R6.out H";
    let (lab, group) = (Lab::with_metrics(six, Auto, Metrics::Flat(20)), A::group(0));
    lab.routers().for_each(|router| router.set("timers", &timer("source-active", 1000)));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    eventually(|| lab["R6"].tree(group)["metric"].clone(), 24);
    let spoken = || {
        lab["R1"]
            .show("neighbors")
            .iter()
            .map(|neighbor| neighbor["my_sn"].clone())
            .collect::<Vec<_>>()
    };
    let before = spoken();
    // Counters alone keep the tree through several periods of the timer.
    stream.let_pass(2500);
    assert_eq!((spoken(), &lab["R6"].tree(group)["state"]), (before, &json!("active")));
    receiver.expect(stream.stop());
    lab.routers().for_each(|router| {
        eventually(|| router.show("flows").len() + router.show("trees").len(), 0)
    });
}

fn a_shared_link_has_one_forwarder_and_a_spare<A: Address>() {
    let shared =
        "src: S R1.in R2.in; shared: R1.out R2.out R3.in R4.in; side: R3.out H2; lan: R4.out H";
    let (lab, group) = (Lab::started(shared, Xdp), A::group(0));
    let sibling = lab.receiver("H2", group);
    let (stream, mut receiver) = streaming::<A>(&lab);
    eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
    receiver.expect_flowing(&stream);
    drop(sibling);
    eventually(|| lab["R3"].flow(group)["outputs"].clone(), json!([]));
    let numbers = receiver.take();
    assert!(numbers.len() > 50 && numbers.windows(2).all(|pair| pair[1] == pair[0] + 1));
    lab["R2"].stop();
    receiver.expect_flowing(&stream);
    assert_eq!(lab["R1"].flow(group)["outputs"], json!(["out"]));
}

#[test]
fn unicast_and_link_local_groups_go_to_the_stack() {
    for path in [Auto, Xdp] {
        let lab = Lab::started(SINGLE, path);
        let mut beyond = lab.wire("H");
        let unicast = lab.node("R1").enter(|| std::net::UdpSocket::bind(("0.0.0.0", 9)).unwrap());
        unicast.set_read_timeout(Some(scaled(Duration::from_secs(30)))).unwrap();
        lab.sender("S", G)
            .socket
            .send_to(
                b"hello",
                &std::net::SocketAddr::from((lab.address::<Ipv4Addr>("R1.in"), 9)).into(),
            )
            .unwrap();
        assert_eq!(unicast.recv(&mut [0; 9]).unwrap(), 5);
        for group in
            ["224.0.0.252", "ff02::1:3", "ff12::9"].map(|group| group.parse::<IpAddr>().unwrap())
        {
            let _distant = Receiver::join(lab.node("H"), "eth0", group);
            let mut local = Receiver::join(lab.node("R1"), "in", group);
            let source = if group.is_ipv4() {
                lab.address::<Ipv4Addr>("S").into()
            } else {
                lab.address::<Ipv6Addr>("S").into()
            };
            Sender::new(lab.node("S"), "eth0", source, group).send(0..5);
            local.expect(0..5);
            assert_eq!(beyond.data(group).len(), 0);
        }
        assert_eq!((lab["R1"].show("flows").len(), lab["R1"].show("groups").len()), (0, 0));
    }
}

#[test]
fn a_clean_stop_says_goodbye_and_leaves_nothing() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let lab = Lab::started("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Xdp);
        let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
        receiver.expect_flowing(&stream);
        assert!(lab.node("R1").ip("link show").contains("xdp"));
        assert!(lab["R1"].end(signal).success());
        assert!(!lab.node("R1").ip("link show").contains("xdp"));
        assert!(!lab["R1"].pin_dir.exists() && !lab["R1"].socket().exists());
        eventually(|| lab["R2"].log().matches("is lost: it said goodbye").count(), 2);
        receiver.take();
        stream.let_pass(50);
        assert_eq!(receiver.take(), [0; 0]);
    }
}

#[test]
fn flows_with_more_output_sets_than_xdp_has_all_arrive_where_they_should() {
    const OUTPUTS: u32 = 13;
    const FLOWS: u32 = 4500;
    let links: String = (0..OUTPUTS).map(|n| format!("l{n}: R1.out{n} H{n};")).collect();
    let lab = Lab::new(&format!("src: S R1.in; {links}"), Xdp);
    // The bits of a flow's number say which outputs want it.
    let wanted_by =
        |output: u32| (1..=FLOWS).filter(move |flow| flow >> output & 1 == 1).map(Ipv4Addr::group);
    for output in 0..OUTPUTS {
        let groups: Vec<_> = wanted_by(output).map(|group| group.to_string()).collect();
        lab["R1"].set(&format!("out{output}"), &format!("static-groups = {groups:?}"));
    }
    lab.start();
    let (source, mut wires) =
        (lab.wire("S"), Vec::from_iter((0..OUTPUTS).map(|n| lab.wire(&format!("H{n}")))));
    for round in 0..2 {
        (1..=FLOWS).for_each(|flow| {
            source.send(&frames::udp(lab.address("S"), Ipv4Addr::group(flow), 8, &[round; 22]))
        });
        for (output, wire) in (0..).zip(&mut wires) {
            let mac = lab.node("R1").mac(&format!("out{output}"));
            let is_data = |frame: &&Vec<u8>| {
                frame[23] == 17 && frame[6..12] == mac && frame.ends_with(&[round; 22])
            };
            until("each wanted flow once", || {
                let mut groups: Vec<_> = wire
                    .frames()
                    .iter()
                    .filter(is_data)
                    .map(|f| Ipv4Addr::new(f[30], f[31], f[32], f[33]))
                    .collect();
                groups.sort_unstable();
                if groups == Vec::from_iter(wanted_by(output)) {
                    Ok(())
                } else {
                    Err((output, groups.len()))
                }
            });
        }
        eventually(
            || {
                (4036..=4096).contains(
                    &lab["R1"].show("flows").iter().filter(|flow| flow["path"] == "xdp").count(),
                )
            },
            true,
        );
    }
}

fn a_flow_that_opens_with_a_burst_keeps_every_datagram_in_order<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(CHAIN, path), A::group(0));
    let mut receiver = lab.receiver("H", group);
    // A router keeps an opening in order for one second, in which an emulated one gets less done.
    let burst = 2000 / u64::from(slowness());
    lab.sender("S", group).with_size(1500 - 48).send(0..burst);
    // A veth takes 256 frames from XDP. More are refused while its peer waits for a CPU.
    let refused = until("each datagram to arrive or be counted", || {
        let refused: u64 =
            ["R1", "R2", "R3"].map(|name| lab[name].drops("xdp_send_failed")).iter().sum();
        let arrived = receiver.arrived().len() as u64;
        if arrived + refused == burst { Ok(refused) } else { Err((arrived, refused)) }
    });
    let arrived = receiver.take();
    assert!(arrived.is_sorted_by(|earlier, later| earlier < later), "{arrived:?}");
    assert_eq!(arrived.first(), Some(&0));
    assert!(refused == 0 || matches!(path, Xdp), "{refused} were refused");
}
