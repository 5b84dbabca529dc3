//! Telling why a packet took TC although its fanout is on XDP.

use hpim_ebpf_common::{Detour, Fanout};

use super::Skb;
use crate::flow::{self, Known};
use crate::packet::{HOP_BY_HOP, Packet};

/// Every driver's buffer holds a packet of this length. A longer one may take several.
const ALWAYS_ONE_BUFFER: u32 = 1500;

/// XDP passes a packet up untouched, so its checks are made again here.
#[inline(never)]
pub fn guess<const ETHERNET: bool>(
    skb: &Skb<ETHERNET>,
    packet: &Packet,
    flow: &Known,
    is_sent_here: bool,
) -> Detour {
    let has_options =
        if packet.ipv6 { packet.protocol == HOP_BY_HOP } else { packet.header_len > 20 };
    let may_batch = flow.fanout.flags.get() & Fanout::BATCHES != 0;
    if is_sent_here {
        Detour::SentHere
    } else if may_batch && skb.gso_size() != 0 {
        Detour::Batched
    } else if has_options {
        Detour::Options
    } else if flow.fanout.effective_ttl(packet.ttl) <= flow.fanout.highest_ttl_threshold.get() {
        Detour::TtlThreshold
    } else if flow::cpu() >= flow.fanout.cpus.get().into() {
        Detour::Cpu
    } else if packet.length > ALWAYS_ONE_BUFFER.min(flow.fanout.longest_packet.get().into()) {
        Detour::TooLarge
    } else if skb.awaits_checksum(packet) {
        Detour::Checksum
    } else if may_batch {
        Detour::Batched
    } else {
        Detour::NotRecognized
    }
}
