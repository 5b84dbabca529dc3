//! All that scripts and monitoring can rely on in a binary, as one line for each fact.
//!
//! `tests/released/promises.txt` has the lines of the release. Every later binary must give them too.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream};
use std::path::Path;
use std::process::Command;

use hpim_proto::Address;
use serde_json::Value;

use crate::{Datapath, Lab, Numbering, Receiver, Router, eventually};

/// The release's example configuration, and a BootTime file in its format.
const EXAMPLE: &str = include_str!("../released/hpim.toml");
const BOOT_TIME_FILE: &str = include_str!("../released/boot-time");
const STORED_BOOT_TIME: u64 = 4_000_000_000;

const COMMANDS: [&str; 9] =
    ["run", "check", "show", "top", "why", "reload", "trace", "unload", "import"];
const LISTS: [&str; 6] = ["flows", "trees", "neighbors", "groups", "interfaces", "drops"];

pub type Promises = BTreeSet<String>;

/// What the release promised.
pub fn released() -> Promises {
    include_str!("../released/promises.txt").lines().map(Into::into).collect()
}

/// Runs a binary on the release's files, and notes what it offers.
pub fn kept_by(program: &Path) -> Promises {
    let mut promises = command_line(program);
    let lab = Lab::new("src: S R1.in; lan: R1.out R2.in H; far: R2.out H2", Datapath::Auto);
    lab.routers().for_each(|router| router.install(program));
    let router = &lab["R1"];
    fs::create_dir(router.state_dir()).expect("making a state folder");
    fs::write(router.state_dir().join("boot-time"), BOOT_TIME_FILE).expect("writing a BootTime");
    fs::write(router.folder.join("key"), "secret\n").expect("writing a key");
    let example = EXAMPLE.replace("your-uplink", "in").replace("your-lan", "out");
    router.write_config(&example);
    lab.start();
    promises.extend(configuration(router, "example"));
    router.write_config(&with_every_key(&example));
    router.ask(&format!("check {}", router.config_file().display()));
    router.ask("reload");
    promises.extend(configuration(router, "every-key"));
    expect_later_boot_time(router);

    let _receivers = (busy::<Ipv4Addr>(&lab), busy::<Ipv6Addr>(&lab));
    let (source, group) = (lab.address::<Ipv4Addr>("S"), Ipv4Addr::group(0));
    let shows = LISTS.map(|list| (list, format!("show {list} --json")));
    let whys = [group, Ipv4Addr::group(9)].map(|g| ("why", format!("why {source} {g} --json")));
    for (name, words) in shows.into_iter().chain(whys) {
        for router in lab.routers() {
            let leaves = leaves(name.into(), &json(router, &words)).into_iter();
            promises.extend(
                leaves.filter_map(|(path, value)| Some(format!("json {path}: {}", kind(&value)?))),
            );
        }
    }
    promises.extend(metrics(router));
    let filter = format!("--source {source} --group {group}");
    assert_eq!(router.show(&format!("flows {filter} --interface out")).len(), 1);
    router.ask(&format!("trace on {filter}"));
    router.ask("trace off");
    promises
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

fn json(router: &Router, words: &str) -> Value {
    serde_json::from_str(&router.ask(words)).expect("JSON")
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

/// Null and an empty list show no type, so the network must bring each key to life.
fn kind(value: &Value) -> Option<&'static str> {
    match value {
        Value::Bool(_) => Some("boolean"),
        Value::Number(_) => Some("number"),
        Value::String(_) => Some("string"),
        _ => None,
    }
}

fn configuration(router: &Router, name: &str) -> impl Iterator<Item = String> {
    let folder = format!("{}/", router.folder.display());
    leaves(name.into(), &json(router, "show config --json"))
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
    let connection = router.namespace.enter(|| TcpStream::connect("127.0.0.1:9713"));
    let (mut connection, mut response) = (connection.expect("reaching the metrics"), String::new());
    connection.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n").expect("asking");
    connection.read_to_string(&mut response).expect("reading the metrics");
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

/// Each command's arguments and flags, with their defaults and their choices.
fn command_line(program: &Path) -> Promises {
    let mut promises = Promises::new();
    for command in [""].into_iter().chain(COMMANDS) {
        let output = Command::new(program).args(command.split_whitespace()).arg("-h").output();
        let output = output.expect("running hpim");
        assert!(output.status.success(), "there is no `hpim {command}`");
        let name = format!("hpim {command}");
        let mut note = |fact: String| promises.insert(format!("{} {fact}", name.trim()));
        for line in String::from_utf8_lossy(&output.stdout).lines().map(str::trim) {
            let head = line.split("  ").next().unwrap_or_default();
            let inside = |opening| Some(line.split_once(opening)?.1.split_once(']')?.0);
            if line.starts_with("Usage:") {
                // A call that gives an argument still works once that has become optional.
                let count = |start| {
                    line.split(' ').filter(|it| it.starts_with(start) && *it != "[OPTIONS]").count()
                };
                let required = count('<');
                (required..=required + count('['))
                    .for_each(|n| _ = note(format!("needs {n} arguments")));
            } else if line.starts_with(['-', '<'])
                || (line.starts_with('[') && head == head.to_uppercase())
            {
                let head = head.replace('[', "<").replace(']', ">");
                note(head.clone());
                if let Some(default) = inside("[default: ") {
                    note(format!("{head} defaults to {default}"));
                }
                for choice in
                    inside("[possible values: ").into_iter().flat_map(|all| all.split(", "))
                {
                    note(format!("{head} takes {choice}"));
                }
            }
        }
    }
    promises
}
