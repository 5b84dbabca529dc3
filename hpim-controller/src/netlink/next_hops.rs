//! Nexthop objects, which routes name by id.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use hpim_proto::InterfaceId;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::raw::{self, Bell, attribute, u32_of};
use super::route_table::{Hop, Hops};

pub const RTM_NEWNEXTHOP: u16 = 104;
const RTM_GETNEXTHOP: u16 = 106;
const RTNLGRP_NEXTHOP: u32 = 32;
const HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const GROUP_MEMBER_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHopId(pub u32);

/// Groups are resolved to their members. A blackhole has no hops.
pub type NextHops = HashMap<NextHopId, Hops>;

pub fn changes() -> io::Result<Bell> {
    Bell::new(NETLINK_ROUTE, Some(RTNLGRP_NEXTHOP))
}

pub fn read() -> io::Result<NextHops> {
    let objects = raw::request(NETLINK_ROUTE, RTM_GETNEXTHOP, true, &[0; HEADER_LEN])?;
    let id = |object: &[u8]| attribute(object, HEADER_LEN, NHA_ID).and_then(u32_of).map(NextHopId);
    let mut next_hops: NextHops = objects
        .iter()
        .filter_map(|object| Some((id(object)?, hop(object).into_iter().collect())))
        .collect();
    for object in &objects {
        if let Some((id, members)) = id(object).zip(attribute(object, HEADER_LEN, NHA_GROUP)) {
            let members = members.chunks(GROUP_MEMBER_LEN).filter_map(u32_of).map(NextHopId);
            let hops =
                members.filter_map(|member| next_hops.get(&member)).flatten().copied().collect();
            next_hops.insert(id, hops);
        }
    }
    Ok(next_hops)
}

fn hop(object: &[u8]) -> Option<Hop> {
    let interface = InterfaceId(u32_of(attribute(object, HEADER_LEN, NHA_OIF)?)?);
    let gateway = attribute(object, HEADER_LEN, NHA_GATEWAY).and_then(|bytes| {
        <[u8; 16]>::try_from(bytes)
            .map(IpAddr::from)
            .or(<[u8; 4]>::try_from(bytes).map(IpAddr::from))
            .ok()
    });
    Some(Hop { interface, gateway })
}
