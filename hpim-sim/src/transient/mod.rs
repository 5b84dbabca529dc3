//! One seeded run: a stream crosses a random network while an event or two happen, and what it loses
//! and doubles is held to their budgets. `docs/protocol.md` states the budgets.

mod case;
mod event;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use case::PROVIDER;
pub use case::{Case, Hardships};
pub use event::Event;
use event::{SETTLING, Script};
use fastrand::Rng;
use hpim_proto::{Address, Join, Protect};

use crate::network::LATENCY;
use crate::{Network, Numbering, Path, Tally, Topology, oracle};

const SOURCE: &str = "H0";
/// Enough for every host to answer a query.
const WARM_UP: Duration = Duration::from_secs(12);
/// Outlasts what a restart adopts.
const AFTERMATH: Duration = Duration::from_secs(16);
/// Probes cost most of a run's time, so they go out only from just before the event until then.
const PROBING: Duration = Duration::from_secs(2);
const RETRANSMISSION: Duration = Duration::from_millis(50);
const QUERY_RESPONSE: Duration = Duration::from_secs(10);
const NEIGHBORS_APPEAR: Duration = Duration::from_millis(250);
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

/// Runs one seed, and gives its first event and what befell the stream. The error names the seed,
/// and ends with its case.
pub fn run(seed: u64) -> Result<(Event, Tally), String> {
    play(&Case::draw(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

pub fn play(case: &Case) -> Result<(Event, Tally), String> {
    let outcome = std::panic::catch_unwind(|| match case.is_ipv6 {
        false => Run::<Ipv4Addr>::new(case.clone()).play(),
        true => Run::<Ipv6Addr>::new(case.clone()).play(),
    });
    let tally = outcome.unwrap_or_else(|_| Err("panicked".into()));
    tally.map(|tally| (case.event.0, tally)).map_err(|why| format!("{why}; in {case}"))
}

struct Run<A: Address> {
    case: Case,
    rng: Rng,
    network: Network<A>,
    tally: Tally,
    /// For how long controllers are away.
    away: Duration,
    has_many_trees: bool,
}

impl<A: Address> Run<A> {
    fn new(case: Case) -> Self {
        let topology = Topology::parse(&case.topology);
        let mut network = Network::stopped(topology.clone(), case.metrics, case.seeds[0]);
        network.lifelike = true;
        for (port, &mtu) in topology.ports.iter().filter(|port| port.is_router).zip(&case.mtus) {
            let is_providers = port.node == PROVIDER && port.is_on_providers_link();
            network.configure_port(&port.name(), |port| {
                (port.initial_flood, port.mtu) = (case.flood, mtu);
                port.static_groups
                    .extend(is_providers.then_some(Join { group: A::group(0), source: None }));
            });
        }
        for router in network.router_names().iter().filter(|it| !case.hardships.plain.contains(it))
        {
            network.offer_extensions(router, None);
        }
        for (mode, routers) in
            [Protect::Standby, Protect::Merge].into_iter().zip(&case.hardships.protected)
        {
            routers.iter().for_each(|router| network.protect(router, mode));
        }
        let extra = |(link, &delay): (&String, &u64)| {
            (link.clone(), Duration::from_millis(delay) - LATENCY)
        };
        network.delays = case.hardships.delays.iter().map(extra).collect();
        let rng = Rng::with_seed(case.seeds[1]);
        Self {
            case,
            rng,
            network,
            tally: Tally::default(),
            away: Duration::ZERO,
            has_many_trees: false,
        }
    }

    fn play(mut self) -> Result<Tally, String> {
        self.warm_up();
        let before = self.network.send(SOURCE, A::group(0));
        let (longest_before, has_circled) = (self.longest_path(), self.tally.circled);
        self.tally = Tally { circled: has_circled, ..Tally::default() };
        let budget = self.happen();
        self.stream(PROBING + 32 * self.slowest_link());
        self.set_liveness(None);
        self.stream(AFTERMATH.max(budget.outage));

        let topology = self.network.topology().clone();
        let members =
            Vec::from_iter(topology.hosts().filter(|h| self.network.is_member(h.id, A::group(0))));
        let expected =
            oracle::expected(&topology, self.network.metrics, topology.port(SOURCE), &members)
                .received;
        let after = self.network.send(SOURCE, A::group(0));
        let round_trip = 2 * self.slowest_link() * longest_before.max(self.longest_path());
        // A router without the extensions cannot learn that a link is free, and waits instead.
        let waits = budget.round_trips > 0 && !self.case.hardships.plain.is_empty();
        let may_lose = budget.outage
            + u32::from(waits) * SETTLING
            + budget.round_trips * round_trip
            + self.extra(&budget, round_trip);
        // News of a handover takes longer on slow links, and the overlap with it.
        let is_slow = !self.case.hardships.delays.is_empty();
        let may_double = budget.doubled
            + self.extra(&budget, Duration::ZERO)
            + if is_slow { 2 * budget.round_trips * round_trip } else { Duration::ZERO };
        // A member that had no stream before, or has no path now, has nothing to lose.
        let mut tally = std::mem::take(&mut self.tally);
        tally.lost.retain(|member, _| {
            before.received.contains_key(member) && expected.contains_key(member)
        });
        if !expected.keys().all(|member| after.received.get(member) == Some(&1)) {
            Err(format!("ends with {:?}, not {expected:?}", after.received))
        } else if !tally.circled.is_zero() && self.case.hardships.plain.is_empty() {
            Err(format!("circles for {:?}", tally.circled))
        } else if tally.lost.values().any(|&lost| lost > may_lose) {
            Err(format!("loses {:?}, and may lose {may_lose:?}", tally.lost))
        } else if tally.doubled.values().any(|&doubled| doubled > may_double) {
            Err(format!("doubles {:?}, and may double {may_double:?}", tally.doubled))
        } else {
            Ok(tally)
        }
    }

    /// What the network adds to the cost of any event that changes a tree.
    fn extra(&self, budget: &Budget, round_trip: Duration) -> Duration {
        // Against their routes, a row of routers turns round one at a time.
        let turning = u32::from(self.case.hardships.stale_routes) * round_trip;
        // A Sync and a bundle that are too big for a neighbor must each be sent again.
        let is_too_big =
            self.has_many_trees && self.case.mtus.iter().min() != self.case.mtus.iter().max();
        let resending = 2 * u32::from(is_too_big) * RETRANSMISSION;
        if budget.round_trips == 0 { Duration::ZERO } else { turning + resending }
    }

    /// Plays the events, and gives the sum of their budgets.
    fn happen(&mut self) -> Budget {
        let mut script = Script::beginning_at(Duration::ZERO);
        let mut budget = self.write(&self.case.event.clone(), &mut script);
        if let Some((blow, later)) = self.case.hardships.second.clone() {
            let mut second = Script::beginning_at(Duration::from_millis(later));
            let other = self.write(&blow, &mut second);
            script.steps.extend(second.steps);
            budget.round_trips += other.round_trips;
            (budget.outage, budget.doubled) =
                (budget.outage + other.outage, budget.doubled + other.doubled);
            budget = self.allow_for_overlap(budget);
        }
        script.steps.sort_by_key(|&(time, _)| time);
        let began = self.network.now;
        for (time, step) in script.steps {
            self.stream((began + time) - self.network.now);
            step(&mut self.network);
        }
        budget
    }

    /// Adds what two events cost together beyond what each costs alone.
    fn allow_for_overlap(&self, mut budget: Budget) -> Budget {
        let has = |wanted: Event| self.case.blows().any(|&(event, _)| event == wanted);
        // Nothing but a restart is happening, or nothing that changes a tree.
        if budget.round_trips == 0 {
            return budget;
        }
        // A controller that is away cannot do its part, and a new one has yet to hear from its hosts.
        if has(Event::RouterRestarts) || has(Event::RouterStarts) {
            budget.outage += self.away + QUERY_RESPONSE;
            budget.doubled += self.away;
        }
        // A port that returns waits for neighbors that the other event may have taken away.
        if has(Event::PortFlaps) {
            budget.outage += NEIGHBORS_APPEAR;
        }
        budget
    }

    fn warm_up(&mut self) {
        let topology = self.network.topology().clone();
        let victim = |(_, port): &(Event, String)| topology.port(port).node.as_str();
        let late = self.case.blows().filter(|(event, _)| *event == Event::RouterStarts).map(victim);
        let (late, victims) = (Vec::from_iter(late), Vec::from_iter(self.case.blows().map(victim)));
        for router in topology.routers().into_iter().filter(|router| !late.contains(router)) {
            self.network.start(router);
        }
        for host in topology.hosts().filter(|host| host.node != SOURCE) {
            let others = topology
                .ports_on(&host.link)
                .filter(|p| p.is_router && !victims.contains(&p.node.as_str()));
            match self.rng.choice(Vec::from_iter(others)).filter(|_| self.rng.usize(..5) == 0) {
                Some(port) => {
                    let wish = Join { group: A::group(0), source: None };
                    self.network
                        .configure_port(&port.name(), |port| port.static_groups = [wish].into());
                    self.network.listen_silently(&host.node, A::group(0));
                }
                None => self.network.join(&host.node, A::group(0)),
            }
        }
        if self.case.hardships.backup_routes {
            self.add_backup_routes();
        }
        self.network.run_for(Duration::from_secs(1) + 8 * (self.slowest_link() - LATENCY));
        // Enough trees for a Sync that does not fit the smaller MTU.
        self.has_many_trees = self.rng.usize(..20) == 0;
        if self.has_many_trees {
            (1..100).for_each(|group| _ = self.network.send(SOURCE, A::group(group)));
        }
        let jitter = self.draw_time(10_000);
        self.stream(WARM_UP + jitter);
        self.set_liveness(self.case.liveness.then_some(LIVENESS));
        let pause = self.draw_time(200);
        self.stream(pause);
    }

    /// Gives each router the route that it would have without the ports of its best one.
    fn add_backup_routes(&mut self) {
        let (topology, metrics) = (self.network.topology().clone(), self.network.metrics);
        let link = &topology.port(SOURCE).link;
        for (router, Path { next_hops, .. }) in topology.paths_to(link, metrics) {
            let mut without = topology.clone();
            next_hops.iter().for_each(|&(own, _)| without.ports[own.0].up = false);
            if let Some(backup) = without.paths_to(link, metrics).get(&router) {
                self.network.set_backup_route(&router, link, backup);
            }
        }
    }

    fn set_liveness(&mut self, period: Option<Duration>) {
        for router in self.network.router_names().iter().filter(|_| self.case.liveness) {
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

    /// Up to so many milliseconds.
    fn draw_time(&mut self, longest: u64) -> Duration {
        Duration::from_millis(self.rng.u64(..longest))
    }

    fn slowest_link(&self) -> Duration {
        LATENCY + self.network.delays.values().copied().max().unwrap_or_default()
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
