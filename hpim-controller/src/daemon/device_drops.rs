//! Packets that a device or its qdisc dropped on the way out. A program that redirects never learns
//! of those.

use std::collections::BTreeMap;

use hpim_proto::InterfaceId;

use crate::netlink::{Links, qdiscs, transmit_drops};

pub fn read(links: &Links) -> BTreeMap<InterfaceId, u64> {
    let mut drops = transmit_drops().unwrap_or_default();
    for qdisc in qdiscs().unwrap_or_default().iter().filter(|qdisc| qdisc.is_root) {
        *drops.entry(qdisc.interface).or_default() += u64::from(qdisc.drops);
    }
    drops.retain(|id, _| links.contains_key(id));
    drops
}
