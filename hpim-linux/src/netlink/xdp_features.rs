//! What a device can do with XDP, from the netdev family of Linux 6.3 and later.

use std::io;

use super::generic::Family;
use super::raw::{Requests, attribute, encode, u32_of};
use crate::InterfaceIndex;

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

const BASIC_AND_REDIRECT: u64 = 0b011;
const NDO_XMIT: u64 = 1 << 2;
const RX_SG: u64 = 1 << 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    pub can_redirect: bool,
    pub can_transmit: bool,
    /// A program may receive frames of several buffers.
    pub multi_buffer: bool,
}

pub fn family(requests: &mut Requests) -> Option<Family> {
    Family::find(requests, "netdev", "mgmt")
}

pub fn ask(netdev: Family, requests: &mut Requests, id: InterfaceIndex) -> io::Result<XdpFeatures> {
    let request = encode(NETDEV_A_DEV_IFINDEX, &id.0.to_ne_bytes());
    let reply = netdev.ask(requests, NETDEV_CMD_DEV_GET, &request)?;
    in_message(&reply).ok_or(io::ErrorKind::InvalidData.into())
}

/// From a reply or a notification.
pub fn in_message(fields: &[u8]) -> Option<XdpFeatures> {
    let bits = u64::from_ne_bytes(*attribute(fields, 0, NETDEV_A_DEV_XDP_FEATURES)?.first_chunk()?);
    Some(XdpFeatures {
        can_redirect: bits & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        can_transmit: bits & NDO_XMIT != 0,
        multi_buffer: bits & RX_SG != 0,
    })
}

/// The device that a notification is about.
pub fn subject(fields: &[u8]) -> Option<InterfaceIndex> {
    u32_of(attribute(fields, 0, NETDEV_A_DEV_IFINDEX)?).map(InterfaceIndex)
}
