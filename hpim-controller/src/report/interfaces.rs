//! `show interfaces`.

use std::collections::HashSet;
use std::net::IpAddr;

use hpim_proto::InterfaceId;

use super::view::View;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, Filter, InterfaceRow};
use crate::convert::{ToPlane, ToProto};
use crate::interfaces::{InterfaceState, InterfaceStatus};
use crate::overlays::OverlayState;
use crate::routing::each_family;

const INTERFACES_PER_PAGE: usize = 128;

/// The last page adds the interfaces that the configuration names and the kernel lacks.
pub fn page_of_interfaces(view: &View<'_>, filter: &Filter, cursor: Option<Cursor>) -> Page {
    let first = if let Some(Cursor::Interface(first)) = cursor { first } else { InterfaceId(0) };
    let mut rest = view.interfaces.statuses().range(first..);
    let present = rest.by_ref().take(INTERFACES_PER_PAGE);
    let mut rows =
        Vec::from_iter(present.filter_map(|(&id, status)| interface_row(view, id, status)));
    let next = rest.next().map(|(&id, _)| Cursor::Interface(id));
    if next.is_none() {
        rows.extend(missing_interface_rows(view));
    }
    rows.retain(|row| filter.has_any_interface([&row.name].into_iter()));
    (Answer::Interfaces(by_name(rows)), next)
}

/// Those that do not route.
pub fn idle_interface_rows(view: &View<'_>) -> Vec<InterfaceRow> {
    let idle = view.interfaces.statuses().iter().filter(|(_, it)| it.state != InterfaceState::Up);
    let present = idle.filter_map(|(&id, status)| interface_row(view, id, status));
    by_name(present.chain(missing_interface_rows(view)).collect())
}

fn by_name(mut rows: Vec<InterfaceRow>) -> Vec<InterfaceRow> {
    rows.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    rows
}

pub fn missing_interface_rows(view: &View<'_>) -> Vec<InterfaceRow> {
    let statuses = view.interfaces.statuses();
    let devices = statuses.keys().filter_map(|&id| view.kernel.device(id));
    let names: HashSet<&str> = devices
        .flat_map(|device| device.alternative_names.iter().chain([&device.name]))
        .map(String::as_str)
        .collect();
    let sections = view.config.interfaces();
    let missing = sections.filter(|s| !s.name.is_pattern() && !names.contains(s.name.as_str()));
    let waiting = missing.map(|section| {
        let (state, why) = match view.interfaces.overlay_state(section.name.as_str()) {
            Some(OverlayState::Failed(why)) => (InterfaceState::Error(why.clone()), why.as_str()),
            Some(OverlayState::Waiting(why)) => (InterfaceState::Waiting, why.as_str()),
            _ => (InterfaceState::Waiting, "no such interface yet"),
        };
        InterfaceRow {
            name: section.name.to_string(),
            state: <&str>::from(state).into(),
            state_reason: Some(why.into()),
            ..InterfaceRow::default()
        }
    });
    waiting.collect()
}

fn interface_row(
    view: &View<'_>,
    id: InterfaceId,
    status: &InterfaceStatus,
) -> Option<InterfaceRow> {
    let device = view.kernel.device(id)?;
    let state_reason = match &status.state {
        InterfaceState::Error(why) => Some(why.as_str()),
        InterfaceState::Waiting => Some("about to be attached"),
        InterfaceState::Down => {
            Some(if device.up { "no carrier" } else { "administratively down" })
        }
        InterfaceState::Up if status.address_warning.is_some() => status.address_warning.as_deref(),
        InterfaceState::Up if device.addresses.is_empty() && status.addresses.is_empty() => {
            Some("it has no address, so only IGMP runs here, from 0.0.0.0")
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
    let listed = view.interfaces.overlay(id).into_iter().flat_map(|it| it.peers.values());
    let mut peers = Vec::from_iter(listed.map(|peer| peer.address));
    peers.sort_unstable();
    let [igmp_querier, mld_querier] =
        each_family!(view.routing.routers(), |router| router.querier(id).map(IpAddr::from));
    let designated = each_family!(view.routing.routers(), |router| router
        .designated_router(id)
        .map(IpAddr::from));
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
        copy_cpus: attached
            .setup(index)
            .iter()
            .flat_map(|it| it.copy_cpus())
            .map(|cpu| cpu.0)
            .collect(),
        copy_cpus_reason: status.datapath.copying_obstacle.clone(),
        device: attached.setup(index).map(|setup| view.kernel.name(setup.device().to_proto())),
        changed_features: changes.collect(),
        peers,
        addresses: status.addresses.clone(),
        querier: igmp_querier.or(mld_querier),
        mld_querier,
        designated_routers: designated.into_iter().flatten().collect(),
        neighbors_lost: view.journal.neighbors_lost(id),
        is_shaped: view.device_drops.is_shaped(id),
    })
}
