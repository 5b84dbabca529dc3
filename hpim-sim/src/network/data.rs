//! Data packets, which cross the network in no time.

use std::collections::{BTreeMap, VecDeque};

use hpim_proto::{Address, Arrival};

use super::Network;
use crate::PortId;

const TTL: u8 = 16;
/// Ends a packet that multiplies in a transient loop.
const MOST_COPIES: usize = 200;

/// Where one packet went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// Copies on each link that carried any.
    pub links: BTreeMap<String, usize>,
    /// Copies for each member that got any.
    pub received: BTreeMap<String, usize>,
}

impl<A: Address> Network<A> {
    pub fn send(&mut self, host: &str, group: A) -> Trace {
        let (topology, sg) = (self.topology.clone(), self.sg(host, group));
        let mut trace = Trace::default();
        let mut copies = VecDeque::from([(topology.port(host).id, TTL)]);
        for _ in 0..MOST_COPIES {
            let Some((from, ttl)) = copies.pop_front() else { break };
            let link = &topology[from].link;
            *trace.links.entry(link.clone()).or_default() += 1;
            for port in topology.ports_on(link).filter(|port| port.id != from && port.up) {
                if self.deaf.contains(&port.id) {
                    continue;
                }
                if port.is_router && ttl > 1 {
                    let id = port.id.interface();
                    self.with_router(&port.node, |router, now| {
                        router.handle_data(now, id, sg, Arrival::Forwardable);
                    });
                    let flow = self.nodes[port.node.as_str()].flows.get(&sg);
                    let outputs = flow.filter(|flow| flow.input == Some(id)).map(|f| &f.outputs);
                    copies
                        .extend(outputs.into_iter().flatten().map(|&to| (PortId::of(to), ttl - 1)));
                } else if self.is_member(port.id, group) {
                    *trace.received.entry(port.node.clone()).or_default() += 1;
                }
            }
        }
        trace
    }
}
