//! The lists of `hpim show`.

use hpim_proto::{Address, InterfaceId, Router};

use hpim_dataplane::DropCount;

use super::groups::page_of_groups;
use super::interfaces::page_of_interfaces;
use super::system::status_row;
use super::trees::{page_of_flows, page_of_trees};
use super::view::View;
use crate::config::Config;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, DropRow, Filter, List, NeighborRow};
use crate::convert::{ToPlane, ToProto};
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
        List::Interfaces => return page_of_interfaces(view, filter, cursor),
        List::Drops => {
            let rows = drop_rows(view).into_iter();
            Answer::Drops(
                rows.filter(|row| filter.has_any_interface(row.interface.iter())).collect(),
            )
        }
        List::Config => config_answer(view.config),
        List::Status => Answer::Status(status_row(view)),
    };
    (answer, None)
}

pub fn config_answer(config: &Config) -> Answer {
    match (toml::to_string(config), serde_json::to_value(config)) {
        (Ok(toml), Ok(json)) => Answer::Config { toml, json },
        _ => Answer::Error("the configuration cannot be printed".into()),
    }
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
                since: id.and_then(|id| view.interfaces.statuses().get(&id)).map(|it| it.since),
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
        protocol: "hpim".into(),
        key_id: router.neighbor_key(id, neighbor.address).map(|key| key.0),
        dr_priority: None,
        is_dr: false,
    });
    let of_pim = router.pim_neighbors().map(|(id, neighbor)| NeighborRow {
        interface: view.kernel.name(id),
        address: neighbor.address.into(),
        state: "up".into(),
        boot_time: 0,
        snapshot_sn: 0,
        checkpoint_sn: 0,
        my_boot_time: 0,
        my_snapshot_sn: 0,
        my_sn: 0,
        expires_seconds: neighbor.expires.map_or(u16::MAX.into(), |at| (at - now).as_secs()),
        age_seconds: (now - neighbor.since).as_secs(),
        extensions: Vec::new(),
        protocol: NeighborRow::PIM.into(),
        key_id: None,
        dr_priority: neighbor.dr_priority.map(|priority| priority.0),
        is_dr: neighbor.is_designated,
    });
    rows.chain(of_pim).collect()
}
