//! Reading the unicast table as the kernel does.

use super::*;

for_both_families!(
    routes_to_one_prefix_rank_as_in_the_kernel,
    nexthop_objects_are_followed,
    a_route_replaced_during_a_dump_keeps_its_last_value,
    routes_stay_while_others_are_deleted_during_a_dump,
    names_that_are_not_utf8_hide_nothing,
    equal_cost_paths_prefer_a_neighbor,
    losing_carrier_or_route_moves_the_tree_at_once,
    a_silent_neighbor_is_replaced_after_its_hold_time,
    originate_serves_a_source_behind_another_kind_of_router,
);

/// A router that sees a source it has no route to yet, and the commands about that source.
struct Probe<A> {
    lab: Lab,
    source: A,
}

impl<A: Address> Probe<A> {
    fn new() -> Self {
        let (lab, source) =
            (Lab::started("a: A R1.a; b: B R1.b; c: C R1.c", Auto), A::on_link(50, 1));
        lab.wire("A").send(&frames::udp(source, A::group(0), 8, &[0; 50]));
        eventually(|| lab["R1"].drops("no_route"), 1);
        Self { lab, source }
    }

    /// `NET` stands for the source's subnet, `WIDE` for a shorter prefix, and `@A` for a host.
    #[track_caller]
    fn after(&self, commands: &str, root: Option<&str>) {
        let mut commands =
            commands.replace("NET", &format!("{}/{}", A::on_link(50, 0), A::PREFIX_LENGTH));
        commands = commands.replace("WIDE", if A::LEN == 4 { "10.0.0.0/8" } else { "fd00::/16" });
        for host in ["A", "B", "C"] {
            commands =
                commands.replace(&format!("@{host}"), &self.lab.address::<A>(host).to_string());
        }
        self.lab.node("R1").ip(&commands);
        eventually(
            || self.lab["R1"].first(&format!("trees --source {}", self.source))["root"].clone(),
            json!(root),
        );
    }
}

fn routes_to_one_prefix_rank_as_in_the_kernel<A: Address>() {
    let probe = Probe::<A>::new();
    probe.after("route add WIDE via @A", Some("a"));
    probe.after("route add NET via @B metric 20", Some("b"));
    probe.after("route add NET via @C metric 10", Some("c"));
    probe.after("route add blackhole NET metric 5", None);
    probe.after("route delete blackhole NET metric 5; route delete NET metric 10", Some("b"));
    probe.after("route replace NET via @C metric 20", Some("c"));
    probe.after("route delete NET metric 20", Some("a"));
    probe.after("route add NET metric 20 nexthop via @B nexthop via @C", Some("c"));
    if A::LEN == 4 {
        probe.after(
            "route prepend NET via @A metric 20; route append NET via @B metric 20",
            Some("a"),
        );
        probe.after("route delete NET via @A metric 20", Some("c"));
        // These two differ only in their preferred source.
        probe.after("route replace NET via @C metric 20 src 10.3.3.1; route append NET via @C metric 20 src 10.1.1.1", Some("c"));
        probe.after("route delete NET via @B metric 20; route delete NET via @C metric 20 src 10.3.3.1; route add 10.50.50.1 via @B", Some("b"));
        probe.after("route delete 10.50.50.1", Some("c"));
        probe.after("route replace NET metric 20 via inet6 fe80::2:64 dev b", Some("b"));
    } else {
        probe.after("route delete NET via @C metric 20", Some("b"));
        probe.after("route append NET via @C metric 20", Some("c"));
        probe.after("route delete NET via @C metric 20", Some("b"));
    }
    // Linux drops these routes without a word, and they stay away when the link returns.
    probe.after("link set dev b down", Some("a"));
    probe.after("link set dev b up; route add NET via @C table 7", Some("a"));
    eventually(|| probe.lab["R1"].interface("b")["state"].clone(), "up");
    probe.after("", Some("a"));
    if A::LEN == 4 {
        probe.after("address delete 10.1.1.1/24 dev a", None);
    }
    probe.lab["R1"].reconfigure("", "route-table = 7");
    probe.after("", Some("c"));
}

fn nexthop_objects_are_followed<A: Address>() {
    for compatible in ["1", "0"] {
        let probe = Probe::<A>::new();
        probe.lab.node("R1").sysctl("ipv4/nexthop_compat_mode", compatible);
        probe.after(
            "nexthop add id 1 via @A dev a; nexthop add id 2 via @B dev b; route add NET nhid 1",
            Some("a"),
        );
        probe.after("nexthop replace id 1 via @C dev c", Some("c"));
        probe.after("nexthop add id 9 group 2; route replace NET nhid 9", Some("b"));
        probe.after("nexthop replace id 9 group 1/2", Some("c"));
        probe.after("nexthop delete id 1", Some("b"));
        probe.after("nexthop delete id 9", None);
    }
}

#[test]
fn lost_route_notifications_are_made_up_for() {
    let probe = Probe::<Ipv4Addr>::new();
    probe.after("route add NET via @A", Some("a"));
    probe.lab["R1"].while_stopped(|| {
        let many: String = (0..40_000)
            .map(|n| {
                format!("route add {}/32 via 10.1.1.100;", Ipv4Addr::from_bits(0xac10_0000 + n))
            })
            .collect();
        probe.lab.node("R1").ip(&(many + "route replace 10.50.50.0/24 via 10.2.2.100"));
    });
    probe.after("", Some("b"));
    assert!(probe.lab["R1"].log().contains("route notifications were lost"));
}

/// The commands that add or delete a route via `A` to each of these hosts.
fn host_routes<A: Address>(verb: &str, hosts: impl Iterator<Item = u32>) -> String {
    hosts.map(|number| format!("route {verb} {} via @A;", far_host::<A>(number))).collect()
}

/// These come before the probe's source in a dump.
fn far_host<A: Address>(number: u32) -> A {
    let v4 = IpAddr::from(Ipv4Addr::from_bits(0x0900_0000 + number));
    let v6 = IpAddr::from(Ipv6Addr::from_bits((0x2001_0db8 << 96) + u128::from(number)));
    A::from_ip(v4).or(A::from_ip(v6)).unwrap()
}

impl<A: Address> Probe<A> {
    /// Runs `commands` while the router reads its table, and waits until the new copy serves.
    #[track_caller]
    fn during_a_dump(&self, commands: &str, root: Option<&str>) {
        let (lab, witness) = (&self.lab, Ipv4Addr::new(10, 60, 0, 1));
        let witness_root = || lab["R1"].first(&format!("trees --source {witness}"))["root"].clone();
        lab.node("R1")
            .ip("address add 10.61.0.1/32 dev c; route add 10.60.0.1 dev c src 10.61.0.1");
        lab.wire("A").send(&frames::udp(witness, G, 8, &[0; 50]));
        eventually(witness_root, "c");
        // The witness's route goes without notice, so only the new copy lacks it.
        self.after(&format!("address delete 10.61.0.1/32 dev c; {commands}"), root);
        eventually(witness_root, json!(null));
        self.after("", root);
    }
}

fn a_route_replaced_during_a_dump_keeps_its_last_value<A: Address>() {
    let probe = Probe::<A>::new();
    probe.after(&host_routes::<A>("add", 0..30_000), None);
    for round in 1..=4 {
        // These take the time that the dump needs to begin.
        let others = host_routes::<A>("add", round * 100_000..round * 100_100);
        probe
            .during_a_dump(&(others + "route add NET via @A; route replace NET via @B"), Some("b"));
        probe.after("route delete NET", None);
    }
}

fn routes_stay_while_others_are_deleted_during_a_dump<A: Address>() {
    let (probe, watched) = (Probe::<A>::new(), (2000..12_000).step_by(25));
    let router = &probe.lab["R1"];
    let rooted = || router.show("trees").iter().filter(|tree| tree["root"] == "a").count();
    probe.after(&host_routes::<A>("add", 2000..12_000), None);
    let wire = probe.lab.wire("A");
    watched.for_each(|host| wire.send(&frames::udp(far_host::<A>(host), A::group(1), 8, &[0; 50])));
    eventually(rooted, 400);
    for _ in 0..3 {
        probe.after(&host_routes::<A>("add", 0..2000), None);
        // After an addition, an IPv6 dump counts its way back to where it was.
        let delete =
            |host| host_routes::<A>("delete", host..host + 10) + "route replace WIDE via @B;";
        let deletions: String = (0..2000).step_by(10).map(delete).collect();
        probe.during_a_dump(&(deletions + "route delete WIDE"), None);
        assert_eq!(rooted(), 400);
    }
}

fn names_that_are_not_utf8_hide_nothing<A: Address>() {
    use std::os::unix::ffi::OsStrExt;
    let lab = Lab::new(SINGLE, Auto);
    let latin1 = |command: &str| {
        let bytes: Vec<_> = command.chars().map(|letter| letter as u8).collect();
        let words = bytes.split(|&byte| byte == b' ').map(std::ffi::OsStr::from_bytes);
        assert!(lab.node("R1").command("ip").args(words).status().unwrap().success(), "{command}");
    };
    latin1("link set dev in alias café");
    latin1("link property add dev out altname büro");
    latin1("address delete 10.1.1.1/24 dev in");
    latin1("address add 10.1.1.1/24 dev in label in:é");
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect_flowing(&stream);

    // The same in notifications.
    let address = || lab["R1"].interface("out").to_string().contains("10.2.2.7");
    latin1("address delete 10.2.2.1/24 dev out");
    latin1("address add 10.2.2.7/24 dev out label out:é");
    eventually(address, true);
    latin1("link set dev in down");
    eventually(|| lab["R1"].interface("in")["state"].clone(), "down");

    // A route over a link with such a name counts, though the router does not serve that link.
    let source = lab.address::<A>("S");
    lab.node("R1").ip(&format!("route add {source} dev out metric 20"));
    eventually(|| lab["R1"].tree(A::group(0))["root"].clone(), "out");
    latin1("link add name é up type veth peer name è");
    latin1("link set dev è up");
    latin1(&format!("route add {source} dev é metric 10"));
    eventually(|| lab["R1"].tree(A::group(0))["root"] == "out", false);
}

fn equal_cost_paths_prefer_a_neighbor<A: Address>() {
    let (lab, group) = (Lab::new(&DIAMOND.replace("=20", ""), Xdp), A::group(0));
    ["R1", "R2", "R4"].into_iter().for_each(|router| lab[router].start());
    eventually(|| lab["R2"].synced_neighbors(), 4);
    let mut receiver = lab.receiver("H", group);
    for number in 0..20 {
        lab.wire("S").send(&frames::udp(
            A::on_link(1, 120 + number),
            group,
            8,
            &Sender::payload(number.into(), 100),
        ));
    }
    receiver.expect(0..20);
    // The route has long been there when its neighbor comes.
    let stream = lab.sender("S", group).stream();
    lab["R2"].stop();
    lab["R3"].start();
    receiver.expect_flowing(&stream);
    assert_eq!(lab["R4"].tree(group)["root"], "right");
}

fn losing_carrier_or_route_moves_the_tree_at_once<A: Address>() {
    let (mut lab, group) = (Lab::new(DIAMOND, Xdp), A::group(0));
    lab.routers().for_each(|router| router.set("timers", "hello = \"1h\""));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    let subnet = format!("{}/{}", A::on_link(1, 0), A::PREFIX_LENGTH);
    lab.node("R4").ip(&format!("route delete {subnet}"));
    eventually(|| lab["R4"].tree(group)["state"].clone(), "unsure");
    eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
    lab.reroute();
    receiver.expect_flowing(&stream);
    let spare: A = lab.topology.port("R3.out").control_address();
    lab.node("R4").ip(&format!("route add {subnet} via {spare} dev right metric 99 proto 11"));
    lab.node("R2").ip("link set dev out down");
    eventually(|| lab["R4"].flow(group)["input"].clone(), "right");
    receiver.expect_flowing(&stream);
}

fn a_silent_neighbor_is_replaced_after_its_hold_time<A: Address>() {
    let lab = Lab::new("src: S R1.in R2.in; shared: R1.out R2.out R3.in; lan: R3.out H", Auto);
    lab.routers().for_each(|router| router.set("timers", &timer("hello", 500)));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    eventually(|| lab["R1"].flow(A::group(0))["outputs"].clone(), json!([]));
    lab.cut("R2.out");
    eventually(|| lab["R3"].log().contains("is lost: its Hold Time ran out"), true);
    receiver.expect_flowing(&stream);
}

fn originate_serves_a_source_behind_another_kind_of_router<A: Address>() {
    let (lab, group, source) = (Lab::new(CHAIN, Auto), A::group(0), A::on_link(50, 1));
    let prefix = format!("{}/{}", A::on_link(50, 0), A::PREFIX_LENGTH);
    for (router, gateway) in [("R1", "S"), ("R2", "R1.out"), ("R3", "R2.out")] {
        lab.node(router).ip(&format!("route add {prefix} via {}", lab.address::<A>(gateway)));
    }
    lab["R1"].set("in", &format!("originate = [\"{prefix}\"]"));
    lab["R3"].set("out", &format!("static-groups = [\"{source},{group}\"]"));
    lab.start();
    let mut wire = lab.wire("H");
    lab.wire("S").send(&frames::udp(source, group, 8, &[0; 50]));
    eventually(|| wire.data(group).len(), 1);
    eventually(|| lab["R3"].tree(group)["state"].clone(), "active");
}
