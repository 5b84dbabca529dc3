//! The everyday events, each with its budget.

use std::time::Duration;

use hpim_proto::{Address, Limits, Preference};

use super::{Budget, LIVENESS, Run, SOURCE};
use crate::Numbering;

const BGP: Preference = Preference(186);
/// `assert-hold`, with the time for the handover to begin.
const HANDOVER: Duration = Duration::from_millis(220);
/// What a new winner waits when the old one cannot tell it that it has stopped.
const SETTLING: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
}

impl Event {
    pub const ALL: [Self; 9] = [
        Self::RouterStarts,
        Self::RouterStops,
        Self::RouterRestarts,
        Self::RouterIsCutOff,
        Self::PortIsCutOff,
        Self::PortFlaps,
        Self::CostChanges,
        Self::ProtocolChanges,
        Self::LimitIsHitAndLifted,
    ];
}

impl<A: Address> Run<A> {
    /// Plays the event.
    pub(super) fn happen(&mut self) -> Budget {
        let (port, router) = (self.victim.name(), self.victim.node.clone());
        let topology = self.network.topology().clone();
        let all_ports = Vec::from_iter(topology.ports_of(&router).map(|port| port.name()));
        let nothing = Budget { round_trips: 0, outage: Duration::ZERO, doubled: Duration::ZERO };
        let change = Budget { round_trips: 1, outage: Duration::ZERO, doubled: HANDOVER };
        match self.event {
            Event::RouterStarts => {
                self.network.start(&router);
                change
            }
            Event::RouterStops => {
                self.network.stop(&router);
                all_ports.iter().for_each(|port| self.network.set_passing(port, false));
                self.network.reroute();
                change
            }
            Event::RouterRestarts => {
                self.network.kill_controller(&router);
                self.pause(5000);
                self.network.start(&router);
                nothing
            }
            Event::RouterIsCutOff => self.cut_off(&all_ports),
            Event::PortIsCutOff => self.cut_off(&[port]),
            Event::PortFlaps => {
                self.network.set_up(&port, false);
                let longest = [200, 2000, 8000][self.rng.usize(..3)];
                let down = self.pause(longest);
                // The switch passes frames only some time after the carrier is back.
                self.network.announce_carrier(&port, true);
                let blocked = self.pause(100);
                self.network.set_passing(&port, true);
                let next_hello = Duration::from_millis(25);
                Budget {
                    round_trips: 2,
                    outage: down + blocked + next_hello + SETTLING,
                    doubled: 2 * HANDOVER,
                }
            }
            Event::CostChanges => {
                let cost = [1, 5, 10, 20, 30, 200][self.rng.usize(..6)];
                let all = self.rng.bool();
                for changed in
                    topology.ports_on(&self.victim.link).filter(|p| all || p.id == self.victim.id)
                {
                    self.network.set_cost(&changed.name(), cost);
                }
                self.description += &format!(", cost {cost}, on the whole link {all}");
                // Routers follow all at once, or one after another.
                let (mut routers, longest) =
                    (self.network.router_names(), [1, 5][self.rng.usize(..2)]);
                self.rng.shuffle(&mut routers);
                let mut unicast = Duration::ZERO;
                for router in routers {
                    self.network.reroute_only(&[router]);
                    unicast += self.pause(longest);
                }
                Budget { outage: unicast, ..change }
            }
            Event::ProtocolChanges => {
                let link = &topology.port(SOURCE).link;
                let mut path = topology.paths_to(link, self.network.metrics).remove(&router);
                if let Some(path) = path.as_mut().filter(|path| path.next_hops[0].1.is_some()) {
                    path.rpc.preference = [BGP, Preference(4)][self.rng.usize(..2)];
                }
                self.network.set_route(&router, link, path.as_ref());
                change
            }
            Event::LimitIsHitAndLifted => {
                self.network.configure(&router, |settings| settings.limits.flows = 16);
                (100..130).for_each(|group| _ = self.network.send(SOURCE, A::group(group)));
                self.pause(2000);
                self.network.configure(&router, |settings| settings.limits = Limits::default());
                nothing
            }
        }
    }

    fn cut_off(&mut self, ports: &[String]) -> Budget {
        ports.iter().for_each(|port| self.network.set_passing(port, false));
        let unicast = self.pause(1000);
        self.network.reroute();
        self.network
            .router_names()
            .iter()
            .for_each(|router| self.network.change_unrelated_route(router));
        let outage = match self.liveness {
            true => unicast.max(4 * LIVENESS),
            false => unicast + Duration::from_millis(600),
        };
        Budget { round_trips: 2, outage: outage + SETTLING, doubled: HANDOVER }
    }
}
