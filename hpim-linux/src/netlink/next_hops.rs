//! Nexthop objects, which routes name by id.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use smallvec::SmallVec;

use super::raw::{Requests, attribute, ip_of, u32_of};
use crate::InterfaceIndex;

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
pub const RTNLGRP_NEXTHOP: u32 = 32;
const HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const GROUP_MEMBER_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hop {
    pub interface: InterfaceIndex,
    pub gateway: Option<IpAddr>,
}

pub type Hops = SmallVec<[Hop; 1]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHopId(pub u32);

/// Groups are resolved to their members. A blackhole has no hops.
pub type NextHops = HashMap<NextHopId, Hops>;

enum Object {
    Hop(Hop),
    Group(Vec<NextHopId>),
    Blackhole,
}

/// The objects as the kernel tells of them.
#[derive(Default)]
pub struct Objects(HashMap<NextHopId, Object>);

impl Objects {
    /// This dump resumes at an id, so it skips nothing that stays. Each notification carries a whole
    /// object, so applying all that came since the dump began makes it exact.
    pub fn read(requests: &mut Requests) -> io::Result<Self> {
        let mut objects = Self::default();
        for payload in requests.ask(RTM_GETNEXTHOP, true, &[0; HEADER_LEN])? {
            objects.apply(RTM_NEWNEXTHOP, &payload);
        }
        Ok(objects)
    }

    pub fn apply(&mut self, kind: u16, payload: &[u8]) {
        let field = |kind| attribute(payload, HEADER_LEN, kind);
        let Some(id) = field(NHA_ID).and_then(u32_of).map(NextHopId) else { return };
        if kind == RTM_DELNEXTHOP {
            self.0.remove(&id);
            return;
        }
        let object = if let Some(members) = field(NHA_GROUP) {
            Object::Group(
                members.chunks(GROUP_MEMBER_LEN).filter_map(u32_of).map(NextHopId).collect(),
            )
        } else if let Some(interface) = field(NHA_OIF).and_then(u32_of).map(InterfaceIndex) {
            Object::Hop(Hop { interface, gateway: field(NHA_GATEWAY).and_then(ip_of) })
        } else {
            Object::Blackhole
        };
        self.0.insert(id, object);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn resolve(&self) -> NextHops {
        let hop = |id: &NextHopId| match self.0.get(id) {
            Some(Object::Hop(hop)) => Some(*hop),
            _ => None,
        };
        let resolve = |(id, object): (&NextHopId, &Object)| match object {
            // The kernel is about to delete a group without members. It is no blackhole.
            Object::Group(members) if !members.iter().any(|id| self.0.contains_key(id)) => None,
            Object::Group(members) => Some((*id, members.iter().filter_map(hop).collect())),
            Object::Hop(_) | Object::Blackhole => Some((*id, hop(id).into_iter().collect())),
        };
        self.0.iter().filter_map(resolve).collect()
    }
}
