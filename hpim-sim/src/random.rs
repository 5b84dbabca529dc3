//! One seeded run: a random network is abused, left to settle, and held against the oracle.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use fastrand::Rng;
use hpim_proto::wire::Body;
use hpim_proto::{Address, Protocol, Rpc, Sn};

use crate::{Faults, Metrics, Network, Numbering, Path, Port, PortId, Topology, oracle};

const SOURCE_ACTIVE: Duration = Duration::from_secs(30);
const QUERY_INTERVAL: Duration = Duration::from_secs(20);
/// Outlasts a Hold Time followed by a membership.
const SETTLING: Duration = Duration::from_secs(110);
const LIVENESS: Duration = Duration::from_millis(500);
const DATA_PERIOD: Duration = Duration::from_secs(10);
const FLOWS: [(&str, u32); 3] = [("H0", 0), ("H0", 1), ("H1", 0)];

/// Runs one seed. The error names it.
pub fn run(seed: u64) -> Result<(), String> {
    crate::seed::run(
        seed,
        || Run::<Ipv4Addr>::new(seed).play(),
        || Run::<Ipv6Addr>::new(seed).play(),
    )
}

struct Run<A: Address> {
    rng: Rng,
    description: String,
    network: Network<A>,
}

impl<A: Address> Run<A> {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let description = Topology::random_text(&mut rng);
        let metrics = [Metrics::Growing, Metrics::Flat(20), Metrics::Flat(0)][rng.usize(..3)];
        let mut network = Network::stopped(Topology::parse(&description), metrics, rng.u64(..));
        for name in network.router_names() {
            network.configure(&name, |settings| {
                settings.timers.source_active = SOURCE_ACTIVE;
                settings.timers.query_interval = QUERY_INTERVAL;
            });
            if rng.usize(..4) > 0 {
                network.offer_extensions(&name, (rng.usize(..8) == 0).then_some(LIVENESS));
            }
        }
        // A small MTU makes a Sync of three trees take several fragments.
        let (flood, mtu) = (rng.bool(), [68, 1500][rng.usize(..2)]);
        network.configure_all_ports(|port| (port.initial_flood, port.mtu) = (flood, mtu));
        network.lifelike = rng.bool();
        Self { rng, description, network }
    }

    fn play(mut self) -> Result<(), String> {
        self.network.start_all();
        for _ in 0..self.rng.usize(1..=2) {
            self.storm();
            self.calm_down();
            self.check_delivery()?;
        }
        // Trees must die even where routes stay in a loop.
        if self.rng.bool() {
            (0..6).for_each(|_| self.misroute());
        }
        self.network.run_for(2 * SOURCE_ACTIVE + SETTLING);
        let remembers =
            |name: &String| self.network.router(name).is_some_and(|r| r.tree_count() > 0);
        match self.network.router_names().into_iter().find(remembers) {
            Some(name) => {
                let first = self.network.router(&name).and_then(|it| it.trees_after(None).next());
                let tree = first.and_then(|sg| self.network.tree(&name, sg));
                Err(format!("{name} outlives the sources with {tree:?}, in {}", self.description))
            }
            None => Ok(()),
        }
    }

    fn any_port(&mut self, of_router: bool) -> Port {
        let ports = self.network.topology().ports.iter().filter(|p| p.is_router == of_router);
        self.rng.choice(ports.collect::<Vec<_>>()).expect("hosts and routers").clone()
    }

    fn storm(&mut self) {
        self.network.faults = Faults {
            loss: [0.0, 0.05, 0.3][self.rng.usize(..3)],
            duplication: [0.0, 0.2][self.rng.usize(..2)],
            delay: Duration::ZERO,
            jitter: Duration::from_millis([0, 5, 400][self.rng.usize(..3)]),
        };
        for _ in 0..self.rng.usize(5..40) {
            self.disturb();
            let pause = [0, 1, 2, 50, 1000, 9000][self.rng.usize(..6)];
            self.network.run_for(Duration::from_millis(pause));
        }
    }

    fn disturb(&mut self) {
        let (port, host) = (self.any_port(true), self.any_port(false).node);
        let (rng, network) = (&mut self.rng, &mut self.network);
        match rng.usize(..18) {
            0..=2 => network.join(&host, A::group(rng.u32(..2))),
            3 => network.leave(&host, A::group(rng.u32(..2))),
            4..=6 => {
                FLOWS.iter().for_each(|&(source, group)| _ = network.send(source, A::group(group)))
            }
            7 => network.start(&port.node),
            8 => network.crash(&port.node),
            9 => network.stop(&port.node),
            10 => network.set_up(&port.name(), !port.up),
            11 => _ = network.deaf.insert(port.id),
            12 => {
                network.set_cost(&port.name(), rng.u32(1..60));
                network.reroute_only(&[&port.node]);
            }
            13 => network.reroute(),
            14 => network.skip_to_sn(&port.name(), Sn(u32::MAX - (1 << 16) - rng.u32(..4))),
            15 => {
                for _ in 0..10 {
                    let old = network.log[rng.usize(..network.log.len())].clone();
                    network.transmit(old.from, old.transmit);
                }
            }
            _ => self.misroute(),
        }
    }

    /// Points a router at any neighbor, which soon makes loops.
    fn misroute(&mut self) {
        let own = self.any_port(true);
        let topology = self.network.topology().clone();
        let link = &topology.port(FLOWS[self.rng.usize(..FLOWS.len())].0).link;
        let gateways = topology.ports_on(&own.link).filter(|p| p.is_router && p.id != own.id);
        let path = self.rng.choice(gateways.collect::<Vec<_>>()).map(|gateway| Path {
            rpc: Rpc::new(11, self.rng.u32(..3) * 20),
            next_hops: vec![(own.id, Some(gateway.id))],
        });
        self.network.set_route(&own.node, link, path.as_ref());
    }

    /// Ends the faults. Ports that are down stay so, and may keep the network partitioned.
    fn calm_down(&mut self) {
        let network = &mut self.network;
        network.faults = Faults::default();
        network.deaf.clear();
        network.reroute();
        for name in network.router_names() {
            if network.router(&name).is_none() {
                network.start(&name);
            }
        }
        self.stream(SETTLING);
    }

    fn stream(&mut self, duration: Duration) {
        for _ in 0..duration.as_secs() / DATA_PERIOD.as_secs() {
            FLOWS
                .iter()
                .for_each(|&(source, group)| _ = self.network.send(source, A::group(group)));
            self.network.run_for(DATA_PERIOD);
        }
    }

    /// The shortest paths. Where several are equal, a router may keep the one that it has.
    fn paths_in_use(&self, source: &str, group: A) -> BTreeMap<String, Path> {
        let (network, topology) = (&self.network, self.network.topology());
        let mut paths = topology.paths_to(&topology.port(source).link, network.metrics);
        for (router, Path { next_hops, .. }) in &mut paths {
            let root = network.tree(router, network.sg(source, group)).and_then(|tree| tree.root);
            let is_root = |(own, _): &(PortId, _)| Some(own.interface()) == root;
            if next_hops.iter().any(is_root) {
                next_hops.retain(is_root);
            }
        }
        paths
    }

    fn check_delivery(&mut self) -> Result<(), String> {
        let quiet_from = self.network.log.len();
        self.stream(2 * DATA_PERIOD);
        let topology = self.network.topology().clone();
        for (source, group) in FLOWS.map(|(source, group)| (source, A::group(group))) {
            let members: Vec<_> =
                topology.hosts().filter(|h| self.network.is_member(h.id, group)).collect();
            let paths = self.paths_in_use(source, group);
            let expected = oracle::expected_by(&topology, paths, topology.port(source), &members);
            let actual = self.network.send(source, group);
            if actual != expected {
                let network = &self.description;
                return Err(format!(
                    "{source} to {group} gave {actual:?}, not {expected:?}, in {network}"
                ));
            }
        }
        let hpim = self.network.log[quiet_from..]
            .iter()
            .filter(|s| s.transmit.protocol == Protocol::Hpim && !s.is_probe_or_echo());
        match hpim.map(|sent| sent.body()).find(|body| !matches!(body, Some(Body::Hello(_)))) {
            Some(chatter) => Err(format!("a settled network sent {chatter:?}")),
            None => Ok(()),
        }
    }
}
