//! The unicast routes that a link-state protocol would find.

use std::collections::BTreeMap;

use hpim_proto::Rpc;

use crate::{Port, PortId, Topology};

/// What the routes' metrics look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Metrics {
    /// The cost of the path.
    Growing,
    /// The same everywhere: 20 with FRR, 0 with static routes.
    Flat(u32),
}

/// A router's route to a link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub rpc: Rpc,
    /// The router's own port, and the gateway's unless the link is connected.
    pub next_hops: Vec<(PortId, Option<PortId>)>,
}

/// The protocol number of FRR's zebra.
const PREFERENCE: u32 = 11;

impl Topology {
    /// The shortest paths to `link`, for each router that has any.
    pub fn paths_to(&self, link: &str, metrics: Metrics) -> BTreeMap<String, Path> {
        let ports: Vec<&Port> = self.ports.iter().filter(|p| p.is_router && p.up).collect();
        let has_subnet = |port: &Port| port.link == link && !port.in_second_subnet;
        let connected = |node: &str| ports.iter().any(|p| p.node == node && has_subnet(p));
        let hops: Vec<(&Port, Option<&Port>)> = ports
            .iter()
            .flat_map(|&own| {
                let peers = ports.iter().filter(move |p| p.link == own.link && p.node != own.node);
                match (has_subnet(own), connected(&own.node)) {
                    (true, _) => vec![(own, None)],
                    (false, true) => Vec::new(),
                    (false, false) => peers.map(|&gateway| (own, Some(gateway))).collect(),
                }
            })
            .collect();

        let mut costs: BTreeMap<&str, u32> = BTreeMap::new();
        let cost_by = |costs: &BTreeMap<&str, u32>, (own, gateway): (&Port, Option<&Port>)| {
            gateway.map_or(Some(0), |g| costs.get(g.node.as_str()).copied()).map(|c| c + own.cost)
        };
        while let Some((cost, node)) = hops
            .iter()
            .filter(|(own, _)| !costs.contains_key(own.node.as_str()))
            .filter_map(|&hop| Some((cost_by(&costs, hop)?, hop.0.node.as_str())))
            .min()
        {
            costs.insert(node, cost);
        }

        let path = |(&node, &cost): (&&str, &u32)| {
            let shortest = hops
                .iter()
                .filter(|&&hop| hop.0.node == node && cost_by(&costs, hop) == Some(cost));
            let rpc = match metrics {
                _ if connected(node) => Rpc::CONNECTED,
                Metrics::Growing => Rpc::new(PREFERENCE, cost),
                Metrics::Flat(metric) => Rpc::new(PREFERENCE, metric),
            };
            let next_hops =
                shortest.map(|(own, gateway)| (own.id, gateway.map(|g| g.id))).collect();
            (node.to_string(), Path { rpc, next_hops })
        };
        costs.iter().map(path).collect()
    }
}
