//! What running streams lose while viewers change channels, and as a fast flow opens.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use hpim_lab::{Datapath, Lab, Numbering, Receiver, Sender, Wire, eventually, frames};
use hpim_proto::membership::RecordKind;
use serde::Serialize;
use serde_json::{Value, json};

use super::load;

const CHANNELS: u32 = 200;
const LINKS: usize = 32;
const VIEWERS_PER_LINK: usize = 30;
const CHANGES_PER_SECOND: u32 = 1000;
/// Of each channel.
const PACKETS_PER_SECOND: u32 = 100;
const CHURN_SECONDS: u32 = 10;

const CHAIN: &str = "src: S R1.in; l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H";
const OPENINGS: u32 = 10;
/// It fills a packet of 1500 bytes.
const FULL_SIZE: usize = 1472;
const GIGABIT: f64 = 1e9 / (8.0 * 1500.0);

#[derive(Clone, Copy, Default, Serialize)]
struct Damage {
    lost: usize,
    doubled: usize,
    /// The datagrams that came after a later one.
    reordered: usize,
}

impl Damage {
    /// Adds that of one stream, of which so many were sent.
    fn add(&mut self, receiver: &mut Receiver, sent: usize) {
        let (arrived, mut highest) = (receiver.take(), 0);
        let distinct = BTreeSet::from_iter(&arrived).len();
        self.lost += sent - distinct;
        self.doubled += arrived.len() - distinct;
        for number in arrived {
            self.reordered += usize::from(number < highest);
            highest = highest.max(number);
        }
    }

    fn print(self, name: &str) {
        let Self { lost, doubled, reordered } = self;
        println!("  {name:<44} {lost} lost, {doubled} doubled, {reordered} reordered");
    }
}

pub fn run() -> Value {
    json!({ "churn": churn(), "openings": openings() })
}

/// Calls `work` so many times, at `rate` a second on average.
fn repeat(times: u32, rate: u32, mut work: impl FnMut(u32)) {
    let start = Instant::now();
    for number in 0..times {
        let due = start + Duration::from_secs(1) * number / rate;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        work(number);
    }
}

/// `T` stays tuned to every channel. Each of the other hosts stands for the viewers on its link.
fn churn() -> Value {
    println!(
        "\n{CHANGES_PER_SECOND} changes a second among {CHANNELS} channels on {LINKS} links, for {CHURN_SECONDS} s"
    );
    let links = String::from_iter((0..LINKS).map(|n| format!("l{n}: R1.out{n} H{n};")));
    let lab = Lab::new(&format!("src: S R1.in; {links} tuned: R1.tuned T"), Datapath::Xdp);
    let router = &lab["R1"];
    router.set("timers", "query-interval = \"8h\"");
    (0..LINKS).for_each(|n| router.set(&format!("out{n}"), "fast-leave = true"));
    lab.start();
    let hosts = Vec::from_iter((0..LINKS).map(|n| format!("H{n}")));
    let wires = Vec::from_iter(hosts.iter().map(|host| Wire::for_sending(lab.node(host), "eth0")));
    let tell = |link: usize, kind, channel| {
        wires[link].send(&load::report_of::<Ipv4Addr>(
            &lab,
            &hosts[link],
            kind,
            channel..channel + 1,
        ));
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut watched =
        Vec::from_iter((0..LINKS).map(|_| rng.choose_multiple(0..CHANNELS, VIEWERS_PER_LINK)));
    for (link, channels) in watched.iter().enumerate() {
        channels.iter().for_each(|&channel| tell(link, RecordKind::ToExclude, channel));
    }
    let mut tuned =
        Vec::from_iter((0..CHANNELS).map(|channel| lab.receiver("T", Ipv4Addr::group(channel))));
    let (source, address) = (Wire::for_sending(lab.node("S"), "eth0"), lab.address("S"));
    let send = |number: u32| {
        let payload = Sender::payload((number / CHANNELS).into(), 100);
        source.send(&frames::udp(address, Ipv4Addr::group(number % CHANNELS), 8, &payload));
    };
    let total =
        |key: &str| router.show("flows").iter().filter_map(|flow| flow[key].as_u64()).sum::<u64>();
    let on_tc = || {
        let before = total("tc_packets");
        repeat(CHANNELS, 10_000, send);
        std::thread::sleep(Duration::from_millis(500));
        total("tc_packets") - before
    };
    eventually(on_tc, 0);
    tuned.iter_mut().for_each(|receiver| _ = receiver.take());

    let (packets, before) = (CHURN_SECONDS * PACKETS_PER_SECOND * CHANNELS, total("tc_packets"));
    std::thread::scope(|scope| {
        scope.spawn(|| repeat(packets, PACKETS_PER_SECOND * CHANNELS, send));
        repeat(CHURN_SECONDS * CHANGES_PER_SECOND, CHANGES_PER_SECOND, |_| {
            let (link, viewer) = (rng.usize(..LINKS), rng.usize(..VIEWERS_PER_LINK));
            let mut draws = std::iter::repeat_with(|| rng.u32(..CHANNELS));
            let next = draws.find(|next| !watched[link].contains(next)).unwrap_or_default();
            tell(link, RecordKind::ToInclude, std::mem::replace(&mut watched[link][viewer], next));
            tell(link, RecordKind::ToExclude, next);
        });
    });
    let on_xdp = 1.0 - (total("tc_packets") - before) as f64 / f64::from(packets);
    // Only a router that has followed every change has just these members.
    eventually(|| router.show("groups").len(), LINKS * VIEWERS_PER_LINK + CHANNELS as usize);
    let mut damage = Damage::default();
    tuned.iter_mut().for_each(|receiver| damage.add(receiver, (packets / CHANNELS) as usize));
    println!("  {:<44} {:.2}", "packets on XDP, %", 100.0 * on_xdp);
    damage.print(&format!("of {packets} for a host that stays tuned"));
    json!({ "share_on_xdp": on_xdp, "packets": packets, "damage": damage })
}

fn openings() -> Value {
    println!("\nNew flows across three routers, {OPENINGS} of each kind together");
    let kinds =
        [("a burst of 2,000", 2000, f64::INFINITY), ("20,000 at 1 Gbit/s", 20_000, GIGABIT)];
    let mut results = Vec::new();
    for path in [Datapath::Xdp, Datapath::Auto] {
        let (lab, mut groups) = (Lab::started(CHAIN, path), (0..).map(Ipv4Addr::group));
        for (kind, count, rate) in kinds {
            let (mut damage, payloads) =
                (Damage::default(), (0..count).map(|n| Sender::payload(n, FULL_SIZE)));
            let payloads = Vec::from_iter(payloads);
            for group in groups.by_ref().take(OPENINGS as usize) {
                let (mut receiver, sender) = (lab.receiver("H", group), lab.sender("S", group));
                let start = Instant::now();
                for (number, payload) in (0..).zip(&payloads) {
                    while start.elapsed().as_secs_f64() < f64::from(number) / rate {}
                    sender.send_bytes(payload);
                }
                std::thread::sleep(Duration::from_millis(300));
                damage.add(&mut receiver, payloads.len());
            }
            damage.print(&format!("{kind}, on {}", path.name()));
            results.push(json!({ "kind": kind, "path": path.name(), "damage": damage }));
        }
    }
    json!(results)
}
