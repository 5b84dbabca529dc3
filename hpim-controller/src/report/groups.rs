//! `show groups`. A page holds groups of one interface.

use std::net::IpAddr;

use hpim_proto::membership::FilterMode;
use hpim_proto::{Address, InterfaceId, Join, Router};

use super::view::View;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, Filter, GroupRow};
use crate::routing::each_family;

/// Learned groups looked at for one page, whether or not the filter keeps them.
const GROUPS_PER_PAGE: usize = 512;

pub fn page_of_groups(view: &View<'_>, filter: &Filter, cursor: Option<Cursor>) -> Page {
    let (from, last) = match cursor {
        Some(Cursor::Group(id, last)) => (id, last),
        _ => (InterfaceId(0), None),
    };
    let interfaces = view.interfaces.statuses().range(from..);
    let mut interfaces =
        interfaces.filter(|(_, i)| filter.has_any_interface([&i.name].into_iter()));
    let Some((&id, interface)) = interfaces.next() else {
        return (Answer::Groups(Vec::new()), None);
    };
    let (name, last, routers) =
        (&interface.name, last.filter(|_| id == from), view.routing.routers());
    let learned = each_family!(routers, |router| learned_groups(router, id, name, last));
    let mut rows: Vec<_> = learned.into_iter().flatten().take(GROUPS_PER_PAGE).collect();
    let next = match rows.get(GROUPS_PER_PAGE - 1) {
        Some(row) => Some(Cursor::Group(id, Some(row.group))),
        None => {
            rows.extend(
                each_family!(routers, |router| own_groups(router, id, name)).into_iter().flatten(),
            );
            interfaces.next().map(|(&id, _)| Cursor::Group(id, None))
        }
    };
    rows.retain(|row| filter.has_group(row.group) && wants_source(row, filter));
    (Answer::Groups(rows), next)
}

/// Whether a membership lets some source through that the filter asks about.
fn wants_source(row: &GroupRow, filter: &Filter) -> bool {
    let is_single = filter.source.is_some_and(|net| net.network() == net.broadcast());
    let listed = row.sources.iter().any(|&source| filter.has_source(source));
    if row.mode == FilterMode::Include.to_string() { listed } else { !(listed && is_single) }
}

/// IPv4 sorts before IPv6, so after an IPv6 group there are no more IPv4 ones.
fn learned_groups<A: Address>(
    router: &Router<A>,
    id: InterfaceId,
    name: &str,
    last: Option<IpAddr>,
) -> Vec<GroupRow> {
    let rows = router.groups_after(id, last.and_then(A::from_ip)).map(|status| GroupRow {
        interface: name.into(),
        group: status.group.into(),
        mode: status.mode.to_string(),
        sources: status.sources.into_iter().map(Into::into).collect(),
        version: Some(status.version.number(A::FAMILY)),
        origin: "host".into(),
    });
    rows.take_while(|row| last < Some(row.group)).take(GROUPS_PER_PAGE).collect()
}

/// The static groups, and those that programs on the router have joined.
fn own_groups<A: Address>(router: &Router<A>, id: InterfaceId, name: &str) -> Vec<GroupRow> {
    let row = |origin: &str, join: Join<A>| GroupRow {
        interface: name.into(),
        group: join.group.into(),
        mode: if join.source.is_some() { FilterMode::Include } else { FilterMode::Exclude }
            .to_string(),
        sources: join.source.into_iter().map(Into::into).collect(),
        version: None,
        origin: origin.into(),
    };
    let configured = router.static_groups(id).map(|join| row("static", join));
    configured.chain(router.listeners(id).map(|join| row("local", join))).collect()
}
