//! Where data must go, worked out from the topology alone.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use hpim_proto::Rpc;

use crate::{Metrics, Path, Port, PortId, Topology, Trace};

struct Oracle<'a> {
    topology: &'a Topology,
    paths: BTreeMap<String, Path>,
}

/// The trace of a packet from `source` once the network has settled.
pub fn expected(topology: &Topology, metrics: Metrics, source: &Port, members: &[&Port]) -> Trace {
    expected_by(topology, topology.paths_to(&source.link, metrics), source, members)
}

/// The same, for routers that take these paths.
pub fn expected_by(
    topology: &Topology,
    paths: BTreeMap<String, Path>,
    source: &Port,
    members: &[&Port],
) -> Trace {
    let oracle = Oracle { topology, paths };
    let mut trace = Trace::default();
    trace.links.insert(source.link.clone(), 1);
    for member in members.iter().filter(|member| member.id != source.id) {
        let mut link = &member.link;
        while *link != source.link {
            let Some(forwarder) = oracle.forwarder(link) else { break };
            trace.links.insert(link.clone(), 1);
            link = &topology[oracle.next_hop(forwarder).0].link;
        }
        if *link == source.link {
            trace.received.insert(member.node.clone(), 1);
        }
    }
    trace
}

impl<'a> Oracle<'a> {
    /// Ports are numbered in the same order in both families.
    fn rank(&self, port: PortId) -> Ipv4Addr {
        self.topology[port].address()
    }

    fn next_hop(&self, router: &str) -> (PortId, Option<PortId>) {
        let hops = self.paths[router].next_hops.iter().copied();
        hops.max_by_key(|&(own, gateway)| (gateway.map(|g| self.rank(g)), own)).expect("a next hop")
    }

    fn rpc(&self, router: &str) -> Rpc {
        let above = self.next_hop(router).1.map(|gateway| self.rpc(&self.topology[gateway].node));
        let lifted = above.map(|rpc| Rpc::new(rpc.preference.0, rpc.metric.0 + 1));
        self.paths[router].rpc.max(lifted.unwrap_or_default())
    }

    fn forwarder(&self, link: &'a str) -> Option<&'a str> {
        let candidates = self.topology.ports_on(link).filter(|port| {
            port.up && self.paths.contains_key(&port.node) && self.next_hop(&port.node).0 != port.id
        });
        let winner =
            candidates.min_by_key(|port| (self.rpc(&port.node), Reverse(self.rank(port.id))));
        winner.map(|port| port.node.as_str())
    }
}
