//! `hpim events`, and a trace that is followed.

use hpim_proto::{InterfaceId, Sg};

use super::view::View;
use crate::control::query::{Cursor, Page};
use crate::control::{Answer, EventRow, Filter};
use crate::monitor::{Entry, EventNumber, Happening};

const EVENTS_PER_PAGE: usize = 512;

/// A page of `hpim events`. With `follow` there is always a next one.
pub fn events(view: &View<'_>, filter: &Filter, follow: bool, cursor: Option<Cursor>) -> Page {
    let after = match cursor {
        Some(Cursor::Event(last)) => EventNumber(last),
        _ => EventNumber::default(),
    };
    let (rows, last) = page_of_events(view, filter, false, after);
    let goes_on = follow || last < view.journal.last();
    (Answer::Events(rows), goes_on.then_some(Cursor::Event(last.0)))
}

/// The events behind `last`, either the traced packets or all others. Also gives the last one looked at.
pub fn page_of_events(
    view: &View<'_>,
    filter: &Filter,
    is_trace: bool,
    last: EventNumber,
) -> (Vec<EventRow>, EventNumber) {
    let mut entries = view.journal.after(last);
    entries.truncate(EVENTS_PER_PAGE);
    let is_wanted = |row: &EventRow| {
        let is_within = |prefix: Option<ipnetwork::IpNetwork>, address: Option<_>| {
            prefix.is_none_or(|prefix| address.is_some_and(|address| prefix.contains(address)))
        };
        (row.kind == Happening::TRACE) == is_trace
            && is_within(filter.source, row.source)
            && is_within(filter.group, row.group)
            && filter.has_any_interface(row.interface.iter())
    };
    let rows = entries.iter().map(|entry| event_row(view, entry)).filter(is_wanted).collect();
    (rows, entries.last().map_or(last, |entry| entry.number))
}

fn event_row(view: &View<'_>, entry: &Entry) -> EventRow {
    let name = |id: InterfaceId| view.kernel.name(id);
    let of_flow =
        |id, sg: Sg<_>, text: &str| (id, Some(sg.source), Some(sg.group), format!("{sg} {text}"));
    let (interface, source, group, text) = match entry.happening {
        Happening::Joined(id, group, host) => {
            (Some(id), None, Some(group), format!("{host} joined {group}"))
        }
        Happening::Left(id, group) => {
            (Some(id), None, Some(group), format!("{group} has no member any more"))
        }
        Happening::NeighborSynced(id, address) => {
            (Some(id), None, None, format!("{address} is synced"))
        }
        Happening::NeighborLost(id, address, why) => {
            (Some(id), None, None, format!("{address} is lost: {why}"))
        }
        Happening::PimNeighborFound(id, address) => {
            (Some(id), None, None, format!("{address} is up, as a PIM neighbor"))
        }
        Happening::DesignatedRouter(id, address) => {
            (Some(id), None, None, format!("{address} is the designated router"))
        }
        Happening::AssertLost(id, sg, rival) => {
            of_flow(Some(id), sg, &format!("is left to {rival}"))
        }
        Happening::AssertWon(id, sg, rival) => {
            of_flow(Some(id), sg, &format!("is forwarded here, and not by {rival}"))
        }
        Happening::Moved(sg, old, new) => {
            let [from, to] = [old, new].map(|id| id.map_or("no route".into(), name));
            of_flow(new.or(old), sg, &format!("moved from {from} to {to}"))
        }
        Happening::Failover(id, sg, None) => of_flow(Some(id), sg, "is back on its route"),
        Happening::Failover(id, sg, Some(why)) => {
            of_flow(Some(id), sg, &format!("is off its route, since {why}"))
        }
        Happening::Inputs(id, sg, ref text) => of_flow(id, sg, text),
        Happening::SharedRouters(inputs @ [id, _], sg, ref routers) => {
            let [first, second] = inputs.map(name);
            let routers = if routers.is_empty() { "no router".into() } else { routers.join(", ") };
            of_flow(
                Some(id),
                sg,
                &format!("comes by {first} and {second}, whose paths share {routers}"),
            )
        }
        Happening::Path(id, sg, None) => of_flow(id, sg, "takes XDP"),
        Happening::Path(id, sg, Some(ref why)) => of_flow(id, sg, &format!("takes TC: {why}")),
        Happening::Stopped(id, sg) => of_flow(id, sg, "is wanted, and has stopped coming"),
        Happening::Resumed(id, sg) => of_flow(id, sg, "comes again"),
        Happening::Gap(id, sg, lost) => {
            of_flow(id, sg, &format!("has lost {lost} on its way here"))
        }
        Happening::Reload(ref reload) => (None, None, None, reload.lines.join("; ")),
        Happening::Drained => (None, None, None, "the router is drained".into()),
        Happening::Undrained => (None, None, None, "the drain has ended".into()),
        Happening::Traced(id, sg, ref fate) => of_flow(Some(id), sg, fate),
    };
    EventRow {
        time: humantime::format_rfc3339_millis(entry.time).to_string(),
        kind: entry.happening.kind().into(),
        interface: interface.map(name),
        source,
        group,
        text,
    }
}
