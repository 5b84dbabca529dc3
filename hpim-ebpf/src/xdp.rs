//! The fast path.

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::programs::XdpContext;
use hpim_ebpf_common::{DropReason, Plan, SourceMac};

use crate::account::{Fate, count_drop, trace};
use crate::flow;
use crate::frame::Frame;
use crate::maps::{self, OUTPUT_SETS};
use crate::packet::{self, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Packet, Parsed};
use crate::shared::Shared;

/// Offsets in the frame.
const SOURCE_MAC: usize = 6;
const ETHERTYPE: usize = 12;
const IPV4_TTL: usize = ETHERNET_LEN + Packet::IPV4_TTL_OFFSET;
const IPV6_HOP_LIMIT: usize = ETHERNET_LEN + Packet::IPV6_HOP_LIMIT_OFFSET;
const IPV4_END: usize = ETHERNET_LEN + 20;
const IPV6_END: usize = ETHERNET_LEN + 40;

/// These words of the IP header.
macro_rules! ip_words {
    ($frame:expr, $($word:literal)*) => {
        [$($frame.load_u32::<{ ETHERNET_LEN + 4 * $word }>()),*]
    };
}

#[inline(always)]
pub fn ingress(ctx: &XdpContext) -> u32 {
    parse_and_forward(ctx).unwrap_or(XDP_PASS)
}

/// Each family calls `forward` by itself, so that the compiler makes code for that family alone.
#[inline(always)]
fn parse_and_forward(ctx: &XdpContext) -> Option<u32> {
    let frame = Frame::<IPV4_END>::of(ctx)?;
    let available = (ctx.data_end() - ctx.data() - ETHERNET_LEN) as u32;
    let mut packet = Packet::default();
    match frame.load_u16::<ETHERTYPE>() {
        ETHERTYPE_IPV4 => {
            let words = ip_words!(frame, 0 1 2 3 4);
            match packet::parse_ipv4(&mut packet, &words, available, |_| None) {
                Parsed::Multicast => forward(ctx, frame, &packet),
                _ => None,
            }
        }
        ETHERTYPE_IPV6 => {
            let longer = Frame::<IPV6_END>::of(ctx)?;
            let words = ip_words!(longer, 0 1 2 3 4 5 6 7 8 9);
            match packet::parse_ipv6(&mut packet, &words, available, |_| true) {
                Parsed::Multicast => forward(ctx, frame, &packet),
                _ => None,
            }
        }
        _ => None,
    }
}

/// None leaves the packet to TC.
#[inline(always)]
fn forward(ctx: &XdpContext, frame: Frame<IPV4_END>, packet: &Packet) -> Option<u32> {
    // If the helper got an address inside `packet`, the compiler would forget what it knows of it.
    let key = packet.key;
    let flow = flow::look_up(&key)?;
    let (plan, input) = (flow.plan, ctx.ingress_ifindex() as u32);
    let (ttl, mac, flags) = (flow.effective_ttl(packet.ttl), packet.group_mac(), plan.flags.get());
    let plain = plan.input.get() == input
        && plan.refusal.get() == Plan::ACCEPT
        && flags & Plan::TO_STACK == 0
        && flow.state.opening.get() | flow.state.watched.get() == 0
        && ttl > plan.highest_ttl_threshold.get()
        && packet.length <= plan.smallest_mtu.get().into()
        && frame.load_u16::<0>() == mac[0]
        && frame.load_u16::<2>() == mac[1]
        && frame.load_u16::<4>() == mac[2];
    if !plain || (flags & Plan::CHECK_OFFLOAD != 0 && awaits_checksum(ctx, packet)) {
        return None;
    }
    let control = flow::live_control()?;
    let (verdict, fate) = match plan.output_count.get() {
        0 => {
            count_drop(input, DropReason::NoOutputs);
            (XDP_DROP, Fate::Dropped { reason: DropReason::NoOutputs as u8 })
        }
        outputs => {
            let set = OUTPUT_SETS.get(plan.output_set.get())?;
            let verdict = set.redirect(0, BPF_F_BROADCAST.into()).ok()?;
            if packet.ipv6 {
                frame.store_u8::<IPV6_HOP_LIMIT>(ttl - 1);
            } else {
                let [ttl_and_protocol, checksum] = packet.ipv4_ttl_word(ttl - 1);
                frame.store_u16::<IPV4_TTL>(ttl_and_protocol.into());
                frame.store_u16::<{ IPV4_TTL + 2 }>(checksum.into());
            }
            (verdict, Fate::Xdp { outputs })
        }
    };
    flow.counters.packets.count(1);
    flow.counters.bytes.count(packet.length.into());
    trace(control, &key, input, fate);
    Some(verdict)
}

/// One finished checksum in 65,536 looks unfinished, and merely takes the slower path.
#[inline(always)]
fn awaits_checksum(ctx: &XdpContext, packet: &Packet) -> bool {
    macro_rules! udp_at {
        ($start:ident) => {
            Frame::<{ $start + 8 }>::of(ctx).is_some_and(|frame| {
                let length = frame.load_u16::<{ $start + 4 }>();
                packet.awaits_checksum([0, 0, length, frame.load_u16::<{ $start + 6 }>()])
            })
        };
    }
    if packet.ipv6 { udp_at!(IPV6_END) } else { udp_at!(IPV4_END) }
}

/// Runs on each copy, and gives it the source address of its output.
#[inline(always)]
pub fn copy(ctx: &XdpContext) -> u32 {
    // SAFETY: the context is valid, and a devmap program may read this field.
    let output = unsafe { (*ctx.ctx).egress_ifindex };
    let (slot, tag) = SourceMac::slot_and_tag(output);
    // The target is little-endian, so the MAC is the word's low 48 bits and the tag is the rest.
    let in_slot = maps::source_mac_in_slot(slot).map(Shared::get);
    let in_slot = in_slot.filter(|word| word >> 48 == tag.into());
    if let Some(word) = in_slot.or_else(|| maps::source_mac(output).map(Shared::get))
        && let Some(frame) = Frame::<ETHERNET_LEN>::of(ctx)
    {
        frame.store_u32::<SOURCE_MAC>(word);
        frame.store_u16::<{ SOURCE_MAC + 4 }>(word >> 32);
    }
    XDP_PASS
}
