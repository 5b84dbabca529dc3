//! Today's binary after and beside the released one. `cargo xtask test --released` builds both.

use std::fs;
use std::net::Ipv6Addr;
use std::path::PathBuf;

use hpim_lab::Datapath::{Auto, Xdp};
use hpim_lab::*;
use hpim_proto::Address;
use hpim_sim::for_both_families;
use nix::sys::signal::Signal;
use serde_json::json;

const CHAIN: &str =
    "src: S R1.in; l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H; side: R3.side H2";
const KEYS: &str = "keys = [{ id = 1, algorithm = \"sha256\", secret-file = \"../key\" }]";

for_both_families!(
    a_chain_on_tc_is_upgraded_by_handing_over,
    a_chain_on_xdp_is_upgraded_by_handing_over,
    a_chain_on_tc_is_upgraded_by_killing,
    a_chain_on_xdp_is_upgraded_by_killing,
    a_new_router_works_between_old_ones,
    an_old_router_works_between_new_ones,
    an_old_router_wins_the_assert,
    a_new_router_wins_the_assert,
);

fn release() -> PathBuf {
    std::env::var_os("HPIM_RELEASED").expect("`cargo xtask test --released` runs these").into()
}

/// A network in which the routers named in `old` have the release. None runs yet.
fn network(topology: &str, path: Datapath, old: &[&str]) -> Lab {
    let lab = Lab::new(topology, path);
    old.iter().for_each(|&router| lab[router].install(&release()));
    fs::write(lab.folder.join("key"), "secret\n").unwrap();
    lab
}

#[track_caller]
fn expect_all_understood(lab: &Lab) {
    for router in lab.routers() {
        let (name, log) = (&router.name, router.log());
        assert_eq!(router.drops("malformed_message"), 0, "{name}");
        assert!(!log.contains("ignoring") && !log.contains("rebuilding"), "{name}: {log}");
    }
}

fn a_chain_on_tc_is_upgraded_by_handing_over<A: Address>() {
    upgrade::<A>(Auto, Signal::SIGUSR2, ["R1", "R2", "R3"]);
}

fn a_chain_on_xdp_is_upgraded_by_handing_over<A: Address>() {
    upgrade::<A>(Xdp, Signal::SIGUSR2, ["R3", "R2", "R1"]);
}

fn a_chain_on_tc_is_upgraded_by_killing<A: Address>() {
    upgrade::<A>(Auto, Signal::SIGKILL, ["R3", "R2", "R1"]);
}

fn a_chain_on_xdp_is_upgraded_by_killing<A: Address>() {
    upgrade::<A>(Xdp, Signal::SIGKILL, ["R2", "R1", "R3"]);
}

fn upgrade<A: Address>(path: Datapath, signal: Signal, order: [&str; 3]) {
    let (lab, group) = (network(CHAIN, path, &order), A::group(0));
    lab.routers().for_each(|router| router.set("timers", "query-interval = \"4s\""));
    lab.start();
    lab.sender("S", A::group(1)).with_ttl(1).send(0..5);
    eventually(|| lab["R1"].drops("ttl_expired"), 5);
    let (mut receiver, mut leaver) = (lab.receiver("H", group), Some(lab.receiver("H2", group)));
    let stream = lab.sender("S", group).stream();
    eventually(|| lab["R3"].tree(group)["state"].clone(), "active");
    // From here on, only what was taken over or restated keeps the stream going.
    ["R1", "R2"].iter().for_each(|&name| lab[name].reconfigure("out", "initial-flood = false"));

    for name in order {
        let router = &lab[name];
        let boot_time = || router.first("neighbors")["my_boot_time"].as_u64().unwrap();
        let old_boot_time = boot_time();
        router.end(signal);
        router.install(&binary());
        // Its output goes when the new router stops trusting what it took over.
        leaver.take_if(|_| name == "R3");
        stream.let_pass(100);
        router.start();
        lab.wait_for_neighbors();
        assert!(router.log().contains("took over") && boot_time() > old_boot_time);
        assert_eq!(router.flow(group)["path"], path.name());
    }
    eventually(|| lab["R3"].flow(group)["outputs"].clone(), json!(["out"]));
    stream.let_pass(1000);
    let sent = stream.stop();
    receiver.expect(sent.clone());
    let bytes = sent.end * (A::HEADER_LEN as u64 + 8 + 100);
    for flow in lab.routers().map(|router| router.flow(group)) {
        assert_eq!([&flow["packets"], &flow["bytes"]], [sent.end, bytes]);
    }
    assert_eq!(lab["R1"].drops("ttl_expired"), 5);
    expect_all_understood(&lab);
}

fn a_new_router_works_between_old_ones<A: Address>() {
    mixed_chain::<A>(&["R1", "R3"]);
}

fn an_old_router_works_between_new_ones<A: Address>() {
    mixed_chain::<A>(&["R2"]);
}

fn mixed_chain<A: Address>(old: &[&str]) {
    let (lab, group) = (network(CHAIN, Auto, old), A::group(0));
    lab["R1"].set("out", KEYS);
    lab["R2"].set("in", KEYS);
    lab.start();
    let sender = lab.sender("S", group);
    let expect_outputs = |outputs: serde_json::Value| {
        lab.routers()
            .for_each(|r| eventually(|| r.flow(group)["outputs"].clone(), outputs.clone()));
    };
    sender.send(0..1);
    for round in 1..=2 {
        expect_outputs(json!([]));
        let mut receiver = lab.receiver("H", group);
        expect_outputs(json!(["out"]));
        sender.send(100 * round..100 * round + 50);
        receiver.expect(100 * round..100 * round + 50);
    }

    // Each side in turn learns the tree from the other's Sync.
    let mut receiver = lab.receiver("H", group);
    expect_outputs(json!(["out"]));
    let stream = sender.stream();
    for name in ["R2", "R1"] {
        lab[name].end(Signal::SIGKILL);
        lab[name].start();
        lab.wait_for_neighbors();
        stream.let_pass(200);
    }
    receiver.expect(stream.stop());
    expect_all_understood(&lab);
}

fn an_old_router_wins_the_assert<A: Address>() {
    shared_lan::<A>(&["R2"]);
}

fn a_new_router_wins_the_assert<A: Address>() {
    shared_lan::<A>(&["R1", "R3"]);
}

/// R2 has the higher address, and so wins. R3 and a host listen on the LAN.
fn shared_lan<A: Address>(old: &[&str]) {
    let topology = "src: S R1.in R2.in; lan: R1.out R2.out R3.in H; far: R3.out H2";
    let (lab, group) = (network(topology, Auto, old), A::group(0));
    for (router, port) in [("R1", "out"), ("R2", "out"), ("R3", "in")] {
        lab[router].set(port, KEYS);
    }
    lab.start();
    let mut receivers = [lab.receiver("H", group), lab.receiver("H2", group)];
    let stream = lab.sender("S", group).stream();
    let expect_outputs = |router: &str, outputs| {
        eventually(|| lab[router].flow(group)["outputs"].clone(), outputs);
    };
    expect_outputs("R2", json!(["out"]));
    expect_outputs("R1", json!([]));
    receivers.iter_mut().for_each(|receiver| receiver.expect_flowing(&stream));
    expect_all_understood(&lab);

    lab["R2"].stop();
    expect_outputs("R1", json!(["out"]));
    receivers.iter_mut().for_each(|receiver| receiver.expect_flowing(&stream));
    lab["R2"].start();
    expect_outputs("R2", json!(["out"]));
    expect_outputs("R1", json!([]));
    receivers.iter_mut().for_each(|receiver| receiver.expect_flowing(&stream));
    drop(receivers);
    expect_outputs("R2", json!([]));
    expect_all_understood(&lab);
}

#[test]
fn a_new_router_leaves_an_old_one_its_interfaces() {
    let lab = network("src: S R1.in; lan: R1.out H", Xdp, &["R1"]);
    lab.start();
    let (first, second, group) =
        (&lab["R1"], lab.second_router("R1", "second"), Ipv6Addr::group(0));
    let (mut receiver, stream) = (lab.receiver("H", group), lab.sender("S", group).stream());
    let expect_refusal = |naming: String| {
        second.spawn(second.command("run --interface in"));
        assert!(!second.wait().success() && second.log().contains(&naming), "{}", second.log());
    };
    expect_refusal(format!("pid {}", first.pid()));
    first.end(Signal::SIGUSR2);
    expect_refusal(format!("hpim unload --pin-dir {}", first.pin_dir.display()));
    stream.let_pass(50);
    receiver.expect(stream.stop());
}

/// The ordinary tests hold today's binary to this list.
#[test]
fn the_list_of_promises_is_the_releases_own() {
    let kept = promises::kept_by(&release());
    let lines = String::from_iter(kept.iter().map(|line| format!("{line}\n")));
    assert!(kept == promises::released(), "tests/released/promises.txt should be:\n{lines}");
}
