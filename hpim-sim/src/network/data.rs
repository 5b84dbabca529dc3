//! Data packets, which cross the network in no time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hpim_proto::{Address, Arrival, Forwarding, Sg, Traffic};

use super::Network;
use crate::{Port, PortId, Topology};

const TTL: u8 = 16;
/// Ends a packet that multiplies in a transient loop.
const MOST_COPIES: usize = 200;
/// As the daemon does, in one period of the Source Active Timer.
const SWEEPS_PER_TIMER: u32 = 16;
/// While no forwarding plane changes, one packet stands for all that a stream sends in this time.
const LONGEST_SAMPLE: Duration = Duration::from_millis(250);

/// Where one packet went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// Copies on each link that carried any.
    pub links: BTreeMap<String, usize>,
    /// Copies for each member that got any.
    pub received: BTreeMap<String, usize>,
    /// Whether a router forwarded a copy that it had made itself.
    pub circled: bool,
}

/// What befell a stream without pauses, as the time for which it did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// For each member that lost any.
    pub lost: BTreeMap<String, Duration>,
    /// For each member that got any more than once.
    pub doubled: BTreeMap<String, Duration>,
    pub circled: Duration,
}

/// One packet on its way. Each copy has the ports by which it has entered routers.
struct Packet {
    /// Those that are about to cross a link, from a port.
    copies: Vec<(PortId, Vec<PortId>)>,
    budget: usize,
    /// The inputs of protected flows by which it has come, and no twin since, with whether it passed.
    unpaired: Vec<(PortId, bool)>,
    trace: Trace,
}

type Arrivals<'a> = Vec<(&'a Port, Vec<PortId>)>;

impl Packet {
    fn new(source: &Port) -> Self {
        Self {
            copies: vec![(source.id, Vec::new())],
            budget: MOST_COPIES,
            unpaired: Vec::new(),
            trace: Trace::default(),
        }
    }

    /// Gives the copies that reach routers, unless none was left.
    fn cross_links<'a, A: Address>(
        &mut self,
        network: &Network<A>,
        topology: &'a Topology,
        sg: Sg<A>,
    ) -> Option<Arrivals<'a>> {
        let mut copies = std::mem::take(&mut self.copies);
        copies.truncate(self.budget);
        self.budget -= copies.len();
        let mut arrivals = Vec::new();
        for (from, entered) in &copies {
            let link = &topology[*from].link;
            *self.trace.links.entry(link.clone()).or_default() += 1;
            let hears =
                |port: &&Port| port.id != *from && port.up && !network.deaf.contains(&port.id);
            let sender = &topology[*from];
            let audience =
                network.peers_of(sender).and_then(|_| network.installed_peers(&sender.node, sg));
            let is_meant = |port: &&Port| {
                audience.as_ref().is_none_or(|it| it.contains(&port.control_address()))
            };
            for port in topology.ports_on(link).filter(hears).filter(is_meant) {
                if port.is_router && entered.len() + 1 < TTL.into() {
                    arrivals.push((port, entered.clone()));
                } else if network.is_member(port.id, sg.group) {
                    *self.trace.received.entry(port.node.clone()).or_default() += 1;
                }
            }
        }
        (!copies.is_empty()).then_some(arrivals)
    }

    fn cross_routers<A: Address>(
        &mut self,
        network: &Network<A>,
        sg: Sg<A>,
        arrivals: Arrivals<'_>,
    ) {
        for (port, entered) in arrivals {
            let plane = &network.nodes[port.node.as_str()].plane;
            let other = plane.other_input(sg, port.id.interface()).map(PortId::of);
            let passes = self.passes((port.id, other), plane.accepts(sg, port.id.interface()));
            let flow = plane.flow(sg).filter(|_| passes);
            let outputs = flow.iter().flat_map(|flow| &flow.outputs).map(|&to| PortId::of(to));
            for to in outputs.filter(|&to| network.topology[to].up) {
                self.trace.circled |= entered.iter().any(|&it| it == port.id || Some(it) == other);
                self.copies.push((to, [&entered[..], &[port.id]].concat()));
            }
        }
    }

    /// Of twins that come by a flow's two inputs, the second passes only if the first has not.
    fn passes(&mut self, (port, other): (PortId, Option<PortId>), is_accepted: bool) -> bool {
        if let Some(twin) = self.unpaired.iter().position(|&(it, _)| Some(it) == other) {
            return !self.unpaired.remove(twin).1;
        }
        self.unpaired.extend(other.map(|_| (port, is_accepted)));
        is_accepted
    }
}

impl<A: Address> Network<A> {
    /// Sends one packet, which the routers may report.
    pub fn send(&mut self, host: &str, group: A) -> Trace {
        let (topology, sg) = (self.topology.clone(), self.sg(host, group));
        let mut packet = Packet::new(topology.port(host));
        while let Some(arrivals) = packet.cross_links(self, &topology, sg) {
            // A known flow's packet has gone its way before the controller hears of it.
            let passes = |it: &(&Port, _)| self.lifelike && self.flow(it.0, sg).is_some();
            let (passed, held): (Vec<_>, Vec<_>) = arrivals.iter().cloned().partition(passes);
            packet.cross_routers(self, sg, passed);
            let mut by_router = BTreeMap::<&str, Vec<_>>::new();
            arrivals
                .iter()
                .for_each(|(port, _)| by_router.entry(&port.node).or_default().push(port.id));
            by_router.into_iter().for_each(|(name, ports)| self.report_packet(name, &ports, sg));
            packet.cross_routers(self, sg, held);
            for (port, _) in arrivals {
                let plane = &self.nodes[port.node.as_str()].plane;
                let is_registered =
                    self.router(&port.node).and_then(|it| it.treatment(sg).registered_by);
                if is_registered.is_some() && plane.accepts(sg, port.id.interface()) {
                    self.hand_up(&port.node, sg);
                }
            }
        }
        for &(port, _) in packet.unpaired.iter().filter(|(_, has_passed)| !has_passed) {
            self.change_over(&topology[port], sg);
        }
        packet.trace
    }

    /// Where a packet would go as the forwarding planes stand, without any router learning of it.
    pub fn peek(&self, host: &str, group: A) -> Trace {
        let mut packet = Packet::new(self.topology.port(host));
        while let Some(arrivals) = packet.cross_links(self, &self.topology, self.sg(host, group)) {
            packet.cross_routers(self, self.sg(host, group), arrivals);
        }
        packet.trace
    }

    /// For an input that stands by, and alone has brought a packet.
    fn change_over(&mut self, port: &Port, sg: Sg<A>) {
        let plane =
            &mut Arc::make_mut(self.nodes.get_mut(port.node.as_str()).expect("a router")).plane;
        let id = port.id.interface();
        if plane.other_input(sg, id).is_some() && !plane.accepts(sg, id) {
            plane.change_over(sg);
            self.revision += 1;
        }
    }

    fn flow(&self, port: &Port, sg: Sg<A>) -> Option<&Forwarding> {
        self.nodes[port.node.as_str()].plane.flow(sg)
    }

    /// Tells a controller what its forwarding plane would, of copies that come at the same time.
    fn report_packet(&mut self, name: &str, ports: &[PortId], sg: Sg<A>) {
        let (now, lifelike) = (self.now, self.lifelike);
        let node = Arc::make_mut(self.nodes.get_mut(name).expect("a router of this network"));
        let Some(router) = &mut node.router else { return };
        let input = node.plane.flow(sg).map(|flow| flow.input).filter(|_| lifelike);
        let mut has_news = false;
        for (port, id) in ports.iter().map(|&port| (port, port.interface())) {
            if input.is_none() || node.plane.reports(sg, id) {
                has_news = true;
                router.handle_data(now, id, sg, Arrival::Forwardable);
            }
            let Some(input) = input else { continue };
            if node.plane.count(now, sg, id) {
                router.handle_traffic(now, sg, Traffic::Running);
            }
            let period = node.settings.timers.source_active / SWEEPS_PER_TIMER;
            if node.swept.get(&(sg, port)).is_none_or(|&last| last + period <= now) {
                node.swept.insert((sg, port), now);
                // Counters do not tell where a refused packet came in.
                let is_input = input == Some(id) || node.plane.other_input(sg, id).is_some();
                let how = if is_input { Arrival::Forwardable } else { Arrival::Unforwardable };
                router.handle_counted_data(now, input.unwrap_or(id), sg, how);
            }
        }
        let silence = node.plane.next_silence();
        node.deadline = node.deadline.into_iter().chain(silence).min();
        if has_news {
            self.with_router(name, |_, _| {});
        }
    }

    /// Has a packet with a source that is not its sender's come in by a router's port.
    pub fn forge(&mut self, port: &str, sg: Sg<A>) {
        let port = self.topology.port(port).clone();
        self.report_packet(&port.node, &[port.id], sg);
    }

    /// Has a router find in a flow's counters the data that came in by `port` some time ago.
    pub fn sweep(&mut self, port: &str, sg: Sg<A>) {
        let port = self.topology.port(port).clone();
        self.with_router(&port.node, |router, now| {
            router.handle_counted_data(now, port.id.interface(), sg, Arrival::Forwardable);
        });
    }

    /// Runs the network while `source` streams, and adds what its members miss or get twice to `tally`.
    pub fn stream(&mut self, source: &str, group: A, duration: Duration, tally: &mut Tally) {
        let (end, topology) = (self.now + duration, self.topology.clone());
        let members =
            topology.hosts().filter(|host| host.node != source && self.is_member(host.id, group));
        let members = Vec::from_iter(members.map(|host| &host.node));
        while self.now < end {
            let (began, revision) = (self.now, self.revision);
            let (trace, limit) = (self.send(source, group), end.min(began + LONGEST_SAMPLE));
            while self.revision == revision && self.now < limit {
                let next = self.next_event().map_or(limit, |next| next.min(limit));
                self.run_for(next - self.now);
            }
            let time = self.now - began;
            for &member in members.iter().filter(|_| !time.is_zero()) {
                match trace.received.get(member) {
                    None => *tally.lost.entry(member.clone()).or_default() += time,
                    Some(1) => {}
                    Some(_) => *tally.doubled.entry(member.clone()).or_default() += time,
                }
            }
            if trace.circled {
                // Even a single packet counts.
                tally.circled += time.max(Duration::from_nanos(1));
            }
        }
    }
}
