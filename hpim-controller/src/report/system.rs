//! The router as a whole, and the kernel's devices and routes as it sees them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hpim_linux::netlink::DeviceKind;
use hpim_proto::{Address, NextHop, Rib};

use super::interfaces::idle_interface_rows;
use super::view::View;
use crate::control::{DeviceRow, NextHopRow, ReloadRow, RouteRow, StatusRow};
use crate::convert::ToProto;

const MOST_AWAITED: usize = 20;

pub fn status_row(view: &View<'_>) -> StatusRow {
    let mut files = view.config.files.iter().map(|path| path.display().to_string());
    StatusRow {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: view.clock.uptime().as_secs(),
        config_file: files.next(),
        included_files: files.collect(),
        last_reload: view.journal.last_reload().map(|(time, reload)| ReloadRow {
            time: humantime::format_rfc3339_millis(time).to_string(),
            successful: reload.is_successful,
            text: reload.lines.join("; "),
        }),
        drained: view.routing.is_drained(),
    }
}

/// A line for each interface or pattern of the configuration that does not route.
pub fn awaited(view: &View<'_>) -> Vec<String> {
    let idle = idle_interface_rows(view).into_iter().map(|row| {
        let verb = if row.state == "error" { "cannot use" } else { "waiting for" };
        format!("{verb} {}: {}", row.name, row.state_reason.unwrap_or_default())
    });
    let patterns = view.config.interfaces().map(|it| &it.name).filter(|it| it.is_pattern());
    let unmatched = patterns
        .filter(|it| !view.kernel.devices().values().any(|device| it.matches(&device.name, &[])));
    let mut all = idle
        .chain(unmatched.map(|pattern| format!("waiting for {pattern}: it matches nothing yet")));
    let mut lines = Vec::from_iter(all.by_ref().take(MOST_AWAITED));
    lines.extend(all.next().map(|_| "and for more: see `hpim show interfaces`".into()));
    lines
}

pub fn device_rows(view: &View<'_>) -> Vec<DeviceRow> {
    let rows = view.kernel.devices().iter().map(|(index, device)| DeviceRow {
        name: device.name.clone(),
        index: index.0,
        kind: match &device.kind {
            DeviceKind::Other(kind) => kind.clone(),
            DeviceKind::Nic { .. } => "nic".into(),
            DeviceKind::Veth => "veth".into(),
            DeviceKind::Vlan(vlan) => format!("vlan {}", vlan.id.0),
            DeviceKind::Bond(_) => "bond".into(),
        },
        driver: device.driver.clone(),
        lower: device.lower.map(|index| view.kernel.name(index.to_proto())),
        mtu: device.mtu,
        up: device.up,
        carrier: device.running,
        has_qdisc: device.has_qdisc,
        xdp_program: device.xdp_program,
        addresses: device
            .addresses
            .iter()
            .map(|it| format!("{}/{}", it.own, it.subnet.prefix()))
            .collect(),
    });
    rows.collect()
}

pub fn route_rows(view: &View<'_>, sources: &[IpAddr]) -> Vec<RouteRow> {
    let row = |&source: &IpAddr| match source {
        IpAddr::V4(source) => route_row::<Ipv4Addr>(view, source),
        IpAddr::V6(source) => route_row::<Ipv6Addr>(view, source),
    };
    sources.iter().map(row).collect()
}

fn route_row<A: Address>(view: &View<'_>, source: A) -> RouteRow {
    let route = view.kernel.routes().route(source);
    let hop_row = |hop: &NextHop<A>| NextHopRow {
        interface: view.kernel.name(hop.interface()),
        gateway: hop.gateway().map(Into::into),
    };
    RouteRow {
        source: source.into(),
        protocol: route.as_ref().map(|route| route.rpc.preference.0),
        metric: route.as_ref().map(|route| route.rpc.metric.0),
        next_hops: route.iter().flat_map(|route| &route.next_hops).map(hop_row).collect(),
    }
}
