//! Data packets, which cross the network in no time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hpim_proto::{Address, Arrival, Forwarding, InterfaceId, Sg};

use super::Network;
use crate::{Port, PortId};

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

impl<A: Address> Network<A> {
    pub fn send(&mut self, host: &str, group: A) -> Trace {
        let (topology, sg) = (self.topology.clone(), self.sg(host, group));
        let mut trace = Trace::default();
        // Each copy has the ports by which it has entered routers.
        let mut copies = vec![(topology.port(host).id, Vec::new())];
        let mut budget = MOST_COPIES;
        while !copies.is_empty() {
            copies.truncate(budget);
            budget -= copies.len();
            let mut arrivals = Vec::new();
            for (from, entered) in &copies {
                let link = &topology[*from].link;
                *trace.links.entry(link.clone()).or_default() += 1;
                let hears =
                    |port: &&Port| port.id != *from && port.up && !self.deaf.contains(&port.id);
                for port in topology.ports_on(link).filter(hears) {
                    if port.is_router && entered.len() + 1 < TTL.into() {
                        arrivals.push((port, entered));
                    } else if self.is_member(port.id, group) {
                        *trace.received.entry(port.node.clone()).or_default() += 1;
                    }
                }
            }
            // Copies that come at the same time are all reported before the controller acts.
            let mut reports = BTreeMap::<&str, Vec<_>>::new();
            for &(port, _) in &arrivals {
                if let Some(report) = self.report_of(port, sg) {
                    reports.entry(&port.node).or_default().push(report);
                }
            }
            for (name, reports) in reports {
                self.with_router(name, |router, now| {
                    reports
                        .into_iter()
                        .for_each(|(id, how)| _ = router.handle_data(now, id, sg, how));
                });
            }
            let mut next = Vec::new();
            for (port, entered) in arrivals {
                let flow = self.nodes[port.node.as_str()].flows.get(&sg);
                let Some(flow) = flow.filter(|flow| flow.input == Some(port.id.interface())) else {
                    continue;
                };
                for to in
                    flow.outputs.iter().map(|&to| PortId::of(to)).filter(|&to| topology[to].up)
                {
                    trace.circled |= entered.contains(&port.id);
                    next.push((to, [&entered[..], &[port.id]].concat()));
                }
            }
            copies = next;
        }
        trace
    }

    /// What the forwarding plane tells its controller of a packet, if anything.
    fn report_of(&mut self, port: &Port, sg: Sg<A>) -> Option<(InterfaceId, Arrival)> {
        let (node, id) = (&self.nodes[port.node.as_str()], port.id.interface());
        let is_watched = |flow: &Forwarding| flow.awaits_data && flow.input == Some(id);
        let Some(flow) = node.flows.get(&sg).filter(|flow| self.lifelike && !is_watched(flow))
        else {
            return Some((id, Arrival::Forwardable));
        };
        let period = node.settings.timers.source_active / SWEEPS_PER_TIMER;
        if node.swept.get(&(sg, port.id)).is_some_and(|&last| self.now < last + period) {
            return None;
        }
        // Counters do not tell where a refused packet came in.
        let how =
            if flow.input == Some(id) { Arrival::Forwardable } else { Arrival::Unforwardable };
        let report = (flow.input.unwrap_or(id), how);
        Arc::make_mut(self.nodes.get_mut(port.node.as_str())?)
            .swept
            .insert((sg, port.id), self.now);
        Some(report)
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
            let (began, trace) = (self.now, self.send(source, group));
            let (revision, limit) = (self.revision, end.min(began + LONGEST_SAMPLE));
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
                tally.circled += time;
            }
        }
    }
}
