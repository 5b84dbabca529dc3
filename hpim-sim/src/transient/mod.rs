//! One seeded run: a stream crosses a random network while one everyday event happens, and what it
//! loses and doubles is held to that event's budget. `docs/protocol.md` states the budgets.

mod event;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

pub use event::Event;
use fastrand::Rng;
use hpim_proto::{Address, Join};

use crate::network::LATENCY;
use crate::{Metrics, Network, Numbering, Port, Tally, Topology, oracle};

const SOURCE: &str = "H0";
/// Enough for every host to answer a query.
const WARM_UP: Duration = Duration::from_secs(12);
/// Outlasts what a restart adopts.
const AFTERMATH: Duration = Duration::from_secs(16);
/// Probes cost most of a run's time, so they go out only from just before the event until then.
const PROBING: Duration = Duration::from_secs(2);
const LIVENESS: Duration = Duration::from_millis(50);

/// The longest that any member may go without the stream, and may get it twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// Round trips along the longest path, before or after the event.
    pub round_trips: u32,
    /// Lost besides those, since no path worked or nobody could know of the failure.
    pub outage: Duration,
    pub doubled: Duration,
}

/// Runs one seed, and gives its event and what befell the stream. The error names the seed.
pub fn run(seed: u64) -> Result<(Event, Tally), String> {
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
    event: Event,
    /// The port, or the router of the port, to which the event happens.
    victim: Port,
    liveness: bool,
    tally: Tally,
}

fn count_loops(topology: &Topology) -> usize {
    let ports = topology.ports.iter().filter(|port| port.is_router).count();
    ports + 1 - topology.routers().len() - topology.links().len()
}

impl<A: Address> Run<A> {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut description = Topology::random_text(&mut rng);
        let loops = rng.usize(..4);
        while count_loops(&Topology::parse(&description)) < loops {
            description = Topology::random_text(&mut rng);
        }
        // On the source's link, every router but the first may lack the source's subnet.
        let plain = Topology::parse(&description);
        for port in plain.ports_on(&plain.port(SOURCE).link).filter(|port| port.is_router).skip(1) {
            if rng.usize(..4) == 0 {
                description = description
                    .replace(&format!(" {}=", port.name()), &format!(" *{}=", port.name()));
            }
        }
        let topology = Topology::parse(&description);
        let metrics = [Metrics::Growing, Metrics::Flat(20), Metrics::Flat(0)][rng.usize(..3)];
        let mut network = Network::stopped(topology.clone(), metrics, rng.u64(..));
        network.lifelike = true;
        let ports = Vec::from_iter(topology.ports.iter().filter(|port| port.is_router));
        let (flood, liveness) = (rng.usize(..4) > 0, rng.usize(..4) == 0);
        for port in &ports {
            let mtu = [1500, 1500, 1400, 9000][rng.usize(..4)];
            network
                .configure_port(&port.name(), |port| (port.initial_flood, port.mtu) = (flood, mtu));
        }
        for router in network.router_names() {
            network.offer_extensions(&router, None);
        }
        let event = Event::ALL[rng.usize(..Event::ALL.len())];
        // Mostly one that the stream passes.
        let hosts = Vec::from_iter(topology.hosts());
        let used = oracle::expected(&topology, metrics, topology.port(SOURCE), &hosts).links;
        let anywhere = rng.usize(..4) == 0;
        let candidates =
            Vec::from_iter(ports.iter().filter(|port| anywhere || used.contains_key(&port.link)));
        let victim = (*candidates[rng.usize(..candidates.len())]).clone();
        // Until it started, no router would know where the source is, and there would be no tree.
        let mut on_source_link =
            ports.iter().filter(|port| port.link == topology.port(SOURCE).link);
        let is_only_guide = on_source_link.clone().any(|port| port.in_second_subnet)
            && on_source_link.all(|port| port.in_second_subnet || port.node == victim.node);
        let event = if is_only_guide && event == Event::RouterStarts {
            Event::RouterRestarts
        } else {
            event
        };
        description += &format!("{metrics:?}, flood {flood}, liveness {liveness}");
        Self { rng, description, network, event, victim, liveness, tally: Tally::default() }
    }

    fn play(mut self) -> Result<(Event, Tally), String> {
        self.warm_up();
        let before = self.network.send(SOURCE, A::group(0));
        let longest_before = self.longest_path();
        self.tally = Tally::default();
        let budget = self.happen();
        self.stream(PROBING);
        self.set_liveness(None);
        self.stream(AFTERMATH);

        let topology = self.network.topology().clone();
        let members =
            Vec::from_iter(topology.hosts().filter(|h| self.network.is_member(h.id, A::group(0))));
        let expected =
            oracle::expected(&topology, self.network.metrics, topology.port(SOURCE), &members)
                .received;
        let after = self.network.send(SOURCE, A::group(0));
        let round_trip = 2 * LATENCY * longest_before.max(self.longest_path());
        let may_lose = budget.outage + budget.round_trips * round_trip;
        // A member that had no stream before, or has no path now, has nothing to lose.
        let mut tally = std::mem::take(&mut self.tally);
        tally.lost.retain(|member, _| {
            before.received.contains_key(member) && expected.contains_key(member)
        });
        let fault = if !expected.keys().all(|member| after.received.get(member) == Some(&1)) {
            format!("ends with {:?}, not {expected:?}", after.received)
        } else if before.circled || !tally.circled.is_zero() {
            format!("circles for {:?}", tally.circled)
        } else if tally.lost.values().any(|&lost| lost > may_lose) {
            format!("loses {:?}, and may lose {may_lose:?}", tally.lost)
        } else if tally.doubled.values().any(|&doubled| doubled > budget.doubled) {
            format!("doubles {:?}, and may double {:?}", tally.doubled, budget.doubled)
        } else {
            return Ok((self.event, tally));
        };
        Err(format!("{:?} {fault}; at {} in {}", self.event, self.victim.name(), self.description))
    }

    fn warm_up(&mut self) {
        let topology = self.network.topology().clone();
        for router in topology.routers() {
            if (self.event, router) != (Event::RouterStarts, &self.victim.node) {
                self.network.start(router);
            }
        }
        for host in topology.hosts().filter(|host| host.node != SOURCE) {
            let others =
                topology.ports_on(&host.link).filter(|p| p.is_router && p.node != self.victim.node);
            match self.rng.choice(Vec::from_iter(others)).filter(|_| self.rng.usize(..5) == 0) {
                Some(port) => {
                    let wish = Join { group: A::group(0), source: None };
                    self.network
                        .configure_port(&port.name(), |port| port.static_groups = [wish].into());
                    self.network.listen_silently(&host.node, A::group(0));
                    self.description += &format!(", static on {}", port.name());
                }
                None => self.network.join(&host.node, A::group(0)),
            }
        }
        self.network.run_for(Duration::from_secs(1));
        // Enough trees for a Sync that does not fit the smaller MTU.
        if self.rng.usize(..20) == 0 {
            (1..100).for_each(|group| _ = self.network.send(SOURCE, A::group(group)));
            self.description += ", 100 trees";
        }
        let jitter = Duration::from_millis(self.rng.u64(..10_000));
        self.stream(WARM_UP + jitter);
        self.set_liveness(self.liveness.then_some(LIVENESS));
        self.pause(200);
    }

    fn set_liveness(&mut self, period: Option<Duration>) {
        for router in self.network.router_names().iter().filter(|_| self.liveness) {
            let topology = self.network.topology().clone();
            // A port that is cut off must not hear of its carrier through this.
            for port in topology.ports_of(router).filter(|port| port.up) {
                self.network.configure_options(&port.name(), |options| options.liveness = period);
            }
        }
    }

    fn stream(&mut self, duration: Duration) {
        self.network.stream(SOURCE, A::group(0), duration, &mut self.tally);
    }

    /// Streams for up to so many milliseconds, and gives the time.
    fn pause(&mut self, longest: u64) -> Duration {
        let pause = Duration::from_millis(self.rng.u64(..longest));
        self.stream(pause);
        pause
    }

    /// The most routers that lie between the source and any link.
    fn longest_path(&self) -> u32 {
        let topology = self.network.topology();
        let paths = topology.paths_to(&topology.port(SOURCE).link, self.network.metrics);
        let mut routers = Vec::from_iter(paths.keys().map(String::as_str));
        let mut length = 0;
        while !routers.is_empty() {
            let gateways =
                routers.iter().flat_map(|&router| &paths[router].next_hops).filter_map(|hop| hop.1);
            routers = gateways.map(|gateway| topology[gateway].node.as_str()).collect();
            length += 1;
        }
        length
    }
}
