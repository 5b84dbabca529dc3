//! `batch = true`: which flows travel in batches, and that they arrive as if they had not.

use std::ops::Range;

use super::*;

for_both_families!(
    a_heavy_flow_travels_in_batches_and_arrives_unchanged,
    a_flow_that_would_not_gain_stays_on_xdp
);

/// It fits a veth's ring, so that nothing is lost if the router's side is held up.
const BURST: u64 = 200;
const SIZE: usize = 300;
const CHANGES: [&str; 2] = ["in: gro on", "in: rx-udp-gro-forwarding on"];

fn batching() -> Lab {
    let lab = Lab::new(FORK, Xdp);
    lab["R1"].set("in", "batch = true");
    // A veth would hand up each datagram as it is sent. A NIC takes many for each interrupt.
    lab.node("R1").set_attribute("in", "gro_flush_timeout", "1000000");
    ["out", "side"]
        .into_iter()
        .for_each(|output| lab.node("R1").set_checksum_offload(output, true));
    lab.start();
    lab
}

/// Sends frames from the source's host, made beforehand so that they follow each other closely.
struct Source {
    wire: Wire,
    next: u64,
}

impl Source {
    fn new(lab: &Lab) -> Self {
        Self { wire: Wire::for_sending(lab.node("S"), "eth0"), next: 0 }
    }

    fn send(&mut self, count: u64, frame: impl Fn(u64) -> Vec<u8>) -> Range<u64> {
        let numbers = self.next..self.next + count;
        self.next = numbers.end;
        Vec::from_iter(numbers.clone().map(frame)).iter().for_each(|frame| self.wire.send(frame));
        numbers
    }
}

fn datagram<A: Address>(lab: &Lab, group: u32, number: u64, size: usize) -> Vec<u8> {
    frames::udp(lab.address::<A>("S"), A::group(group), 8, &Sender::payload(number, size))
}

fn a_heavy_flow_travels_in_batches_and_arrives_unchanged<A: Address>() {
    let (lab, group) = (batching(), A::group(0));
    let (router, mut source) = (&lab["R1"], Source::new(&lab));
    let mut receivers = ["H", "H2"].map(|host| lab.receiver(host, group));
    let mut wire = lab.wire("H");
    let frame = |number| datagram::<A>(&lab, 0, number, SIZE);
    let length = frame(0).len();
    until("a batch to leave the router", || {
        let sent = source.send(10 * BURST, frame);
        receivers.iter_mut().for_each(|receiver| receiver.expect(sent.clone()));
        let is_batch = |frame: &Vec<u8>| frame.len() >= length + 8 * SIZE;
        wire.data(group).iter().any(is_batch).then_some(()).ok_or("none has")?;
        // A pause of the sender puts the flow back on XDP, so one burst may not show this.
        let reason = router.flow(group)["path_reason"].to_string();
        reason.contains("batches").then_some(()).ok_or("the flow names no batches")
    });
    let ttl = if A::LEN == 4 { 22 } else { 21 };
    assert!(wire.data(group).iter().all(|frame| frame[ttl] == 7));
    let flow = router.flow(group);
    assert_eq!(flow["packets"], source.next);
    assert_eq!(flow["bytes"], source.next * (length as u64 - 14));

    until("the flow to be light again", || {
        let sent = source.send(1, frame);
        receivers.iter_mut().for_each(|receiver| receiver.expect(sent.clone()));
        (router.flow(group)["path"] == "xdp").then_some(()).ok_or("it is still in batches")
    });
}

fn a_flow_that_would_not_gain_stays_on_xdp<A: Address>() {
    let lab = batching();
    let (router, mut source) = (&lab["R1"], Source::new(&lab));
    let groups = Vec::from_iter((0..12).map(|group| format!("\"{}\"", A::group(group))));
    router.reconfigure("out", &format!("static-groups = [{}]", groups.join(",")));
    let totals = || {
        let flows = router.show("flows");
        ["packets", "tc_packets"]
            .map(|key| flows.iter().map(|flow| flow[key].as_u64().unwrap()).sum::<u64>())
    };
    let mut on_tc = |count: u64, frame: &dyn Fn(u64) -> Vec<u8>| {
        let [packets, before] = totals();
        source.send(count, frame);
        eventually(|| totals()[0], packets + count);
        // One checksum in 65,536 looks unfinished, and takes TC in any case.
        totals()[1] - before > count / 100
    };
    let in_turn = |number| datagram::<A>(&lab, number as u32 % 12, number, SIZE);
    eventually(|| on_tc(12, &in_turn), false);

    assert!(!on_tc(30 * BURST, &in_turn), "too many flows");
    let uneven = |number| datagram::<A>(&lab, 0, number, SIZE + number as usize % 3);
    assert!(!on_tc(10 * BURST, &uneven), "unequal sizes");
    let even = |number| datagram::<A>(&lab, 0, number, SIZE);
    let unchecksummed = |number| {
        let mut frame = even(number);
        frame[14 + A::HEADER_LEN + 6..][..2].fill(0);
        frame
    };
    assert!(!on_tc(10 * BURST, &unchecksummed), "no checksum");

    eventually(|| on_tc(10 * BURST, &even), true);
    lab.node("R1").run("ethtool", &["-K", "out", "tx-udp-segmentation", "off"], "");
    eventually(|| router.interface("out")["takes_batches"].clone(), false);
    assert!(!on_tc(10 * BURST, &even), "an output that segments in software");
}

#[test]
fn the_input_is_set_up_for_batches_and_put_back() {
    let lab = Lab::new(SINGLE, Auto);
    let router = &lab["R1"];
    let merges = || {
        let features = lab.node("R1").run("ethtool", &["-k", "in"], "");
        ["generic-receive-offload: on", "rx-udp-gro-forwarding: on"].map(|on| features.contains(on))
    };
    let expect = |on: bool| {
        let shown = if on { json!(CHANGES) } else { json!([]) };
        eventually(|| router.interface("in")["changed_features"].clone(), shown);
        assert_eq!(merges(), [on; 2]);
    };
    router.start();
    expect(false);
    for on in [true, false, true] {
        router.reconfigure("in", &format!("batch = {on}"));
        expect(on);
    }
    assert!(router.log().contains("in: switched gro on, rx-udp-gro-forwarding on, for batches"));
    router.end(Signal::SIGKILL);
    router.start();
    expect(true);
    router.stop();
    assert_eq!(merges(), [false; 2]);

    // What the operator has switched on stays on.
    lab.node("R1").set_gro("in", true);
    router.start();
    router.stop();
    assert_eq!(merges(), [true, false]);
}
