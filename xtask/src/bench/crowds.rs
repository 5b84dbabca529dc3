//! A router with hundreds of interfaces, and with many trees, hosts or rules besides.

use std::io::Read;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use hpim_lab::{Datapath, Lab, Numbering, Wire, eventually, frames, until};
use hpim_proto::membership::{Message, Record, RecordKind, Version};
use nix::sys::signal::Signal;
use serde_json::{Map, Value, json};

use super::turns::{METRICS, metric};
use super::{Summary, cpu_nanoseconds, load};

const TOPOLOGY: &str = "src: S R1.in; lan: R1.out H; l12: R1.peer R2.in";
const NEW_FLOWS_PER_SECOND: u32 = 10_000;
const HOSTS: usize = 200;
const JOIN_PERIOD: Duration = Duration::from_millis(10);
const PROBE_PERIOD: Duration = Duration::from_millis(2);
const RULES: u32 = 10_000;
const FLOOD: Duration = Duration::from_secs(2);
/// Where the IPv4 header has the protocol, and the source, in a frame.
const PROTOCOL: usize = 23;
const SOURCE: std::ops::Range<usize> = 26..30;

struct Bench<'a> {
    lab: Lab,
    results: &'a mut Map<String, Value>,
}

pub fn run(quick: bool) -> Value {
    let (trees, interfaces) = if quick { (10_000, 100) } else { (100_000, 1000) };
    let mut results = Map::new();
    println!("\nEach figure is followed by the most CPU of any turn in the last minute, in ms");

    println!("\n{HOSTS} hosts, each on a link of its own");
    let mut bench = Bench::new(HOSTS, &mut results);
    bench.all_send_and_join();
    bench.flood_of_reports();
    bench.lab["R1"].stop();
    drop(bench);

    println!("\n{trees} trees and {interfaces} interfaces");
    let mut bench = Bench::new(interfaces - 4, &mut results);
    bench.new_flows(trees);
    bench.flaps();
    bench.new_neighbor();
    bench.restart();
    bench.many_rules(interfaces - 4);
    bench.stop();
    drop(bench);
    Value::Object(results)
}

/// The address of the router, or of the host, on one of the many links.
fn address(link: usize, host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 200 + (link / 256) as u8, link as u8, host)
}

fn add_links(lab: &Lab, links: std::ops::Range<usize>) {
    let far_end = lab.switch().path();
    lab.node("R1").ip(&String::from_iter(links.clone().map(|n| {
        let own = address(n, 1);
        format!(
            "link add name new{n} up type veth peer name far{n} netns {far_end};
             address add {own}/24 dev new{n}; address add fe80::1/64 dev new{n} nodad;"
        )
    })));
    lab.switch().ip(&String::from_iter(links.map(|n| format!("link set dev far{n} up;"))));
}

fn report(link: usize, records: Vec<Record<Ipv4Addr>>) -> Vec<u8> {
    frames::membership(address(link, 100), &Message::Report(Version::SourceFilters, records))
}

/// Gives the sources of the UDP packets that have arrived.
fn udp_sources(wire: &mut Wire) -> impl Iterator<Item = [u8; 4]> {
    let mut frame = [0; 64];
    let frames = std::iter::from_fn(move || wire.socket.read(&mut frame).ok().map(|_| frame));
    frames
        .filter(|it| it[12..14] == [8, 0] && it[PROTOCOL] == 17)
        .filter_map(|it| it[SOURCE].try_into().ok())
}

impl<'a> Bench<'a> {
    /// R2 does not run yet.
    fn new(links: usize, results: &'a mut Map<String, Value>) -> Self {
        let lab = Lab::new(TOPOLOGY, Datapath::Auto);
        let router = &lab["R1"];
        lab.node("R1").ip(&format!("route add {} dev in", load::sources::<Ipv4Addr>()));
        lab.node("R2").ip(&format!(
            "route add {} via {}",
            load::sources::<Ipv4Addr>(),
            lab.address::<Ipv4Addr>("R1.peer")
        ));
        router.set("timers", "query-interval = \"8h\"");
        router.set("timers", "source-active = \"10m\"");
        let groups = Vec::from_iter((0..load::GROUPS).map(|it| Ipv4Addr::group(it).to_string()));
        router.set("out", &format!("static-groups = {groups:?}"));
        router.edit_config(|text| {
            format!("{text}[[interface]]\nname = \"new*\"\n[metrics]\nlisten = \"{METRICS}\"\n")
        });
        add_links(&lab, 0..links);
        let bench = Self { lab, results };
        bench.start();
        bench
    }

    /// Attaching to 1,000 interfaces can take longer than the lab waits for anything.
    fn start(&self) {
        let router = &self.lab["R1"];
        let ready = || router.log().matches(": up, receiving").count();
        let before = ready();
        router.spawn(router.command(&router.run_words()));
        while ready() == before && router.is_running() {
            std::thread::sleep(Duration::from_millis(100));
        }
        router.wait_until_ready();
        self.seconds_of_work(|| {});
    }

    fn record(&mut self, name: &str, value: f64) {
        let turn = 1e3 * metric(&self.lab, "hpim_loop_longest_turn_cpu_seconds");
        println!("  {name:<56} {value:>9.2} {turn:>7.1}");
        self.results.insert(name.into(), json!({ "value": value, "most_cpu_of_a_turn_ms": turn }));
    }

    /// From `cause` until the loop was last busy, which is for over half of the time. Hellos on
    /// all these links take less.
    fn seconds_of_work(&self, cause: impl FnOnce()) -> f64 {
        const STEP: Duration = Duration::from_millis(100);
        const QUIET: Duration = Duration::from_millis(1500);
        let cpu = || cpu_nanoseconds(&self.lab["R1"].proc("")).unwrap_or_default();
        let (start, mut used) = (Instant::now(), cpu());
        cause();
        let mut busy_until = start;
        while busy_until.elapsed() < QUIET {
            std::thread::sleep(STEP);
            let before = std::mem::replace(&mut used, cpu());
            if used - before > STEP.as_nanos() as f64 / 2.0 {
                busy_until = Instant::now();
            }
        }
        (busy_until - start).as_secs_f64()
    }

    fn new_flows(&mut self, count: u32) {
        let (source, mut host) =
            (Wire::for_sending(self.lab.node("S"), "eth0"), self.lab.wire("H"));
        let frames = load::flow_frames::<Ipv4Addr>(count, 64);
        self.seconds_of_work(|| load::pace(&source, &frames, NEW_FLOWS_PER_SECOND));
        let lost = count as usize - udp_sources(&mut host).count();
        self.record("new flows at 10,000 a second, packets lost", lost as f64);
    }

    fn flaps(&mut self) {
        let set =
            |device, state| _ = self.lab.switch().ip(&format!("link set dev {device} {state}"));
        let flap = ["down", "up"].map(|state| self.seconds_of_work(|| set("far7", state)));
        self.lab.node("R1").ip(&format!(
            "link add name other up type veth peer name unrelated netns {}",
            self.lab.switch().path()
        ));
        self.seconds_of_work(|| set("unrelated", "up"));
        let unrelated = self.seconds_of_work(|| set("unrelated", "down"));
        self.record("an interface goes down, s", flap[0]);
        self.record("it comes up again, s", flap[1]);
        self.record("an unrelated veth goes down, s", unrelated);
    }

    /// The neighbor wants no flow, and says so for each.
    fn new_neighbor(&mut self) {
        self.lab["R2"].start();
        let (began, mut synced) = (Instant::now(), 0.0);
        let seconds = self.seconds_of_work(|| {
            eventually(|| self.lab["R1"].synced_neighbors(), 2);
            synced = began.elapsed().as_secs_f64();
        });
        self.record("a new neighbor knows every tree, s", synced);
        self.record("and has pruned them all, s", seconds);
        self.lab["R2"].stop();
        self.seconds_of_work(|| {});
    }

    fn restart(&mut self) {
        let group = Ipv4Addr::group(0);
        let mut receiver = self.lab.receiver("H", group);
        let stream = self.lab.sender("S", group).stream();
        eventually(|| receiver.arrived().len() > 200, true);
        let killed = Instant::now();
        self.lab["R1"].end(Signal::SIGKILL);
        let gone = killed.elapsed().as_secs_f64();
        self.start();
        let sent = stream.stop();
        std::thread::sleep(Duration::from_millis(200));
        let lost = sent.end as f64 - receiver.take().len() as f64;
        self.record("a killed controller is gone, s", gone);
        self.record("its restart under a stream, packets lost", lost);
    }

    fn many_rules(&mut self, links: usize) {
        let rule = |n| {
            format!(
                "groups = ['{}']; to = ['new*']; action = 'deny'",
                Ipv4Addr::group(load::GROUPS + n)
            )
        };
        let seconds = self
            .seconds_of_work(|| self.lab["R1"].set_rules(&Vec::from_iter((0..RULES).map(rule))));
        self.record("a reload with 10,000 rules, s", seconds);
        let seconds = self.seconds_of_work(|| add_links(&self.lab, links..links + 1));
        self.record("one more interface that they name, s", seconds);
    }

    fn stop(&mut self) {
        let start = Instant::now();
        self.lab["R1"].stop();
        let seconds = start.elapsed().as_secs_f64();
        println!("  {:<56} {seconds:>9.2}", "a stop, s");
        self.results.insert("a stop, s".into(), json!({ "value": seconds }));
    }

    /// A join is served once the first and the last of the flows arrive.
    fn all_send_and_join(&mut self) {
        let group = Ipv4Addr::group(load::GROUPS);
        let mut hosts =
            Vec::from_iter((0..HOSTS).map(|n| Wire::open(self.lab.switch(), &format!("far{n}"))));
        let data = |n| frames::udp(address(n, 100), group, 8, &[0; 22]);
        (0..HOSTS).for_each(|n| hosts[n].send(&data(n)));
        eventually(|| self.lab["R1"].show("flows").len(), HOSTS);
        let join =
            |n| report(n, vec![Record { kind: RecordKind::ToExclude, group, sources: Vec::new() }]);
        let (start, probed) = (Instant::now(), [0, HOSTS - 1]);
        // Each host that waits has the time of its join, and the hosts that it has yet to hear.
        let (mut joined, mut waiting, mut delays) = (0, Vec::new(), Vec::new());
        while delays.len() < HOSTS {
            assert!(start.elapsed() < Duration::from_secs(30), "some join was never served");
            while joined < HOSTS && start.elapsed() >= JOIN_PERIOD * joined as u32 {
                hosts[joined].send(&join(joined));
                let others = probed.iter().filter(|&&it| it != joined);
                waiting.push((
                    joined,
                    Instant::now(),
                    Vec::from_iter(others.map(|&it| address(it, 100).octets())),
                ));
                joined += 1;
            }
            probed.iter().for_each(|&n| hosts[n].send(&data(n)));
            waiting.retain_mut(|(n, since, unheard)| {
                udp_sources(&mut hosts[*n]).for_each(|source| unheard.retain(|it| *it != source));
                delays.extend(unheard.is_empty().then(|| 1e3 * since.elapsed().as_secs_f64()));
                !unheard.is_empty()
            });
            std::thread::sleep(PROBE_PERIOD);
        }
        let delays = Summary::of(delays);
        self.record("all send and join within 2 s: a join, median ms", delays.median);
        self.record("the slowest join, ms", delays.max);
    }

    /// Twenty hosts fill a group with sources, and then send reports of several shapes at full speed.
    fn flood_of_reports(&mut self) {
        let hosts = Vec::from_iter(
            (0..20).map(|n| Wire::for_sending(self.lab.switch(), &format!("far{n}"))),
        );
        let record = |kind, group, sources: std::ops::Range<u32>| {
            let (group, sources) =
                (Ipv4Addr::group(1000 + group), sources.map(load::source).collect());
            Record { kind, group, sources }
        };
        let kinds =
            [RecordKind::ToInclude, RecordKind::Allow, RecordKind::ToExclude, RecordKind::Block];
        let shape = |round: u32| {
            let (kind, first) = (kinds[round as usize / 3 % kinds.len()], round % 12 * 340);
            match round % 3 {
                _ if round < 12 => vec![record(RecordKind::Allow, 0, first..first + 340)],
                0 => vec![record(kind, 0, 0..0); 180],
                1 => vec![record(kind, 0, first..first + 340)],
                _ => Vec::from_iter((0..120).map(|n| record(kind, 1 + round % 50 * 120 + n, 0..1))),
            }
        };
        let seconds = self.seconds_of_work(|| {
            let start = Instant::now();
            for round in (0..).take_while(|_| start.elapsed() < FLOOD) {
                (0..).zip(&hosts).for_each(|(n, host)| host.send(&report(n, shape(round))));
            }
        });
        until("the router to answer", || self.lab["R1"].try_ask("show interfaces"));
        self.record("a flood of reports for 2 s is worked off, s", seconds);
    }
}
