//! hpim beside hpim-dm (Python) 1.5.1, which needs a kernel with multicast routing.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::process::Stdio;

use hpim_lab::*;
use hpim_proto::Address;
use hpim_proto::wire::{self, Algorithm, Body, Envelope, Key, KeyId};
use nix::sys::signal::Signal;
use serde_json::json;

macro_rules! signed_and_plain {
    ($($test:ident),*) => {$(
        mod $test {
            use super::*;

            #[test]
            fn ipv4() {
                $test::<Ipv4Addr>(false);
            }

            #[test]
            fn ipv4_hmac() {
                $test::<Ipv4Addr>(true);
            }

            #[test]
            fn ipv6() {
                $test::<Ipv6Addr>(false);
            }

            #[test]
            fn ipv6_hmac() {
                $test::<Ipv6Addr>(true);
            }
        }
    )*};
}

signed_and_plain!(each_is_the_others_upstream_through_restarts, both_assert_on_a_shared_link);

const SECRET: &str = "interop";
/// Python's trees. It is set to put one into each Sync.
const TREES: u32 = 3;

/// Runs hpim-dm in the foreground, and keeps its tables in a file, since its CLI takes seconds.
const LAUNCHER: &str = "
import os, sys, time
from hpimdm import Config, Main
config: str = sys.argv[1]
ipv4: bool = sys.argv[2] == 'ipv4'
Main.main()
Config.parse_config_file(config)
while True:
    try:
        tables: str = Main.list_neighbors(ipv4, not ipv4) + '\\n' + Main.list_routing_state(ipv4, not ipv4)
        with open(config + '.new', 'w') as file:
            file.write(tables)
        os.rename(config + '.new', config + '.state')
    except (RuntimeError, KeyError):
        pass  # The tables changed while they were read.
    time.sleep(1)
";

struct Python {
    _process: Process,
    state: PathBuf,
}

impl Python {
    fn start<A: Address>(lab: &Lab, router: &str, signed: bool) -> Self {
        let (family, membership) = if A::LEN == 4 { ("ipv4", "IGMP") } else { ("ipv6", "MLD") };
        let security =
            signed.then(|| json!({ "identifier": 7, "algorithm": "sha256", "key": SECRET }));
        let each = |value: serde_json::Value| {
            lab.topology
                .ports_of(router)
                .map(|p| (p.interface.clone(), value.clone()))
                .collect::<serde_json::Map<_, _>>()
        };
        let config = json!({
            "HPIM-DM": { "Settings": { "SYNC_FRAGMENTATION_MSG": 1 }, "Interfaces": each(json!({ family: { "enabled": true, "security": security } })) },
            membership: { "Interfaces": each(json!({ "enabled": true })) },
        });
        let (file, state) =
            (lab[router].folder.join("yaml"), lab[router].folder.join("yaml.state"));
        fs::write(&file, config.to_string()).unwrap();
        _ = fs::remove_file(&state);
        let mut command = lab.node(router).command(tools().join("python/bin/python"));
        let log = fs::File::create(lab[router].folder.join("log")).unwrap();
        let process = Process::spawn(
            command.args(["-c", LAUNCHER]).arg(file).arg(family).stdout(Stdio::null()).stderr(log),
        );
        until("hpim-dm to start", || fs::metadata(&state));
        Self { _process: process, state }
    }

    /// Waits until so many rows of its tables have all of these cells.
    #[track_caller]
    fn expect_rows(&self, count: u32, cells: &[&str]) {
        until(&format!("{count} rows with {cells:?}"), || {
            let tables = fs::read_to_string(&self.state).unwrap();
            let rows = tables.lines().filter(|row| {
                cells.iter().all(|cell| row.split('|').any(|found| found.trim() == *cell))
            });
            if rows.count() == count as usize { Ok(()) } else { Err(tables) }
        });
    }
}

fn key() -> Key {
    Key::new(KeyId(7), Algorithm::Sha256, SECRET)
}

fn network(topology: &str, signed: bool) -> Lab {
    let lab = Lab::new(topology, Datapath::Auto);
    fs::write(lab.folder.join("key"), SECRET).unwrap();
    for port in lab.topology.ports.iter().filter(|port| port.is_router && signed) {
        lab[&port.node].set(
            &port.interface,
            "keys = [{ id = 7, algorithm = \"sha256\", secret-file = \"../key\" }]",
        );
    }
    lab
}

/// Waits until hpim has so many ACTIVE trees from a host.
#[track_caller]
fn expect_active<A: Address>(lab: &Lab, router: &str, host: &str, count: u32) {
    let trees = || lab[router].show(&format!("trees --source {}", lab.address::<A>(host)));
    eventually(|| trees().iter().filter(|tree| tree["state"] == "active").count(), count as usize);
}

/// The Master flags of the Syncs with entries that `port` has sent, counted.
fn fragments<A: Address>(
    lab: &Lab,
    wire: &mut Wire,
    (port, to): (&str, &str),
    signed: bool,
) -> [usize; 2] {
    let [source, destination] =
        [port, to].map(|port| lab.topology.port(port).control_address::<A>());
    let (keys, mut counts) = (Vec::from_iter(signed.then(key)), [0; 2]);
    for frame in wire.packets(wire::IP_PROTOCOL, destination) {
        if let Ok(wire::Message { body: Body::Sync(sync), .. }) =
            wire::decode(&frame[14 + A::HEADER_LEN..], Envelope { source, destination }, &keys)
        {
            counts[usize::from(sync.master)] += usize::from(!sync.entries.is_empty());
        }
    }
    counts
}

/// R1 is hpim and R2 is Python. Each has a source, and a receiver for the other's.
fn each_is_the_others_upstream_through_restarts<A: Address>(signed: bool) {
    // Whoever hears the other start is master.
    let lab = network("a: A R1.host; link: R1.link#3 R2.link; b: B R2.host; c: C R1.far", signed);
    // Under emulation Python takes most of a second for each tree, and longer if it has a route.
    // So C's trees, for which it has none, fill our Syncs, and a small MTU makes fragments of few.
    // IPv6 allows no such MTU, and enough trees would keep Python from acknowledging in time.
    lab.node("R2").ip(&format!("route delete {}/{}", A::on_link(4, 0), A::PREFIX_LENGTH));
    let (mtu, our_trees, our_fragments) = if A::LEN == 4 { (128, 11, 3) } else { (1280, 2, 1) };
    lab.node("R1").ip(&format!("link set dev link mtu {mtu}"));
    // Data without a route ends one of Python's threads.
    lab["R1"].set("link", "initial-flood = false");
    lab["R1"].start();
    let announce = |host, groups: std::ops::Range<u32>| {
        groups.for_each(|group| lab.sender(host, A::group(group)).send(0..1))
    };
    announce("C", 0..our_trees);
    // B waits for the Sync. Python would have to repeat an earlier IamUpstream, and signs repeats wrongly.
    let start_python = || {
        // Python must not hear a Hello of ours before we hear its first.
        let (family, all) = (if A::LEN == 4 { "ip" } else { "ip6" }, A::ALL_HPIM_ROUTERS);
        let rule = format!("type filter hook input priority 0; {family} daddr {all} drop");
        lab.node("R2").nft(&format!("table inet deaf {{ chain in {{ {rule}; }}; }}"));
        let python = Python::start::<A>(&lab, "R2", signed);
        python.expect_rows(1, &["Synced"]);
        lab.node("R2").nft("delete table inet deaf");
        eventually(|| lab["R1"].synced_neighbors(), 1);
        (python, lab.sender("B", A::group(1000)).stream())
    };
    let side_b = start_python();
    let [from_a, from_b, from_c] = ["A", "B", "C"].map(|host| lab.address::<A>(host).to_string());
    let stream_a = lab.sender("A", A::group(0)).stream();
    let expect_all_well = |(python, stream_b): &(Python, Stream)| {
        announce("B", 1001..1000 + TREES);
        python.expect_rows(1, &[&from_a, "Active", "link", "root"]);
        python.expect_rows(our_trees, &[&from_c, "Unsure", "link"]);
        python.expect_rows(TREES, &[&from_b, "Active", "host", "root"]);
        expect_active::<A>(&lab, "R1", "B", TREES);
        for (host, group, stream) in [("B", 0, &stream_a), ("A", 1000, stream_b)] {
            Receiver::join(lab.node(host), "eth0", A::group(group).into()).expect_flowing(stream);
        }
        // The receivers have left, and each side prunes for the other. That must be over before a
        // restart: a router that first hears a repeated NoInterest becomes master.
        for group in [0, 1000] {
            eventually(|| lab["R1"].flow(A::group(group))["outputs"].clone(), json!([]));
        }
        python.expect_rows(TREES, &[&from_b, "link", "False"]);
    };
    expect_all_well(&side_b);

    let restart = || {
        let mut wire = lab.wire("R1.link");
        lab["R1"].end(Signal::SIGKILL);
        lab["R1"].start();
        eventually(|| lab["R1"].synced_neighbors(), 1);
        expect_all_well(&side_b);
        let ours = fragments::<A>(&lab, &mut wire, ("R1.link", "R2.link"), signed);
        (ours, fragments::<A>(&lab, &mut wire, ("R2.link", "R1.link"), signed))
    };
    // If Python's next Hello crosses our first, we may be master. That is as correct, but not the case to try.
    let (ours, theirs) = std::iter::repeat_with(restart)
        .take(3)
        .find(|(ours, _)| ours[0] > 0)
        .expect("Python was master after none of three restarts");
    assert!(
        ours[0] >= our_fragments && theirs[1] >= TREES as usize,
        "Python is master after our restart: {ours:?}, {theirs:?}"
    );

    let mut wire = lab.wire("R1.link");
    drop(side_b);
    let side_b = start_python();
    expect_all_well(&side_b);
    let ours = fragments::<A>(&lab, &mut wire, ("R1.link", "R2.link"), signed);
    assert!(ours[1] >= our_fragments, "we are master after its restart: {ours:?}");
}

/// R2 is Python, between hpim routers with a lower and a higher address.
fn both_assert_on_a_shared_link<A: Address>(signed: bool) {
    let lab = network(
        "src: S R9.in; up: R9.out R1.in R2.in R3.in; shared: R1.out=99 R2.out=99 R3.out=99 R4.in; lan: R4.out H",
        signed,
    );
    ["R9", "R1", "R3", "R4"].into_iter().for_each(|router| lab[router].start());
    let (python, group) = (Python::start::<A>(&lab, "R2", signed), A::group(0));
    python.expect_rows(6, &["Synced"]);
    let (mut receiver, stream) = (lab.receiver("H", group), lab.sender("S", group).stream());
    let mut expect_winner = |winner: &str| {
        eventually(
            || lab["R4"].tree(group)["parent"].clone(),
            lab.topology.port(winner).control_address::<A>().to_string(),
        );
        eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
        python.expect_rows(
            1,
            &["Active", "out", if winner == "R2.out" { "AssertWinner" } else { "AssertLoser" }],
        );
        receiver.expect_flowing(&stream);
    };
    expect_winner("R3.out");
    lab["R3"].stop();
    expect_winner("R2.out");
    lab["R3"].start();
    expect_winner("R3.out");
}
