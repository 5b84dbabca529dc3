//! Answering what clients of the control socket ask.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_dataplane::{Capture, Output, TRACE_BUDGET};
use hpim_proto::{Address, Router, Sg};

use super::Daemon;

use crate::control::query::{Cursor, Page, Query};
use crate::control::{Answer, Filter, Hex, List, Request};
use crate::convert::ToProto;
use crate::kernel::KernelMirror;
use crate::monitor::EventNumber;
use crate::report;
use crate::routing::each_family;

/// A client that follows a trace asks far more often than this.
const DESERTED_AFTER: Duration = Duration::from_secs(1);

/// `None` stands for any source or group.
type TraceFilter = Sg<Option<IpAddr>>;

/// The trace and the capture. The forwarding plane has one of each.
#[derive(Default)]
pub struct Followers {
    /// What `hpim trace on` has asked for.
    logged_trace: Option<TraceFilter>,
    /// While a client follows a trace, its filter holds instead, until this time.
    followed: Option<(TraceFilter, Instant)>,
    last_capture: u64,
}

/// Returns whether the protocols have something to send because of it.
pub fn handle(daemon: &mut Daemon, query: Query) -> bool {
    let needs_routing =
        matches!(query.request, Request::Path { .. } | Request::ClearNeighbor { .. });
    // The drops must first be read from the kernel, and a large configuration takes long to print.
    match query.request {
        Request::Show(List::Drops, _) => daemon.device_drops.ask(query),
        Request::Show(List::Config, _) => {
            let config = daemon.config.clone();
            daemon.chores.run(move || _ = query.reply.send((report::config_answer(&config), None)));
        }
        _ => answer(daemon, query),
    }
    needs_routing
}

pub fn answer(daemon: &mut Daemon, Query { request, cursor, reply }: Query) {
    let last_event =
        if let Some(Cursor::Event(last)) = cursor { Some(EventNumber(last)) } else { None };
    let page = match request {
        Request::Show(list, filter) => report::show(&daemon.view(), list, &filter, cursor),
        Request::Why { source, group } => match report::why(&daemon.view(), source, group) {
            Ok(explanation) => (Answer::Why(explanation), None),
            Err(error) => (Answer::Error(format!("{error:#}")), None),
        },
        Request::Path { source, group } => {
            return daemon.paths.start(
                daemon.clock,
                &mut daemon.routing,
                Sg { source, group },
                reply,
            );
        }
        Request::Trace { on, source, group } => {
            daemon.followers.logged_trace = on.then_some(Sg { source, group });
            if daemon.followers.followed.is_none() {
                set_trace(daemon, daemon.followers.logged_trace);
            }
            let notice = match on {
                true => {
                    format!("tracing up to {TRACE_BUDGET} packets a second into the router's log")
                }
                false => "tracing is off".into(),
            };
            (Answer::Notice(notice), None)
        }
        Request::FollowTrace { source, group } => {
            follow_trace(daemon, Sg { source, group }, last_event)
        }
        Request::Events { filter, follow } => {
            let (rows, last) = report::page_of_events(
                &daemon.view(),
                &filter,
                false,
                last_event.unwrap_or_default(),
            );
            let goes_on = follow || last < daemon.journal.last();
            (Answer::Events(rows), goes_on.then_some(Cursor::Event(last.0)))
        }
        Request::Capture(filter) => capture(daemon, &filter, cursor),
        Request::ClearNeighbor { address, interface } => {
            let (now, kernel) = (daemon.clock.protocol_now(), &daemon.kernel);
            let found = each_family!(daemon.routing.routers_mut(), |router| {
                resynchronize(router, now, kernel, address, interface.as_deref())
            });
            match found.contains(&true) {
                true => (Answer::Notice(format!("synchronizing with {address} again")), None),
                false => (
                    Answer::Error(format!("{address} is no neighbor; see `hpim show neighbors`")),
                    None,
                ),
            }
        }
        Request::Reload => return daemon.reloader.request(Some(reply)),
        // The server does that by itself.
        Request::ClearCounters => (Answer::Done, None),
    };
    // The client may have gone.
    _ = reply.send(page);
}

/// A link-local address may be that of neighbors on several links.
fn resynchronize<A: Address>(
    router: &mut Router<A>,
    now: hpim_proto::Instant,
    kernel: &KernelMirror,
    address: IpAddr,
    interface: Option<&str>,
) -> bool {
    let neighbors = router.neighbors().map(|(id, neighbor)| (id, neighbor.address));
    let named = Vec::from_iter(neighbors.filter(|&(id, neighbor)| {
        neighbor.into() == address && interface.is_none_or(|name| kernel.name(id) == name)
    }));
    named.iter().for_each(|&(id, neighbor)| router.resynchronize(now, id, neighbor));
    !named.is_empty()
}

fn set_trace(daemon: &mut Daemon, filter: Option<TraceFilter>) {
    match filter {
        Some(Sg { source, group }) => {
            daemon.dataplane.start_trace(daemon.clock.now(), source, group)
        }
        None => daemon.dataplane.stop_trace(daemon.clock.now()),
    }
}

fn follow_trace(daemon: &mut Daemon, filter: TraceFilter, last: Option<EventNumber>) -> Page {
    let current = daemon.followers.followed.map(|(current, _)| current);
    if last.is_some() && current.is_some_and(|current| current != filter) {
        return (Answer::Error("another trace has taken over".into()), None);
    }
    daemon.followers.followed = Some((filter, daemon.clock.now() + DESERTED_AFTER));
    if current != Some(filter) {
        set_trace(daemon, Some(filter));
    }
    let (source, group) = (filter.source.map(Into::into), filter.group.map(Into::into));
    let (filter, last) =
        (Filter { source, group, ..Filter::default() }, last.unwrap_or(daemon.journal.last()));
    let (rows, last) = report::page_of_events(&daemon.view(), &filter, true, last);
    (Answer::Events(rows), Some(Cursor::Event(last.0)))
}

pub fn end_deserted_trace(daemon: &mut Daemon) {
    let now = daemon.clock.now();
    if daemon.followers.followed.take_if(|(_, until)| *until <= now).is_some() {
        set_trace(daemon, daemon.followers.logged_trace);
    }
}

fn capture(daemon: &mut Daemon, filter: &Filter, cursor: Option<Cursor>) -> Page {
    let number = &mut daemon.followers.last_capture;
    match cursor {
        Some(Cursor::Capture(own)) if own == *number => {}
        Some(_) => return (Answer::Error("another capture has taken over".into()), None),
        None => {
            *number += 1;
            daemon.dataplane.start_capture(filter.source, filter.group);
        }
    }
    let Capture { packets: captured, missed, .. } = daemon.dataplane.read_capture();
    let mut packets = Vec::new();
    for packet in captured {
        let is_wanted = filter.interface.is_none() || {
            let outputs =
                daemon.dataplane.flow(packet.flow).into_iter().flat_map(|it| it.outputs());
            let mut indexes = outputs.map(Output::interface).chain([packet.input]);
            indexes.any(|index| Some(daemon.kernel.name(index.to_proto())) == filter.interface)
        };
        if is_wanted {
            let time = packet.time;
            packets.extend(packet.into_datagrams().into_iter().map(|bytes| (time, Hex(bytes))));
        }
    }
    (Answer::Packets { packets, missed }, Some(Cursor::Capture(daemon.followers.last_capture)))
}
