//! `hpim events`, a trace that is followed, and `hpim clear neighbor`.

use std::fs::{self, File};

use serde_json::Value;

use super::*;

for_both_families!(
    each_kind_of_event_is_listed_and_followed,
    a_trace_prints_on_the_callers_terminal,
    a_deleted_interface_keeps_its_name_and_its_members_leave,
    a_wanted_stream_that_stops_resumes_and_has_a_gap_is_listed,
);

#[test]
fn a_second_trace_ends_the_first_with_a_message() {
    let lab = Lab::started(SINGLE, Auto);
    let (_flow, router) = (streaming::<Ipv4Addr>(&lab), &lab["R1"]);
    let (output, errors) = (router.folder.join("output"), router.folder.join("errors"));
    let mut first = router.command(&format!("trace --group {G}"));
    first.stdout(File::create(&output).unwrap()).stderr(File::create(&errors).unwrap());
    let mut first = Process::spawn(&mut first);
    eventually(|| fs::metadata(&output).unwrap().len() > 1000, true);
    let _second = following(router, &format!("trace --group {}", Ipv4Addr::group(1)));
    assert!(!first.wait().success());
    assert!(fs::read_to_string(errors).unwrap().contains("has taken over"));
}

fn a_deleted_interface_keeps_its_name_and_its_members_leave<A: Address>() {
    let lab = Lab::started(SINGLE, Auto);
    let (router, group) = (&lab["R1"], A::group(0));
    let _receiver = lab.receiver("H", group);
    lab.node("R1").ip("link del dev out");
    eventually(|| router.events("leave"), [format!("out: {group} has no member any more")]);
    assert!(router.events("join")[0].starts_with("out: "));
}

fn a_wanted_stream_that_stops_resumes_and_has_a_gap_is_listed<A: Address>() {
    let lab = Lab::new(SINGLE, Auto);
    let (router, group) = (&lab["R1"], A::group(0));
    router.set_rules(&["monitor = 'rtp'"]);
    lab.start();
    let _receiver = lab.receiver("H", group);
    let flow = format!("in: ({}, {group})", lab.address::<A>("S"));
    let [wanted, unwanted] = [0, 1].map(|group| lab.sender("S", A::group(group)).stream());
    wanted.let_pass(2500);
    unwanted.stop();
    wanted.stop();
    eventually(|| router.events("stopped"), [format!("{flow} is wanted, and has stopped coming")]);
    let skipping = |number| media::rtp(1, number as u32 + if number < 100 { 0 } else { 7 });
    let _stream = lab.sender("S", group).stream_of(skipping);
    eventually(|| router.events("resumed"), [format!("{flow} comes again")]);
    eventually(|| router.events("gap"), [format!("{flow} has lost 7 on its way here")]);
}

/// Runs a command that goes on, and gives what reads its output so far.
fn following(router: &Router, words: &str) -> (Process, impl Fn() -> String + use<>) {
    let path = router.folder.join("followed");
    let process = Process::spawn(router.command(words).stdout(File::create(&path).unwrap()));
    (process, move || fs::read_to_string(&path).unwrap())
}

fn each_kind_of_event_is_listed_and_followed<A: Address>() {
    let lab = Lab::new("src: S R1.in R2.in; lan: R1.out R2.out H", Xdp);
    let (router, group) = (&lab["R1"], A::group(0));
    lab["R2"].set("timers", &timer("query-response", 300));
    router.start();
    let (_process, followed) =
        following(router, &format!("events --follow --json --group {group}"));
    let events = |filter: &str| {
        serde_json::from_str::<Vec<Value>>(&router.ask(&format!("events --json{filter}"))).unwrap()
    };
    let expect = |kind: &str, words: &str| {
        let is_it = |event: &Value| {
            event["kind"] == kind && event["text"].as_str().unwrap().contains(words)
        };
        until(words, || {
            events("").iter().any(is_it).then_some(()).ok_or_else(|| router.ask("events"))
        });
    };
    let [host, rival] = ["H", "R2.out"].map(|port| lab.topology.port(port).control_address::<A>());
    let (stream, mut receiver) = streaming::<A>(&lab);
    expect("join", &format!("{host} joined {group}"));
    stream.let_pass(2500);
    router.reconfigure("out", "datapath = \"tc\"");
    expect("path", "takes TC");
    lab["R2"].start();
    expect("neighbor", &format!("{rival} is synced"));
    expect("assert", &format!("is left to {rival}"));

    lab.wait_for_group("lan", group, true);
    receiver.expect_flowing(&stream);
    let (first, snapshot) = (stream.sent(), || {
        Vec::from_iter(
            router.show("neighbors --interface out").iter().map(|it| it["my_snapshot_sn"].clone()),
        )
    });
    let before = snapshot();
    router.ask(&format!("clear neighbor {rival}"));
    eventually(|| snapshot() != before && router.synced_neighbors() == 4, true);
    stream.let_pass(300);
    let arrived = receiver.take();
    assert!((first + 1..first + 200).all(|number| arrived.contains(&number)));
    assert!(
        router.try_ask(&format!("clear neighbor {host}")).unwrap_err().contains("is no neighbor")
    );

    lab["R2"].stop();
    expect("neighbor", "is lost: it said goodbye");
    eventually(|| router.interface("out")["neighbors_lost"].clone(), 2);
    drop(receiver);
    expect("leave", "has no member");
    lab.node("R1").ip(&format!("route add {} dev out", lab.address::<A>("S")));
    expect("route", "moved from in to out");
    stream.stop();
    let lines = || {
        Vec::from_iter(
            followed().lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()),
        )
    };
    eventually(|| lines() == events(&format!(" --group {group}")), true);
    assert!(lines().len() >= 5 && lines().iter().all(|event| event["kind"] != "neighbor"));
}

fn a_trace_prints_on_the_callers_terminal<A: Address>() {
    let lab = Lab::started(SINGLE, Auto);
    let ((stream, _receiver), router) = (streaming::<A>(&lab), &lab["R1"]);
    let (process, printed) = following(router, &format!("trace --group {}", A::group(0)));
    eventually(|| printed().contains("forwarded by TC, outputs: 1 (out)"), true);
    assert!(!router.ask("events").contains("forwarded"));
    drop(process);
    until("the trace to end with its caller", || {
        let length = router.log().len();
        stream.let_pass(1100);
        (router.log().len() == length).then_some(()).ok_or("the log still grows")
    });
}
