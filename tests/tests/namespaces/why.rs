//! What `hpim why` says, and what it leads with.

use std::fs;

use serde_json::Value;

use super::*;

for_both_families!(
    why_names_each_cause_and_what_to_change,
    it_leads_with_what_is_going_on_now,
    it_names_the_setting_or_the_route_that_is_in_the_way,
    it_leads_with_what_concerns_the_flow,
    a_group_alone_gives_every_source_or_why_there_is_none,
    a_group_alone_names_what_keeps_it_from_being_drawn,
);

/// Waits for a finding with this reason on this interface, and checks its advice.
#[track_caller]
fn expect_finding<A: Address>(
    router: &Router,
    (source, group): (A, A),
    (interface, reason): (&str, &str),
    advice: &str,
) {
    let finding = until(reason, || {
        let answer: Value =
            serde_json::from_str(&router.ask(&format!("why {source} {group} --json"))).unwrap();
        let is_it = |f: &&Value| {
            f["reason"] == reason && f["interface"].as_str().unwrap_or_default() == interface
        };
        answer["findings"].as_array().unwrap().iter().find(is_it).cloned().ok_or(answer)
    });
    assert!(finding["advice"].as_str().unwrap_or_default().contains(advice), "{finding}");
    let text = router.ask(&format!("why {source} {group}"));
    assert!(
        text.contains(finding["text"].as_str().unwrap()) || text.contains("is healthy"),
        "{text}"
    );
}

fn why_names_each_cause_and_what_to_change<A: Address>() {
    let lab = Lab::started("src: S R1.in R2.in; lan: R1.out R2.out H; side: R1.side H2", Auto);
    let (router, source) = (&lab["R1"], lab.address::<A>("S"));
    let flow = |number| (source, A::group(number));
    expect_finding(router, flow(0), ("in", "no_packets"), "check that the source is sending");
    expect_finding(router, flow(0), ("side", "no_member"), "static-groups");
    expect_finding(router, (A::on_link(50, 1), A::group(0)), ("", "no_route"), "add a route");
    expect_finding(router, (source, A::ALL_NODES), ("", "link_local"), "routable");
    lab.sender("S", A::group(1)).with_ttl(1).send(0..1);
    expect_finding(router, flow(1), ("in", "ttl_expired"), "set-ttl");
    expect_finding(router, flow(1), ("in", "idle"), "");
    lab.wire("H").send(&frames::udp(source, A::group(2), 8, &[0; 50]));
    expect_finding(router, flow(2), ("in", "wrong_input"), "point the route");
    let _stream = streaming::<A>(&lab);
    expect_finding(router, flow(0), ("out", "assert_lost"), "");
    expect_finding(&lab["R2"], flow(0), ("out", "forwarding"), "");
    for port in ["out", "in"] {
        router.reconfigure(port, &format!("boundary = [\"{}\"]", A::group(3)));
        expect_finding(router, flow(3), (port, "boundary"), "boundary");
    }
    router.reconfigure("in", "allowed-sources = []");
    expect_finding(router, flow(0), ("in", "source_not_allowed"), "allowed-sources");
    fs::write(router.folder.join("key"), "secret").unwrap();
    router.reconfigure("out", "keys = [{ id = 1, algorithm = \"md5\", secret-file = \"key\" }]");
    lab["R2"].reconfigure("timers", "hello = 9");
    expect_finding(router, flow(0), ("out", "key_mismatch"), "the same id, algorithm and secret");
}

/// Waits until `why` leads with this reason, and checks that its text and advice have these words.
#[track_caller]
pub fn expect_cause<A: Address>(lab: &Lab, router: &str, reason: &str, words: &[&str]) -> Value {
    let command = format!("why {} {}", lab.address::<A>("S"), A::group(0));
    until(reason, || {
        let answer: Value =
            serde_json::from_str(&lab[router].ask(&format!("{command} --json"))).unwrap();
        let (cause, text) = (answer["cause"].to_string(), lab[router].ask(&command));
        let is_it =
            answer["cause"]["reason"] == reason && words.iter().all(|word| cause.contains(word));
        if is_it && text.starts_with("Most likely: ") { Ok(answer) } else { Err(text) }
    })
}

/// Waits until `why` says in one line that the stream is healthy, with these words.
#[track_caller]
pub fn expect_healthy<A: Address>(lab: &Lab, router: &str, words: &str) -> Value {
    let command = format!("why {} {}", lab.address::<A>("S"), A::group(0));
    until("a healthy stream", || {
        let (answer, text) =
            (lab[router].json(&format!("{command} --json")), lab[router].ask(&command));
        let is_one_line =
            text.lines().count() == 1 && text.contains("is healthy") && text.contains(words);
        if is_one_line && answer["healthy"] == true { Ok(answer) } else { Err(text) }
    })
}

fn it_leads_with_what_is_going_on_now<A: Address>() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    lab.node("R2").ip("link set dev out mtu 1300");
    lab.start();
    let _receiver = lab.receiver("H", A::group(0));
    let stream = |ttl, size| lab.sender("S", A::group(0)).with_ttl(ttl).with_size(size).stream();
    let short_lived = stream(2, 100);
    let answer = expect_cause::<A>(&lab, "R2", "ttl_expired", &["at the source"]);
    assert!(!answer.to_string().contains("set-ttl"));
    short_lived.stop();
    let healthy = stream(8, 100);
    let answer = expect_healthy::<A>(&lab, "R2", "they leave by out").to_string();
    assert!(answer.contains("rp_filter") && !answer.contains("TTL"));
    healthy.stop();
    let too_big = stream(8, 1400);
    expect_cause::<A>(&lab, "R2", "too_big", &["MTU of 1300"]);
    too_big.stop();
    expect_cause::<A>(&lab, "R2", "idle", &["nothing has come for", "hpim path"]);
    expect_cause::<A>(&lab, "R1", "idle", &["check that the source is sending"]);
}

fn it_names_the_setting_or_the_route_that_is_in_the_way<A: Address>() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    lab["R2"].edit_config(|text| text + "[[interface]]\nname = \"lo\"\n");
    lab.start();
    let _flow = streaming::<A>(&lab);
    let flow = (lab.address::<A>("S"), A::group(0));
    expect_finding(&lab["R2"], flow, ("lo", "interface_not_up"), "name another interface");
    let gateway: A = lab.topology.port("H").control_address();
    lab["R1"].reconfigure("out", &format!("static-groups = ['{}']", A::group(0)));
    lab.node("R2").ip(&format!("route add {} via {gateway} dev out", flow.0));
    expect_finding(&lab["R2"], flow, ("in", "off_route"), "");

    // Without a neighbor to vouch for it, the stream cannot leave its route.
    lab["R1"].reconfigure("out", "hpim = false");
    lab["R2"].reconfigure("in", "hpim = false");
    expect_cause::<A>(
        &lab,
        "R2",
        "wrong_input",
        &["come in by in", &format!("leaves by out, via {gateway}")],
    );

    lab.node("R2").ip(&format!("route del {} via {gateway} dev out", flow.0));
    lab["R1"].reconfigure("out", "static-groups = []");
    expect_cause::<A>(&lab, "R1", "no_member", &["because of hpim = false"]);
    expect_cause::<A>(&lab, "R2", "hpim_off", &["set hpim = true"]);
}

fn it_leads_with_what_concerns_the_flow<A: Address>() {
    let lab = Lab::new(
        "src: S R1.in; idle: R1.idle R3.in; l12: R1.out R2.in; lan: R2.out H; side: R2.side H2",
        Auto,
    );
    lab["R2"].set_rules(&["to = ['side']; action = 'deny'", "monitor = 'rtp'"]);
    lab.start();
    let (stream, _receiver) = streaming::<A>(&lab);
    expect_healthy::<A>(&lab, "R1", "they leave by out");
    expect_finding(&lab["R2"], (lab.address("S"), A::group(0)), ("in", "not_checked"), "");
    let sender = lab.sender("S", A::group(0));
    [1, 5].iter().for_each(|&number| sender.send_bytes(&media::rtp(1, number)));
    expect_cause::<A>(&lab, "R2", "stream_loss", &["3 of the stream's packets", "s ago"]);
    let _denied = lab.receiver("H2", A::group(0));
    expect_cause::<A>(&lab, "R2", "denied", &["side"]);

    fs::write(lab["R1"].folder.join("key"), "secret").unwrap();
    lab["R1"].reconfigure("idle", "keys = [{ id = 1, algorithm = 'md5', secret-file = 'key' }]");
    lab["R3"].reconfigure("timers", "hello = 9");
    expect_cause::<A>(&lab, "R1", "key_mismatch", &[]);
    stream.stop();
    expect_cause::<A>(&lab, "R1", "idle", &[]);
}

fn a_group_alone_names_what_keeps_it_from_being_drawn<A: Address>() {
    let lab = Lab::new(SINGLE, Auto);
    let router = &lab["R1"];
    router.set("in", "upstream = true");
    router.set("in", &format!("boundary = ['{}']", A::group(0)));
    router.set("out", &format!("boundary = ['{}']", A::group(1)));
    router.set_rules(&[format!("groups = ['{}']; action = 'deny'", A::group(2))]);
    lab.start();
    for (group, cause) in [
        (A::group(0), ["in", "boundary"]),
        (A::group(1), ["out", "boundary"]),
        (A::group(2), ["out", "denied"]),
        (A::source_specific_group(0), ["out", "source_required"]),
    ] {
        let _receiver = Receiver::join(lab.node("H"), "eth0", group.into());
        let lead = || {
            let all: Value =
                serde_json::from_str(&router.ask(&format!("why {group} --json"))).unwrap();
            ["interface", "reason"].map(|key| all[0]["cause"][key].clone())
        };
        eventually(lead, cause);
    }
}

fn a_group_alone_gives_every_source_or_why_there_is_none<A: Address>() {
    let lab = Lab::started("src: S S2 R1.in; lan: R1.out H", Auto);
    let (router, group) = (&lab["R1"], A::group(0));
    let ask =
        || serde_json::from_str::<Vec<Value>>(&router.ask(&format!("why {group} --json"))).unwrap();
    let _receiver = lab.receiver("H", group);
    let [silence] = &ask()[..] else { panic!("one explanation was expected") };
    assert_eq!(
        json!([silence["source"], silence["cause"]["reason"], silence["findings"][1]["reason"]]),
        json!([null, "no_packets", "member"])
    );
    let sources = ["S", "S2"].map(|host| {
        lab.sender(host, group).send(0..1);
        lab.address::<A>(host).to_string()
    });
    eventually(|| Vec::from_iter(ask().iter().map(|it| it["source"].clone())), sources);
}
