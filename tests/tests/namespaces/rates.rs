//! A flow's rates, its idle time, what each output was sent, and `hpim clear counters`.

use super::*;

in_every_way!(each_output_has_its_own_counts_which_can_be_cleared);
for_both_families!(
    a_flow_that_stops_shows_no_rate_and_grows_idle,
    an_output_that_returns_counts_from_zero_whatever_was_cleared
);

fn each_output_has_its_own_counts_which_can_be_cleared<A: Address>(path: Datapath) {
    let lab = Lab::new(FORK, path);
    lab["R1"].set("side", "ttl-threshold = 4");
    lab.start();
    let (router, group) = (&lab["R1"], A::group(0));
    let mut receiver = lab.receiver("H", group);
    let mut send = |ttl, numbers: std::ops::Range<u64>| {
        lab.sender("S", group).with_ttl(ttl).send(numbers.clone());
        receiver.expect(numbers);
    };
    let sent = || router.flow(group)["sent"].clone();
    send(8, 0..10);
    let _later = lab.receiver("H2", group);
    send(8, 10..30);
    send(3, 30..35);
    eventually(
        sent,
        json!({"out": {"packets": 35, "drops": 0}, "side": {"packets": 20, "drops": 5}}),
    );

    router.ask("clear counters");
    assert_eq!(
        (router.flow(group)["packets"].clone(), router.drops("ttl_threshold")),
        (json!(0), 0)
    );
    send(3, 35..37);
    eventually(
        sent,
        json!({"out": {"packets": 2, "drops": 0}, "side": {"packets": 0, "drops": 2}}),
    );
    assert_eq!(router.drops("ttl_threshold"), 2);

    router.end(Signal::SIGUSR2);
    router.start();
    send(3, 37..38);
    eventually(
        sent,
        json!({"out": {"packets": 1, "drops": 0}, "side": {"packets": 0, "drops": 1}}),
    );
}

fn an_output_that_returns_counts_from_zero_whatever_was_cleared<A: Address>() {
    let lab = Lab::started(SINGLE, Auto);
    let (router, group) = (&lab["R1"], A::group(0));
    let send = |groups: &str, numbers: std::ops::Range<u64>, packets: u64| {
        router.reconfigure("out", &format!("static-groups = [{groups}]"));
        lab.sender("S", group).send(numbers);
        eventually(|| router.flow(group)["packets"].clone(), packets);
    };
    send(&format!("'{group}'"), 0..10, 10);
    router.ask("clear counters");
    send("", 10..15, 5);
    send(&format!("'{group}'"), 15..27, 17);
    assert_eq!(router.flow(group)["sent"]["out"]["packets"], 12);
}

fn a_flow_that_stops_shows_no_rate_and_grows_idle<A: Address>() {
    let lab = Lab::started(SINGLE, Xdp);
    let (stream, _receiver) = streaming::<A>(&lab);
    let numbers = || {
        let flow = lab["R1"].flow(A::group(0));
        ["packets_per_second", "bits_per_second", "age_seconds", "idle_seconds"]
            .map(|key| flow[key].as_f64().unwrap())
    };
    stream.let_pass(500);
    let [packets, bits, _, idle] = numbers();
    let size = (A::HEADER_LEN + 8 + 100) as f64;
    assert!(
        packets > 0.0 && (bits / packets / 8.0 - size).abs() < 2.0 && idle < 1.0,
        "{:?}",
        numbers()
    );
    stream.stop();
    until("the flow to be idle", || {
        let seen @ [packets, bits, age, idle] = numbers();
        (packets + bits == 0.0 && idle > 3.0 && age > idle).then_some(()).ok_or(seen)
    });
    let member = lab["R1"].first("groups");
    assert_eq!(member["reporter"], lab.topology.port("H").control_address::<A>().to_string());
    assert!(
        member["age_seconds"].as_u64() >= Some(3) && member["expires_seconds"].as_u64() > Some(200)
    );
}
