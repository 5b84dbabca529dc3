//! What each device can do with XDP, from the netdev family of Linux 6.3 and later.
//!
//! The genetlink crate has no types for this family, so its messages would still be written out
//! here. The crate would save only the lookup of the family's id, for a second netlink connection.

use std::collections::HashMap;
use std::io;

use hpim_proto::InterfaceId;
use rtnetlink::sys::protocols::NETLINK_GENERIC;

use super::raw::{Notifications, Received, Requests, attribute, attributes, encode, u32_of};

const GENERIC_HEADER_LEN: usize = 4;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

const BASIC_AND_REDIRECT: u64 = 0b011;
const NDO_XMIT: u64 = 0b100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    pub can_redirect: bool,
    pub can_transmit: bool,
}

pub struct Netdev {
    family: Option<u16>,
    requests: Requests,
    changes: Notifications,
}

impl Netdev {
    pub fn open() -> io::Result<Self> {
        let mut requests = Requests::open(NETLINK_GENERIC)?;
        let mut request = vec![libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        request.extend(encode(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0"));
        let reply = requests.ask(libc::GENL_ID_CTRL as u16, false, &request);
        let reply = reply.ok().and_then(|mut replies| replies.pop()).unwrap_or_default();
        let field = |kind: i32| attribute(&reply, GENERIC_HEADER_LEN, kind as u16);

        let family = field(libc::CTRL_ATTR_FAMILY_ID)
            .and_then(|id| id.first_chunk().copied())
            .map(u16::from_ne_bytes);
        let mut groups = attributes(field(libc::CTRL_ATTR_MCAST_GROUPS).unwrap_or_default(), 0);
        let group = groups
            .find(|(_, group)| {
                attribute(group, 0, libc::CTRL_ATTR_MCAST_GRP_NAME as u16) == Some(b"mgmt\0")
            })
            .and_then(|(_, group)| {
                u32_of(attribute(group, 0, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?)
            });
        let changes = Notifications::open(NETLINK_GENERIC, group.as_slice())?;
        Ok(Self { family, requests, changes })
    }

    /// Waits until the features of some device may have changed.
    pub async fn change(&mut self) -> io::Result<()> {
        self.changes.arrival().await?;
        while !matches!(self.changes.receive()?, Received::Nothing) {}
        Ok(())
    }

    /// Empty where the kernel does not tell.
    pub fn features(&mut self) -> io::Result<HashMap<InterfaceId, XdpFeatures>> {
        let Some(family) = self.family else { return Ok(HashMap::new()) };
        let parse = |device: &Vec<u8>| {
            let field = |kind| attribute(device, GENERIC_HEADER_LEN, kind);
            let bits = u64::from_ne_bytes(*field(NETDEV_A_DEV_XDP_FEATURES)?.first_chunk()?);
            let features = XdpFeatures {
                can_redirect: bits & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
                can_transmit: bits & NDO_XMIT != 0,
            };
            Some((InterfaceId(u32_of(field(NETDEV_A_DEV_IFINDEX)?)?), features))
        };
        let devices = self.requests.ask(family, true, &[NETDEV_CMD_DEV_GET, 1, 0, 0])?;
        Ok(devices.iter().filter_map(parse).collect())
    }
}
