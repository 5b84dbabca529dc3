//! Drawing streams from a provider. R9 plays it, as a router that knows only IGMP and MLD there.

use super::*;

in_every_way!(a_join_three_routers_away_draws_the_stream_until_the_last_leave);
for_both_families!(
    a_source_needs_no_route_by_the_providers_link,
    a_restart_of_any_router_leaves_no_group_and_loses_nothing,
    an_older_querier_is_answered_in_its_version,
    the_providers_link_flaps_and_is_readdressed,
    two_border_routers_deliver_once_and_either_can_stop,
    allowed_groups_choose_among_providers,
    ten_thousand_groups_are_joined_and_left,
    join_groups_draw_from_a_snooping_switch,
    only_static_groups_go_out_to_the_provider,
    a_program_on_the_router_and_a_host_cost_each_other_nothing_by_leaving,
    the_default_route_may_leave_by_the_lan,
);

const HOME: &str = "src: S R9.in; wan: R9.out R1.up; lan: R1.out H";
const DOMAIN: &str =
    "src: S R9.in; wan: R9.out R1.up; l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H";

/// The provider ends a stream at once on any leave, and soon without answers to its queries.
fn with_strict_provider(topology: &str, path: Datapath) -> Lab {
    let lab = Lab::new(topology, path);
    lab["R9"].set("out", "fast-leave = true");
    for router in lab.routers() {
        router.set("timers", &timer("query-interval", 2000));
        router.set("timers", &timer("last-member", 200));
    }
    lab
}

/// Starts a stream once the provider has the join.
fn drawn<A: Address>(lab: &Lab) -> (Stream, Receiver) {
    let receiver = lab.receiver("H", A::group(0));
    eventually(|| lab["R9"].has_group("out", A::group(0)), true);
    (lab.sender("S", A::group(0)).stream(), receiver)
}

fn list<A: Address>(key: &str, groups: std::ops::Range<u32>) -> String {
    format!("{key} = {:?}", Vec::from_iter(groups.map(|group| A::group(group).to_string())))
}

fn a_join_three_routers_away_draws_the_stream_until_the_last_leave<A: Address>(path: Datapath) {
    let lab = with_strict_provider(DOMAIN, path);
    lab.start();
    let (source, specific) = (lab.address::<A>("S"), A::source_specific_group(0));
    let receivers = [
        Receiver::join(lab.node("H"), "eth0", A::group(0).into()),
        Receiver::include(lab.node("H"), "eth0", specific.into(), source.into()),
    ];
    let wishes =
        [(A::group(0), json!(["exclude", []])), (specific, json!(["include", [source.into()]]))];
    for (mut receiver, (group, wish)) in receivers.into_iter().zip(wishes) {
        let row = |router: &str| lab[router].first(&format!("groups --group {group}"));
        eventually(|| json!([row("R9")["mode"], row("R9")["sources"]]), wish);
        assert_eq!(row("R1")["origin"], "joined");
        let sender = lab.sender("S", group);
        sender.send(0..50);
        receiver.expect(0..50);
        drop(receiver);
        eventually(|| lab["R9"].flow(group)["outputs"].clone(), json!([]));
        assert_eq!(row("R1"), json!(null));
    }
}

fn a_source_needs_no_route_by_the_providers_link<A: Address>() {
    let lab = Lab::unrouted(HOME, Auto);
    let pppoe = "link add name ppp type veth peer name far; link set dev far up;";
    let default = format!("route add {}/0 dev ppp", A::UNSPECIFIED);
    lab.node("R1").ip(&format!("{pppoe}{}{default}", addresses("ppp", 50, 1)));
    lab.start();
    let (stream, mut receiver) = drawn::<A>(&lab);
    stream.let_pass(50);
    receiver.expect(stream.stop());
}

fn a_restart_of_any_router_leaves_no_group_and_loses_nothing<A: Address>() {
    let lab = with_strict_provider(DOMAIN, Auto);
    lab.start();
    let (stream, mut receiver) = drawn::<A>(&lab);
    for (router, signal) in
        [("R1", Signal::SIGKILL), ("R2", Signal::SIGUSR2), ("R3", Signal::SIGKILL)]
    {
        stream.let_pass(300);
        lab[router].end(signal);
        lab[router].start();
        lab.wait_for_neighbors();
    }
    // This outlasts all that is kept only because of a restart.
    stream.let_pass(7000);
    receiver.expect(stream.stop());
}

fn an_older_querier_is_answered_in_its_version<A: Address>() {
    let lab = with_strict_provider(HOME, Auto);
    lab["R9"].set("out", "igmp-version = 2");
    lab["R9"].set("out", "mld-version = 1");
    lab.start();
    let (stream, mut receiver) = drawn::<A>(&lab);
    let version = || lab["R1"].first("groups --interface up")["version"].clone();
    eventually(version, if A::LEN == 4 { 2 } else { 1 });
    // Unanswered, the provider's membership would end within five seconds.
    stream.let_pass(6000);
    receiver.expect(stream.stop());
    drop(receiver);
    eventually(|| lab["R9"].has_group("out", A::group(0)), false);
}

fn the_providers_link_flaps_and_is_readdressed<A: Address>() {
    let mut lab = Lab::started(HOME, Auto);
    let (stream, mut receiver) = drawn::<A>(&lab);
    receiver.expect_flowing(&stream);
    // The provider comes back knowing nothing, and never asks.
    lab["R9"].set("out", "querier = false");
    lab["R9"].stop();
    lab.node("R1").ip("link del dev up");
    lab["R9"].start();
    lab.rewire("wan");
    lab.reroute();
    receiver.expect_flowing(&stream);

    let first = stream.sent() + 1;
    let port = lab.topology.port("R1.up");
    let (old, length) = (port.control_address::<A>(), A::PREFIX_LENGTH);
    let new = A::from_u128(old.to_u128() + 50);
    lab.node("R1").ip(&format!("address del {old}/{length} dev up"));
    stream.let_pass(100);
    lab.node("R1").ip(&format!("address add {new}/{length} dev up"));
    eventually(
        || lab["R1"].interface("up")["addresses"].to_string().contains(&format!("\"{new}\"")),
        true,
    );
    let _second = lab.receiver("H", A::group(1));
    eventually(|| lab["R9"].has_group("out", A::group(1)), true);
    let sent = stream.stop();
    until("the last datagram", || {
        receiver.arrived().contains(&(sent.end - 1)).then_some(()).ok_or(())
    });
    let arrived = receiver.take().into_iter().filter(|&number| number >= first);
    assert_eq!(Vec::from_iter(arrived), Vec::from_iter(first..sent.end));
}

fn two_border_routers_deliver_once_and_either_can_stop<A: Address>() {
    let topology =
        "src: S R9.in; wan: R9.out R1.up R2.up; shared: R1.out R2.out R3.in; lan: R3.out H";
    let lab = with_strict_provider(topology, Auto);
    lab.start();
    let (stream, mut receiver) = drawn::<A>(&lab);
    for (border, other) in [("R2", "R1"), ("R1", "R2")] {
        eventually(|| lab[other].has_group("up", A::group(0)), true);
        receiver.expect_flowing(&stream);
        lab[border].stop();
        eventually(|| lab[other].flow(A::group(0))["outputs"].clone(), json!(["out"]));
        receiver.expect_flowing(&stream);
        lab[border].start();
    }
}

fn allowed_groups_choose_among_providers<A: Address>() {
    let topology = "src: S R8.in R9.in; wan: R9.out R1.up; wan2: R8.out R1.up2; lan: R1.out H";
    let lab = Lab::new(topology, Auto);
    lab["R1"].set("up", &list::<A>("allowed-groups", 0..1));
    lab["R1"].set("up2", &list::<A>("allowed-groups", 1..2));
    lab.start();
    let receivers = [0, 1].map(|group| lab.receiver("H", A::group(group)));
    for ((group, provider, input), mut receiver) in
        [(0, "R9", "up"), (1, "R8", "up2")].into_iter().zip(receivers)
    {
        let group = A::group(group);
        let joined =
            || Vec::from_iter(lab[provider].show("groups").iter().map(|it| it["group"].clone()));
        eventually(joined, [group.to_string()]);
        lab.sender("S", group).send(0..50);
        receiver.expect(0..50);
        assert_eq!(lab["R1"].flow(group)["input"], input);
    }
}

fn ten_thousand_groups_are_joined_and_left<A: Address>() {
    let groups = 10_000 / slowness();
    let lab = Lab::started(DOMAIN, Auto);
    lab["R3"].reconfigure("out", &list::<A>("static-groups", 0..groups));
    let joined = || lab["R9"].show("groups").len() as u32;
    eventually(joined, groups);
    assert_eq!(lab["R1"].show("groups").len() as u32, groups);
    // A provider that has restarted learns all from the answer to its first query.
    lab["R9"].set("timers", &timer("query-response", 2000));
    lab["R9"].stop();
    lab["R9"].start();
    eventually(joined, groups);
    let mut receiver = Receiver::join(lab.node("H"), "eth0", A::group(groups - 1).into());
    lab.sender("S", A::group(groups - 1)).send(0..50);
    receiver.expect(0..50);
    lab["R3"].reconfigure("out", "static-groups = []");
    eventually(joined, 1);
}

fn join_groups_draw_from_a_snooping_switch<A: Address>() {
    let lab = Lab::new("wan: S R9.out R1.up; lan: R1.out H", Auto);
    let port = lab.switch_port("R1.up");
    lab.switch().ip(&format!(
        "link set dev wan type bridge mcast_snooping 1; link set dev {port} type bridge_slave mcast_flood off"
    ));
    lab["R9"].set("timers", &timer("query-interval", 1000));
    // Linux lets one socket join only 20.
    lab["R1"].set("up", &list::<A>("join-groups", 0..30));
    lab.start();
    let streams = [29, 30].map(|group| lab.sender("S", A::group(group)).stream());
    let packets = |group| lab["R1"].flow(A::group(group))["input"].clone();
    eventually(|| packets(29), "up");
    lab.receiver("H", A::group(29)).expect_flowing(&streams[0]);
    assert_eq!(packets(30), json!(null));
}

fn only_static_groups_go_out_to_the_provider<A: Address>() {
    let lab = Lab::new("wan: X R1.up; src: S R1.in", Auto);
    lab["R1"].set("up", &list::<A>("static-groups", 1..2));
    lab.start();
    let mut receivers =
        [0, 1].map(|group| Receiver::join(lab.node("X"), "eth0", A::group(group).into()));
    (0..2).for_each(|group| lab.sender("S", A::group(group)).send(0..50));
    receivers[1].expect(0..50);
    eventually(|| lab["R1"].drops("no_outputs"), 50);
    assert_eq!(receivers[0].arrived(), [0; 0]);
    let findings = lab["R1"].findings(lab.address::<A>("S"), A::group(0));
    assert!(findings.iter().any(|it| it.starts_with("upstream: ")), "{findings:?}");
}

fn a_program_on_the_router_and_a_host_cost_each_other_nothing_by_leaving<A: Address>() {
    for (igmp, mld) in [(2, 1), (3, 2)] {
        // The provider's queries are rare, so only a report could mend a wrong leave.
        let lab = Lab::new(HOME, Auto);
        for setting in [
            "fast-leave = true".into(),
            format!("igmp-version = {igmp}"),
            format!("mld-version = {mld}"),
        ] {
            lab["R9"].set("out", &setting);
        }
        lab["R1"].set("out", "fast-leave = true");
        ["R1", "R9"].into_iter().for_each(|router| lab[router].start());
        for (group, [stays, leaves]) in (0..).map(A::group).zip([["H", "R1.up"], ["R1.up", "H"]]) {
            let join = |name| {
                let port = lab.topology.port(name);
                Receiver::join(lab.node(&port.node), &port.interface, group.into())
            };
            let origins = || {
                Vec::from_iter(
                    lab["R1"]
                        .show(&format!("groups --group {group}"))
                        .iter()
                        .map(|it| it["origin"].clone()),
                )
            };
            let (mut staying, leaving) = (join(stays), join(leaves));
            eventually(|| origins().len() == 3 && lab["R9"].has_group("out", group), true);
            let stream = lab.sender("S", group).stream();
            stream.let_pass(200);
            drop(leaving);
            eventually(|| origins().len(), 2);
            // Linux repeats a leave within a second.
            stream.let_pass(1200);
            staying.expect(stream.stop());
            drop(staying);
            eventually(|| lab["R9"].has_group("out", group), false);
        }
    }
}

fn the_default_route_may_leave_by_the_lan<A: Address>() {
    let lab = Lab::unrouted(HOME, Auto);
    lab["R1"].set("out", "hpim = false");
    lab.node("R1").ip(&format!("route add {}/0 via {}", A::UNSPECIFIED, lab.address::<A>("H")));
    lab.start();
    let (stream, mut receiver) = drawn::<A>(&lab);
    stream.let_pass(50);
    receiver.expect(stream.stop());
}
