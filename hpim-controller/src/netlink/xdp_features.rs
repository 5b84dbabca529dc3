//! What each device can do with XDP, from the netdev family of Linux 6.3 and later.

use std::collections::HashMap;
use std::io;

use hpim_proto::InterfaceId;
use rtnetlink::sys::protocols::NETLINK_GENERIC;

use super::raw::{self, Bell, attribute, attributes, u32_of};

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
    pub changes: Bell,
}

impl Netdev {
    pub fn open() -> io::Result<Self> {
        let mut request = vec![libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        request.extend(11_u16.to_ne_bytes());
        request.extend((libc::CTRL_ATTR_FAMILY_NAME as u16).to_ne_bytes());
        request.extend(b"netdev\0\0");
        let reply = raw::request(NETLINK_GENERIC, libc::GENL_ID_CTRL as u16, false, &request);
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
        Ok(Self { family, changes: Bell::new(NETLINK_GENERIC, group)? })
    }

    /// Empty where the kernel does not tell.
    pub fn features(&self) -> io::Result<HashMap<InterfaceId, XdpFeatures>> {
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
        let devices = raw::request(NETLINK_GENERIC, family, true, &[NETDEV_CMD_DEV_GET, 1, 0, 0])?;
        Ok(devices.iter().filter_map(parse).collect())
    }
}
