//! `show flows` and `show trees`, which both walk all trees a page at a time.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hpim_dataplane::{
    FlowDetails, FlowPath, FlowStatus, InterfaceIndex, Monitor, Obstacle, PeerId, StreamHealth,
};
use hpim_proto::{Address, Assert, Branch, Router, Sg, TreeState};

use super::protection::{input_row, shared_routers};
use super::view::View;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, BranchRow, Filter, FlowRow, SentRow, StreamRow, TreeRow};
use crate::convert::{ToPlane, ToProto};
use crate::interfaces::InterfaceTable;
use crate::kernel::KernelMirror;
use crate::routing::each_family;

/// A page ends after so many trees, whether or not the filter keeps them,
const TREES_PER_PAGE: usize = 256;
/// or when its rows have named so many interfaces, which is where the time goes.
const INTERFACES_PER_PAGE: usize = 2048;

pub fn page_of_flows(view: &View<'_>, filter: &Filter, cursor: Option<Cursor>) -> Page {
    let (mut rows, details) = (Vec::new(), view.dataplane.flow_details());
    let next = walk(view, filter, cursor, |sg| {
        let Some(row) = flow_row(view, &details, sg) else { return 0 };
        let interfaces = row.outputs.len();
        let inputs = row.input.iter().chain(row.inputs.iter().map(|input| &input.name));
        if filter.has_any_interface(inputs.chain(&row.outputs)) {
            rows.push(row);
        }
        interfaces
    });
    (Answer::Flows(rows), next)
}

pub fn page_of_trees(view: &View<'_>, filter: &Filter, cursor: Option<Cursor>) -> Page {
    let mut rows = Vec::new();
    let next = walk(view, filter, cursor, |sg| {
        let found =
            each_family!(view.routing.routers(), |router| tree_row(view, router, sg, filter.brief));
        let Some(row) = found.into_iter().flatten().next() else { return 0 };
        let interfaces = view.interfaces.statuses().len();
        let outputs = row.interfaces.iter().filter(|branch| branch.forwarding);
        if filter.has_any_interface(row.root.iter().chain(outputs.map(|branch| &branch.name))) {
            rows.push(row);
        }
        interfaces
    });
    (Answer::Trees(rows), next)
}

/// Visits one page of the trees whose addresses pass the filter, and gives where the next begins.
/// `visit` says how many interfaces it dealt with.
fn walk(
    view: &View<'_>,
    filter: &Filter,
    cursor: Option<Cursor>,
    mut visit: impl FnMut(Sg<IpAddr>) -> usize,
) -> Option<Cursor> {
    let last = if let Some(Cursor::Tree(sg)) = cursor { Some(sg) } else { None };
    let trees = each_family!(view.routing.routers(), |router| trees_after(router, last));
    let mut interfaces = 0;
    for (count, sg) in (1..).zip(trees.into_iter().flatten()) {
        if filter.has_tree(sg) {
            interfaces += visit(sg);
        }
        if count >= TREES_PER_PAGE || interfaces >= INTERFACES_PER_PAGE {
            return Some(Cursor::Tree(sg));
        }
    }
    None
}

/// IPv4 sorts before IPv6, so after an IPv6 tree there are no more IPv4 ones.
fn trees_after<A: Address>(router: &Router<A>, last: Option<Sg<IpAddr>>) -> Vec<Sg<IpAddr>> {
    let trees = router.trees_after(last.and_then(Sg::from_ip)).map(Sg::to_ip);
    let later =
        trees.take_while(|sg| last.is_none_or(|last| last.source.is_ipv4() || sg.source.is_ipv6()));
    later.take(TREES_PER_PAGE).collect()
}

/// To a thousandth, which is more than the readings are good for.
fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

pub fn flow_row(view: &View<'_>, details: &FlowDetails, sg: Sg<IpAddr>) -> Option<FlowRow> {
    let flow = view.dataplane.flow(sg.to_plane())?;
    let FlowStatus { counters, age, activity, .. } = flow;
    let sent = BTreeMap::from_iter(flow.outputs().map(|output| {
        let drops = details.drops(sg.to_plane(), output).map_or(0, |drops| drops.packets);
        (
            view.kernel.name(output.interface().to_proto()),
            SentRow { packets: flow.offered_to(output).saturating_sub(drops), drops },
        )
    }));
    let stream = health_of(details, sg, &flow).and_then(|(monitor, health)| {
        Some(StreamRow {
            kind: monitor.to_proto()?.to_string(),
            checked: Some(health.checked),
            lost: health.lost,
            reordered: health.reordered,
            duplicated: health.duplicated,
            unchecked: Some(health.unchecked),
            restarts: Some(health.restarts),
            longest_gap_seconds: Some(health.longest_gap.as_micros() as f64 / 1e6),
            peak_bits_per_second: Some(health.peak_bits_per_second),
        })
    });
    let [ipv4, ipv6] = each_family!(view.routing.routers(), |router| Sg::from_ip(sg)
        .and_then(|sg| router.tree_state(sg)));
    let mut peers = Vec::from_iter(
        flow.peers().filter_map(|(id, peer)| peer_address(view.interfaces, id, peer)),
    );
    peers.sort_unstable();
    let protection = view.dataplane.protection(sg.to_plane());
    let inputs = protection.iter().flat_map(|it| &it.inputs);
    Some(FlowRow {
        source: sg.source,
        group: sg.group,
        input: flow.input.map(|index| view.kernel.name(index.to_proto())),
        outputs: sent.keys().cloned().collect(),
        path: if flow.path == FlowPath::Xdp { "xdp" } else { "tc" }.into(),
        shares: flow.shares,
        peers,
        path_reason: path_reason(view.kernel, view.interfaces, flow.path),
        packets: counters.packets,
        bytes: counters.bytes,
        rpf_failures: counters.rpf_failures,
        ttl_expired: counters.ttl_expired,
        refused: counters.refused,
        tc_packets: counters.tc_packets,
        state: ipv4.or(ipv6).unwrap_or(TreeState::Inactive).to_string(),
        packets_per_second: rounded(activity.packets_per_second),
        bits_per_second: activity.bits_per_second.round(),
        age_seconds: rounded(age.as_secs_f64()),
        idle_seconds: activity.idle.map(|idle| rounded(idle.as_secs_f64())),
        sent,
        stream,
        protect: protection.as_ref().map(|it| if it.merges { "merge" } else { "standby" }.into()),
        inputs: inputs.map(|input| input_row(view.kernel, input)).collect(),
        shared_routers: protection.and_then(|it| shared_routers(view, sg.source, &it)),
        overheard_seconds: activity.since_rpf_failure.map(|since| since.as_secs_f64()),
    })
}

/// A flow without a route matches no rule, but keeps what its monitor has counted.
pub fn health_of(
    details: &FlowDetails,
    sg: Sg<IpAddr>,
    flow: &FlowStatus<'_>,
) -> Option<(Monitor, StreamHealth)> {
    match flow.monitor {
        Some(monitor) => Some((monitor, details.health(sg.to_plane(), monitor))),
        None => details.kept_health(sg.to_plane()).filter(|_| flow.input.is_none()),
    }
}

fn peer_address(
    interfaces: &InterfaceTable,
    overlay: InterfaceIndex,
    peer: PeerId,
) -> Option<IpAddr> {
    Some(interfaces.overlay(overlay.to_proto())?.peers.get(&peer)?.address)
}

pub fn path_reason(
    kernel: &KernelMirror,
    interfaces: &InterfaceTable,
    path: FlowPath,
) -> Option<String> {
    let name = |id: InterfaceIndex| kernel.name(id.to_proto());
    let datapath = |id: InterfaceIndex| {
        interfaces.statuses().get(&id.to_proto()).map(|status| &status.datapath)
    };
    let because = |why: Option<&String>| why.map(|why| format!(": {why}")).unwrap_or_default();
    Some(match path {
        FlowPath::Xdp => return None,
        FlowPath::Detour(why) => format!("{}{why}", FlowRow::DETOUR),
        FlowPath::Tc(Obstacle::Refused) => "it is not forwarded".into(),
        FlowPath::Tc(Obstacle::Input(id)) => {
            let why = because(datapath(id).map(|datapath| &datapath.input_reason));
            format!("{} receives on TC{why}", name(id))
        }
        FlowPath::Tc(Obstacle::Output(id)) => {
            let why = because(datapath(id).and_then(|datapath| datapath.output_obstacle.as_ref()));
            format!("XDP does not send to {}{why}", name(id))
        }
        FlowPath::Tc(Obstacle::Listener(id)) => {
            format!("a program on this router receives it on {}", name(id))
        }
        FlowPath::Tc(Obstacle::Peer(id, peer)) => {
            let peer =
                peer_address(interfaces, id, peer).map_or("a peer".into(), |it| it.to_string());
            format!("{peer} has no next hop with a known MAC on the device beneath {}", name(id))
        }
        FlowPath::Tc(Obstacle::Controller(id)) => {
            format!("it goes to a rendezvous point in PIM Registers, by {}", name(id))
        }
        FlowPath::Tc(Obstacle::NoOutputSet) => "XDP has no room yet for these outputs".into(),
        _ => "XDP cannot serve it".into(),
    })
}

fn tree_row<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    sg: Sg<IpAddr>,
    is_brief: bool,
) -> Option<TreeRow> {
    let tree = router.tree(view.clock.protocol_now(), Sg::from_ip(sg)?, &view.kernel.routes());
    let is_shown = |it: &&Branch<A>| !is_brief || it.forwarding || it.assert == Some(Assert::Loser);
    let branches = tree.branches.iter().filter(is_shown).map(|branch| BranchRow {
        name: view.kernel.name(branch.interface),
        role: branch.role.to_string(),
        assert: branch.assert.map(|assert| assert.to_string()),
        interest: branch.downstream_interested && branch.assert.is_some(),
        forwarding: branch.forwarding,
        member: branch.member,
        best_upstream: branch.best.map(|(address, _)| address.into()),
    });
    Some(TreeRow {
        source: sg.source,
        group: sg.group,
        state: tree.state.to_string(),
        root: tree.root.map(|id| view.kernel.name(id)),
        parent: tree.parent.map(Into::into),
        preference: tree.rpc.map(|rpc| rpc.preference.0),
        metric: tree.rpc.map(|rpc| rpc.metric.0),
        originator: tree.originator,
        interested: tree.interested,
        interfaces: branches.collect(),
    })
}
