//! All that decides one run. A case outlives changes to the way in which seeds are drawn.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::{Event, SOURCE};
use crate::{Metrics, Port, Topology, oracle};

/// The router of the provider, which no event befalls.
pub const PROVIDER: &str = "R9";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    pub is_ipv6: bool,
    pub topology: String,
    pub metrics: Metrics,
    pub flood: bool,
    pub liveness: bool,
    /// One for each port of a router.
    pub mtus: Vec<usize>,
    pub event: Blow,
    /// For the network, and for the pauses and the like.
    pub seeds: [u64; 2],
    #[serde(flatten)]
    pub hardships: Hardships,
}

/// An event, with the port to which or to whose router it happens.
pub type Blow = (Event, String);

/// What makes a run harder than one event on a quick network.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hardships {
    /// What a control message takes on each link, in milliseconds, where that is more than 1.
    pub delays: BTreeMap<String, u64>,
    /// A router that starts, or a port that returns, loses so many of its first Hellos.
    pub lost_hellos: usize,
    /// Another event, and how many milliseconds after the first it begins.
    pub second: Option<(Blow, u64)>,
    /// Unicast routing does not notice failures.
    pub stale_routes: bool,
    /// Each router has a floating route by its second-best port.
    pub backup_routes: bool,
    /// Routers without the extensions.
    pub plain: Vec<String>,
    /// Routers that protect the stream, by standby and by merging.
    pub protected: [Vec<String>; 2],
}

fn count_loops(topology: &Topology) -> usize {
    let ports = topology.ports.iter().filter(|port| port.is_router).count();
    ports + 1 - topology.routers().len() - topology.links().len()
}

fn draw_topology(rng: &mut Rng) -> String {
    let mut text = Topology::random_text(rng);
    let loops = rng.usize(..4);
    while count_loops(&Topology::parse(&text)) < loops {
        text = Topology::random_text(rng);
    }
    // On the source's link, every router but the first may lack the source's subnet.
    let plain = Topology::parse(&text);
    for port in plain.ports_on(&plain.port(SOURCE).link).filter(|port| port.is_router).skip(1) {
        if rng.usize(..4) == 0 {
            text = text.replace(&format!(" {}=", port.name()), &format!(" *{}=", port.name()));
        }
    }
    text
}

/// Moves the source behind a provider, to which one to three links lead.
fn behind_a_provider(text: &str, rng: &mut Rng) -> String {
    let routers = Vec::from_iter(Topology::parse(text).routers().into_iter().map(String::from));
    let mut text = text.replace(&format!(" {SOURCE}"), "").replace('*', "");
    for link in 1..=rng.usize(1..=3) {
        let border = &routers[rng.usize(..routers.len())];
        text += &format!("wan{link}: {PROVIDER}.out{link}=200 {border}.up{link}; ");
    }
    text + &format!("src: {SOURCE} {PROVIDER}.in")
}

fn draw_blow(topology: &Topology, metrics: Metrics, rng: &mut Rng) -> Blow {
    let event = Event::ALL[rng.usize(..Event::ALL.len())];
    // Mostly one that the stream passes.
    let hosts = Vec::from_iter(topology.hosts());
    let used = oracle::expected(topology, metrics, topology.port(SOURCE), &hosts).links;
    let anywhere = rng.usize(..4) == 0;
    let ports = topology.ports.iter().filter(|port| port.is_router && port.node != PROVIDER);
    let candidates = Vec::from_iter(ports.filter(|port| anywhere || used.contains_key(&port.link)));
    let victim: &Port = candidates[rng.usize(..candidates.len())];
    // Until it started, no router would know where the source is, and there would be no tree.
    let source_link = &topology.port(SOURCE).link;
    let mut on_source_link = topology.ports_on(source_link).filter(|port| port.is_router);
    let is_only_guide = topology.ports_on(source_link).any(|port| port.in_second_subnet)
        && on_source_link.all(|port| port.in_second_subnet || port.node == victim.node);
    let is_impossible = is_only_guide && event == Event::RouterStarts;
    (if is_impossible { Event::RouterRestarts } else { event }, victim.name())
}

impl Case {
    /// One event on a network whose links take a millisecond, with unicast routing that follows.
    pub fn everyday(seed: u64) -> Self {
        Self::on(seed, |text, _| text)
    }

    /// The same with any mix of hardships.
    pub fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let has_provider = rng.usize(..5) == 0;
        let mut case = match has_provider {
            true => Self::on(seed, |text, rng| behind_a_provider(&text, rng)),
            false => Self::everyday(seed),
        };
        case.add_hardships(&mut rng);
        case
    }

    fn on(seed: u64, adapt: fn(String, &mut Rng) -> String) -> Self {
        let mut rng = Rng::with_seed(seed);
        let text = adapt(draw_topology(&mut rng), &mut rng);
        let topology = Topology::parse(&text);
        let metrics = [Metrics::Growing, Metrics::Flat(20), Metrics::Flat(0)][rng.usize(..3)];
        let network_seed = rng.u64(..);
        let (flood, liveness) = (rng.usize(..4) > 0, rng.usize(..4) == 0);
        let ports = topology.ports.iter().filter(|port| port.is_router);
        let mtus = ports.map(|_| [1500, 1500, 1400, 9000][rng.usize(..4)]).collect();
        Self {
            is_ipv6: seed % 2 == 1,
            event: draw_blow(&topology, metrics, &mut rng),
            topology: text,
            metrics,
            flood,
            liveness,
            mtus,
            seeds: [network_seed, rng.get_seed()],
            hardships: Hardships::default(),
        }
    }

    fn add_hardships(&mut self, rng: &mut Rng) {
        let (topology, hard) = (Topology::parse(&self.topology), &mut self.hardships);
        let longest = [1, 1, 1, 5, 40, 300][rng.usize(..6)];
        let delays = topology.links().into_iter().map(|link| (link.into(), rng.u64(1..=longest)));
        hard.delays = delays.filter(|&(_, delay)| delay > 1).collect();
        hard.lost_hellos = [0, 0, 1, 2][rng.usize(..4)];
        hard.stale_routes = rng.usize(..3) == 0;
        hard.backup_routes = rng.usize(..4) == 0;
        let second = draw_blow(&topology, self.metrics, rng);
        let is_elsewhere = topology.port(&second.1).node != topology.port(&self.event.1).node;
        let within = [2, 10, 300, 3000][rng.usize(..4)];
        hard.second = (rng.usize(..3) == 0 && is_elsewhere).then(|| (second, rng.u64(..within)));
        // An originator learns that it is cut off only from a neighbor that it has known.
        let on_source_link = |port: &String| {
            topology
                .ports_of(&topology.port(port).node)
                .any(|it| it.link == topology.port(SOURCE).link)
        };
        let is_late_witness =
            |(event, port): &Blow| *event == Event::RouterStarts && on_source_link(port);
        if self.blows().any(is_late_witness) && self.blows().any(|(event, _)| event.is_silent()) {
            self.hardships.second = None;
        }
        // A router without the extensions finds a silent failure only by the Hold Time.
        let is_silent = self.blows().any(|(event, _)| event.is_silent());
        if rng.usize(..6) == 0 && !is_silent && !self.topology.contains(['*', 'w']) {
            let routers = topology.routers().into_iter().filter(|_| rng.usize(..3) == 0);
            self.hardships.plain = routers.map(String::from).collect();
            (self.hardships.stale_routes, self.hardships.lost_hellos) = (false, 0);
        }
        if rng.usize(..3) == 0 {
            for router in topology.routers().into_iter().filter(|&router| router != PROVIDER) {
                let routers = self.hardships.protected.get_mut(rng.usize(..3));
                routers.into_iter().for_each(|routers| routers.push(router.into()));
            }
        }
    }

    pub fn blows(&self) -> impl Iterator<Item = &Blow> {
        [&self.event].into_iter().chain(self.hardships.second.iter().map(|(blow, _)| blow))
    }
}

impl std::fmt::Display for Case {
    /// As a line of `tests/cases.txt` has it.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| std::fmt::Error)?)
    }
}
