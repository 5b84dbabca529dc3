//! The controller at scale: three routers in a line, and a second link between the last two
//! for routes to move to.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::process::Stdio;
use std::time::{Duration, Instant};

use hpim_lab::{Datapath, Lab, Numbering, Router, Wire, eventually, frames, until};
use hpim_proto::Address;
use serde_json::{Map, Value, json};

use super::{Summary, cpu_nanoseconds, field, load};

const LINE: &str = "src: S R1.in; l12: R1.out R2.in; a: R2.a R3.a; b: R2.b R3.b=20; lan: R3.out H";
/// Each new flow sends one packet. The source stays within what the routers can hold of them.
const NEW_FLOW_BATCH: usize = 1000;
const MOST_AHEAD: u64 = 8000;
const PROBES: u32 = 200;
const PROBE_PERIOD: Duration = Duration::from_micros(50);
/// Three passes over the counters, at the default Source Active Timer.
const STEADY: Duration = Duration::from_millis(39_375);

struct Bench {
    lab: Lab,
    trees: u32,
    frames: Vec<Vec<u8>>,
    source: Wire,
    /// Groups from here on have not been used yet.
    next_group: u32,
    results: Map<String, Value>,
}

pub fn run(quick: bool) -> Value {
    let sizes: &[u32] = if quick { &[10_000] } else { &[10_000, 100_000] };
    Value::Object(
        sizes
            .iter()
            .map(|&trees| (format!("{trees} trees"), measure(trees, trees == 100_000)))
            .collect(),
    )
}

fn measure(trees: u32, everything: bool) -> Value {
    println!("\nThree routers in a line, with {trees} trees");
    let lab = Lab::new(LINE, Datapath::Auto);
    for (router, way) in [("R1", "dev in"), ("R2", "via 10.2.2.1"), ("R3", "via 10.3.3.2")] {
        lab.node(router).ip(&format!("route add {} {way}", load::sources::<Ipv4Addr>()));
        lab[router].set("timers", "query-interval = \"8h\"");
    }
    let groups: Vec<_> =
        (0..load::GROUPS).map(|group| format!("\"{}\"", Ipv4Addr::group(group))).collect();
    lab["R3"].set("out", &format!("static-groups = [{}]", groups.join(",")));
    lab.start();
    let (frames, source) =
        (load::flow_frames::<Ipv4Addr>(trees, 64), Wire::for_sending(lab.node("S"), "eth0"));
    let mut bench = Bench { lab, trees, frames, source, next_group: 1000, results: Map::new() };
    bench.use_second_link(false);
    bench.build_trees();
    bench.show_flows();
    bench.restart();
    bench.use_second_link(true);
    bench.latencies("");
    bench.move_all();
    if everything {
        bench.steady();
        bench.million_routes();
    }
    Value::Object(bench.results)
}

/// The SNs that a router has used on a link: one for each statement that has left its window.
fn statements(router: &Router, interface: &str) -> u64 {
    let neighbors = router.show(&format!("neighbors --interface {interface}"));
    neighbors
        .iter()
        .find(|n| n["address"].as_str().is_some_and(|a| a.contains('.')))
        .and_then(|n| n["my_sn"].as_u64())
        .unwrap_or(0)
}

/// Polls seldom, since asking takes CPU time from the routers.
fn seconds_until(start: Instant, mut done: impl FnMut() -> bool) -> f64 {
    until("the routers to finish", || {
        std::thread::sleep(Duration::from_millis(30));
        done().then(|| start.elapsed().as_secs_f64()).ok_or("they have not")
    })
}

pub fn cpu_seconds(router: &Router) -> f64 {
    let tasks = fs::read_dir(router.proc("task")).expect("listing threads").flatten();
    tasks.filter_map(|task| cpu_nanoseconds(&task.path())).sum::<f64>() / 1e9
}

fn map_bytes(router: &Router) -> f64 {
    let infos = router.descriptors();
    let maps: BTreeMap<_, _> = infos
        .iter()
        .filter_map(|info| field(info, "map_id:").zip(field(info, "memlock:")))
        .collect();
    maps.values().sum::<u64>() as f64
}

impl Bench {
    fn record(&mut self, name: &str, value: f64) {
        println!("  {name:<52} {value:>9.2}");
        self.results.insert(name.into(), json!(value));
    }

    /// What each router's controller has used so far.
    fn cpu_seconds(&self) -> Vec<f64> {
        self.lab.routers().map(cpu_seconds).collect()
    }

    fn most_cpu_since(&self, before: &[f64]) -> f64 {
        self.cpu_seconds().iter().zip(before).map(|(now, before)| now - before).fold(0.0, f64::max)
    }

    fn count(&self, router: &str, words: &str, key: &str, value: &str) -> u32 {
        let rows = self.lab[router].show(&format!("{words} --source 172.16.0.0/13"));
        rows.iter().filter(|row| row[key] == value).count() as u32
    }

    fn use_second_link(&self, on: bool) {
        self.lab["R3"].reconfigure("b", &format!("hpim = {on}"));
        eventually(|| self.lab["R2"].synced_neighbors(), if on { 6 } else { 4 });
        eventually(|| self.count("R2", "flows --interface b", "input", "in"), 0);
    }

    fn build_trees(&mut self) {
        let (memory, empty_maps): (Vec<_>, _) =
            (self.lab.routers().map(|r| r.memory("RssAnon")).collect(), map_bytes(&self.lab["R2"]));
        let (goal, start) =
            (statements(&self.lab["R3"], "a") + u64::from(self.trees), Instant::now());
        let neighbors_lost = || {
            self.lab.routers().map(|router| router.log().matches("is lost").count()).sum::<usize>()
        };
        let lost_before = neighbors_lost();
        let (arrived_before, cpu) = (self.lab.node("H").received("eth0"), self.cpu_seconds());
        for (number, batch) in (0..).zip(self.frames.chunks(NEW_FLOW_BATCH)) {
            let is_caught_up = || {
                self.lab.node("H").received("eth0") + MOST_AHEAD
                    >= arrived_before + number * NEW_FLOW_BATCH as u64
            };
            until("the new flows' packets", || {
                is_caught_up().then_some(()).ok_or("some are missing")
            });
            batch.iter().for_each(|frame| self.source.send(frame));
        }
        let seconds = seconds_until(start, || statements(&self.lab["R3"], "a") >= goal);
        let busiest = self.most_cpu_since(&cpu);
        let grown = self
            .lab
            .routers()
            .zip(memory)
            .map(|(router, before)| router.memory("RssAnon") - before)
            .max()
            .unwrap_or(0);
        assert_eq!(self.count("R3", "trees", "state", "active"), self.trees);
        assert_eq!(neighbors_lost(), lost_before);
        self.record("all new flows ACTIVE at the last router, s", seconds);
        self.record("new flows, CPU of the busiest router, s", busiest);
        self.record("controller memory for each tree, bytes", grown as f64 / f64::from(self.trees));
        self.record("maps without flows, MiB", empty_maps / 1_048_576.0);
        self.record(
            "maps for each flow, bytes",
            (map_bytes(&self.lab["R2"]) - empty_maps) / f64::from(self.trees),
        );
    }

    /// Milliseconds from `cause` until `frame`, which is sent all along, shows on a port.
    fn time_until_seen(&self, frame: &[u8], port: &mut Wire, cause: impl FnOnce()) -> f64 {
        let mut buffer = [0; 2048];
        while port.socket.read(&mut buffer).is_ok() {}
        let start = Instant::now();
        cause();
        while start.elapsed() < Duration::from_secs(5) {
            self.source.send(frame);
            while let Ok(size) = port.socket.read(&mut buffer) {
                if size == frame.len() && buffer[26..size] == frame[26..] {
                    return start.elapsed().as_secs_f64() * 1e3;
                }
            }
            std::thread::sleep(PROBE_PERIOD);
        }
        panic!("the probe never came");
    }

    fn latencies(&mut self, suffix: &str) {
        let (source, groups) =
            (load::source::<Ipv4Addr>(0x8_0000), self.next_group..self.next_group + PROBES);
        self.next_group += PROBES;
        let probe = |source, group| frames::udp(source, Ipv4Addr::group(group), 8, &[1; 22]);
        groups.clone().for_each(|group| self.source.send(&probe(source, group)));
        eventually(
            || self.lab["R1"].flow(Ipv4Addr::group(groups.end - 1))["outputs"].clone(),
            json!([]),
        );
        let (mut host, reporter) =
            (self.lab.wire("H"), Wire::for_sending(self.lab.node("H"), "eth0"));
        let joins = Summary::of(groups.clone().map(|group| {
            let report = load::report::<Ipv4Addr>(&self.lab, "H", group..group + 1);
            self.time_until_seen(&probe(source, group), &mut host, || reporter.send(&report))
        }));

        // R3 accepts the flow on the new link before it asks for it there.
        let frame = probe(load::source(0x8_0000 + groups.start), 0);
        let mut ip = self
            .lab
            .node("R3")
            .command("ip")
            .args(["-batch", "-"])
            .stdin(Stdio::piped())
            .spawn()
            .expect("starting ip");
        let mut links = [("10.4.4.2", self.lab.wire("R3.b")), ("10.3.3.2", self.lab.wire("R3.a"))];
        self.time_until_seen(&frame, &mut host, || {});
        let moves = Summary::of((0..PROBES as usize).map(|round| {
            let (gateway, link) = &mut links[round % 2];
            let command = format!(
                "route replace {} via {gateway}\n",
                load::source::<Ipv4Addr>(0x8_0000 + groups.start)
            );
            // Lets the old link be pruned, so that nothing but the change can bring data to it.
            std::thread::sleep(Duration::from_millis(20));
            self.time_until_seen(&frame, link, || {
                ip.stdin
                    .as_mut()
                    .expect("a pipe")
                    .write_all(command.as_bytes())
                    .expect("writing to ip")
            })
        }));
        drop(ip.stdin.take());
        assert!(ip.wait().expect("waiting for ip").success());
        for (name, summary) in [("report to first packet", joins), ("route change to data", moves)]
        {
            self.record(&format!("{name}{suffix}, median ms"), summary.median);
            self.record(&format!("{name}{suffix}, 99th percentile ms"), summary.p99);
        }
    }

    fn show_flows(&mut self) {
        const HELLO: Duration = Duration::from_millis(250);
        self.lab["R2"].reconfigure("timers", "hello = \"250ms\"");
        let (mut wire, mut hellos) = (self.lab.wire("R2.in"), Vec::new());
        let seconds = std::thread::scope(|scope| {
            let timed = |_| {
                let start = Instant::now();
                assert!(self.lab["R2"].ask("show flows").lines().count() > self.trees as usize);
                start.elapsed().as_secs_f64()
            };
            let shows = scope.spawn(move || Summary::of((0..5).map(timed)).median);
            while !shows.is_finished() || hellos.len() < 3 {
                let from_r2 = wire
                    .packets(103, Ipv4Addr::ALL_HPIM_ROUTERS)
                    .iter()
                    .filter(|frame| frame[29] == 2 && frame[38] == 0)
                    .count();
                hellos.resize(from_r2, Instant::now());
                std::thread::sleep(Duration::from_millis(1));
            }
            shows.join().expect("showing flows")
        });
        self.lab["R2"].reconfigure("timers", "hello = 10");
        let longest_gap = hellos.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default();
        self.record("hpim show flows, s", seconds);
        self.record(
            "latest Hello meanwhile, ms",
            longest_gap.saturating_sub(HELLO).as_secs_f64() * 1e3,
        );
    }

    fn move_all(&mut self) {
        // R3 asks for each tree on the new link, and offers each on the old one.
        let goals = ["a", "b"]
            .map(|link| (link, statements(&self.lab["R3"], link) + u64::from(self.trees)));
        let cpu = self.cpu_seconds();
        let (upstream, start) = (statements(&self.lab["R2"], "in"), Instant::now());
        self.lab
            .node("R3")
            .ip(&format!("route replace {} via 10.4.4.2", load::sources::<Ipv4Addr>()));
        let seconds = seconds_until(start, || {
            goals.iter().all(|&(link, goal)| statements(&self.lab["R3"], link) >= goal)
        });
        let busiest = self.most_cpu_since(&cpu);
        assert_eq!(self.count("R2", "flows --interface b", "input", "in"), self.trees);
        self.record("a route change moves all trees, s", seconds);
        self.record("moving, CPU of the busiest router, s", busiest);
        self.record(
            "needless messages to the first router meanwhile",
            (statements(&self.lab["R2"], "in") - upstream) as f64,
        );
    }

    fn restart(&mut self) {
        self.lab["R3"].stop();
        eventually(|| self.count("R1", "flows --interface out", "input", "in"), 0);
        let start = Instant::now();
        self.lab["R3"].start();
        let synced = seconds_until(start, || self.lab["R3"].synced_neighbors() == 2);
        let seconds =
            seconds_until(start, || statements(&self.lab["R3"], "a") > u64::from(self.trees));
        assert_eq!(self.count("R3", "trees", "state", "active"), self.trees);
        self.record("a neighbor started afresh is synchronized, s", synced);
        self.record("and has installed and asked for them all, s", seconds);
        eventually(|| self.count("R1", "flows --interface out", "input", "in"), self.trees);
    }

    fn steady(&mut self) {
        let (before, start) = (self.cpu_seconds(), Instant::now());
        (0..10).for_each(|_| {
            load::pace(
                &self.source,
                &self.frames,
                (f64::from(10 * self.trees) / STEADY.as_secs_f64()) as u32,
            )
        });
        self.record(
            "CPU while all flows are steady, % of a core",
            100.0 * self.most_cpu_since(&before) / start.elapsed().as_secs_f64(),
        );
    }

    fn million_routes(&mut self) {
        let table: String = (0..1_000_000)
            .map(|n| {
                format!(
                    "route add {}/24 via 10.3.3.2\n",
                    Ipv4Addr::from_bits(0x2000_0000 + (n << 8))
                )
            })
            .collect();
        self.lab
            .node("R3")
            .ip(&format!("{table}route replace {} via 10.3.3.2", load::sources::<Ipv4Addr>()));
        self.lab["R3"].stop();
        let start = Instant::now();
        self.lab["R3"].start();
        self.record("start with a million routes, s", start.elapsed().as_secs_f64());
        eventually(|| self.count("R1", "flows --interface out", "input", "in"), self.trees);
        self.latencies(" with them");
    }
}
