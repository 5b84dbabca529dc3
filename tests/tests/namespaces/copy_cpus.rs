//! One flow whose copies are shared among CPUs.

use std::ops::Range;
use std::sync::mpsc::RecvTimeoutError;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::*;

const OUTPUTS: usize = 17;

for_both_families!(
    every_output_gets_every_packet_once_and_in_order_while_outputs_come_and_go,
    rules_and_monitors_hold_for_shared_copies,
);

/// A router with hosts `H0` and so on, all of which are static members of the first group.
fn wide_lab<A: Address>(cpus: &str) -> Lab {
    let links = String::from_iter((0..OUTPUTS).map(|n| format!("l{n}: R1.out{n} H{n};")));
    let lab = Lab::new(&format!("src: S R1.in; {links}"), Xdp);
    lab["R1"].set("in", &format!("copy-cpus = {cpus}"));
    set_members::<A>(&lab, 0..OUTPUTS);
    lab.start();
    lab
}

fn set_members<A: Address>(lab: &Lab, members: Range<usize>) {
    for n in 0..OUTPUTS {
        let groups = if members.contains(&n) { format!("'{}'", A::group(0)) } else { "".into() };
        lab["R1"].set(&format!("out{n}"), &format!("static-groups = [{groups}]"));
        lab["R1"].set(&format!("out{n}"), "membership = false");
    }
}

fn receivers<A: Address>(lab: &Lab) -> Vec<Receiver> {
    let join = |n| Receiver::join(lab.node(&format!("H{n}")), "eth0", A::group(0).into());
    (0..OUTPUTS).map(join).collect()
}

/// The threads that the caller starts from now on stay on this CPU too, as a receive queue does.
fn stay_on(cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &set).unwrap();
}

fn on_cpu_0<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        stay_on(0);
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join().unwrap())
}

fn relays(lab: &Lab) -> Vec<String> {
    let links: serde_json::Value =
        serde_json::from_str(&lab.node("R1").run("ip", &["-j", "link"], "")).unwrap();
    let names = links.as_array().unwrap().iter().map(|link| link["ifname"].as_str().unwrap());
    names.filter(|name| name.starts_with("hpim")).map(Into::into).collect()
}

#[track_caller]
fn wait_for_shares<A: Address>(lab: &Lab, shares: usize) {
    let state = || {
        let flow = lab["R1"].flow(A::group(0));
        json!([flow["path"], flow["shares"]])
    };
    eventually(state, json!(["xdp", shares]));
}

fn every_output_gets_every_packet_once_and_in_order_while_outputs_come_and_go<A: Address>() {
    let lab = wide_lab::<A>("[0, 1]");
    let (router, sender) = (&lab["R1"], lab.sender("S", A::group(0)));
    let (mut receivers, mut next) = (receivers::<A>(&lab), 0);
    // Bursts keep packets waiting in the other CPU's queue while the flow changes.
    let mut send_through = |change: &dyn Fn()| {
        let (unfinished, end) = std::sync::mpsc::channel::<()>();
        let (sender, next, pause) = (&sender, &mut next, scaled(Duration::from_millis(10)));
        std::thread::scope(|scope| {
            scope.spawn(move || {
                stay_on(0);
                while end.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                    sender.send(*next..*next + 40);
                    *next += 40;
                }
            });
            let _until_here = unfinished;
            change();
        })
    };
    send_through(&|| wait_for_shares::<A>(&lab, 2));
    for members in [0..16, 0..3, 0..2, 0..OUTPUTS, 0..4] {
        send_through(&|| {
            set_members::<A>(&lab, members.clone());
            router.ask("reload");
            let outputs = || router.flow(A::group(0))["outputs"].as_array().unwrap().len();
            eventually(outputs, members.len());
        });
        wait_for_shares::<A>(&lab, 2);
    }
    send_through(&|| {
        router.end(Signal::SIGKILL);
        router.start();
        wait_for_shares::<A>(&lab, 2);
    });
    receivers[..2].iter_mut().for_each(|receiver| receiver.expect_in_order(0..next));
    for receiver in &mut receivers[2..] {
        let numbers = receiver.take();
        assert!(!numbers.is_empty() && numbers.is_sorted_by(|a, b| a < b));
    }
    assert_eq!(router.drops("copy_queue_full"), 0);
}

fn rules_and_monitors_hold_for_shared_copies<A: Address>() {
    let lab = wide_lab::<A>("[0, 1]");
    let (router, mut receivers) = (&lab["R1"], receivers::<A>(&lab));
    router.set_rules(&[format!("set-ttl = 30; {}", Sender::MONITOR)]);
    let stream = on_cpu_0(|| lab.sender("S", A::group(0)).stream());
    wait_for_shares::<A>(&lab, 2);
    let mut wires = ["H0", "H1"].map(|host| lab.wire(host));
    stream.let_pass(50);
    let sent = stream.stop();
    receivers.iter_mut().for_each(|receiver| receiver.expect(sent.clone()));
    for (n, wire) in wires.iter_mut().enumerate() {
        let frame = wire.data(A::group(0)).pop().unwrap();
        assert_eq!(frame[6..12], lab.node("R1").mac(&format!("out{n}")));
        assert_eq!(frame[if A::LEN == 4 { 22 } else { 21 }], 29);
    }
    let stream = router.flow(A::group(0))["stream"].clone();
    assert_eq!(json!([stream["checked"], stream["lost"]]), json!([sent.end, 0]));
}

#[test]
fn the_relays_come_and_go_with_the_key_and_cost_no_packet() {
    let lab = wide_lab::<Ipv4Addr>("[]");
    let (router, mut receivers) = (&lab["R1"], receivers::<Ipv4Addr>(&lab));
    let stream = on_cpu_0(|| lab.sender("S", G).stream());
    wait_for_shares::<Ipv4Addr>(&lab, 0);
    assert_eq!(relays(&lab), [""; 0]);
    for (cpus, shares, devices) in [("[0, 1]", 2, 2), ("[1]", 1, 2), ("[]", 0, 0), ("[1, 0]", 2, 2)]
    {
        router.reconfigure("in", &format!("copy-cpus = {cpus}"));
        wait_for_shares::<Ipv4Addr>(&lab, shares);
        eventually(|| relays(&lab).len(), devices);
    }
    let sent = stream.stop();
    receivers.iter_mut().for_each(|receiver| receiver.expect(sent.clone()));

    router.end(Signal::SIGKILL);
    assert_eq!(relays(&lab).len(), 2);
    router.ask("unload");
    assert_eq!(relays(&lab), [""; 0]);
    router.start();
    assert_eq!(relays(&lab).len(), 2);
    router.stop();
    assert_eq!(relays(&lab), [""; 0]);
}

#[test]
fn a_relay_that_somebody_stops_or_deletes_is_mended() {
    let lab = wide_lab::<Ipv4Addr>("[0, 1]");
    let mut receivers = receivers::<Ipv4Addr>(&lab);
    let stream = on_cpu_0(|| lab.sender("S", G).stream());
    for command in ["link set dev NAME down", "link delete NAME"] {
        wait_for_shares::<Ipv4Addr>(&lab, 2);
        lab.node("R1").ip(&command.replace("NAME", &relays(&lab)[0]));
        receivers.iter_mut().for_each(|receiver| receiver.expect_flowing(&stream));
    }
    wait_for_shares::<Ipv4Addr>(&lab, 2);
    receivers.iter_mut().for_each(|receiver| receiver.expect_flowing(&stream));
}

#[test]
fn an_absent_cpu_is_named_and_a_flow_with_few_outputs_stays_where_it_is() {
    let lab = wide_lab::<Ipv4Addr>("[0, 1, 1023]");
    let (router, why) =
        (&lab["R1"], "this machine has no CPU 1023, so CPUs 0, 1 share the copying");
    let row = router.interface("in");
    assert_eq!(json!([row["copy_cpus"], row["copy_cpus_reason"]]), json!([[0, 1], why]));
    eventually(|| router.log().contains(&format!("in: copy-cpus: {why}")), true);
    set_members::<Ipv4Addr>(&lab, 0..15);
    router.ask("reload");
    let stream = lab.sender("S", G).stream();
    stream.let_pass(50);
    wait_for_shares::<Ipv4Addr>(&lab, 0);
    set_members::<Ipv4Addr>(&lab, 0..16);
    router.ask("reload");
    wait_for_shares::<Ipv4Addr>(&lab, 2);

    router.reconfigure("in", "datapath = 'tc'");
    assert_eq!(router.interface("in")["copy_cpus_reason"], "they copy only what comes in on XDP");
}

/// Sends faster than one CPU can copy, until that has lost some. Gives how many packets were sent.
fn overload<A: Address>(lab: &Lab) -> u64 {
    let (sender, mut sent) = (lab.sender("S", A::group(0)), 1);
    sender.send(0..1);
    wait_for_shares::<A>(lab, 1);
    until("a queue to overflow", || {
        on_cpu_0(|| sender.send(sent..sent + 10_000));
        sent += 10_000;
        (lab["R1"].drops("copy_queue_full") > 0).then_some(sent).ok_or(sent)
    })
}

#[test]
fn each_copy_that_a_full_queue_drops_is_counted() {
    let lab = wide_lab::<Ipv4Addr>("[1]");
    let mut receivers = receivers::<Ipv4Addr>(&lab);
    let sent = overload::<Ipv4Addr>(&lab);
    let accounted = || {
        let arrived: usize = receivers.iter_mut().map(|it| it.arrived().len()).sum();
        arrived as u64 + lab["R1"].drops("copy_queue_full") + lab["R1"].drops("xdp_send_failed")
    };
    let accepted = || lab["R1"].flow(G)["packets"].as_u64().unwrap();
    assert!(accepted() <= sent);
    eventually(accounted, accepted() * OUTPUTS as u64);
}
