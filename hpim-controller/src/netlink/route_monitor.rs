//! Follows one routing table.
//!
//! Linux drops routes without notice when their link, address or nexthop object goes. After any
//! such event, and after lost notifications, the table is read again while the old copy serves on.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use hpim_proto::{InterfaceId, Rpc};
use ipnetwork::IpNetwork;
use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_REPLACE, NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::link::LinkFlags;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::{Handle, MulticastGroup, RouteMessageBuilder};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::warn;

use super::route_table::{Entry, Hop, Hops, Operation, Target};
use super::{
    RouteChange, RouteTable, Update, Updates, next_hops, notifications, publish, requests,
};

const GROUPS: [MulticastGroup; 4] = [
    MulticastGroup::Ipv4Route,
    MulticastGroup::Ipv6Route,
    MulticastGroup::Link,
    MulticastGroup::Ipv4Ifaddr,
];
const CHANGES_PER_UPDATE: usize = 512;

#[derive(Default)]
struct Monitor {
    table: u32,
    /// The table must be read again.
    stale: bool,
    overrun: bool,
    /// A dead next hop comes back to life without notice, too.
    has_dead_hops: bool,
    /// A link or an address has come back since the last reading began.
    revived: bool,
    has_objects: bool,
    link_flags: HashMap<u32, LinkFlags>,
}

pub async fn run(updates: Updates, mut table: watch::Receiver<u32>) -> Result<()> {
    let (handle, mut messages, mut objects) =
        (requests()?, notifications(&GROUPS)?, next_hops::changes()?);
    let mut monitor = Monitor { table: *table.borrow(), stale: true, ..Monitor::default() };
    let mut reading = JoinSet::new();
    // What changed since the reading began, and so may be missing from it.
    let mut meanwhile = Vec::new();
    loop {
        if std::mem::take(&mut monitor.overrun) {
            warn!("route notifications were lost; reading the table again");
            // What is still queued lacks its sequel, and must not be applied to the new copy.
            (messages, monitor.stale) = (notifications(&GROUPS)?, true);
        }
        monitor.stale |= monitor.revived && monitor.has_dead_hops;
        if monitor.stale && reading.is_empty() {
            (monitor.stale, monitor.revived, meanwhile) = (false, false, Vec::new());
            reading.spawn(read_table(handle.clone(), monitor.table));
        }
        let update = tokio::select! {
            first = messages.next() => {
                let queued = std::iter::from_fn(|| messages.next().now_or_never().flatten());
                let batch = [first.context("rtnetlink has closed")?].into_iter().chain(queued);
                let changes: Vec<_> = batch.take(CHANGES_PER_UPDATE).filter_map(|m| monitor.handle(m)).collect();
                if !reading.is_empty() {
                    meanwhile.extend_from_slice(&changes);
                }
                Update::Routes(changes)
            }
            kinds = objects.ring() => {
                monitor.stale |= kinds?.iter().any(|&kind| kind != next_hops::RTM_NEWNEXTHOP);
                monitor.has_objects = true;
                Update::NextHops(next_hops::read()?)
            }
            Some(read) = reading.join_next() => {
                let (mut fresh, has_dead_hops) = read??;
                std::mem::take(&mut meanwhile).into_iter().for_each(|change| fresh.apply(change));
                fresh.next_hops = next_hops::read()?;
                (monitor.has_dead_hops, monitor.has_objects) = (has_dead_hops, !fresh.next_hops.is_empty());
                Update::Table(fresh)
            }
            changed = table.changed() => {
                changed?;
                (monitor.table, monitor.stale) = (*table.borrow(), true);
                continue;
            }
        };
        publish(&updates, update).await?;
    }
}

/// Also returns whether any next hop was dead.
async fn read_table(handle: Handle, id: u32) -> Result<(Box<RouteTable>, bool)> {
    let (mut table, mut has_dead_hops) = (Box::<RouteTable>::default(), false);
    // Linux announces a change first, and then drops its routes under a lock that a dump does not
    // take. Asking for a link does take it.
    _ = handle.link().get().match_index(1).execute().try_next().await;
    for request in [
        RouteMessageBuilder::<Ipv4Addr>::new().build(),
        RouteMessageBuilder::<Ipv6Addr>::new().build(),
    ] {
        let mut routes = handle.route().get(request).execute();
        while let Some(route) = routes.try_next().await? {
            parse(&route, id, Operation::Append, &mut has_dead_hops)
                .into_iter()
                .for_each(|c| table.apply(c));
        }
    }
    Ok((table, has_dead_hops))
}

impl Monitor {
    fn handle(&mut self, message: NetlinkMessage<RouteNetlinkMessage>) -> Option<RouteChange> {
        use RouteNetlinkMessage::{DelAddress, DelLink, DelRoute, NewAddress, NewLink, NewRoute};
        let NetlinkPayload::InnerMessage(change) = message.payload else {
            self.overrun |= matches!(message.payload, NetlinkPayload::Overrun(_));
            return None;
        };
        let operation = match message.header.flags {
            _ if matches!(change, DelRoute(_)) => Operation::Delete,
            flags if flags & NLM_F_REPLACE != 0 => Operation::Replace,
            flags if flags & NLM_F_APPEND != 0 => Operation::Append,
            _ => Operation::Prepend,
        };
        match change {
            NewRoute(route) | DelRoute(route) => {
                return parse(&route, self.table, operation, &mut self.has_dead_hops);
            }
            NewLink(link) => {
                let now = link.header.flags;
                let before =
                    self.link_flags.insert(link.header.index, now).unwrap_or(LinkFlags::all());
                let lost = before.difference(now);
                self.stale |= lost.contains(LinkFlags::Up)
                    || (lost.contains(LinkFlags::LowerUp) && self.has_objects);
                self.revived |= now != before;
            }
            DelLink(link) => {
                self.stale |= self
                    .link_flags
                    .remove(&link.header.index)
                    .is_none_or(|f| f.contains(LinkFlags::Up))
            }
            NewAddress(_) => self.revived = true,
            DelAddress(_) => self.stale = true,
            _ => {}
        }
        None
    }
}

/// None for a route that cannot lead to a source, or that is in another table.
fn parse(
    route: &RouteMessage,
    table: u32,
    operation: Operation,
    has_dead_hops: &mut bool,
) -> Option<RouteChange> {
    let header = &route.header;
    let mut destination: IpAddr = match header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let (mut its_table, mut metric, mut object, mut hops) =
        (u32::from(header.table), 0, None, Hops::new());
    let mut details = DefaultHasher::new();
    (u8::from(header.scope), header.flags.contains(RouteFlags::Onlink)).hash(&mut details);
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::PrefSource(address) => ip(address).hash(&mut details),
            RouteAttribute::Metrics(_) | RouteAttribute::Realm(_) => {
                format!("{attribute:?}").hash(&mut details)
            }
            RouteAttribute::Table(id) => its_table = *id,
            RouteAttribute::Destination(address) => destination = ip(address)?,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::NhId(id) => object = Some(next_hops::NextHopId(*id)),
            RouteAttribute::Oif(index) => hops.push(hop(*index, &route.attributes)),
            RouteAttribute::MultiPath(paths) => {
                let alive =
                    paths.iter().filter(|path| !path.flags.contains(RouteNextHopFlags::Dead));
                hops.extend(alive.map(|path| hop(path.interface_index, &path.attributes)));
                *has_dead_hops |= hops.len() < paths.len();
            }
            _ => {}
        }
    }
    let link_local = matches!(destination, IpAddr::V6(address) if address.is_unicast_link_local());
    let conditional = header.tos != 0 || header.source_prefix_length != 0;
    if its_table != table || link_local || conditional || header.flags.contains(RouteFlags::Cloned)
    {
        return None;
    }
    let target = match (header.kind, object) {
        (RouteType::Unicast | RouteType::BlackHole, Some(id)) => Target::Object(id),
        (RouteType::Unicast, None) => Target::Hops(hops),
        (
            RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit | RouteType::Throw,
            _,
        ) => Target::Nowhere,
        _ => return None,
    };
    let destination = IpNetwork::new(destination, header.destination_prefix_length).ok()?;
    let rpc = Rpc::new(u8::from(header.protocol).into(), metric);
    let details = if destination.is_ipv4() { details.finish() } else { 0 };
    Some(RouteChange { destination, operation, entry: Entry { rpc, target, details } })
}

fn hop(index: u32, attributes: &[RouteAttribute]) -> Hop {
    let gateway = attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip(address),
        RouteAttribute::Via(RouteVia::Inet(address)) => Some((*address).into()),
        RouteAttribute::Via(RouteVia::Inet6(address)) => Some((*address).into()),
        _ => None,
    });
    Hop { interface: InterfaceId(index), gateway }
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}
