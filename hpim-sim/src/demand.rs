//! One seeded run behind a provider: a random network is abused, and must then draw just what its
//! hosts want.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use fastrand::Rng;
use hpim_proto::Address;

use crate::{Faults, Metrics, Network, Numbering, Port, Topology};

const PROVIDER: &str = "R9";
const GROUPS: u32 = 3;
const QUERY_INTERVAL: Duration = Duration::from_secs(20);
/// Outlasts a Hold Time, a lingering wish and a membership at the provider, one after the other.
const SETTLING: Duration = Duration::from_secs(160);
const DATA_PERIOD: Duration = Duration::from_secs(10);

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
        let domain = Topology::random_text(&mut rng);
        let count = rng.usize(1..=3);
        let borders = rng.choose_multiple(
            Topology::parse(&domain).routers().into_iter().map(|name| format!("{name}.up")),
            count,
        );
        let description =
            format!("{domain}wan: {PROVIDER}.out {}; src: Source {PROVIDER}.in", borders.join(" "));
        let metrics = [Metrics::Growing, Metrics::Flat(20)][rng.usize(..2)];
        let mut network = Network::stopped(Topology::parse(&description), metrics, rng.u64(..));
        for name in network.router_names() {
            network.configure(&name, |settings| settings.timers.query_interval = QUERY_INTERVAL);
            network.offer_extensions(&name, None);
        }
        network.lifelike = rng.bool();
        Self { rng, description, network }
    }

    fn play(mut self) -> Result<(), String> {
        self.network.start_all();
        for _ in 0..2 {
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
            self.calm_down();
            self.check_delivery()?;
        }
        Ok(())
    }

    fn any_port(&mut self, of_router: bool) -> Port {
        let is_ours = |port: &&Port| port.node != PROVIDER && port.node != "Source";
        let ports = self.network.topology().ports.iter().filter(is_ours);
        let ports = Vec::from_iter(ports.filter(|port| port.is_router == of_router));
        self.rng.choice(ports).expect("hosts and routers").clone()
    }

    fn disturb(&mut self) {
        let (port, host) = (self.any_port(true), self.any_port(false).node);
        let (rng, network) = (&mut self.rng, &mut self.network);
        let group = A::group(rng.u32(..GROUPS));
        match rng.usize(..14) {
            0..=2 => network.join(&host, group),
            3 | 4 => network.leave(&host, group),
            5 | 6 => _ = network.send("Source", group),
            7 => network.start(&port.node),
            8 => network.crash(&port.node),
            9 => network.stop(&port.node),
            10 => network.set_up(&port.name(), !port.up),
            11 => _ = network.deaf.insert(port.id),
            12 => network.reroute(),
            _ => {
                for _ in 0..10 {
                    let old = network.log[rng.usize(..network.log.len())].clone();
                    network.transmit(old.from, old.transmit);
                }
            }
        }
    }

    /// Ends the faults. Ports that are down stay so, and may keep hosts from every border router.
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
        for _ in 0..SETTLING.as_secs() / DATA_PERIOD.as_secs() {
            (0..GROUPS).for_each(|group| _ = network.send("Source", A::group(group)));
            network.run_for(DATA_PERIOD);
        }
    }

    fn check_delivery(&mut self) -> Result<(), String> {
        let topology = self.network.topology().clone();
        let served = topology.paths_to("src", self.network.metrics);
        let is_served = |host: &&Port| {
            topology.ports_on(&host.link).any(|port| port.up && served.contains_key(&port.node))
        };
        for group in (0..GROUPS).map(A::group) {
            let members = topology.hosts().filter(|host| self.network.is_member(host.id, group));
            let expected = Vec::from_iter(members.filter(is_served).map(|it| (it.node.clone(), 1)));
            let trace = self.network.send("Source", group);
            if trace.links.contains_key("wan") == expected.is_empty()
                || trace.received != expected.iter().cloned().collect()
            {
                let network = &self.description;
                return Err(format!("{group} gave {trace:?}, not {expected:?}, in {network}"));
            }
        }
        let is_busy = |name: &String| self.network.router(name).is_some_and(|it| !it.is_settled());
        match self.network.router_names().into_iter().find(is_busy) {
            Some(name) => Err(format!("{name} does not settle in {}", self.description)),
            None => Ok(()),
        }
    }
}
