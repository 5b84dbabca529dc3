//! The lists of `hpim show`.

use std::collections::HashSet;
use std::net::IpAddr;

use hpim_proto::{Address, InterfaceId, Router};

use hpim_dataplane::DropCount;

use super::groups::page_of_groups;
use super::trees::{page_of_flows, page_of_trees};
use super::view::View;
use crate::config::Config;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, DropRow, Filter, InterfaceRow, List, NeighborRow};
use crate::convert::{ToPlane, ToProto};
use crate::interfaces::{InterfaceState, InterfaceStatus};
use crate::routing::each_family;

pub fn show(view: &View<'_>, list: List, filter: &Filter, cursor: Option<Cursor>) -> Page {
    let on_interface = |name: &String| filter.has_any_interface([name].into_iter());
    let answer = match list {
        List::Flows => return page_of_flows(view, filter, cursor),
        List::Trees => return page_of_trees(view, filter, cursor),
        List::Groups => return page_of_groups(view, filter, cursor),
        List::Neighbors => {
            let rows = each_family!(view.routing.routers(), |router| neighbor_rows(view, router));
            let rows = rows.into_iter().flatten();
            Answer::Neighbors(rows.filter(|row| on_interface(&row.interface)).collect())
        }
        List::Interfaces => {
            let rows = interface_rows(view).into_iter();
            Answer::Interfaces(rows.filter(|row| on_interface(&row.name)).collect())
        }
        List::Drops => {
            let rows = drop_rows(view).into_iter();
            Answer::Drops(
                rows.filter(|row| filter.has_any_interface(row.interface.iter())).collect(),
            )
        }
        List::Config => config_answer(view.config),
    };
    (answer, None)
}

pub fn config_answer(config: &Config) -> Answer {
    match (toml::to_string(config), serde_json::to_value(config)) {
        (Ok(toml), Ok(json)) => Answer::Config { toml, json },
        _ => Answer::Error("the configuration cannot be printed".into()),
    }
}

/// Includes the interfaces that the configuration names and the kernel lacks.
pub fn interface_rows(view: &View<'_>) -> Vec<InterfaceRow> {
    let statuses = view.interfaces.statuses();
    let devices = statuses.keys().filter_map(|&id| view.kernel.device(id));
    let names: HashSet<&str> = devices
        .flat_map(|device| device.alternative_names.iter().chain([&device.name]))
        .map(String::as_str)
        .collect();
    let sections = view.config.interfaces();
    let missing = sections.filter(|s| !s.name.is_pattern() && !names.contains(s.name.as_str()));
    let waiting = missing.map(|section| InterfaceRow {
        name: section.name.to_string(),
        state: <&str>::from(InterfaceState::Waiting).into(),
        state_reason: Some("no such interface yet".into()),
        ..InterfaceRow::default()
    });
    let present = statuses.iter().filter_map(|(&id, status)| interface_row(view, id, status));
    let mut rows: Vec<_> = present.chain(waiting).collect();
    rows.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    rows
}

fn interface_row(
    view: &View<'_>,
    id: InterfaceId,
    status: &InterfaceStatus,
) -> Option<InterfaceRow> {
    let device = view.kernel.device(id)?;
    let missing = status
        .missing_address
        .map(|address| format!("its address is set to {address}, which this router does not have"));
    let state_reason = match &status.state {
        InterfaceState::Error(why) => Some(why.as_str()),
        InterfaceState::Waiting => Some("about to be attached"),
        InterfaceState::Down => {
            Some(if device.up { "no carrier" } else { "administratively down" })
        }
        InterfaceState::Up if missing.is_some() => missing.as_deref(),
        InterfaceState::Up if device.addresses.is_empty() && status.addresses.is_empty() => {
            Some("it has no address, so it only forwards")
        }
        InterfaceState::Up
            if !status.addresses.iter().any(IpAddr::is_ipv6)
                && device.addresses.iter().any(|address| address.own.is_ipv6()) =>
        {
            Some("HPIM-DM and MLD for IPv6 await a link-local address")
        }
        InterfaceState::Up => None,
    };
    let (attached, index) = (view.dataplane.interfaces(), id.to_plane());
    let changes = attached.changed_features(index);
    let changes =
        changes.map(|(nic, change)| format!("{}: {change}", view.kernel.name(nic.to_proto())));
    let [igmp_querier, mld_querier] =
        each_family!(view.routing.routers(), |router| router.querier(id).map(IpAddr::from));
    Some(InterfaceRow {
        name: status.name.clone(),
        index: Some(id.0),
        state: <&str>::from(&status.state).into(),
        state_reason: state_reason.map(Into::into),
        datapath: attached
            .setup(index)
            .map(|_| if status.receives_on_xdp { "xdp" } else { "tc" }.into()),
        datapath_reason: status.datapath.reason(),
        xdp_output: status.datapath.output_obstacle.is_none(),
        xdp_output_reason: status.datapath.output_obstacle.clone(),
        takes_batches: attached.setup(index).is_some_and(|setup| setup.takes_batches()),
        device: attached.setup(index).map(|setup| view.kernel.name(setup.device().to_proto())),
        changed_features: changes.collect(),
        addresses: status.addresses.clone(),
        querier: igmp_querier.or(mld_querier),
        mld_querier,
        neighbors_lost: view.journal.neighbors_lost(id),
    })
}

/// Leaves out counts of zero.
fn drop_rows(view: &View<'_>) -> Vec<DropRow> {
    let mut rows = Vec::new();
    let mut add = |id: Option<InterfaceId>, kind: &str, reason: &str, meaning: &str, packets| {
        if packets > 0 {
            rows.push(DropRow {
                interface: id.map(|id| view.kernel.name(id)),
                kind: kind.into(),
                reason: reason.into(),
                packets,
                description: meaning.into(),
            });
        }
    };
    for &id in view.interfaces.statuses().keys() {
        for DropCount { kind, reason, meaning, packets, .. } in
            view.dataplane.interfaces().drops(id.to_plane())
        {
            add(Some(id), kind, reason, meaning, packets);
        }
        let meaning =
            "the device or its qdisc dropped it on the way out; this counts all its traffic";
        add(Some(id), "device", "device_queue", meaning, view.device_drops.count(id));
    }
    for DropCount { interface, kind, reason, meaning, packets, .. } in view.dataplane.xdp_discards()
    {
        let id = interface.to_proto();
        if view.kernel.device(id).is_some() {
            add(Some(id), kind, reason, meaning, packets);
        }
    }
    for (id, cause, tally) in view.drop_log.tallies() {
        let (kind, reason, meaning) = cause.describe();
        add(id, kind, reason, &meaning, tally.count());
    }
    rows
}

fn neighbor_rows<A: Address>(view: &View<'_>, router: &Router<A>) -> Vec<NeighborRow> {
    let now = view.clock.protocol_now();
    let rows = router.neighbors().map(|(id, neighbor)| NeighborRow {
        interface: view.kernel.name(id),
        address: neighbor.address.into(),
        state: neighbor.state.to_string(),
        boot_time: neighbor.boot_time.0,
        snapshot_sn: neighbor.snapshot_sn.0,
        checkpoint_sn: neighbor.checkpoint_sn.0,
        my_boot_time: neighbor.my_boot_time.0,
        my_snapshot_sn: neighbor.my_snapshot_sn.0,
        my_sn: neighbor.my_sn.0,
        expires_seconds: (neighbor.expires - now).as_secs(),
        age_seconds: router
            .neighbor_since(id, neighbor.address)
            .map_or(0, |since| (now - since).as_secs()),
        extensions: router
            .extensions(id, neighbor.address)
            .iter()
            .map(|extension| extension.to_string())
            .collect(),
    });
    rows.collect()
}
