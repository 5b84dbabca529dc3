//! Answering a neighbor's liveness probe, so that a router whose controller restarts stays alive.
//!
//! ```text
//! BootTime (4) | type (1) | key id (2) | MAC length (1) | MAC | "live" | number (4)
//! ```
//!
//! The answer is the probe with another type. Its sender checks the MAC, so no key is needed here.

use aya_ebpf::bindings::{BPF_F_RECOMPUTE_CSUM, TC_ACT_SHOT};
use hpim_ebpf_common::{Mac, NeighborKey, SenderKey};

use super::skb::{self, Skb};
use super::{GO_ON, PACKET_HOST};
use crate::flow;
use crate::packet::{self, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ipv4Words, Ipv6Words};
use crate::signs_of_life::{self, Message};

/// A TTL of 1 and HPIM's protocol number, in the order of each header.
const IPV4_ONE_HOP_HPIM: u32 = 1 << 8 | 103;
const IPV6_HPIM_ONE_HOP: u32 = 103 << 8 | 1;
/// More Fragments and the fragment's offset.
const FRAGMENTED: u32 = 0x3fff;

const SOURCE_MAC: usize = 6;
const PROBE: u8 = 7;
const ANSWER: u8 = 8;
const TYPE_OFFSET: usize = 4;
const HEADER_LEN: usize = 8;
const BODY_LEN: usize = 8;
const LONGEST_MAC: usize = 64;
const TC_PRIO_CONTROL: u32 = 7;

/// Gives the verdict for a packet that is not multicast data.
#[inline(always)]
pub fn answer<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    if skb.pkt_type() != PACKET_HOST || skb.is_for_a_vlan() {
        return GO_ON;
    }
    match skb.protocol() as u16 {
        ETHERTYPE_IPV4 => answer_ipv4(skb),
        ETHERTYPE_IPV6 => answer_ipv6(skb),
        _ => GO_ON,
    }
}

#[inline(never)]
fn answer_ipv4<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    let Some(words) = skb.load::<Ipv4Words>(0) else { return GO_ON };
    let [first, fragment, middle, source, destination] = words.map(u32::from_be);
    // A link without Ethernet calls every packet the host's, so the addresses must say it.
    let is_unicast = |address: u32| matches!(address >> 24, 1..224);
    let may_be_probe = middle >> 16 == IPV4_ONE_HOP_HPIM
        && first >> 24 == 0x45
        && fragment & FRAGMENTED == 0
        && is_unicast(source)
        && is_unicast(destination)
        && packet::fold(packet::sum(&words)) == 0xffff;
    if !may_be_probe {
        return GO_ON;
    }
    reflect(skb, size_of::<Ipv4Words>(), first & 0xffff, [[words[3]], [words[4]]])
}

#[inline(never)]
fn answer_ipv6<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    let Some(words) = skb.load::<Ipv6Words>(0) else { return GO_ON };
    let [first, second, source, destination] =
        [words[0], words[1], words[2], words[6]].map(u32::from_be);
    let is_unicast = |start: u32| start != 0 && start >> 24 != 0xff;
    let may_be_probe = second & 0xffff == IPV6_HPIM_ONE_HOP
        && first >> 28 == 6
        && is_unicast(source)
        && is_unicast(destination);
    if !may_be_probe {
        return GO_ON;
    }
    let address = |at: usize| [words[at], words[at + 1], words[at + 2], words[at + 3]];
    reflect(skb, size_of::<Ipv6Words>(), 40 + (second >> 16), [address(2), address(6)])
}

/// Sends the packet back if its payload is a probe. In both families the addresses end the header.
#[inline(always)]
fn reflect<const ETHERNET: bool, const WORDS: usize>(
    skb: &Skb<ETHERNET>,
    header_len: usize,
    length: u32,
    [source, destination]: [[u32; WORDS]; 2],
) -> i32 {
    let ctx = &skb.0;
    let Some(spare) = ctx.len().checked_sub(Skb::<ETHERNET>::LINK_HEADER_LEN + length) else {
        return GO_ON;
    };
    // Ethernet pads behind the packet, and GRE leaves its outer header in front.
    let start = if ETHERNET { Skb::<ETHERNET>::LINK_HEADER_LEN } else { spare } as usize;
    let payload = start + header_len;
    let Ok(header) = ctx.load::<[u8; HEADER_LEN]>(payload) else { return GO_ON };
    let mac_len = usize::from(header[HEADER_LEN - 1]);
    let kind = header[TYPE_OFFSET];
    let fits = matches!(kind, PROBE | ANSWER)
        && mac_len <= LONGEST_MAC
        && length as usize == header_len + HEADER_LEN + mac_len + BODY_LEN;
    if !fits {
        return GO_ON;
    }
    let Ok([mark, number]) = ctx.load::<[u32; 2]>(payload + HEADER_LEN + mac_len) else {
        return GO_ON;
    };
    if mark != u32::from_ne_bytes(*b"live") {
        return GO_ON;
    }
    let message = match (kind, number) {
        (ANSWER, _) => Message::Echo,
        (_, 0) => Message::ProbeOfMissing,
        _ => Message::Probe,
    };
    let mut address = [0, 0, 0xffff_u32.to_be(), 0];
    address[4 - WORDS..].copy_from_slice(&source);
    let neighbor = NeighborKey { address, interface: skb.ifindex() };
    signs_of_life::note_message(&neighbor, &sender(skb), WORDS == 4, message);
    if kind == ANSWER {
        return GO_ON;
    }
    // Swapping changes no checksum.
    let turned = flow::live_control().is_some()
        && ctx.store(payload + TYPE_OFFSET, &ANSWER, BPF_F_RECOMPUTE_CSUM.into()).is_ok()
        && ctx.store(payload - 8 * WORDS, &[destination, source], 0).is_ok()
        && (!ETHERNET || swap_macs(skb));
    if !turned {
        return TC_ACT_SHOT;
    }
    skb.set_priority(TC_PRIO_CONTROL);
    skb::redirect(skb.ifindex(), 0)
}

/// Lets multicast data count as its sender's sign of life. It has a frame of its own, which keeps it
/// off the stack of forwarding.
#[inline(never)]
pub fn note_data<const ETHERNET: bool>(skb: &Skb<ETHERNET>) {
    if signs_of_life::is_listening(skb.ifindex()) {
        signs_of_life::note_data(sender(skb));
    }
}

#[inline(always)]
fn sender<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> SenderKey {
    let mac = if ETHERNET { skb.0.load::<Mac>(SOURCE_MAC).unwrap_or_default() } else { [0; 3] };
    SenderKey::new(skb.ifindex(), mac)
}

#[inline(always)]
fn swap_macs<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> bool {
    let macs = skb.0.load::<[Mac; 2]>(0);
    macs.is_ok_and(|[destination, source]| skb.0.store(0, &[source, destination], 0).is_ok())
}
