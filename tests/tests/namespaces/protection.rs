//! Flows that come by two paths, and lose nothing when one fails.

use serde_json::Value;

use super::damage::*;
use super::*;

in_every_way!(
    a_merge_loses_nothing_in_any_cut,
    a_merge_repairs_loss_on_both_paths,
    a_standby_takes_over_and_gives_back,
    a_merge_goes_on_without_its_controller_and_through_reloads,
);
for_both_families!(two_paths, a_and_b_feeds, the_path_that_shares_least_is_taken);

/// R4's route leads by R2. The links to R4 have switches.
const TWO_WAYS: &str = "src: S R1.in; l12: R1.left R2.in; l13: R1.right R3.in;
    l24: R2.out R4.left X; l34: R3.out R4.right=20 Y; lan: R4.out H";

/// A busy machine can hold one path's packets up for longer than the default allows.
fn rule(mode: &str) -> String {
    let numbers = if mode == "merge" { Sender::MONITOR } else { "" };
    format!(
        "protect = '{mode}'; max-skew = '{}ms'; {numbers}",
        if mode == "merge" { 1000 } else { 200 }
    )
}

/// A key of each of a flow's inputs.
fn of_inputs<A: Address>(router: &Router, key: &str) -> Value {
    let inputs = router.flow(A::group(0))["inputs"].as_array().cloned().unwrap_or_default();
    inputs.iter().map(|input| input[key].clone()).collect()
}

#[track_caller]
fn wait_for_both<A: Address>(router: &Router, names: [&str; 2]) {
    eventually(|| of_inputs::<A>(router, "name"), json!(names));
    eventually(|| of_inputs::<A>(router, "working"), json!([true, true]));
}

fn protected<A: Address>(path: Datapath, mode: &str) -> (Lab, (Stream, Receiver)) {
    let lab = quiet_lab(TWO_WAYS, path, Metrics::Growing);
    lab["R4"].edit_config(|text| text + "[metrics]\nlisten = '127.0.0.1:9713'\n");
    lab["R4"].set_rules(&[rule(mode)]);
    let flow = running::<A>(&lab, "R4");
    wait_for_both::<A>(&lab["R4"], ["left", "right"]);
    (lab, flow)
}

fn why<A: Address>(lab: &Lab, router: &str) -> Value {
    lab[router].json(&format!("why {} {} --json", lab.address::<A>("S"), A::group(0)))
}

#[track_caller]
fn wait_for_event(router: &Router, end: &str) {
    until(end, || {
        let events = router.events("failover");
        events.iter().any(|text| text.ends_with(end)).then_some(()).ok_or(events)
    });
}

fn a_merge_loses_nothing_in_any_cut<A: Address>(path: Datapath) {
    let (lab, mut flow) = protected::<A>(path, "merge");
    let router = &lab["R4"];
    eventually(|| router.metric("hpim_flow_shared_routers"), Some(1.0));
    // The flow's first packet may have come by the second input before that was one.
    let strays = router.flow(A::group(0))["rpf_failures"].clone();
    for (port, working) in [("R2.out", [false, true]), ("R3.out", [true, false])] {
        let silent_cut = damage(&mut flow, |_| {
            lab.cut(port);
            eventually(|| of_inputs::<A>(router, "working"), json!(working));
            assert_eq!(why::<A>(&lab, "R4")["cause"]["reason"], "one_input");
            assert_eq!(router.metric("hpim_flow_working_inputs"), Some(1.0));
            let [good, bad] = if working[0] { ["left", "right"] } else { ["right", "left"] };
            wait_for_event(
                router,
                &format!("one working input, {good}, since {bad} brings nothing"),
            );
            lab.mend(port);
            wait_for_both::<A>(router, ["left", "right"]);
        });
        assert_eq!(silent_cut, NONE, "{port}");
    }
    // So may the first packets from a router that has started again.
    assert_eq!(router.flow(A::group(0))["rpf_failures"], strays);
    let stop = damage(&mut flow, |_| {
        lab["R2"].stop();
        eventually(|| of_inputs::<A>(router, "name"), json!(["right"]));
        lab["R2"].start();
        wait_for_both::<A>(router, ["left", "right"]);
    });
    assert_eq!((stop, why::<A>(&lab, "R4")["healthy"].clone()), (NONE, json!(true)));
    let row = router.flow(A::group(0));
    assert_eq!((&row["path"], &row["stream"]["lost"]), (&json!(path.name()), &json!(0)));
    assert_eq!(row["stream"]["duplicated"], 0);
}

fn a_merge_repairs_loss_on_both_paths<A: Address>(path: Datapath) {
    let (lab, (stream, mut receiver)) = protected::<A>(path, "merge");
    // The second path is drawn a moment after the first, and so may have missed the first packets.
    // Such a loss shows within `max-skew` and a second.
    stream.let_pass(2000);
    let early: [u64; 2] = serde_json::from_value(of_inputs::<A>(&lab["R4"], "lost")).unwrap();
    let first = stream.stop().end;
    until("the stream's end", || {
        receiver.arrived().contains(&(first - 1)).then_some(()).ok_or(first)
    });
    receiver.take();
    // The last byte of the number picks them: a sixteenth on one path, and an eighth on the other.
    for (port, name, bits) in [("R4.left", "left", "124,4 3"), ("R4.right", "right", "125,3 4")] {
        let hook =
            format!("type filter hook egress device \"{}\" priority 0", lab.switch_port(port));
        let rule = format!("meta l4proto udp @th,{bits} drop");
        lab.switch().nft(&format!("table netdev {name} {{ chain out {{ {hook}; {rule}; }}; }}"));
    }
    let sender = lab.sender("S", A::group(0));
    for burst in (first..first + 1600).step_by(50) {
        sender.send(burst..burst + 50);
        receiver.expect(burst..burst + 50);
    }
    let [left, right] = [early[0] + 100, early[1] + 200];
    eventually(|| of_inputs::<A>(&lab["R4"], "lost"), json!([left, right]));
    assert_eq!(lab["R4"].flow(A::group(0))["stream"]["lost"], 0);
    let table = lab["R4"].ask("show flows");
    let line = table.lines().last().map(|line| Vec::from_iter(line.split_whitespace())).unwrap();
    let expected = ["merge", "right", "yes", &right.to_string()];
    assert_eq!([line[2], line[3], line[4], line[7]], expected, "{table}");
    assert_eq!(lab["R4"].metric("hpim_flow_input_lost_total"), Some(left as f64));
}

fn a_standby_takes_over_and_gives_back<A: Address>(path: Datapath) {
    let (lab, mut flow) = protected::<A>(path, "standby");
    let router = &lab["R4"];
    let accepted = |input: usize| of_inputs::<A>(router, "accepted")[input].as_u64();
    let outage = router.while_stopped(|| damage(&mut flow, |_| lab.cut("R2.out")));
    assert!(outage.lost <= 203 && outage.doubled == 0, "{outage:?}");
    let before = accepted(0);
    let healing = damage(&mut flow, |_| {
        lab.mend("R2.out");
        wait_for_event(router, "is taken from right until left has been steady");
        eventually(|| accepted(0) > before, true);
    });
    assert_eq!(healing, NONE);
    assert_eq!(damage(&mut flow, |_| lab.cut("R3.out")), NONE);
}

fn a_merge_goes_on_without_its_controller_and_through_reloads<A: Address>(path: Datapath) {
    let (lab, mut flow) = protected::<A>(path, "merge");
    let router = &lab["R4"];
    let restart = damage(&mut flow, |stream| {
        router.end(Signal::SIGKILL);
        for port in ["R3.out", "R2.out"] {
            lab.cut(port);
            stream.let_pass(100);
            if port == "R2.out" {
                router.start();
                stream.let_pass(600);
            }
            lab.mend(port);
            stream.let_pass(100);
        }
        wait_for_both::<A>(router, ["left", "right"]);
    });
    assert_eq!(restart, NONE);
    let within_the_merge = damage(&mut flow, |stream| {
        for more in ["set-ttl = 30", "max-rate = '1 Gbit/s'", ""] {
            router.set_rules(&[format!("{}; {more}", rule("merge"))]);
            stream.let_pass(100);
        }
    });
    assert_eq!(within_the_merge, NONE);
    let reloads = damage(&mut flow, |stream| {
        for rules in [vec![rule("standby")], vec![], vec![rule("merge")]] {
            router.set_rules(&rules);
            eventually(
                || of_inputs::<A>(router, "name").as_array().map(Vec::len),
                Some(2 * rules.len()),
            );
            stream.let_pass(100);
        }
    });
    // The merge's end and its beginning can each fall between a packet and its twin.
    assert!(reloads.lost == 0 && reloads.doubled <= 2, "{reloads:?}");
}

fn two_paths<A: Address>() {
    let lab = Lab::new(
        &TWO_WAYS
            .replace("R4.left", "R4.eth0")
            .replace("R4.right", "R4.eth1")
            .replace("R4.out", "R4.eth2"),
        Auto,
    );
    lab["R4"].write_config(&recipe("Two paths"));
    let mut flow = running::<A>(&lab, "R4");
    wait_for_both::<A>(&lab["R4"], ["eth0", "eth1"]);
    wait_for_event(&lab["R4"], "comes by eth0 and eth1, whose paths share R1");
    assert_eq!(lab["R4"].flow(A::group(0))["shared_routers"], json!(["R1"]));
    assert!(lab["R4"].ask(&format!("why {}", A::group(0))).contains("from R1"));
    assert!(damage(&mut flow, |_| lab.cut("R2.out")).lost <= 13);
}

fn a_and_b_feeds<A: Address>() {
    let lab = Lab::unrouted("wan: S *R1.feed-a#1 *R1.feed-b#2; lan: R1.lan H", Auto);
    lab["R1"].write_config(&recipe("A and B feeds"));
    lab.start();
    let receiver = lab.receiver("H", A::group(0));
    let sender = lab.sender("S", A::group(0));
    let (mut buffer, mut next) = ([0; 1500], 1);
    let mut send = |count| {
        for _ in 0..count {
            let packet = media::mold(b"SESSION001", next, 3, 40);
            sender.send_bytes(&packet);
            let size = until("a packet", || receiver.socket.recv(&mut buffer));
            assert_eq!(buffer[..size], packet, "{next}");
            next += 3;
        }
    };
    send(50);
    for port in ["R1.feed-a", "R1.feed-b"] {
        lab.cut(port);
        send(50);
        lab.mend(port);
        send(50);
    }
    eventually(|| of_inputs::<A>(&lab["R1"], "lost"), json!([50, 50]));
    eventually(|| lab["R1"].flow(A::group(0))["shared_routers"].clone(), json!([]));
    assert_eq!(lab["R1"].flow(A::group(0))["stream"]["lost"], 0);
}

/// R2's second link has the better offer, but R2 is on the first path too.
fn the_path_that_shares_least_is_taken<A: Address>() {
    let topology = "src: S R1.in; l12: R1.left R2.in; l13: R1.right R3.in=15; l24: R2.out R4.left;
        twin: R2.twin R4.twin=20; l34: R3.out R4.right=20; lan: R4.out H";
    let lab = Lab::new(topology, Auto);
    let mut flow = running::<A>(&lab, "R4");
    let protecting = damage(&mut flow, |_| {
        lab["R4"].set_rules(&[rule("merge")]);
        wait_for_both::<A>(&lab["R4"], ["left", "right"]);
    });
    assert_eq!(protecting, NONE);
    assert_eq!(lab["R4"].flow(A::group(0))["shared_routers"], json!(["R1"]));
}
