//! Real routers under random abuse. Afterwards delivery must be exact, and nothing may have grown.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use fastrand::Rng;
use hpim_lab::{Datapath, Lab, Numbering, Receiver, Router, Sender, eventually, until};
use nix::sys::signal::Signal;

const NETWORK: &str = "src: S R1.src R2.src; a: R1.a R3.a; b: R2.b R3.b; c: R2.c R4.c;
    shared: R3.shared R4.shared R5.shared H0; d: R5.d H1; e: R4.e H2";
const HOSTS: [&str; 3] = ["H0", "H1", "H2"];
/// It is never killed, so whatever it leaks adds up.
const SURVIVOR: &str = "R3";
const MEMORY_SLACK: u64 = 1 << 20;
/// Up to twice the usual number of spare output sets may be kept.
const SPARE_SETS: usize = 30;

#[derive(Clone, Copy, Debug)]
struct Resources {
    memory: u64,
    other_descriptors: usize,
    maps: usize,
    programs_and_links: usize,
    pins: usize,
}

impl Resources {
    fn of(router: &Router) -> Self {
        let descriptors = router.descriptors();
        let count = |word: &str| descriptors.iter().filter(|info| info.contains(word)).count();
        let (maps, programs_and_links) = (count("map_type"), count("prog_tag"));
        let pins =
            std::fs::read_dir(router.pin_dir.join("layout-3/links")).map_or(0, Iterator::count);
        let other_descriptors = descriptors.len() - maps - programs_and_links;
        Self { memory: router.memory("RssAnon"), other_descriptors, maps, programs_and_links, pins }
    }

    /// A controller that takes over opens only the attachments that it changes, so a fresh one has the most.
    fn is_within(&self, before: &Self, fresh: &Self) -> bool {
        self.memory <= before.memory + MEMORY_SLACK
            && self.maps <= before.maps + SPARE_SETS
            && self.other_descriptors <= before.other_descriptors
            && self.programs_and_links <= fresh.programs_and_links
            && self.pins == before.pins
    }
}

struct Soak {
    lab: Lab,
    rng: Rng,
    groups: Vec<IpAddr>,
    members: BTreeMap<(&'static str, IpAddr), Receiver>,
}

pub fn run(duration: Duration, seed: u64) {
    let lab = Lab::new(NETWORK, Datapath::Xdp);
    for router in lab.routers() {
        ["hello = 1", "query-interval = 4", "source-active = 10"]
            .iter()
            .for_each(|timer| router.set("timers", timer));
    }
    lab.start();
    let fresh: Vec<_> = lab.routers().map(Resources::of).collect();
    let groups =
        (0..2).flat_map(|n| [Ipv4Addr::group(n).into(), Ipv6Addr::group(n).into()]).collect();
    let mut soak = Soak { lab, rng: Rng::with_seed(seed), groups, members: BTreeMap::new() };

    // A first round brings buffers and pools to their working size.
    let mut actions = soak.storm(duration / 10);
    soak.check_delivery();
    let before: Vec<_> = soak.lab.routers().map(Resources::of).collect();
    actions += soak.storm(duration - duration / 10);
    soak.check_delivery();
    for ((router, before), fresh) in soak.lab.routers().zip(before).zip(fresh) {
        let after = until("resources to be as before", || {
            let after = Resources::of(router);
            if after.is_within(&before, &fresh) {
                Ok(after)
            } else {
                Err((&router.name, before, after))
            }
        });
        println!("{}\n  before: {before:?}\n  after:  {after:?}", router.name);
    }
    println!(
        "seed {seed}: after {actions} actions in {} minutes, delivery is exact and nothing has grown",
        duration.as_secs() / 60
    );
}

impl Soak {
    fn sender(&self, group: IpAddr) -> Sender {
        match group {
            IpAddr::V4(group) => self.lab.sender("S", group),
            IpAddr::V6(group) => self.lab.sender("S", group),
        }
    }

    fn storm(&mut self, duration: Duration) -> usize {
        let streams: Vec<_> =
            self.groups.iter().map(|&group| self.sender(group).stream()).collect();
        let (end, mut actions) = (Instant::now() + duration, 0);
        while Instant::now() < end {
            self.disturb();
            streams[0].let_pass(self.rng.u64(..400));
            self.members.values_mut().for_each(|receiver| _ = receiver.take());
            actions += 1;
        }
        // Resources are compared on the same configuration.
        for port in self.lab.topology.ports.clone().into_iter().filter(|port| port.is_router) {
            self.set_loss(&port.node, 0);
            self.lab[&port.node].reconfigure(&port.interface, "datapath = \"xdp\"");
            if !port.up {
                self.set_up(&port.name(), true);
            }
        }
        actions
    }

    fn disturb(&mut self) {
        let ports: Vec<_> =
            self.lab.topology.ports.iter().filter(|port| port.is_router).cloned().collect();
        let (port, host) =
            (&ports[self.rng.usize(..ports.len())], HOSTS[self.rng.usize(..HOSTS.len())]);
        let (router, group) =
            (&self.lab[&port.node], self.groups[self.rng.usize(..self.groups.len())]);
        let dice = self.rng.usize(..12);
        match self.rng.usize(..12) {
            0..=2 if self.members.remove(&(host, group)).is_some() => {}
            0..=2 => {
                _ = self
                    .members
                    .insert((host, group), Receiver::join(self.lab.node(host), "eth0", group))
            }
            3 | 4 => self.set_up(&port.name(), !port.up || dice < 8),
            5 | 6 => {
                self.lab.topology.port_mut(&port.name()).cost = self.rng.u32(1..50);
                self.lab.reroute();
            }
            7 => self.set_loss(&port.node, [0, 0, 10, 40][dice % 4]),
            8 => router.reconfigure(
                &port.interface,
                &format!("datapath = \"{}\"", ["tc", "xdp"][self.rng.usize(..2)]),
            ),
            9 if router.name != SURVIVOR => {
                router
                    .end([Signal::SIGKILL, Signal::SIGUSR2, Signal::SIGTERM][self.rng.usize(..3)]);
                router.start();
            }
            // Flows that come and go.
            _ => {
                let first = self.rng.u32(10..60_000);
                (first..first + 50)
                    .for_each(|group| self.lab.sender("S", Ipv4Addr::group(group)).send(0..1));
            }
        }
    }

    fn set_up(&mut self, name: &str, up: bool) {
        self.lab.topology.port_mut(name).up = up;
        let port = self.lab.topology.port(name);
        self.lab.node(&port.node).ip(&if up {
            self.lab.addressing(port)
        } else {
            format!("link set dev {} down", port.interface)
        });
        self.lab.reroute();
    }

    fn set_loss(&self, router: &str, percent: u32) {
        let rule = format!("meta l4proto 103 numgen random mod 100 >= {} drop;", 100 - percent);
        let rule = if percent == 0 { "" } else { &rule };
        self.lab.node(router).nft(&format!("flush ruleset\ntable inet loss {{ chain input {{ type filter hook input priority 0; {rule} }}; }}"));
    }

    fn check_delivery(&mut self) {
        self.lab.wait_for_neighbors();
        for (host, group) in
            HOSTS.into_iter().flat_map(|host| self.groups.iter().map(move |&group| (host, group)))
        {
            self.members
                .entry((host, group))
                .or_insert_with(|| Receiver::join(self.lab.node(host), "eth0", group));
        }
        let streams: BTreeMap<_, _> =
            self.groups.iter().map(|&group| (group, self.sender(group).stream())).collect();
        // This outlasts a retransmission that has backed off, and a restarted router's recovery.
        streams.values().take(1).for_each(|stream| stream.let_pass(13_000));
        self.lab
            .routers()
            .for_each(|router| eventually(|| router.show("trees").len(), self.groups.len()));
        self.members
            .iter_mut()
            .for_each(|((_, group), receiver)| receiver.expect_flowing(&streams[group]));
        let ends: Vec<_> = streams.into_values().map(|stream| stream.stop().end).collect();
        let first = ends.into_iter().max().unwrap_or(0);
        for batch in (first..first + 1000).step_by(100) {
            self.groups.iter().for_each(|&group| self.sender(group).send(batch..batch + 100));
            for receiver in self.members.values_mut() {
                eventually(|| receiver.arrived().contains(&(batch + 99)), true);
                assert_eq!(
                    Vec::from_iter(receiver.take().into_iter().filter(|&number| number >= first)),
                    Vec::from_iter(batch..batch + 100)
                );
            }
        }
    }
}
