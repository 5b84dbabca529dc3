//! Packets that a device or its qdisc dropped on the way out. A program that redirects never learns
//! of those.

use std::collections::{BTreeMap, HashMap};

use hpim_proto::InterfaceId;

use crate::netlink::{Links, qdiscs};

/// The column of `/proc/net/dev`, counted from after the name.
const TRANSMIT_DROPS: usize = 11;

pub fn read(links: &Links) -> BTreeMap<InterfaceId, u64> {
    let table = std::fs::read("/proc/net/dev").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let rows = table.lines().filter_map(|line| line.split_once(':'));
    let by_name: HashMap<&str, u64> = rows
        .filter_map(|(name, columns)| {
            Some((name.trim(), columns.split_whitespace().nth(TRANSMIT_DROPS)?.parse().ok()?))
        })
        .collect();
    let mut drops: BTreeMap<_, _> = links
        .iter()
        .filter_map(|(&id, link)| Some((id, *by_name.get(link.name.as_str())?)))
        .collect();
    for qdisc in qdiscs().unwrap_or_default().iter().filter(|qdisc| qdisc.is_root) {
        *drops.entry(qdisc.interface).or_default() += u64::from(qdisc.drops);
    }
    drops
}
