//! What TC does beneath an overlay's device, and on it.
//!
//! The kernel's VXLAN takes packets from anybody, and hides the sender from TC. So a program on the
//! underlay gives a pass to the packets of listed peers, and the overlay admits only those.

use aya_ebpf::bindings::{BPF_F_INGRESS, TC_ACT_SHOT};
use hpim_ebpf_common::{DropReason, PeerRecord, mark};

use super::arrival::is_copy;
use super::{GO_ON, Skb, skb};
use crate::account::count_drop;
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, IPV6_FRAGMENT, Ipv4Words, Ipv6Words, UDP};
use crate::vxlan;

const IPV4_FRAGMENT_OFFSET: u32 = 0x1fff;
const IPV6_FRAGMENT_OFFSET: u32 = 0xfff8;

/// A datagram that is joined from fragments keeps the pass of the first.
#[inline(always)]
fn give_pass<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> Option<()> {
    let (addresses, udp) = match skb.protocol() as u16 {
        ETHERTYPE_IPV4 => {
            let words: Ipv4Words = skb.load(0)?;
            let [first, fragment, middle, ..] = words.map(u32::from_be);
            let has_udp = (middle >> 16) as u8 == UDP && fragment & IPV4_FRAGMENT_OFFSET == 0;
            (vxlan::ipv4_addresses(&words), has_udp.then_some(4 * (first >> 24 & 15))?)
        }
        ETHERTYPE_IPV6 => {
            let words: Ipv6Words = skb.load(0)?;
            let udp = match (u32::from_be(words[1]) >> 8) as u8 {
                UDP => 40,
                IPV6_FRAGMENT => {
                    let fragment = u32::from_be(skb.load(40)?);
                    ((fragment >> 24) as u8 == UDP && fragment & IPV6_FRAGMENT_OFFSET == 0)
                        .then_some(48)?
                }
                _ => return None,
            };
            (vxlan::ipv6_addresses(&words), udp)
        }
        _ => return None,
    };
    skb.set_priority(PeerRecord::pass(vxlan::overlay_of(addresses, skb.load(udp)?)?));
    Some(())
}

#[inline(always)]
pub fn ingress(skb: &Skb<true>) -> i32 {
    let is_our_own = is_copy(skb.mark()) || skb.mark() == mark::FINISHED || skb.is_looped_back();
    if skb.priority() == PeerRecord::pass(skb.ifindex()) {
        skb.set_priority(0);
    } else if !is_our_own {
        count_drop(skb.ifindex(), DropReason::UnlistedPeer);
        return TC_ACT_SHOT;
    }
    super::ingress(skb)
}

/// Takes the place of the copy that other interfaces relay, since the device would send the packet
/// itself to every peer.
#[inline(always)]
pub fn relay<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    skb.0.set_mark(mark::RELAYED);
    skb::redirect(skb.ifindex(), BPF_F_INGRESS)
}

#[inline(always)]
pub fn underlay<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    give_pass(skb);
    GO_ON
}
