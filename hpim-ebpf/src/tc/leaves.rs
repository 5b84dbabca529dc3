//! Keeping the leaves of the router's own stack from a provider.
//!
//! The stack and the controller speak from one address, so a provider takes either's leave for both.
//! The controller joins whatever the stack has joined there, and leaves once neither wants it.

use super::Skb;
use crate::packet::{ETHERTYPE_IPV6, HOP_BY_HOP};
use crate::watch::Reader;
use crate::{flow, maps};

const IGMP_LEAVE: u32 = 0x17;
const IGMP_REPORT: u32 = 0x22;
const MLD_DONE: u32 = 132;
const MLD_REPORT: u32 = 143;
/// The kinds of record that can take something away.
const TO_INCLUDE: u32 = 3;
const BLOCK: u32 = 6;
/// A leave comes first among the records of its report, or behind a few other changes.
const MOST_RECORDS: u32 = 16;

/// For an IGMP or MLD message that the stack sends.
#[inline(never)]
pub fn must_be_held_back<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> bool {
    if !maps::is_proxy_link(skb.ifindex()) || flow::live_control().is_none() {
        return false;
    }
    let is_ipv6 = skb.protocol() as u16 == ETHERTYPE_IPV6;
    let (start, address_len) = match is_ipv6 {
        true if (skb.word(4) >> 8) as u8 == HOP_BY_HOP => {
            (48 + 8 * (skb.word(40) >> 16 & 0xff), 16)
        }
        true => (40, 16),
        false => (4 * (skb.word(0) >> 24 & 15), 4),
    };
    let is_routable = |offset: u32| {
        let group = skb.word(offset);
        if is_ipv6 { group >> 16 & 15 > 2 } else { group >> 8 != 0xe0_0000 }
    };
    match skb.word(start) >> 24 {
        IGMP_LEAVE => return is_routable(start + 4),
        MLD_DONE => return is_routable(start + 8),
        IGMP_REPORT | MLD_REPORT => {}
        _ => return false,
    }
    // Behind the last record the words read as zero, which is no kind.
    let mut record = start + 8;
    for _ in 0..MOST_RECORDS {
        let head = skb.word(record);
        if matches!(head >> 24, TO_INCLUDE | BLOCK) && is_routable(record + 4) {
            return true;
        }
        record += 4 + address_len * (1 + (head & 0xffff));
    }
    false
}
