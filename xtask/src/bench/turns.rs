//! The longest turn of the controller's loop during single events, by its own metric.
//!
//! The metric covers the last minute and cannot be reset. So each event has a router of its own, and
//! they all rest for a minute first. Reading the metric is a scrape, whose turns may count too.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use hpim_lab::{Datapath, Lab, Wire, eventually, until};
use serde_json::{Map, Value, json};

use super::control::cpu_seconds;
use super::load;

pub const METRICS: &str = "127.0.0.1:9713";
const LONGEST_TURN: &str = "hpim_loop_longest_turn_seconds";
/// The metric counts by whole seconds.
const REST: Duration = Duration::from_secs(61);
const INTERFACES: usize = 256;
const FLOWS_BESIDE_INTERFACES: u32 = 1000;
const LISTED_TREES: u32 = 10_000;
const NEW_FLOW_BATCH: usize = 1000;

/// It gets the router's lab and its number of flows.
type Event = fn(&Lab, u32);

pub fn run(quick: bool) -> Value {
    let many = if quick { 10_000 } else { 100_000 };
    let events: [(&str, u32, Event); 4] = [
        ("a reload", many, reload),
        ("a scrape", many, |lab, _| _ = scrape(lab)),
        ("growing the maps", many, grow),
        ("256 interfaces coming up", FLOWS_BESIDE_INTERFACES, bring_up),
    ];
    let listing = seconds_to_list_trees();
    println!(
        "\n`hpim show trees` with {LISTED_TREES} trees on {INTERFACES} interfaces: {listing:.2} s"
    );
    println!(
        "\nThe loop's longest turn in ms, and the event's own time in s, after a minute's rest"
    );
    let labs = events.map(|(_, flows, _)| router_with(flows));
    // A router without the metric should say so now.
    longest_turn(&labs[0]);
    labs.iter().for_each(wait_until_idle);
    std::thread::sleep(REST);

    let mut results = Map::from_iter([("show trees, s".into(), json!(listing))]);
    for ((event, flows, cause), lab) in events.into_iter().zip(&labs) {
        let start = Instant::now();
        cause(lab, flows);
        let seconds = start.elapsed().as_secs_f64();
        wait_until_idle(lab);
        let (name, milliseconds) = (format!("{event}, {flows} flows"), 1e3 * longest_turn(lab));
        println!("  {name:<52} {milliseconds:>9.2} {seconds:>9.2}");
        results.insert(name, json!({ "longest_turn_ms": milliseconds, "seconds": seconds }));
        assert_eq!(lab["R1"].show("flows").len(), flows as usize);
        wait_until_idle(lab);
    }
    Value::Object(results)
}

fn seconds_to_list_trees() -> f64 {
    let lab = router_with(LISTED_TREES);
    bring_up(&lab, LISTED_TREES);
    wait_until_idle(&lab);
    let start = Instant::now();
    assert!(lab["R1"].ask("show trees").lines().count() > LISTED_TREES as usize);
    start.elapsed().as_secs_f64()
}

/// Its flows are all forwarded, and its configuration names interfaces that are still down.
fn router_with(flows: u32) -> Lab {
    let lab = Lab::new("src: S R1.in; lan: R1.out H", Datapath::Auto);
    let router = &lab["R1"];
    lab.node("R1").ip(&format!("route add {} dev in", load::sources::<Ipv4Addr>()));
    router.set("timers", "query-interval = \"8h\"");
    router.set("timers", "source-active = \"10m\"");
    router.set("limits", &format!("flows = {}", 2 * flows));
    router.edit_config(|text| {
        format!("{text}[[interface]]\nname = \"new*\"\n[metrics]\nlisten = \"{METRICS}\"\n")
    });
    lab.start();
    load::join_all::<Ipv4Addr>(&lab, "H");
    eventually(|| router.show("groups --interface out").len(), load::GROUPS as usize);
    let (source, mut goal) =
        (Wire::for_sending(lab.node("S"), "eth0"), lab.node("H").received("eth0"));
    for batch in load::flow_frames::<Ipv4Addr>(flows, 64).chunks(NEW_FLOW_BATCH) {
        batch.iter().for_each(|frame| source.send(frame));
        goal += batch.len() as u64;
        eventually(|| lab.node("H").received("eth0") >= goal, true);
    }
    lab
}

/// Work goes on after an event has been answered, and belongs to it.
fn wait_until_idle(lab: &Lab) {
    until("the router to be idle", || {
        let before = cpu_seconds(&lab["R1"]);
        std::thread::sleep(Duration::from_millis(300));
        let used = cpu_seconds(&lab["R1"]) - before;
        if used < 0.01 { Ok(()) } else { Err(used) }
    });
}

fn scrape(lab: &Lab) -> String {
    let mut stream = lab.node("R1").enter(|| TcpStream::connect(METRICS)).expect("connecting");
    let mut text = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n").expect("asking");
    stream.read_to_string(&mut text).expect("reading the metrics");
    text
}

/// In seconds.
fn longest_turn(lab: &Lab) -> f64 {
    metric(lab, LONGEST_TURN)
}

pub fn metric(lab: &Lab, name: &str) -> f64 {
    let text = scrape(lab);
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    value.unwrap_or_else(|| panic!("this hpim has no metric {name}"))
}

/// The change touches every tree and the plan of every flow.
fn reload(lab: &Lab, _: u32) {
    lab["R1"].set("out", "boundary = [\"239.255.0.0/16\"]");
    lab["R1"].reconfigure("out", "ttl-threshold = 2");
}

fn grow(lab: &Lab, flows: u32) {
    lab["R1"].reconfigure("limits", &format!("flows = {}", 4 * flows));
}

fn bring_up(lab: &Lab, _: u32) {
    let far_end = lab.switch().path();
    let for_each =
        |commands: &dyn Fn(usize) -> String| String::from_iter((0..INTERFACES).map(commands));
    lab.node("R1").ip(&for_each(&|n| {
        format!(
            "link add name new{n} up type veth peer name far{n} netns {far_end};
             address add 10.200.{n}.1/24 dev new{n}; address add fe80::1/64 dev new{n} nodad;"
        )
    }));
    lab.switch().ip(&for_each(&|n| format!("link set dev far{n} up;")));
    // Asking the router would add turns of its own.
    let is_up = |line: &&str| line.contains(" new") && line.contains(": up, receiving");
    eventually(|| lab["R1"].log().lines().filter(is_up).count() >= INTERFACES, true);
}
