//! Today's binary after and beside the released ones. `cargo xtask test --released` builds them all.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_lab::Datapath::{Auto, Xdp};
use hpim_lab::*;
use hpim_proto::Address;
use nix::sys::signal::Signal;
use serde_json::json;

const CHAIN: &str =
    "src: S R1.in; l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H; side: R3.side H2";
const KEYS: &str = "keys = [{ id = 1, algorithm = \"sha256\", secret-file = \"../key\" }]";

/// The tests for one release. `cargo xtask test --released --from VERSION` picks the module by its name.
macro_rules! with_release {
    ($module:ident, $release:expr, $($further:ident),*) => {
        mod $module {
            use super::*;

            with_release!(@families $release,
                a_chain_on_tc_is_upgraded_by_handing_over,
                a_chain_on_xdp_is_upgraded_by_handing_over,
                a_chain_on_tc_is_upgraded_by_killing,
                a_chain_on_xdp_is_upgraded_by_killing,
                a_new_router_works_between_old_ones,
                an_old_router_works_between_new_ones,
                an_old_router_wins_the_assert,
                a_new_router_wins_the_assert,
                only_the_protecting_router_must_be_new
                $(, $further)*
            );

            #[test]
            fn a_new_router_leaves_an_old_one_its_interfaces() {
                super::a_new_router_leaves_an_old_one_its_interfaces($release);
            }

            #[test]
            fn the_list_of_promises_is_the_releases_own() {
                super::the_list_of_promises_is_the_releases_own($release);
            }
        }
    };
    (@families $release:expr, $($test:ident),*) => {$(
        mod $test {
            use crate::*;

            #[test]
            fn ipv4() {
                $test::<Ipv4Addr>($release);
            }

            #[test]
            fn ipv6() {
                $test::<Ipv6Addr>($release);
            }
        }
    )*};
}

with_release!(v0_1_0, Release::V0_1_0,);
with_release!(
    v0_2_0,
    Release::V0_2_0,
    the_extensions_work_between_old_and_new,
    an_upgrade_that_was_cut_short_is_finished
);

/// A network in which the routers named in `old` have the release. None runs yet.
fn network(release: Release, topology: &str, path: Datapath, old: &[&str]) -> Lab {
    assert!(release.binary().exists(), "`cargo xtask test --released` runs these");
    let lab = Lab::new(topology, path);
    old.iter().for_each(|&router| lab[router].install(&release.binary()));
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

fn a_chain_on_tc_is_upgraded_by_handing_over<A: Address>(release: Release) {
    upgrade::<A>(release, Auto, Signal::SIGUSR2, ["R1", "R2", "R3"]);
}

fn a_chain_on_xdp_is_upgraded_by_handing_over<A: Address>(release: Release) {
    upgrade::<A>(release, Xdp, Signal::SIGUSR2, ["R3", "R2", "R1"]);
}

fn a_chain_on_tc_is_upgraded_by_killing<A: Address>(release: Release) {
    upgrade::<A>(release, Auto, Signal::SIGKILL, ["R3", "R2", "R1"]);
}

fn a_chain_on_xdp_is_upgraded_by_killing<A: Address>(release: Release) {
    upgrade::<A>(release, Xdp, Signal::SIGKILL, ["R2", "R1", "R3"]);
}

fn upgrade<A: Address>(release: Release, path: Datapath, signal: Signal, order: [&str; 3]) {
    let (lab, group) = (network(release, CHAIN, path, &order), A::group(0));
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

/// The folder of pins has its new name, and nothing else has been done.
fn an_upgrade_that_was_cut_short_is_finished<A: Address>(release: Release) {
    let (lab, group) =
        (network(release, "src: S R1.in; lan: R1.out H", Auto, &["R1"]), A::group(0));
    lab.start();
    let (router, mut receiver) = (&lab["R1"], lab.receiver("H", group));
    let stream = lab.sender("S", group).stream();
    stream.let_pass(100);
    router.end(Signal::SIGKILL);
    fs::rename(router.pin_dir.join("layout-2"), router.pin_dir.join("layout-3")).unwrap();
    router.install(&binary());
    router.start();
    assert!(!router.pin_dir.join("layout-3/OUTPUTS").exists());
    stream.let_pass(100);
    let sent = stream.stop();
    receiver.expect(sent.clone());
    assert_eq!(router.flow(group)["packets"], sent.end);
    expect_all_understood(&lab);
}

fn a_new_router_works_between_old_ones<A: Address>(release: Release) {
    mixed_chain::<A>(release, &["R1", "R3"]);
}

fn an_old_router_works_between_new_ones<A: Address>(release: Release) {
    mixed_chain::<A>(release, &["R2"]);
}

fn mixed_chain<A: Address>(release: Release, old: &[&str]) {
    let (lab, group) = (network(release, CHAIN, Auto, old), A::group(0));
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

fn an_old_router_wins_the_assert<A: Address>(release: Release) {
    shared_lan::<A>(release, &["R2"]);
}

fn a_new_router_wins_the_assert<A: Address>(release: Release) {
    shared_lan::<A>(release, &["R1", "R3"]);
}

/// R2 has the higher address, and so wins. R3 and a host listen on the LAN.
fn shared_lan<A: Address>(release: Release, old: &[&str]) {
    let topology = "src: S R1.in R2.in; lan: R1.out R2.out R3.in H; far: R3.out H2";
    let (lab, group) = (network(release, topology, Auto, old), A::group(0));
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

/// Later builds may list more extensions, so only the release's own must be on both sides.
fn the_extensions_work_between_old_and_new<A: Address>(release: Release) {
    const FLOWS: u32 = 200;
    let (lab, group) = (network(release, CHAIN, Auto, &["R2"]), A::group(0));
    for (router, port) in [("R1", "out"), ("R2", "in"), ("R2", "out"), ("R3", "in")] {
        lab[router].set(port, "liveness = \"500ms\"");
    }
    lab.start();
    let extensions_seen_by = |router: &str| -> Vec<String> {
        serde_json::from_value(lab[router].first("neighbors")["extensions"].clone()).unwrap()
    };
    let (old, new) = (extensions_seen_by("R1"), extensions_seen_by("R2"));
    assert!(!old.is_empty() && old.iter().all(|name| new.contains(name)), "{old:?}, {new:?}");

    let (mut receiver, stream) = (lab.receiver("H", group), lab.sender("S", group).stream());
    (1..FLOWS).for_each(|number| lab.sender("S", A::group(number)).send(0..1));
    let flows = || lab["R1"].show("flows");
    let pruned = || flows().iter().filter(|flow| flow["outputs"] == json!([])).count();
    eventually(pruned, FLOWS as usize - 1);
    for (asker, hops) in [("R3", 3), ("R2", 2)] {
        let words = format!("path {} {group} --json", lab.address::<A>("S"));
        let path: serde_json::Value = serde_json::from_str(&lab[asker].ask(&words)).unwrap();
        assert_eq!(path["hops"][hops - 1]["onward"], "source", "{path}");
    }
    receiver.expect(stream.stop());
    // The paths took longer than unanswered probes would have.
    lab.routers().for_each(|router| assert!(!router.log().contains("is lost"), "{}", router.log()));

    // All trees are withdrawn at once, and so in bundles.
    lab.node("R1").ip("link set dev in down");
    let active = || lab["R3"].show("trees").iter().filter(|it| it["state"] == "active").count();
    eventually(active, 0);
    expect_all_understood(&lab);
}

fn a_new_router_leaves_an_old_one_its_interfaces(release: Release) {
    let lab = network(release, "src: S R1.in; lan: R1.out H", Xdp, &["R1"]);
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
fn the_list_of_promises_is_the_releases_own(release: Release) {
    let kept = promises::kept_by(&release.binary(), release);
    let lines = String::from_iter(kept.iter().map(|line| format!("{line}\n")));
    assert!(
        kept == promises::of(release),
        "tests/released/{release}/promises.txt should be:\n{lines}"
    );
}

fn only_the_protecting_router_must_be_new<A: Address>(release: Release) {
    let topology = "src: S R1.in; l12: R1.left R2.in; l13: R1.right R3.in;
        l24: R2.out R4.left X; l34: R3.out R4.right=20 Y; lan: R4.out H";
    let (lab, group) = (network(release, topology, Auto, &["R1", "R2", "R3"]), A::group(0));
    lab["R4"].set_rules(&[format!("protect = 'merge'; max-skew = '1s'; {}", Sender::MONITOR)]);
    lab.start();
    let mut receiver = lab.receiver("H", group);
    let stream = lab.sender("S", group).stream();
    let working = || [0, 1].map(|input| lab["R4"].flow(group)["inputs"][input]["working"].clone());
    for (port, left) in [("R2.out", [false, true]), ("R3.out", [true, false])] {
        eventually(working, [true, true]);
        lab.cut(port);
        eventually(working, left);
        lab.mend(port);
    }
    receiver.expect(stream.stop());
    expect_all_understood(&lab);
}
