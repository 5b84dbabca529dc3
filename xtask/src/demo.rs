//! The main job, narrated.

use std::net::Ipv4Addr;

use hpim_lab::{Datapath, Lab, Numbering, Sender, eventually, media};
use serde_json::json;

/// The third port puts a switch between R1 and R2, which can lose packets.
const NETWORK: &str =
    "src: Source R1.src; upper: R1.to-r2 R2.to-r1 Unused; onward: R2.to-r3 R3.to-r2;
    spare: R1.to-r3 R3.to-r1=50; lan: R3.lan Receiver";

const PICTURE: &str = "
    Source --- R1 --- R2 --- R3 --- Receiver
                \\____________/
                  spare link
";

/// Gives the last router's answer.
fn show(lab: &Lab, routers: &[&str], words: &str) -> String {
    let mut answer = String::new();
    for &router in routers {
        println!("\n  {router}$ hpim {words}");
        answer = lab[router].ask(words);
        answer.lines().for_each(|line| println!("  {line}"));
    }
    answer
}

fn step(text: &str) {
    println!("\n== {text}");
}

fn find_a_lossy_link(lab: &Lab) {
    let group = Ipv4Addr::group(2);
    for router in lab.routers() {
        router.set_rules(&[format!("groups = ['{group}']; monitor = 'rtp'")]);
    }
    let _receiver = lab.receiver("Receiver", group);
    let stream = lab.sender("Source", group).stream_of(|number| media::rtp(1, number as u32));
    lab.switch().lose_every_tenth(&lab.switch_port("R2.to-r1"));
    stream.let_pass(1000);
    let answer = show(lab, &["R3"], &format!("path {group}"));
    assert!(answer.contains("Loss begins between R1"), "the lossy link was not found");
    lab.switch().nft("flush ruleset");
}

/// It leaves the link as it was, and R3 without rules.
fn cut_a_protected_path(lab: &Lab) {
    let group = Ipv4Addr::group(3);
    lab["R3"].set_rules(&[format!("groups = ['{group}']; protect = 'merge'; {}", Sender::MONITOR)]);
    let mut receiver = lab.receiver("Receiver", group);
    let stream = lab.sender("Source", group).stream();
    let works = |input: usize| lab["R3"].flow(group)["inputs"][input]["working"].clone();
    eventually(|| [0, 1].map(works), [true, true]);
    lab.cut("R2.to-r1");
    stream.let_pass(500);
    lab.mend("R2.to-r1");
    eventually(|| works(0), true);
    stream.let_pass(1000);
    show(lab, &["R3"], &format!("show flows --group {group}"));
    let sent = stream.stop();
    receiver.expect(sent.clone());
    println!("\n  Each of the {} packets has arrived, and none twice.", sent.count());
    lab["R3"].set_rules(&[""; 0]);
}

pub fn run() {
    let (group, all) = (Ipv4Addr::group(1), ["R1", "R2", "R3"]);
    step("Three hpim routers start, each in a network namespace of its own.");
    print!("{PICTURE}");
    let mut lab = Lab::started(NETWORK, Datapath::Xdp);
    show(&lab, &["R3"], "show neighbors");
    let source: Ipv4Addr = lab.address("Source");
    let sends_to = |lab: &Lab, router, outputs| {
        eventually(|| lab[router].flow(group)["outputs"].clone(), outputs)
    };

    step(&format!(
        "The source sends UDP to {group}. The tree forms, and is pruned since nobody listens."
    ));
    let stream = lab.sender("Source", group).stream();
    eventually(|| lab["R3"].tree(group)["state"].clone(), "active");
    sends_to(&lab, "R1", json!([]));
    show(&lab, &all, "show trees");

    step("A receiver joins with an ordinary socket, and the counters rise on XDP.");
    let mut receiver = lab.receiver("Receiver", group);
    receiver.expect_flowing(&stream);
    lab.routers().for_each(|router| eventually(|| router.flow(group)["path"].clone(), "xdp"));
    show(&lab, &["R3"], "show groups");
    show(&lab, &all, "show flows");
    stream.let_pass(2000);
    show(&lab, &all, "show flows");

    step(
        "A second stream is RTP, and the link from R1 to R2 begins to lose packets. R3 finds where.",
    );
    find_a_lossy_link(&lab);

    step(
        "R3 protects a third stream, and draws it by both links. R1's link to R2 is cut for a while.",
    );
    cut_a_protected_path(&lab);

    step(
        "The link from R2 to R3 fails. The first stream is not protected, and R3's next best route is the spare link.",
    );
    lab.node("R3").ip(&format!(
        "route add 10.1.1.0/24 via {} proto 11 metric 60",
        lab.address::<Ipv4Addr>("R1.to-r3")
    ));
    receiver.expect_flowing(&stream);
    let first = stream.sent();
    lab.node("R2").ip("link set dev to-r3 down");
    lab.topology.port_mut("R2.to-r3").up = false;
    sends_to(&lab, "R1", json!(["to-r3"]));
    stream.let_pass(1000);
    let window = first..stream.sent();
    eventually(|| receiver.arrived().last() >= Some(&window.end), true);
    let arrived: std::collections::BTreeSet<_> =
        receiver.take().into_iter().filter(|number| window.contains(number)).collect();
    show(&lab, &["R3"], &format!("show flows --group {group}"));
    println!(
        "\n  Packets lost in the failure: {} of {}, sent 1 ms apart.",
        window.clone().count() - arrived.len(),
        window.count()
    );

    step("The receiver leaves, and the branch goes quiet.");
    drop(receiver);
    sends_to(&lab, "R1", json!([]));
    stream.let_pass(10);
    let accepted = || lab["R3"].flow(group)["packets"].as_u64().unwrap_or(0);
    let before = accepted();
    stream.let_pass(1000);
    show(&lab, &["R1"], &format!("why {source} {group}"));
    println!("\n  Of the source's last 1000 packets, {} reached R3.", accepted() - before);

    step("The routers stop, and the namespaces go with them.");
    lab.routers().for_each(|router| router.stop());
}
