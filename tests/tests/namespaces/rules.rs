//! `[[rule]]` sections, in the forwarding plane.

use std::time::Instant;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::*;

in_every_way!(
    a_reload_denies_one_output_and_the_other_loses_nothing,
    discovery_crosses_with_a_ttl_of_1_and_nothing_else_does,
    a_limit_holds_across_cpus_and_all_that_it_drops_is_counted,
    a_reload_raises_a_limit_and_changes_the_ttl_at_once,
    set_dscp_marks_every_copy_and_keeps_ecn,
);
for_both_families!(
    a_denied_output_draws_no_traffic,
    the_first_rule_that_has_a_key_decides,
    rules_hold_through_a_restart,
    a_pattern_covers_an_interface_that_comes_later,
);

#[track_caller]
fn expect_finding<A: Address>(lab: &Lab, router: &str, group: A, finding: &str) {
    let findings = lab[router].findings(lab.address::<A>("S"), group);
    assert!(findings.iter().any(|it| it.starts_with(finding)), "{findings:?}");
}

fn a_reload_denies_one_output_and_the_other_loses_nothing<A: Address>(path: Datapath) {
    let lab = Lab::started(FORK, path);
    let (router, group) = (&lab["R1"], A::group(0));
    let mut side = lab.receiver("H2", group);
    let (stream, mut receiver) = streaming::<A>(&lab);
    let other = format!("groups = ['{}']; action = 'deny'", A::group(1));
    router.set_rules(&[other, format!("groups = ['{group}']; to = ['side']; action = 'deny'")]);
    eventually(|| router.flow(group)["outputs"].clone(), json!(["out"]));
    let first_denied = stream.sent() + 1;
    stream.let_pass(100);
    eventually(|| router.flow(group)["path"].clone(), path.name());
    assert!(side.take().iter().all(|&number| number < first_denied));
    expect_finding(&lab, "R1", group, "denied: rule 2 denies this output");

    lab.sender("S", A::group(1)).send(0..50);
    eventually(|| router.drops("denied"), 50);
    expect_finding(&lab, "R1", A::group(1), "denied: rule 1 denies the flow");
    router.set_rules(&[""; 0]);
    side.expect_flowing(&stream);
    receiver.expect(stream.stop());
}

fn discovery_crosses_with_a_ttl_of_1_and_nothing_else_does<A: Address>(path: Datapath) {
    let lab = Lab::new(SINGLE, path);
    let ssdp = if A::LEN == 4 { "239.255.255.250" } else { "ff05::c" };
    lab["R1"].set_rules(&[format!("groups = ['{ssdp}']; from = ['in']; set-ttl = 2")]);
    lab.start();
    let ssdp = A::from_ip(ssdp.parse().unwrap()).unwrap();
    let mut wire = lab.wire("H");
    let mut receivers = [ssdp, A::group(0), A::group(1)].map(|group| lab.receiver("H", group));
    for round in [0..10, 10..20] {
        lab.sender("S", A::group(1)).with_ttl(1).send(round.clone());
        for ((group, ttl), receiver) in
            [(ssdp, 1), (A::group(0), 8)].into_iter().zip(&mut receivers)
        {
            lab.sender("S", group).with_ttl(ttl).send(round.clone());
            receiver.expect(round.clone());
        }
    }
    eventually(|| lab["R1"].drops("ttl_expired"), 20);
    assert_eq!(receivers[2].arrived(), [0; 0]);
    let ttl = if A::LEN == 4 { 22 } else { 21 };
    for (group, expected) in [(ssdp, 1), (A::group(0), 7)] {
        assert_eq!(Vec::from_iter(wire.data(group).iter().map(|frame| frame[ttl])), [expected; 20]);
    }
    expect_finding(&lab, "R1", ssdp, "set_ttl: rule 1 gives the packets a TTL of 2");
}

fn a_limit_holds_across_cpus_and_all_that_it_drops_is_counted<A: Address>(path: Datapath) {
    const EACH: u64 = 1000;
    let lab = Lab::new(SINGLE, path);
    lab["R1"].set_rules(&[format!("groups = ['{}']; max-rate = '400 kbit/s'", A::group(0))]);
    lab.start();
    let (router, group) = (&lab["R1"], A::group(0));
    let [mut limited, mut free] = [0, 1].map(|group| lab.receiver("H", A::group(group)));
    let sender = || lab.sender("S", group).with_size(1000 - A::HEADER_LEN - 8);
    let began = Instant::now();
    sender().send(0..1);
    limited.expect(0..1);
    eventually(|| router.flow(group)["path_reason"].is_null(), path == Xdp);
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus =
        Vec::from_iter((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).take(4));
    std::thread::scope(|scope| {
        for &cpu in &cpus {
            let (sender, mut only) = (sender(), CpuSet::new());
            scope.spawn(move || {
                only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)).unwrap();
                for number in 0..EACH {
                    sender.send(number..number + 1);
                    std::thread::sleep(scaled(Duration::from_millis(1)));
                }
            });
        }
    });
    eventually(
        || limited.arrived().len() as u64 + router.drops("rate_limited"),
        EACH * cpus.len() as u64,
    );
    // The rate is 50 packets a second, and 50 ms of it may come early.
    let (passed, most) = (limited.arrived().len(), 50.0 * began.elapsed().as_secs_f64() + 5.0);
    assert!(passed > 10 && passed as f64 <= most, "{passed} of at most {most}");
    assert_eq!(router.flow(group)["path"], path.name());
    expect_finding(&lab, "R1", group, "rate_limited: rule 1 limits the flow to 400 kbit/s");
    lab.sender("S", A::group(1)).with_size(1000).send(0..100);
    free.expect(0..100);
}

fn a_reload_raises_a_limit_and_changes_the_ttl_at_once<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(SINGLE, path), A::group(0));
    lab["R1"].set_rules(&["max-rate = '1 kbit/s'"]);
    lab.start();
    let (sender, mut receiver) = (lab.sender("S", group).with_size(1400), lab.receiver("H", group));
    // At that rate the first packet pays for eleven seconds.
    sender.send(0..2);
    receiver.expect(0..1);
    eventually(|| lab["R1"].drops("rate_limited"), 1);
    let mut wire = lab.wire("H");
    lab["R1"].set_rules(&["max-rate = '1 Gbit/s'; set-ttl = 30"]);
    expect_finding(&lab, "R1", group, "set_ttl: rule 1 gives the packets a TTL of 30");
    sender.send(2..12);
    receiver.expect(2..12);
    let ttl = if A::LEN == 4 { 22 } else { 21 };
    assert_eq!(Vec::from_iter(wire.data(group).iter().map(|frame| frame[ttl])), [29; 10]);
}

fn a_denied_output_draws_no_traffic<A: Address>() {
    let lab = Lab::started(CHAIN, Auto);
    let (stream, mut receiver) = streaming::<A>(&lab);
    lab["R3"].set_rules(&["to = ['out']; action = 'deny'"]);
    eventually(|| lab["R1"].flow(A::group(0))["outputs"].clone(), json!([]));
    lab["R3"].set_rules(&["to = ['in']; action = 'deny'"]);
    receiver.expect_flowing(&stream);
}

fn the_first_rule_that_has_a_key_decides<A: Address>() {
    let lab = Lab::new(FORK, Auto);
    lab["R1"].set_rules(&[
        "from = ['side']; action = 'deny'",
        &format!("sources = ['{}']; action = 'deny'", A::on_link(1, 7)),
        "set-ttl = 3",
        &format!("groups = ['{}']; to = ['side']; action = 'allow'", A::group(0)),
        "action = 'deny'; set-ttl = 9",
    ]);
    lab.start();
    let (mut denied, mut allowed) =
        (lab.receiver("H", A::group(0)), lab.receiver("H2", A::group(0)));
    lab.sender("S", A::group(0)).with_ttl(1).send(0..50);
    allowed.expect(0..50);
    assert_eq!(denied.arrived(), [0; 0]);
    expect_finding(&lab, "R1", A::group(0), "set_ttl: rule 3 ");
    expect_finding(&lab, "R1", A::group(0), "denied: rule 5 ");
}

fn rules_hold_through_a_restart<A: Address>() {
    let lab = Lab::new(FORK, Xdp);
    lab["R1"].set_rules(&["to = ['side']; action = 'deny'", "set-ttl = 2; max-rate = '1 Gbit/s'"]);
    lab.start();
    let (mut allowed, mut denied) =
        (lab.receiver("H", A::group(0)), lab.receiver("H2", A::group(0)));
    let stream = lab.sender("S", A::group(0)).with_ttl(1).stream();
    stream.let_pass(100);
    lab["R1"].end(Signal::SIGKILL);
    stream.let_pass(100);
    lab["R1"].start();
    stream.let_pass(300);
    allowed.expect(stream.stop());
    assert_eq!(denied.arrived(), [0; 0]);
}

fn a_pattern_covers_an_interface_that_comes_later<A: Address>() {
    let lab = Lab::new(FORK, Auto);
    lab["R1"].set("side", &format!("static-groups = ['{}']", A::group(0)));
    // So many take the controller several turns.
    let others =
        (1..3000).map(|group| format!("groups = ['{}']; action = 'deny'", A::group(group)));
    lab["R1"].set_rules(&Vec::from_iter(others.chain(["to = ['si*']; action = 'deny'".into()])));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    lab.node("R1").ip("link del dev side");
    lab.rewire("side");
    let mut denied = lab.receiver("H2", A::group(0));
    stream.let_pass(100);
    expect_finding(&lab, "R1", A::group(0), "denied: rule 3000 ");
    receiver.expect(stream.stop());
    assert_eq!(denied.arrived(), [0; 0]);
}

fn set_dscp_marks_every_copy_and_keeps_ecn<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(SINGLE, path), A::group(0));
    lab["R1"].set_rules(&["set-dscp = 'EF'"]);
    lab.start();
    let (sender, mut receiver) = (lab.sender("S", group), lab.receiver("H", group));
    let (level, option) = if A::LEN == 4 {
        (libc::IPPROTO_IP, libc::IP_TOS)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
    };
    sender.set_option(level, option, &(10_i32 << 2 | 1).to_ne_bytes());
    for (dscp, next_rule) in [(46, "set-dscp = 0"), (0, "set-ttl = 8"), (10, "set-ttl = 8")] {
        let mut wire = lab.wire("H");
        for numbers in [0..10, 10..20] {
            sender.send(numbers.clone());
            receiver.expect(numbers);
            eventually(|| lab["R1"].flow(group)["path_reason"].is_null(), path == Xdp);
        }
        let class =
            |frame: &Vec<u8>| if A::LEN == 4 { frame[15] } else { frame[14] << 4 | frame[15] >> 4 };
        assert_eq!(Vec::from_iter(wire.data(group).iter().map(class)), [dscp << 2 | 1; 20]);
        lab["R1"].set_rules(&[next_rule]);
    }
}
