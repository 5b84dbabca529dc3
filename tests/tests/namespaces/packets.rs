//! Packets out of the ordinary, and programs on the router itself.

use super::*;

in_every_way!(
    a_ttl_of_one_crosses_only_with_set_ttl,
    ttl_threshold_holds_back_one_output,
    too_big_for_one_output_spares_the_others,
    options_and_extension_headers_pass_intact,
    offloads_left_to_the_sender_are_honored,
    malformed_and_link_local_sources_are_counted,
    programs_on_the_router_receive_and_draw_the_tree,
    a_program_on_the_router_sends,
    boundaries_and_allowed_sources_stop_and_count,
);

fn a_ttl_of_one_crosses_only_with_set_ttl<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(SINGLE, path), A::group(0));
    let (sender, mut receiver) = (lab.sender("S", group).with_ttl(1), lab.receiver("H", group));
    sender.send(0..5);
    eventually(|| lab["R1"].drops("ttl_expired"), 5);
    assert_eq!(lab["R1"].tree(group)["state"], "inactive");
    lab["R1"].reconfigure("in", "set-ttl = 8");
    let mut wire = lab.wire("H");
    sender.send(5..10);
    receiver.expect(5..10);
    assert!(wire.data(group).iter().all(|frame| frame[if A::LEN == 4 { 22 } else { 21 }] == 7));
}

fn ttl_threshold_holds_back_one_output<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(FORK, path), A::group(0));
    lab["R1"].reconfigure("side", "ttl-threshold = 8");
    let (mut near, mut far) = (lab.receiver("H", group), lab.receiver("H2", group));
    for (ttl, numbers) in [(8, 0..3), (9, 3..6), (8, 6..9), (9, 9..10)] {
        lab.sender("S", group).with_ttl(ttl).send(numbers.clone());
        near.expect(numbers);
    }
    far.expect([3, 4, 5, 9]);
    assert_eq!(lab["R1"].drops("ttl_threshold"), 6);
}

fn too_big_for_one_output_spares_the_others<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(FORK, path), A::group(0));
    lab.node("R1").ip("link set dev out mtu 1300");
    lab.start();
    let (mut narrow, mut wide) = (lab.receiver("H", group), lab.receiver("H2", group));
    let sender = lab.sender("S", group);
    let mut send = |number: u64, size, discovery: i32| {
        if A::LEN == 4 {
            sender.set_option(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &discovery.to_ne_bytes());
        }
        sender.send_bytes(&Sender::payload(number, size));
        wide.expect([number]);
    };
    send(0, 100, libc::IP_PMTUDISC_DO);
    send(1, 1400, libc::IP_PMTUDISC_DO);
    eventually(|| lab["R1"].drops("too_big"), 1);
    // Packet Too Big teaches an IPv6 sender to fragment by itself.
    eventually(
        || lab.node("S").ip(&format!("route get {group} oif eth0")).contains("mtu 1300"),
        A::LEN == 16,
    );
    send(2, 1400, libc::IP_PMTUDISC_DONT);
    send(3, 4000, libc::IP_PMTUDISC_DONT);
    narrow.expect([0, 2, 3]);
}

fn options_and_extension_headers_pass_intact<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(SINGLE, path), A::group(0));
    let (sender, mut receiver, mut wire) =
        (lab.sender("S", group), lab.receiver("H", group), lab.wire("H"));
    let option =
        if A::LEN == 4 { [0x94, 4, 0, 0, 1, 1, 1, 0] } else { [17, 0, 0x1e, 4, 1, 2, 3, 4] };
    let (level, name) = if A::LEN == 4 {
        (libc::IPPROTO_IP, libc::IP_OPTIONS)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS)
    };
    sender.set_option(level, name, &option);
    for numbers in [0..3, 3..6] {
        sender.send(numbers.clone());
        receiver.expect(numbers);
    }
    assert_eq!(
        wire.data(group)
            .iter()
            .filter(|frame| frame[14 + A::HEADER_LEN..].starts_with(&option))
            .count(),
        6
    );
}

fn offloads_left_to_the_sender_are_honored<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(CHAIN, path), A::group(0));
    lab.node("S").set_checksum_offload("eth0", true);
    lab.start();
    let (sender, mut receiver) = (lab.sender("S", group), lab.receiver("H", group));
    sender.set_option(libc::SOL_UDP, libc::UDP_SEGMENT, &1000_i32.to_ne_bytes());
    // The first burst is held, and so is segmented by the controller.
    for numbers in [0..20, 20..40] {
        sender.send_bytes(
            &numbers.clone().flat_map(|number| Sender::payload(number, 1000)).collect::<Vec<_>>(),
        );
        receiver.expect(numbers);
    }
    sender.send(40..50);
    receiver.expect(40..50);
    let flow = lab["R1"].flow(group);
    assert_eq!(
        (&flow["packets"], &flow["bytes"]),
        (&json!(50), &json!(40 * 1000 + 10 * 100 + 50 * (A::HEADER_LEN + 8)))
    );
}

fn malformed_and_link_local_sources_are_counted<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(SINGLE, path), A::group(0));
    let (mut receiver, wire, mut beyond) = (lab.receiver("H", group), lab.wire("S"), lab.wire("H"));
    let good = |number| frames::udp(lab.address::<A>("S"), group, 8, &Sender::payload(number, 100));
    wire.send(&good(0));
    receiver.expect([0]);
    let changed = |offset: usize, bits: u8| {
        let mut frame = good(9);
        frame[offset] ^= bits;
        frame
    };
    // The version, the length, a cut, and for IPv4 the checksum.
    let bad = [
        changed(14, 0x10),
        changed(if A::LEN == 4 { 16 } else { 18 }, 4),
        good(9)[..80].to_vec(),
        changed(if A::LEN == 4 { 24 } else { 14 }, 0x80),
    ];
    bad.iter().for_each(|frame| wire.send(frame));
    let link_local: IpAddr = if A::LEN == 4 { "169.254.1.1" } else { "fe80::99" }.parse().unwrap();
    wire.send(&frames::udp(A::from_ip(link_local).unwrap(), group, 8, &Sender::payload(9, 100)));
    wire.send(&good(1));
    receiver.expect([1]);
    assert_eq!(
        (lab["R1"].drops("malformed"), lab["R1"].drops("source_scope"), beyond.data(group).len()),
        (4, 1, 2)
    );
}

fn programs_on_the_router_receive_and_draw_the_tree<A: Address>(path: Datapath) {
    let (lab, group) =
        (Lab::started("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", path), A::group(0));
    let sender = lab.sender("S", group);
    sender.send(0..1);
    let upstream_sends = |outputs| eventually(|| lab["R1"].flow(group)["outputs"].clone(), outputs);
    for port in ["in", "out"] {
        upstream_sends(json!([]));
        let mut local = Receiver::join(lab.node("R2"), port, group.into());
        let groups = format!("groups --interface {port}");
        eventually(|| lab["R2"].show(&groups).iter().any(|row| row["origin"] == "local"), true);
        upstream_sends(json!(["out"]));
        sender.send(0..10);
        local.expect(0..10);
        let mut host = lab.receiver("H", group);
        eventually(
            || lab["R2"].show("groups --interface out").iter().any(|row| row["origin"] == "host"),
            true,
        );
        sender.send(10..20);
        [&mut local, &mut host].into_iter().for_each(|receiver| receiver.expect(10..20));
    }
}

fn a_program_on_the_router_sends<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::started(CHAIN, path), A::group(0));
    let mut receivers =
        [lab.receiver("H", group), lab.receiver("S", group), lab.receiver("R1.in", group)];
    for numbers in [0..10, 10..20] {
        lab.sender("R1.in", group).send(numbers.clone());
        receivers.iter_mut().for_each(|receiver| receiver.expect(numbers.clone()));
    }
}

fn boundaries_and_allowed_sources_stop_and_count<A: Address>(path: Datapath) {
    let (lab, group, other) = (Lab::started(FORK, path), A::group(0), A::group(1));
    let [mut receiver, mut elsewhere, mut unbounded] =
        [("H", group), ("H2", group), ("H", other)].map(|(host, group)| lab.receiver(host, group));
    lab["R1"].reconfigure("out", &format!("boundary = [\"{group}\"]"));
    [group, other].iter().for_each(|&group| lab.sender("S", group).send(0..5));
    [&mut elsewhere, &mut unbounded].into_iter().for_each(|receiver| receiver.expect(0..5));

    let mut bystander = Receiver::join(lab.node("R1"), "in", group.into());
    for (setting, undone, reason) in [
        (format!("boundary = [\"{group}\"]"), "boundary = []", "boundary"),
        (
            format!("allowed-sources = [\"{}\"]", A::on_link(1, 7)),
            "allowed-sources = [\"0.0.0.0/0\", \"::/0\"]",
            "source_not_allowed",
        ),
    ] {
        lab["R1"].reconfigure("in", &setting);
        lab.sender("S", group).send(5..8);
        eventually(|| lab["R1"].drops(reason), 3);
        bystander.expect(5..8);
        lab["R1"].reconfigure("in", undone);
    }
    lab["R1"].reconfigure("out", "boundary = []");
    lab.sender("S", group).send(8..9);
    [&mut receiver, &mut elsewhere].into_iter().for_each(|receiver| receiver.expect([8]));
}

#[test]
fn wider_ipv6_scopes_cross_and_a_site_boundary_stops_only_its_own() {
    let lab = Lab::started(SINGLE, Xdp);
    lab["R1"].reconfigure("out", "boundary = [\"ff05::/16\"]");
    let [site, specific, global] =
        ["ff05::7", "ff38::7", "ff0e::7"].map(|group| group.parse::<Ipv6Addr>().unwrap());
    let mut stopped = lab.receiver("H", site);
    let from_s = Receiver::include(
        lab.node("H"),
        "eth0",
        specific.into(),
        lab.address::<Ipv6Addr>("S").into(),
    );
    lab.wait_for_group("lan", specific, true);
    let crossing = [from_s, lab.receiver("H", global)];
    [site, specific, global].into_iter().for_each(|group| lab.sender("S", group).send(0..5));
    crossing.into_iter().for_each(|mut receiver| receiver.expect(0..5));
    assert_eq!(stopped.take(), [0; 0]);
}

#[test]
fn rp_filter_and_netfilter_change_nothing() {
    for mode in ["1", "2"] {
        let lab = Lab::new(SINGLE, Auto);
        lab.node("R1").sysctl("ipv4/conf/all/rp_filter", mode);
        lab.node("R1").nft(
            "table ip t { chain f { type filter hook forward priority 0; policy drop; }
             chain n { type filter hook postrouting priority 0; udp dport 5001 ip saddr set 10.2.2.1; }; }",
        );
        lab.start();
        let record = hpim_proto::membership::Record {
            kind: hpim_proto::membership::RecordKind::IsExclude,
            group: G,
            sources: vec![],
        };
        let report = hpim_proto::membership::Message::Report(
            hpim_proto::membership::Version::Leaves,
            vec![record],
        );
        let mut wire = lab.wire("H");
        wire.send(&frames::membership(Ipv4Addr::UNSPECIFIED, &report));
        lab.wait_for_group("lan", G, true);
        lab.sender("S", G).send(0..5);
        eventually(
            || wire.data(G).iter().filter(|frame| frame[26..30] == [10, 1, 1, 100]).count(),
            5,
        );
        (0..3).for_each(|_| {
            lab.wire("S").send(&frames::udp(Ipv4Addr::new(10, 99, 0, 1), G, 8, &[0; 50]))
        });
        eventually(|| lab["R1"].drops("no_route"), 3);
    }
}

#[test]
fn an_interface_that_is_not_ours_is_left_alone() {
    let lab = Lab::new(FORK, Xdp);
    lab["R1"].edit_config(|text| text.replace("\"side\"", "\"absent\""));
    let mut wire = lab.wire("H2");
    lab["R1"].start();
    let (mut receiver, mut local) =
        (lab.receiver("H", G), Receiver::join(lab.node("R1"), "side", G.into()));
    lab.sender("H2", G).send(0..5);
    local.expect(0..5);
    lab.sender("S", G).send(5..6);
    receiver.expect([5]);
    assert_eq!(lab["R1"].show("flows").len(), 1);
    assert_eq!(
        wire.packets(103, Ipv4Addr::ALL_HPIM_ROUTERS).len()
            + wire.packets(2, Ipv4Addr::ALL_NODES).len(),
        0
    );
}

#[test]
fn a_frame_with_only_a_priority_tag_is_forwarded_without_it() {
    let lab = Lab::started(SINGLE, Auto);
    let (mut receiver, wire) = (lab.receiver("H", G), lab.wire("S"));
    for (number, vlan) in [(0, 0), (9, 99), (1, 0), (2, 0)] {
        let frame = frames::udp(lab.address::<Ipv4Addr>("S"), G, 8, &Sender::payload(number, 100));
        wire.send(&[&frame[..12], &[0x81, 0, 0xa0, vlan], &frame[12..]].concat());
        receiver.expect((vlan == 0).then_some(number));
    }
}
