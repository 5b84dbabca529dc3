//! The kernel's messages about routes. An attribute that makes no sense is passed over.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;
use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_MULTIPART, NLM_F_REPLACE};

use super::next_hops::{Hop, Hops, NextHopId};
use super::raw::{Message, attributes, encode, ip_of, u32_at, u32_of};
use super::route_table::{Cost, Entry, Operation, RouteChange, Target};
use crate::{InterfaceIndex, IpVersion};

/// `struct rtmsg`, with the offset of its flags.
const HEADER_LEN: usize = 12;
const FLAGS: usize = 8;
/// `struct rtnexthop`.
const HOP_HEADER_LEN: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_ONLINK: u8 = 4;

pub struct RouteMessage {
    pub table: u32,
    pub change: RouteChange,
    /// Such a route is never used to reach a source: it is link-local, or holds only for some TOS.
    pub ignored: bool,
    pub has_dead_hops: bool,
}

/// Asks, in a dump, for one table.
pub fn request(family: IpVersion, table: u32) -> Vec<u8> {
    let mut request =
        vec![if family == IpVersion::V4 { libc::AF_INET } else { libc::AF_INET6 } as u8];
    request.resize(HEADER_LEN, 0);
    request.extend(encode(libc::RTA_TABLE, &table.to_ne_bytes()));
    request
}

pub fn family(message: Message<'_>) -> Option<IpVersion> {
    match i32::from(*message.payload.first()?) {
        libc::AF_INET => Some(IpVersion::V4),
        libc::AF_INET6 => Some(IpVersion::V6),
        _ => None,
    }
}

/// None for what the kernel keeps apart from a table's prefixes: cached routes, and those that
/// depend on the source.
pub fn parse(message: Message<'_>) -> Option<RouteMessage> {
    let payload = message.payload;
    let &[_, length, source_length, tos, table, protocol, scope, kind] = payload.first_chunk()?;
    let (flags, ipv4) = (u32_at(payload, FLAGS)?, family(message)? == IpVersion::V4);
    if source_length != 0 || flags & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let mut destination: IpAddr =
        if ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (mut table, mut metric, mut object) = (u32::from(table), 0, None);
    let (mut interface, mut multipath) = (None, None);
    let mut identity = DefaultHasher::new();
    for (attribute, value) in attributes(payload, HEADER_LEN) {
        match attribute {
            libc::RTA_TABLE => table = u32_of(value).unwrap_or(table),
            libc::RTA_DST => destination = ip_of(value)?,
            libc::RTA_PRIORITY => metric = u32_of(value).unwrap_or(0),
            libc::RTA_OIF => interface = u32_of(value),
            libc::RTA_MULTIPATH => multipath = Some(value),
            RTA_NH_ID => object = u32_of(value).map(NextHopId),
            libc::RTA_PREFSRC | libc::RTA_METRICS if ipv4 => value.hash(&mut identity),
            _ => {}
        }
    }
    (scope, object).hash(&mut identity);

    let (mut hops, mut has_dead_hops) = (Hops::new(), false);
    // If the route names a nexthop object, its hops and type are only a copy of that object's.
    if object.is_none() {
        kind.hash(&mut identity);
        let only = interface.map(|index| Path {
            index,
            flags: flags as u8,
            weight: 0,
            attributes: payload.get(HEADER_LEN..).unwrap_or_default(),
        });
        for path in paths(multipath.unwrap_or_default()).chain(only) {
            let hop = path.hop(&mut identity);
            // An IPv6 hop is dead only while its link is down, which a lookup sees for itself.
            if ipv4 && multipath.is_some() && path.flags & RTNH_F_DEAD != 0 {
                has_dead_hops = true;
            } else {
                hops.push(hop);
            }
        }
        hops.sort_unstable();
    }
    let target = match (kind, object) {
        (libc::RTN_UNICAST | libc::RTN_BLACKHOLE, Some(id)) => Target::Object(id),
        (libc::RTN_UNICAST, None) => Target::Hops(hops),
        (libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT | libc::RTN_THROW, _) => {
            Target::Nowhere
        }
        _ => Target::Unused,
    };
    let mut entry = Entry { cost: Cost { protocol, metric }, target, identity: identity.finish() };
    if !ipv4 && entry.siblings().is_some() {
        // IPv6 adds and deletes equal-cost next hops one by one, so they must not tell routes apart.
        entry.identity = 0;
    }
    let link_local = matches!(destination, IpAddr::V6(address) if address.is_unicast_link_local());
    let destination = IpNetwork::new(destination, length).ok()?;
    let change = RouteChange { destination, operation: operation(message), entry };
    Some(RouteMessage { table, change, ignored: link_local || tos != 0, has_dead_hops })
}

fn operation(message: Message<'_>) -> Operation {
    match message.flags {
        _ if message.kind == libc::RTM_DELROUTE => Operation::Delete,
        flags if flags & NLM_F_REPLACE != 0 => Operation::Replace,
        flags if flags & NLM_F_EXCL != 0 => Operation::Create,
        // A dump lists routes in their order.
        flags if flags & (NLM_F_APPEND | NLM_F_MULTIPART) != 0 => Operation::Append,
        _ => Operation::Prepend,
    }
}

/// One next hop in a message.
struct Path<'a> {
    index: u32,
    flags: u8,
    weight: u8,
    attributes: &'a [u8],
}

impl Path<'_> {
    fn hop(&self, identity: &mut impl Hasher) -> Hop {
        let mut gateway = None;
        for (attribute, value) in attributes(self.attributes, 0) {
            match attribute {
                libc::RTA_GATEWAY => gateway = ip_of(value),
                // The address follows its family.
                RTA_VIA => gateway = value.get(2..).and_then(ip_of),
                libc::RTA_FLOW | RTA_ENCAP => value.hash(identity),
                _ => {}
            }
        }
        (self.index, gateway, self.weight, self.flags & RTNH_F_ONLINK).hash(identity);
        Hop { interface: InterfaceIndex(self.index), gateway }
    }
}

fn paths(mut multipath: &[u8]) -> impl Iterator<Item = Path<'_>> {
    std::iter::from_fn(move || {
        let &[low, high, flags, weight] = multipath.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([low, high]));
        let (index, attributes) = (u32_at(multipath, 4)?, multipath.get(HOP_HEADER_LEN..length)?);
        multipath = multipath.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Path { index, flags, weight, attributes })
    })
}
