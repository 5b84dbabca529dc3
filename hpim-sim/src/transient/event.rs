//! The everyday events, each as steps in time and with its budget.

use std::time::Duration;

use hpim_proto::{Address, Limits, Preference};

use super::case::Blow;
use super::{Budget, LIVENESS, Run, SOURCE};
use crate::{Network, Numbering};

const BGP: Preference = Preference(186);
/// `assert-hold`, with the time for the handover to begin.
const HANDOVER: Duration = Duration::from_millis(220);
/// What a new winner waits when the old one cannot tell it that it has stopped.
pub(super) const SETTLING: Duration = Duration::from_millis(50);
/// Within this, the counters show that a flow has stopped, and another way is found.
const SILENCE: Duration = Duration::from_secs(2);
/// It doubles with each further Hello.
const FIRST_HELLO_PAUSE: Duration = Duration::from_millis(100);
const HOLD_TIME: Duration = Duration::from_secs(40);
/// What it takes to give up a suspected neighbor.
const PROBING: Duration = Duration::from_millis(600);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Event {
    RouterStarts,
    /// With a goodbye, while unicast routing moves away from it.
    RouterStops,
    /// Its controller is killed, and another takes the forwarding plane over.
    RouterRestarts,
    RouterIsCutOff,
    PortIsCutOff,
    PortFlaps,
    /// A link's cost changes, and with it metrics and perhaps routes.
    CostChanges,
    ProtocolChanges,
    LimitIsHitAndLifted,
    /// For a while.
    RouterIsDrained,
}

impl Event {
    pub const ALL: [Self; 10] = [
        Self::RouterStarts,
        Self::RouterStops,
        Self::RouterRestarts,
        Self::RouterIsCutOff,
        Self::PortIsCutOff,
        Self::PortFlaps,
        Self::CostChanges,
        Self::ProtocolChanges,
        Self::LimitIsHitAndLifted,
        Self::RouterIsDrained,
    ];

    pub fn is_silent(self) -> bool {
        matches!(self, Self::RouterIsCutOff | Self::PortIsCutOff)
    }
}

pub type Step<A> = Box<dyn FnOnce(&mut Network<A>)>;

/// What an event does, and when.
pub struct Script<A: Address> {
    pub steps: Vec<(Duration, Step<A>)>,
    time: Duration,
}

impl<A: Address> Script<A> {
    pub fn beginning_at(time: Duration) -> Self {
        Self { steps: Vec::new(), time }
    }

    fn then(&mut self, step: impl FnOnce(&mut Network<A>) + 'static) {
        self.steps.push((self.time, Box::new(step)));
    }

    /// The same for a step that concerns a router or a port.
    fn then_at(&mut self, name: &str, step: impl FnOnce(&mut Network<A>, &str) + 'static) {
        let name = name.to_string();
        self.then(move |network| step(network, &name));
    }

    fn wait(&mut self, time: Duration) -> Duration {
        self.time += time;
        time
    }
}

const NOTHING: Budget = Budget { round_trips: 0, outage: Duration::ZERO, doubled: Duration::ZERO };
const CHANGE: Budget = Budget { round_trips: 1, outage: Duration::ZERO, doubled: HANDOVER };

impl<A: Address> Run<A> {
    /// Adds an event's steps to `script`.
    pub(super) fn write(&mut self, (event, port): &Blow, script: &mut Script<A>) -> Budget {
        let topology = self.network.topology().clone();
        let router = &topology.port(port).node;
        let all_ports = Vec::from_iter(topology.ports_of(router).map(|port| port.name()));
        match event {
            Event::RouterStarts => {
                self.lose_hellos(&all_ports, script);
                script.then_at(router, Network::start);
                CHANGE
            }
            Event::RouterStops => {
                script.then_at(router, Network::stop);
                all_ports
                    .iter()
                    .for_each(|port| script.then_at(port, |it, port| it.set_passing(port, false)));
                self.reroute(script);
                CHANGE
            }
            Event::RouterRestarts => {
                script.then_at(router, Network::kill_controller);
                let away = script.wait(self.draw_time(5000));
                self.lose_hellos(&all_ports, script);
                script.then_at(router, Network::start);
                // Its neighbors know of it only from the first Hello that passes.
                self.away +=
                    away + FIRST_HELLO_PAUSE * ((1 << self.case.hardships.lost_hellos) - 1);
                NOTHING
            }
            Event::RouterIsCutOff => self.cut_off(&all_ports, script),
            Event::PortIsCutOff => self.cut_off(std::slice::from_ref(port), script),
            Event::PortFlaps => self.flap(port, script),
            Event::CostChanges => self.change_cost(port, script),
            Event::ProtocolChanges => {
                let link = topology.port(SOURCE).link.clone();
                let preference = [BGP, Preference(4)][self.rng.usize(..2)];
                script.then_at(router, move |network, router| {
                    let path = network.topology().paths_to(&link, network.metrics).remove(router);
                    if let Some(mut path) = path.filter(|path| path.next_hops[0].1.is_some()) {
                        path.rpc.preference = preference;
                        network.set_route(router, &link, Some(&path));
                    }
                });
                CHANGE
            }
            Event::LimitIsHitAndLifted => {
                script.then_at(router, |network, router| {
                    network.configure(router, |settings| settings.limits.flows = 16);
                    (100..130).for_each(|group| _ = network.send(SOURCE, A::group(group)));
                });
                script.wait(self.draw_time(2000));
                script.then_at(router, |network, router| {
                    network.configure(router, |settings| settings.limits = Limits::default())
                });
                NOTHING
            }
            Event::RouterIsDrained => {
                script.then_at(router, |network, router| network.set_drained(router, true));
                script.wait(self.draw_time(8000));
                script.then_at(router, |network, router| network.set_drained(router, false));
                Budget { doubled: 3 * HANDOVER, ..CHANGE }
            }
        }
    }

    fn reroute(&self, script: &mut Script<A>) {
        if !self.case.hardships.stale_routes {
            script.then(Network::reroute);
        }
    }

    fn lose_hellos(&self, ports: &[String], script: &mut Script<A>) {
        let count = self.case.hardships.lost_hellos;
        for port in ports {
            script.then_at(port, move |it, port| {
                _ = it.lost_hellos.insert(it.topology().port(port).id, count)
            });
        }
    }

    fn flap(&mut self, port: &str, script: &mut Script<A>) -> Budget {
        script.then_at(port, |network, port| network.set_up(port, false));
        let longest = [200, 2000, 8000][self.rng.usize(..3)];
        let down = script.wait(self.draw_time(longest));
        // The switch passes frames only some time after the carrier is back.
        self.lose_hellos(&[port.into()], script);
        script.then_at(port, |network, port| network.announce_carrier(port, true));
        let blocked = script.wait(self.draw_time(100));
        script.then_at(port, |network, port| network.set_passing(port, true));
        // Routes that another event made while the port was down must follow its return.
        if self.case.hardships.second.is_some() {
            script.then(Network::reroute);
        }
        let next_hello = Duration::from_millis(25) * (1 + self.case.hardships.lost_hellos as u32);
        // The neighbors synchronize first, which takes two round trips of the link more than news.
        let synchronizing = 4 * (self.slowest_link() - crate::network::LATENCY);
        Budget {
            round_trips: 2,
            outage: down + blocked + next_hello + synchronizing + SETTLING,
            doubled: 2 * HANDOVER,
        }
    }

    fn change_cost(&mut self, port: &str, script: &mut Script<A>) -> Budget {
        let topology = self.network.topology().clone();
        let (cost, all) = ([1, 5, 10, 20, 30, 200][self.rng.usize(..6)], self.rng.bool());
        let victim = topology.port(port);
        for changed in topology.ports_on(&victim.link).filter(|it| all || it.id == victim.id) {
            script.then_at(&changed.name(), move |network, port| network.set_cost(port, cost));
        }
        // Routers follow all at once, or one after another.
        let (mut routers, longest) = (self.network.router_names(), [1, 5][self.rng.usize(..2)]);
        self.rng.shuffle(&mut routers);
        let mut unicast = Duration::ZERO;
        for router in routers {
            script.then_at(&router, |network, router| network.reroute_only(&[router]));
            unicast += script.wait(self.draw_time(longest));
        }
        Budget { outage: unicast, ..CHANGE }
    }

    fn cut_off(&mut self, ports: &[String], script: &mut Script<A>) -> Budget {
        ports.iter().for_each(|port| script.then_at(port, |it, port| it.set_passing(port, false)));
        let unicast = script.wait(self.draw_time(1000));
        self.reroute(script);
        let is_stale = self.case.hardships.stale_routes;
        for router in self.network.router_names().iter().filter(|_| !is_stale) {
            script.then_at(router, Network::change_unrelated_route);
        }
        // A probe's period is at least two round trips of its link.
        let probing = 16 * self.slowest_link().saturating_sub(crate::network::LATENCY);
        let is_at_provider = ports.iter().all(|it| self.network.topology().port(it).is_upstream());
        let outage = match (self.case.liveness, is_stale) {
            _ if is_at_provider => SILENCE,
            (true, true) => 4 * LIVENESS + SETTLING,
            (true, false) => unicast.max(4 * LIVENESS) + SETTLING,
            // Then nothing may make a router suspect its neighbor.
            (false, _) if is_stale || self.case.hardships.second.is_some() => HOLD_TIME + PROBING,
            (false, _) => unicast + PROBING + SETTLING,
        };
        Budget { round_trips: 2, outage: outage + probing, doubled: HANDOVER }
    }
}
