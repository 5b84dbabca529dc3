//! `show groups`. A page holds groups of one interface.

use std::net::IpAddr;

use hpim_proto::membership::{FilterMode, GroupStatus};
use hpim_proto::pim::JoinStatus;
use hpim_proto::{Address, InterfaceId, Join, Router};
use ipnetwork::IpNetwork;

use super::view::View;
use crate::config::StaticGroup;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, Filter, GroupRow};
use crate::routing::each_family;

/// Learned groups looked at for one page, whether or not the filter keeps them.
const GROUPS_PER_PAGE: usize = 256;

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
    let learned = each_family!(routers, |router| learned_groups(view, router, id, name, last));
    let mut rows = learned.concat();
    rows.sort_by_key(|row| row.group);
    let next = match rows.get(GROUPS_PER_PAGE - 1).map(|row| row.group) {
        Some(group) => {
            rows.retain(|row| row.group <= group);
            Some(Cursor::Group(id, Some(group)))
        }
        None => {
            rows.extend(
                each_family!(routers, |router| own_groups(router, id, name)).into_iter().flatten(),
            );
            interfaces.next().map(|(&id, _)| Cursor::Group(id, None))
        }
    };
    rows.retain(|row| filter.has_group(row.group) && wants_source(row, filter));
    if !matches!(next, Some(Cursor::Group(_, Some(_)))) {
        rows.extend(static_ranges(view, id, name, filter));
    }
    (Answer::Groups(rows), next)
}

/// Whether a membership lets some source through that the filter asks about.
fn wants_source(row: &GroupRow, filter: &Filter) -> bool {
    let is_single = filter.source.is_some_and(|net| net.network() == net.broadcast());
    let listed = row.sources.iter().any(|&source| filter.has_source(source));
    if row.mode == FilterMode::Include.to_string() { listed } else { !(listed && is_single) }
}

/// What hosts and PIM neighbors have joined, and what the router has. IPv4 sorts before IPv6, so after
/// an IPv6 group there are no more IPv4 ones.
fn learned_groups<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    id: InterfaceId,
    name: &str,
    last: Option<IpAddr>,
) -> Vec<GroupRow> {
    let addresses = |all: Vec<A>| Vec::from_iter(all.into_iter().map(Into::into));
    let row = |origin: &str, status: GroupStatus<A>| GroupRow {
        version: Some(status.version.number(A::FAMILY)),
        is_barred: is_barred(router, id, status.group),
        ..GroupRow::new(name, origin, status.group.into(), status.mode, addresses(status.sources))
    };
    let pim_row = |origin: &str, status: JoinStatus<A>| {
        let (group, sources) = (status.group, addresses(Vec::from_iter(status.filter.sources)));
        GroupRow {
            neighbors: addresses(status.neighbors),
            rendezvous_point: status.rendezvous_point.map(Into::into),
            is_barred: is_barred(router, id, group),
            ..GroupRow::new(name, origin, group.into(), mode(!status.filter.excludes), sources)
        }
    };
    let (after, is_later) = (last.and_then(A::from_ip), |row: &GroupRow| last < Some(row.group));
    let heard = router.groups_after(id, after).map(|status| {
        let (origin, now) = (router.group_origin(id, status.group), view.clock.protocol_now());
        GroupRow {
            reporter: origin.map(|origin| origin.reporter.into()),
            age_seconds: origin.map(|origin| (now - origin.since).as_secs()),
            expires_seconds: origin.map(|origin| (origin.expires - now).as_secs()),
            ..row("host", status)
        }
    });
    let joined = router.joined_after(id, after).map(|status| row("joined", status));
    let pim_joined = router.pim_joins_after(id, after).map(|it| pim_row(GroupRow::PIM_JOINED, it));
    let requested =
        router.pim_requests_after(id, after).map(|it| pim_row(GroupRow::PIM_NEIGHBOR, it));
    let lists: [Box<dyn Iterator<Item = GroupRow>>; 4] =
        [Box::new(heard), Box::new(joined), Box::new(pim_joined), Box::new(requested)];
    lists.into_iter().flat_map(|list| list.take_while(is_later).take(GROUPS_PER_PAGE)).collect()
}

fn mode(names_sources: bool) -> FilterMode {
    if names_sources { FilterMode::Include } else { FilterMode::Exclude }
}

fn is_barred<A: Address>(router: &Router<A>, id: InterfaceId, group: A) -> bool {
    !router.admits(id, group) || router.denies_group(id, group)
}

/// Those that have something in common with the filter.
fn static_ranges(view: &View<'_>, id: InterfaceId, name: &str, filter: &Filter) -> Vec<GroupRow> {
    let overlap = |ours: IpNetwork, asked: Option<IpNetwork>| {
        asked.is_none_or(|asked| asked.contains(ours.network()) || ours.contains(asked.network()))
    };
    let is_shown = |range: &&StaticGroup| {
        range.single().is_none()
            && overlap(range.groups.network(), filter.group)
            && range.sources.is_none_or(|sources| overlap(sources.network(), filter.source))
    };
    let row = |range: &StaticGroup| {
        let sources = Vec::from_iter(range.sources.map(|sources| sources.network().network()));
        let (first, mode) = (range.groups.network().network(), mode(!sources.is_empty()));
        GroupRow {
            range: Some(range.to_string()),
            ..GroupRow::new(name, "static", first, mode, sources)
        }
    };
    let section = view.interfaces.section(view.config, id);
    section.into_iter().flat_map(|it| it.static_groups()).filter(is_shown).map(row).collect()
}

/// The static groups, and those that programs on the router have joined.
fn own_groups<A: Address>(router: &Router<A>, id: InterfaceId, name: &str) -> Vec<GroupRow> {
    let row = |origin: &str, Join { group, source }: Join<A>| GroupRow {
        is_barred: is_barred(router, id, group),
        ..GroupRow::new(
            name,
            origin,
            group.into(),
            mode(source.is_some()),
            Vec::from_iter(source.map(Into::into)),
        )
    };
    let configured = router.static_groups(id).map(|join| row("static", join));
    configured.chain(router.listeners(id).map(|join| row("local", join))).collect()
}
