//! IGMP and MLD with Linux's own hosts.

use super::*;

in_every_way!(source_filters_choose_among_sources);
for_both_families!(
    older_hosts_join_and_leave,
    the_next_router_takes_over_as_querier,
    hpim_and_membership_can_be_switched_off
);

fn source_filters_choose_among_sources<A: Address>(path: Datapath) {
    let lab = Lab::started("src: S1 S2 R1.in; lan: R1.out H", path);
    let ([s1, s2], host) = (["S1", "S2"].map(|name| lab.address::<A>(name)), lab.node("H"));
    let forwarded = |group: A, expected: &[A]| {
        ["S1", "S2"].iter().for_each(|source| lab.sender(source, group).send(0..1));
        let flows = || lab["R1"].show(&format!("flows --group {group}"));
        eventually(|| flows().len(), 2);
        let sources = || {
            flows()
                .iter()
                .filter(|f| f["outputs"] == json!(["out"]))
                .map(|f| f["source"].clone())
                .collect::<Vec<_>>()
        };
        eventually(
            sources,
            expected.iter().map(|source| json!(source.to_string())).collect::<Vec<_>>(),
        );
    };
    let (group, specific) = (A::group(0), A::source_specific_group(0));
    let excluding = lab.receiver("H", group);
    excluding.exclude(s1.into());
    forwarded(group, &[s2]);
    let mut including = Receiver::include(host, "eth0", group.into(), s1.into());
    forwarded(group, &[s1, s2]);
    drop(excluding);
    forwarded(group, &[s1]);
    let mut wire = lab.wire("H");
    including.take();
    lab.sender("S2", group).send(0..5);
    lab.sender("S1", group).send(5..10);
    including.expect(5..10);
    assert_eq!(wire.data(group).len(), 5);

    let _any_source = Receiver::join(host, "eth0", specific.into());
    eventually(|| lab["R1"].drops("source_required") > 0, true);
    forwarded(specific, &[]);
}

fn older_hosts_join_and_leave<A: Address>() {
    let (lab, group) = (Lab::started(SINGLE, Xdp), A::group(0));
    let (knob, versions): (_, &[u8]) = if A::LEN == 4 {
        ("ipv4/conf/eth0/force_igmp_version", &[2, 1])
    } else {
        ("ipv6/conf/eth0/force_mld_version", &[1])
    };
    for &version in versions {
        lab.wait_for_group("lan", group, false);
        lab.node("H").sysctl(knob, &version.to_string());
        let mut receiver = lab.receiver("H", group);
        assert_eq!(lab["R1"].first("groups")["version"], version);
        lab.sender("S", group).send(0..5);
        receiver.expect(0..5);
    }
    // Reports go to the group itself, and must not be taken for data.
    assert_eq!(lab["R1"].show("flows").len(), 1);
}

fn the_next_router_takes_over_as_querier<A: Address>() {
    let lab = Lab::new("lan: R1.lan R10.lan R20.lan H", Auto);
    lab.routers().for_each(|router| router.set("timers", &timer("query-interval", 1000)));
    lab.start();
    let querier = |router: &str| {
        lab[router].interface("lan")[if A::LEN == 4 { "querier" } else { "mld_querier" }].clone()
    };
    let address = |port| lab.topology.port(port).control_address::<A>().to_string();
    ["R1", "R10", "R20"]
        .into_iter()
        .for_each(|router| eventually(|| querier(router), address("R1.lan")));
    lab["R1"].stop();
    ["R10", "R20"]
        .into_iter()
        .for_each(|router| eventually(|| querier(router), address("R10.lan")));
    assert!(lab["R20"].log().contains(&format!("lan: the querier is {}", address("R10.lan"))));
}

fn hpim_and_membership_can_be_switched_off<A: Address>() {
    let (lab, group) = (Lab::new(FORK, Auto), A::group(0));
    lab["R1"].set("out", "hpim = false");
    lab["R1"].set("side", "membership = false");
    let (mut hosts_only, mut routers_only) = (lab.wire("H"), lab.wire("H2"));
    lab.start();
    let _unheard = Receiver::join(lab.node("H2"), "eth0", group.into());
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect(stream.stop());
    let heard = |wire: &mut Wire| {
        let queries = wire.packets(hpim_proto::membership::ip_protocol::<A>(), A::ALL_NODES);
        [wire.packets(103, A::ALL_HPIM_ROUTERS), queries, wire.data(group)]
            .map(|frames| !frames.is_empty())
    };
    assert_eq!(
        (heard(&mut hosts_only), heard(&mut routers_only)),
        ([false, true, true], [true, false, false])
    );
}
