//! What each device has dropped on the way out, read when asked.

use std::collections::BTreeMap;
use std::io;

use super::raw::{self, attribute, u32_at};
use crate::InterfaceIndex;

/// `struct if_stats_msg`: a family, the link, and the kinds of counters that are wanted.
const HEADER_LEN: usize = 12;
const INDEX: usize = 4;
const IFLA_STATS_LINK_64: u16 = 1;
/// The offset of `tx_dropped` in `struct rtnl_link_stats64`.
const TRANSMIT_DROPS: usize = 56;

pub fn transmit_drops() -> io::Result<BTreeMap<InterfaceIndex, u64>> {
    let request = [0, 0, 1_u32 << (IFLA_STATS_LINK_64 - 1)].map(u32::to_ne_bytes).concat();
    let parse = |message: &Vec<u8>| {
        let counters = attribute(message, HEADER_LEN, IFLA_STATS_LINK_64)?;
        let drops = u64::from_ne_bytes(*counters.get(TRANSMIT_DROPS..)?.first_chunk()?);
        Some((InterfaceIndex(u32_at(message, INDEX)?), drops))
    };
    Ok(raw::dump(libc::RTM_GETSTATS, &request)?.iter().filter_map(parse).collect())
}
