//! All that scripts and monitoring can rely on in a binary, as one line for each fact.
//!
//! `tests/released/VERSION/promises.txt` has the lines of a release. Every later binary must give them too.

use std::collections::BTreeSet;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use hpim_proto::Address;
use serde_json::Value;

use crate::{Datapath, Lab, Numbering, PORT, Receiver, Release, Router, eventually, media};

/// A BootTime file in the format of every release so far.
const BOOT_TIME_FILE: &str = include_str!("../released/boot-time");
const STORED_BOOT_TIME: u64 = 4_000_000_000;

const LISTS: [&str; 6] = ["flows", "trees", "neighbors", "groups", "interfaces", "drops"];

pub type Promises = BTreeSet<String>;

/// What a release promised.
pub fn of(release: Release) -> Promises {
    release.read("promises.txt").lines().map(Into::into).collect()
}

/// Runs a binary on a release's files, uses it as that release could be used, and notes what it offers.
pub fn kept_by(program: &Path, release: Release) -> Promises {
    let mut promises = command_line(program, &[]);
    let lab = Lab::new("src: S R1.in; lan: R1.out R2.in H; far: R2.out H2", Datapath::Auto);
    lab.routers().for_each(|router| router.install(program));
    let router = &lab["R1"];
    fs::create_dir(router.state_dir()).expect("making a state folder");
    fs::write(router.state_dir().join("boot-time"), BOOT_TIME_FILE).expect("writing a BootTime");
    fs::write(router.folder.join("key"), "secret\n").expect("writing a key");
    let example = release.read("hpim.toml").replace("your-uplink", "in").replace("your-lan", "out");
    router.write_config(&example);
    lab.start();
    promises.extend(configuration(router, "example"));
    router.write_config(&with_every_key(&example));
    router.ask(&format!("check {}", router.config_file().display()));
    router.ask("reload");
    promises.extend(configuration(router, "every-key"));
    expect_later_boot_time(router);

    // The example's list would keep IPv6 out.
    router
        .edit_config(|text| text.replace("allowed-groups = [", "allowed-groups = [\"ff00::/8\", "));
    router.ask("reload");
    if release >= Release::V0_2_0 {
        lab.routers().for_each(|router| router.set_rules(&["monitor = 'rtp'"]));
    }
    let _receivers = (busy::<Ipv4Addr>(&lab), busy::<Ipv6Addr>(&lab));
    let (source, group) = (lab.address::<Ipv4Addr>("S"), Ipv4Addr::group(0));
    for (name, words) in questions(release, source, group) {
        for router in lab.routers() {
            promises.extend(shape(name, &router.json(&format!("{words} --json"))));
        }
    }
    promises.extend(metrics(router));
    let filter = format!("--source {source} --group {group}");
    assert_eq!(router.show(&format!("flows {filter} --interface out")).len(), 1);
    router.ask(&format!("trace on {filter}"));
    router.ask("trace off");
    if release >= Release::V0_2_0 {
        router.ask("clear counters");
        router.ask(&format!("clear neighbor {} --interface out", lab.address::<Ipv4Addr>("R2.in")));
    }
    promises
}

/// The commands that give JSON, each with a name for its answer.
fn questions(release: Release, source: Ipv4Addr, group: Ipv4Addr) -> Vec<(&'static str, String)> {
    let mut questions = Vec::from(LISTS.map(|list| (list, format!("show {list}"))));
    questions.extend([group, Ipv4Addr::group(9)].map(|it| ("why", format!("why {source} {it}"))));
    if release >= Release::V0_2_0 {
        questions.extend([
            ("why", format!("why {group}")),
            ("path", format!("path {source} {group}")),
            ("path", format!("path {group}")),
            ("events", "events".into()),
        ]);
    }
    questions
}

/// Every key of an answer, and the type of each that has a value.
fn shape(path: &str, value: &Value) -> Vec<String> {
    let typed = |kind| vec![format!("json {path}: {kind}")];
    let with_key = |(key, inner)| {
        let path = format!("{path}.{key}");
        [format!("json {path}")].into_iter().chain(shape(&path, inner))
    };
    match value {
        Value::Object(fields) => fields.iter().flat_map(with_key).collect(),
        Value::Array(items) => {
            items.iter().flat_map(|it| shape(&format!("{path}[]"), it)).collect()
        }
        Value::Bool(_) => typed("boolean"),
        Value::Number(_) => typed("number"),
        Value::String(_) => typed("string"),
        Value::Null => Vec::new(),
    }
}

/// Takes the comment sign off each setting of the example.
fn with_every_key(example: &str) -> String {
    let lines = example.lines().map(|line| {
        let bare = line.trim_start_matches(['#', ' ']);
        if bare.contains(" = ") || bare.starts_with('[') { bare } else { line }
    });
    let text = Vec::from_iter(lines).join("\n");
    text.replace("\"adm\"", "\"root\"").replace("/etc/hpim/uplink.key", "key")
}

/// Each plain value with the keys that lead to it.
fn leaves(path: String, value: &Value) -> Vec<(String, Value)> {
    match value {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, inner)| leaves(format!("{path}.{key}"), inner)).collect()
        }
        Value::Array(items) if !items.is_empty() => {
            items.iter().flat_map(|item| leaves(format!("{path}[]"), item)).collect()
        }
        _ => vec![(path, value.clone())],
    }
}

fn configuration(router: &Router, name: &str) -> impl Iterator<Item = String> {
    let folder = format!("{}/", router.folder.display());
    leaves(name.into(), &router.json("show config --json"))
        .into_iter()
        .map(move |(path, value)| format!("config {path} = {value}").replace(&folder, ""))
}

/// The stored value is ahead of the clock, so only a router that has read it goes past it.
fn expect_later_boot_time(router: &Router) {
    let used = router.first("neighbors")["my_boot_time"].as_u64().expect("a BootTime");
    assert!(used > STORED_BOOT_TIME, "the BootTime file was not read");
}

/// Gives every list a row with every key: members, a flow, a drop and an interface in trouble.
fn busy<A: Address>(lab: &Lab) -> [Receiver; 2] {
    let (router, group, source) = (&lab["R1"], A::group(0), lab.address::<A>("S"));
    let near = Receiver::include(lab.node("H"), "eth0", group.into(), source.into());
    lab.wait_for_group("lan", group, true);
    let mut far = lab.receiver("H2", group);
    lab.sender("S", group).send(0..3);
    far.expect(0..3);
    let (sender, other_port) =
        (lab.sender("S", group), SocketAddr::new(group.into(), PORT + 2).into());
    for number in 0..3 {
        sender.socket.send_to(&media::rtp(1, number), &other_port).expect("sending");
    }
    eventually(|| lab["R2"].tree(group)["parent"].is_string(), true);
    lab.wire("H").send(&crate::frames::udp(source, group, 8, &[0; 50]));
    eventually(|| router.flow(group)["rpf_failures"].clone(), 1);
    if router.interface("port").is_null() {
        router.edit_config(|text| text + "\n[[interface]]\nname = \"port\"\n");
        router.namespace.ip("link add name br type bridge; link add name port master br type veth");
        router.ask("reload");
        eventually(|| router.interface("port")["state"].clone(), "error");
    }
    [near, far]
}

/// Each metric's type, and the names of its labels.
fn metrics(router: &Router) -> Vec<String> {
    let response = router.scrape("127.0.0.1").expect("fetching the metrics");
    let fact = |line: &str| {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            return Some(format!("metric {name_and_type}"));
        }
        let (name, labels) = line.split_once('{').filter(|_| line.starts_with("hpim_"))?;
        let names = labels.split(',').filter_map(|label| Some(label.split_once('=')?.0));
        Some(format!("metric {name} by {}", Vec::from_iter(names).join(", ")))
    };
    response.lines().filter_map(fact).collect()
}

/// The arguments and flags of a command and of those beneath it, with their defaults and choices.
fn command_line(program: &Path, command: &[&str]) -> Promises {
    let output = Command::new(program).args(command).arg("-h").output().expect("running hpim");
    let name = [&["hpim"], command].concat().join(" ");
    assert!(output.status.success(), "there is no `{name}`");
    let help = String::from_utf8_lossy(&output.stdout);
    let facts = help.lines().flat_map(|line| facts_in_help(line.trim()));
    let mut promises = Promises::from_iter(facts.map(|fact| format!("{name} {fact}")));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for inner in listed.map_while(|line| line.split_whitespace().next()).filter(|it| *it != "help")
    {
        promises.extend(command_line(program, &[command, &[inner]].concat()));
    }
    promises
}

fn facts_in_help(line: &str) -> Vec<String> {
    if line.starts_with("Usage:") {
        // A call that gives an argument still works once that has become optional.
        let count = |start| {
            line.split(' ').filter(|it| it.starts_with(start) && *it != "[OPTIONS]").count()
        };
        let required = count('<');
        return (required..=required + count('['))
            .map(|n| format!("needs {n} arguments"))
            .collect();
    }
    let head = line.split("  ").next().unwrap_or_default();
    if !(line.starts_with(['-', '<']) || line.starts_with('[') && head == head.to_uppercase()) {
        return Vec::new();
    }
    let head = head.replace('[', "<").replace(']', ">");
    let inside = |opening| Some(line.split_once(opening)?.1.split_once(']')?.0);
    let default = inside("[default: ").map(|default| format!("{head} defaults to {default}"));
    let choices = inside("[possible values: ").into_iter().flat_map(|all| all.split(", "));
    let choices = choices.map(|choice| format!("{head} takes {choice}"));
    choices.chain(default).chain([head.clone()]).collect()
}
