//! Random changes to large tables, held against what the kernel answers. `HPIM_SEED` picks another run.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::ensure;
use fastrand::Rng;
use ipnetwork::IpNetwork;
use serde_json::Value;

use super::super::route_table::Entries;
use super::*;
use crate::InterfaceIndex;

/// Routes of each family that never change. They fill some twenty datagrams of a dump.
const STEADY: u32 = 6000;
/// Prefixes of each family that do, spread among the steady ones.
const CHANGING: u32 = 300;
/// Device 0 carries the steady routes, and the others come and go.
const LINKS: u32 = 4;
const ROUNDS: u32 = 8;

fn prefix(ipv6: bool, number: u32, part: u8, shorter: u8) -> IpNetwork {
    let [.., high, low] = number.to_be_bytes();
    let text = match ipv6 {
        true => format!("2001:db8:{number:x}:{part:x}::/{}", 58 - shorter),
        false => format!("20.{high}.{low}.{part}/{}", 26 - shorter),
    };
    text.parse().unwrap()
}

fn steady(ipv6: bool, number: u32) -> IpNetwork {
    prefix(ipv6, number, 128, 0)
}

/// They come in pairs, of which one covers the other.
fn changing(ipv6: bool, number: u32) -> IpNetwork {
    prefix(ipv6, number / 2 * (2 * STEADY / CHANGING), 0, (number % 2) as u8)
}

fn gateway(ipv6: bool, link: u32, host: u32) -> String {
    let address = if ipv6 { format!("fd00:{link}::{host}") } else { format!("10.0.{link}.{host}") };
    format!("via {address} dev l{link}")
}

fn link_up(link: u32) -> String {
    format!(
        "link add l{link} type veth peer name p{link}; link set p{link} up; link set l{link} up;
        address add 10.0.{link}.1/24 dev l{link}; address add fd00:{link}::1/64 dev l{link} nodad;"
    )
}

fn route_change(rng: &mut Rng) -> String {
    let ipv6 = rng.bool();
    // A few prefixes change all the time.
    let number = if rng.u8(..4) == 0 { rng.u32(..4) } else { rng.u32(..CHANGING) };
    let destination = changing(ipv6, number);
    let hop = |rng: &mut Rng| gateway(ipv6, rng.u32(..LINKS), rng.u32(2..4));
    let (kind, target, has_gateway) = match rng.u8(..10) {
        0 => (["blackhole", "unreachable"][rng.usize(..2)], String::new(), false),
        1 => ("", format!("dev l{}", rng.u32(..LINKS)), false),
        2 | 3 => ("", format!("nhid {}", object(rng, ipv6, 1..7)), false),
        4 | 5 => ("", format!("nexthop {} nexthop {}", hop(rng), hop(rng)), true),
        _ => ("", hop(rng), true),
    };
    let (mut verb, metric) =
        (["add", "replace", "append", "prepend", "delete"][rng.usize(..5)], rng.u8(1..4));
    // Among unlike IPv6 routes of one metric the kernel has no fixed choice to compare with.
    if ipv6 && verb.ends_with("pend") && !(has_gateway && metric == 1) {
        verb = "replace";
    }
    if rng.u8(..4) == 0 || (ipv6 && metric == 1 && !has_gateway) {
        return format!("route delete {destination} metric {metric};");
    }
    format!("route {verb} {kind} {destination} metric {metric} {target};")
}

fn object(rng: &mut Rng, ipv6: bool, numbers: std::ops::Range<u32>) -> u32 {
    u32::from(ipv6) * 10 + rng.u32(numbers)
}

/// A change that may take routes along without notice, or one that mends such a change.
fn other_change(rng: &mut Rng) -> String {
    let (link, ipv6) = (rng.u32(1..LINKS), rng.bool());
    let (single, other, group) =
        (object(rng, ipv6, 1..5), object(rng, ipv6, 1..5), object(rng, ipv6, 5..7));
    match rng.u8(..40) {
        0 => format!("link set l{link} down;"),
        1 => format!("link set p{link} down;"),
        2 => format!("link delete l{link};"),
        3 => format!("address delete 10.0.{link}.1/24 dev l{link};"),
        4 => format!("address delete fd00:{link}::1/64 dev l{link};"),
        5 => format!("nexthop delete id {};", object(rng, ipv6, 1..7)),
        6..18 => link_up(link),
        18..24 => format!("nexthop replace id {group} group {single}/{other};"),
        24 => format!("nexthop replace id {group} group {single};"),
        _ => format!("nexthop replace id {single} {};", gateway(ipv6, rng.u32(..LINKS), 2)),
    }
}

/// Many IPv6 routes come and go at the start of the table, which makes a dump lose its place.
fn wave() -> String {
    let all = |verb| (0..100).map(move |n| format!("route {verb} 2001:db7:{n}::/48 dev l0;"));
    all("add").chain(all("delete")).collect()
}

fn changes(rng: &mut Rng, only_routes: bool) -> String {
    let change = |number| match number {
        _ if number % 300 == 0 => wave(),
        _ if !only_routes && rng.u8(..30) == 0 => other_change(rng),
        _ => route_change(rng),
    };
    (0..1500).map(change).collect()
}

/// A follower that fails if any table of its lacks a route that was there all along.
fn watchful_follower() -> Follower {
    let all = |ipv6| (0..STEADY).map(move |number| steady(ipv6, number));
    let steady: Vec<_> = all(false).chain(all(true)).collect();
    Follower::start(move |update, _| {
        if let Update::Table(table, _) = update {
            let wrong = steady.iter().filter(|&&prefix| table.entries(prefix).len() != 1).count();
            ensure!(wrong == 0, "{wrong} routes that never changed are missing or doubled");
        }
        Ok(())
    })
}

/// The metric, and each next hop's link and gateway.
type Answer = Option<(u32, BTreeSet<(String, Option<IpAddr>)>)>;

fn our_answer(picture: &Picture, source: IpAddr) -> Answer {
    let routes = Routes { table: picture.table.as_ref()?, links: &picture.links };
    let (cost, hops) = routes.best(source)?;
    let name = |id: InterfaceIndex| picture.links[&id].name.clone();
    let hops = hops.map(|hop| (name(hop.interface), hop.gateway));
    Some((cost.metric, hops.collect()))
}

fn answer_in(route: &Value) -> Answer {
    let hops = route["nexthops"].as_array().cloned().unwrap_or(vec![route.clone()]);
    let alive =
        hops.iter().filter(|hop| !hop["flags"].as_array().unwrap().contains(&"dead".into()));
    let hop = |hop: &Value| {
        (hop["dev"].as_str().unwrap().into(), hop["gateway"].as_str().map(|a| a.parse().unwrap()))
    };
    Some((route["metric"].as_u64().unwrap() as u32, alive.map(hop).collect()))
}

fn kernel_answers(sources: &[IpAddr]) -> Vec<Answer> {
    let listed: Vec<Value> = serde_json::from_str(&ip("route show table all proto boot")).unwrap();
    let listed: Vec<(IpNetwork, _)> = listed
        .iter()
        .map(|route| (route["dst"].as_str().unwrap().parse().unwrap(), route))
        .collect();
    // A lookup that fails prints nothing, so one that cannot fail follows each.
    let question = |source| format!("route get {source} fibmatch; route get 127.0.0.1;");
    let output = try_ip(&sources.iter().map(question).collect::<String>()).stdout;
    let (mut answers, mut answer) = (Vec::new(), None);
    for line in String::from_utf8(output).unwrap().lines() {
        let (route, source) =
            (&serde_json::from_str::<Value>(line).unwrap()[0], sources[answers.len()]);
        if route["dst"] == "127.0.0.1" {
            answers.push(answer.take());
        } else if source.is_ipv6() && route["nhid"].is_number() {
            // IPv6 names whichever route last used the object. Its list has the right one first.
            let mut covering = listed.iter().filter(|(prefix, _)| prefix.contains(source));
            answer = covering.find_map(|(_, route)| answer_in(route).filter(|a| !a.1.is_empty()));
        } else {
            answer = answer_in(route);
        }
    }
    assert_eq!(answers.len(), sources.len());
    answers
}

/// Waits until the followers answer as the kernel does. They must also agree, down to the routes
/// that others hide, with one that has started since the last change.
fn compare(followers: &[&Follower]) {
    let all = |ipv6| (0..CHANGING).map(move |number| changing(ipv6, number));
    let prefixes: Vec<_> = all(false).chain(all(true)).collect();
    let last = |prefix: &IpNetwork| match prefix {
        IpNetwork::V4(net) => IpAddr::from(net.broadcast()),
        IpNetwork::V6(net) => {
            Ipv6Addr::from_bits(net.ip().to_bits() | !net.mask().to_bits()).into()
        }
    };
    let sources: Vec<_> = prefixes.iter().map(last).collect();
    let fresh = Follower::started();
    until(|| {
        let answers = kernel_answers(&sources);
        assert!(answers.iter().flatten().count() > 20, "too few routes are left to compare");
        let fresh = fresh.picture();
        for picture in followers.iter().map(|follower| follower.picture()) {
            same(addresses(&picture.links), addresses(&fresh.links))?;
            for ((&prefix, &source), answer) in prefixes.iter().zip(&sources).zip(&answers) {
                let ours = our_answer(&picture, source);
                let entries =
                    |p: &Picture| Entries::from(p.table.as_ref().unwrap().entries(prefix));
                let explain = |error| {
                    let listed = ip(&format!("route show table all match {source}"));
                    format!(
                        "{prefix}: {error}; we have {:?}, the kernel {listed}",
                        entries(&picture)
                    )
                };
                same(&ours, answer)
                    .and(same(entries(&picture), entries(&fresh)))
                    .map_err(explain)?;
            }
        }
        Ok::<_, String>(())
    });
}

fn addresses(links: &Devices) -> Vec<(&str, bool, BTreeSet<IpAddr>)> {
    let own = |link: &Device| link.addresses.iter().map(|address| address.own).collect();
    links.values().map(|link| (link.name.as_str(), link.running, own(link))).collect()
}

/// The notifications that this namespace's sockets had no room for.
fn lost_notifications() -> u64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/netlink").unwrap();
    let drops = |line: &str| line.split_whitespace().nth(8)?.parse::<u64>().ok();
    table.lines().filter_map(drops).sum()
}

#[test]
fn the_table_equals_the_kernels_under_churn() {
    let mut rng =
        Rng::with_seed(std::env::var("HPIM_SEED").map_or(1, |seed| seed.parse().unwrap()));
    enter_namespace();
    // Then the kernel skips a link without a carrier as we do, and no neighbor's state counts.
    sysctl("ipv4/conf/all/ignore_routes_with_linkdown", "1");
    sysctl("ipv6/conf/all/ignore_routes_with_linkdown", "1");
    sysctl("ipv6/conf/all/forwarding", "1");
    ip(&(0..LINKS).map(link_up).collect::<String>());
    for ipv6 in [false, true] {
        let add = |number| {
            format!("route add {} proto static {};", steady(ipv6, number), gateway(ipv6, 0, 2))
        };
        ip(&(0..STEADY).map(add).collect::<String>());
    }
    let old = watchful_follower();
    for round in 0..ROUNDS {
        sysctl("ipv6/route/skip_notify_on_dev_down", if round % 4 == 0 { "1" } else { "0" });
        // Without silent changes no later reading comes, which could mend what this one got wrong.
        let (only_routes, seed) = (round % 2 == 1, rng.u64(..));
        let enough = AtomicBool::new(false);
        let new = std::thread::scope(|scope| {
            let (begun, has_begun) = std::sync::mpsc::channel();
            let enough = &enough;
            scope.spawn(move || {
                let (mut rng, start) = (Rng::with_seed(seed), Instant::now());
                while !enough.load(Ordering::Relaxed) && start.elapsed() < patience() * 4 / 3 {
                    try_ip(&changes(&mut rng, only_routes));
                    _ = begun.send(());
                }
            });
            has_begun.recv().unwrap();
            let new = watchful_follower();
            until(|| new.is_ready().then_some(()).ok_or("no table while the churn lasts"));
            enough.store(true, Ordering::Relaxed);
            new
        });
        if round == ROUNDS / 2 {
            let (_stalled, before) = (old.picture(), lost_notifications());
            until(|| {
                try_ip(&(wave().repeat(50) + &changes(&mut rng, false)));
                (lost_notifications() > before).then_some(()).ok_or("no overrun")
            });
        }
        compare(&[&old, &new]);
    }
}
