//! IGMP and MLD with Linux's own hosts.

use hpim_proto::membership::{self, Message, Query, Record, RecordKind, Version};
use hpim_proto::wire::Envelope;

use super::*;

in_every_way!(source_filters_choose_among_sources);
for_both_families!(
    older_hosts_join_and_leave,
    the_next_router_takes_over_as_querier,
    hpim_and_membership_can_be_switched_off,
    fast_leave_stops_for_a_lone_host,
    fast_leave_costs_another_host_nothing,
    a_stream_runs_through_every_version,
    a_router_that_only_listens_forwards,
    a_stream_runs_through_the_coming_and_going_of_an_older_querier,
    a_flood_of_records_shares_its_passes_over_a_large_group,
    a_leave_that_a_restarting_querier_misses_prunes,
);

const TWO_HOSTS: &str = "src: S R1.in; lan: R1.out H H2";

/// Makes a host speak one version at most.
fn force_version<A: Address>(lab: &Lab, host: &str, version: Version) {
    let knob = match A::LEN {
        4 => "ipv4/conf/eth0/force_igmp_version",
        _ => "ipv6/conf/eth0/force_mld_version",
    };
    lab.node(host).sysctl(knob, &version.number(A::FAMILY).to_string());
}

/// The General Queries on a wire, with their senders.
fn general_queries<A: Address>(wire: &mut Wire) -> Vec<(A, Query<A>)> {
    let query = |frame: &Vec<u8>| {
        let packet = etherparse::IpSlice::from_slice(&frame[14..]).ok()?;
        let ip = Envelope { source: A::from_ip(packet.source_addr())?, destination: A::ALL_NODES };
        match membership::decode(packet.payload().payload, ip) {
            Ok(Some(Message::Query(query))) => Some((ip.source, query)),
            _ => None,
        }
    };
    wire.packets(membership::ip_protocol::<A>(), A::ALL_NODES).iter().filter_map(query).collect()
}

/// Waits for so many more General Queries of a version from a port.
#[track_caller]
fn await_queries<A: Address>(lab: &Lab, port: &str, version: Version, count: usize) {
    let (mut wire, sender) = (lab.wire("H"), lab.topology.port(port).control_address::<A>());
    let mut heard = || {
        let queries = general_queries::<A>(&mut wire);
        queries.iter().filter(|(from, query)| (*from, query.version) == (sender, version)).count()
    };
    eventually(|| heard().min(count), count);
}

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
    let versions: &[_] =
        if A::LEN == 4 { &[Version::Leaves, Version::Joins] } else { &[Version::Leaves] };
    for &version in versions {
        lab.wait_for_group("lan", group, false);
        force_version::<A>(&lab, "H", version);
        let mut receiver = lab.receiver("H", group);
        assert_eq!(lab["R1"].first("groups")["version"], version.number(A::FAMILY));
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
        let queries = wire.packets(membership::ip_protocol::<A>(), A::ALL_NODES);
        [wire.packets(103, A::ALL_HPIM_ROUTERS), queries, wire.data(group)]
            .map(|frames| !frames.is_empty())
    };
    assert_eq!(
        (heard(&mut hosts_only), heard(&mut routers_only)),
        ([false, true, true], [true, false, false])
    );
}

fn fast_leave_stops_for_a_lone_host<A: Address>() {
    let lab = Lab::new(SINGLE, Auto);
    lab["R1"].set("out", "fast-leave = true");
    // Asking who is left would take longer than this test waits.
    lab["R1"].set("timers", "last-member = \"25s\"");
    lab["R1"].set("timers", "robustness = 7");
    lab.start();
    for (number, version) in [(0, Version::SourceFilters), (1, Version::Leaves)] {
        force_version::<A>(&lab, "H", version);
        let group = A::group(number);
        let mut receiver = lab.receiver("H", group);
        let stream = lab.sender("S", group).stream();
        receiver.expect_flowing(&stream);
        drop(receiver);
        lab.wait_for_group("lan", group, false);
        eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
        let mut wire = lab.wire("H");
        stream.let_pass(100);
        assert_eq!(wire.data(group).len(), 0);
    }
}

fn fast_leave_costs_another_host_nothing<A: Address>() {
    let lab = Lab::new(TWO_HOSTS, Auto);
    lab["R1"].set("out", "fast-leave = true");
    lab.start();
    let source = lab.address::<A>("S").into();
    let (newest, older) = (Version::SourceFilters, Version::Leaves);
    // The versions of the host that stays and of the one that leaves, and whether the first names
    // the source.
    let cases = [
        (newest, newest, false),
        (newest, newest, true),
        (newest, older, true),
        (older, older, false),
    ];
    for (number, (stays, leaves, names_source)) in (0..).zip(cases) {
        force_version::<A>(&lab, "H", stays);
        force_version::<A>(&lab, "H2", leaves);
        let (group, host) = (A::group(number), lab.node("H"));
        let mut receiver = match names_source {
            true => Receiver::include(host, "eth0", group.into(), source),
            false => Receiver::join(host, "eth0", group.into()),
        };
        lab.wait_for_group("lan", group, true);
        let stream = lab.sender("S", group).stream();
        for _ in 0..3 {
            let mut other = Receiver::join(lab.node("H2"), "eth0", group.into());
            other.expect_flowing(&stream);
            stream.let_pass(100);
            drop(other);
            stream.let_pass(300);
        }
        receiver.expect(stream.stop());
        drop(receiver);
        // An older host says nothing if another was the last to report.
        if stays == newest {
            lab.wait_for_group("lan", group, false);
        }
    }
}

fn a_stream_runs_through_every_version<A: Address>() {
    let lab = Lab::new(SINGLE, Auto);
    lab["R1"].set("timers", &timer("query-interval", 2000));
    lab["R1"].set("timers", &timer("query-response", 400));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    let (key, versions): (_, &[_]) = match A::LEN {
        4 => ("igmp-version", &[Version::Leaves, Version::Joins]),
        _ => ("mld-version", &[Version::Leaves]),
    };
    for &version in versions {
        let number = version.number(A::FAMILY);
        lab["R1"].reconfigure("out", &format!("{key} = {number}"));
        // A membership from before would have expired by the third.
        await_queries::<A>(&lab, "R1.out", version, 3);
        eventually(|| lab["R1"].first("groups")["version"].clone(), json!(number));
    }
    lab["R1"].reconfigure("out", &format!("{key} = {}", Version::SourceFilters.number(A::FAMILY)));
    await_queries::<A>(&lab, "R1.out", Version::SourceFilters, 1);
    receiver.expect(stream.stop());
}

fn a_router_that_only_listens_forwards<A: Address>() {
    let lab = Lab::new("src: S R1.in; lan: R1.out R2.lan H", Auto);
    lab["R1"].set("out", "querier = false");
    lab["R2"].set("timers", &timer("query-interval", 2000));
    lab["R2"].set("timers", &timer("query-response", 400));
    lab["R1"].set("timers", &timer("query-response", 400));
    let mut wire = lab.wire("H");
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    await_queries::<A>(&lab, "R2.lan", Version::SourceFilters, 4);
    receiver.expect(stream.stop());
    drop(receiver);
    lab.wait_for_group("lan", A::group(0), false);

    lab["R2"].stop();
    eventually(|| lab["R1"].log().contains("querier is heard and `querier` is false"), true);
    let listener: A = lab.topology.port("R1.out").control_address();
    assert!(general_queries::<A>(&mut wire).iter().all(|(from, _)| *from != listener));
}

fn a_stream_runs_through_the_coming_and_going_of_an_older_querier<A: Address>() {
    let lab = Lab::new(TWO_HOSTS, Auto);
    lab["R1"].set("timers", &timer("query-interval", 2000));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    let query = Message::Query(Query {
        version: Version::Leaves,
        group: None,
        sources: Vec::new(),
        max_response: Duration::from_secs(1),
        suppress: false,
        robustness: 0,
        interval: Duration::ZERO,
    });
    let sender: A = lab.topology.port("H2").control_address();
    let wire = lab.wire("H2");
    for _ in 0..2 {
        wire.send(&frames::membership(sender, &query));
        await_queries::<A>(&lab, "R1.out", Version::Leaves, 1);
    }
    await_queries::<A>(&lab, "R1.out", Version::SourceFilters, 2);
    receiver.expect(stream.stop());
    assert_eq!(lab["R1"].log().matches(&format!("out: {sender} sends ")).count(), 1);
}

/// R1 queries, and R2 forwards. Hosts leave while R1 is away, and when it is just back.
fn a_leave_that_a_restarting_querier_misses_prunes<A: Address>() {
    let lab = Lab::new("src: S R1.in R2.in; lan: R1.out R2.out H H2 Old", Auto);
    lab.routers().for_each(|router| router.set("timers", &timer("last-member", 300)));
    force_version::<A>(&lab, "Old", Version::Leaves);
    lab.start();
    let [shared, any, old, late] = [0, 1, 2, 3].map(A::group);
    let specific = A::source_specific_group(0);
    let mut stays = lab.receiver("H2", shared);
    let source = lab.address::<A>("S").into();
    let named = Receiver::include(lab.node("H"), "eth0", specific.into(), source);
    let leavers = [("H", shared), ("H", any), ("Old", old)].map(|(at, it)| lab.receiver(at, it));
    // This member answers no query, so the restarted querier cannot know of it.
    let (wire, host) = (lab.wire("H"), lab.topology.port("H").control_address::<A>());
    let report = |kind| {
        let record = Record { kind, group: late, sources: Vec::new() };
        wire.send(&frames::membership(
            host,
            &Message::Report(Version::SourceFilters, vec![record]),
        ));
    };
    report(RecordKind::ToExclude);
    let outputs = |router: &str, group: A| lab[router].flow(group)["outputs"].clone();
    for group in [shared, any, old, late, specific] {
        lab.sender("S", group).send(0..1);
        eventually(|| [outputs("R1", group), outputs("R2", group)], [json!([]), json!(["out"])]);
    }
    stays.take();
    let stream = lab.sender("S", shared).stream();

    lab["R1"].end(Signal::SIGKILL);
    drop((leavers, named));
    [any, old, specific].into_iter().for_each(|it| eventually(|| outputs("R2", it), json!([])));
    lab["R1"].start();
    lab.wait_for_neighbors();
    report(RecordKind::ToInclude);
    eventually(|| outputs("R2", late), json!([]));
    stays.expect(stream.stop());
}

/// Each pass over the group sends at least one query.
fn a_flood_of_records_shares_its_passes_over_a_large_group<A: Address>() {
    let (lab, large) = (Lab::started(TWO_HOSTS, Auto), A::group(1));
    let (stream, mut receiver) = streaming::<A>(&lab);
    let (mut wire, host) = (lab.wire("H2"), lab.topology.port("H2").control_address::<A>());
    let first = A::on_link(9, 1).to_u128();
    let sources = Vec::from_iter((first..first + 4096).map(A::from_u128));
    let report = |kind, lists: std::slice::Chunks<'_, A>| {
        let records = lists.map(|list| Record { kind, group: large, sources: list.to_vec() });
        let report = Message::Report(Version::SourceFilters, records.collect());
        wire.send(&frames::membership(host, &report));
    };
    let known = || {
        let row = lab["R1"].first(&format!("groups --group {large}"));
        row["sources"].as_array().map_or(0, Vec::len)
    };
    sources.chunks(64).for_each(|some| report(RecordKind::Allow, some.chunks(64)));
    eventually(known, 4096);
    lab["R1"].while_stopped(|| {
        sources[..4000].chunks(32).for_each(|some| report(RecordKind::Block, some.chunks(1)));
    });
    eventually(known, 96);
    receiver.expect(stream.stop());
    let queries = wire.packets(membership::ip_protocol::<A>(), large).len();
    assert!((1..400).contains(&queries), "{queries} queries for 4,000 records");
}

#[test]
fn mld_needs_a_link_local_source_and_a_router_alert() {
    let lab = Lab::started(SINGLE, Auto);
    let (wire, host) = (lab.wire("H"), lab.topology.port("H").control_address::<Ipv6Addr>());
    let cases: [(_, &[u8]); 5] = [
        (Ipv6Addr::UNSPECIFIED, &[5, 2, 0, 0, 1, 0]),
        (host, &[]),
        (host, &[1, 4, 5, 2, 0, 0]),
        // A Router Alert for RSVP.
        (host, &[5, 2, 0, 1, 1, 0]),
        // Only this one counts.
        (host, &[0, 0, 5, 2, 0, 0]),
    ];
    for (number, (source, options)) in (0..).zip(cases) {
        let group = Ipv6Addr::group(number);
        let record = Record { kind: RecordKind::ToExclude, group, sources: Vec::new() };
        let report = Message::Report(Version::SourceFilters, vec![record]);
        wire.send(&frames::membership_with_options(source, &report, options));
    }
    lab.wait_for_group("lan", Ipv6Addr::group(4), true);
    assert_eq!((lab["R1"].show("groups").len(), lab["R1"].drops("off_link")), (1, 4));
}
