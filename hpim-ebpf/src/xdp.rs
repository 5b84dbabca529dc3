//! The fast path.

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::programs::XdpContext;
use hpim_ebpf_common::{DropReason, Mac, Plan, SourceMac};

use crate::account::{Fate, count_drop, trace};
use crate::flow;
use crate::maps::{LINK_SLOTS, LINKS, OUTPUT_SETS, found};
use crate::packet::{self, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Packet, Parsed};

#[repr(C)]
struct Ethernet {
    destination: Mac,
    source: Mac,
    ethertype: u16,
}

/// Borrows part of the frame, if it is that long.
#[inline(always)]
fn at<T>(ctx: &XdpContext, offset: usize) -> Option<&'static mut T> {
    let start = ctx.data() + offset;
    // SAFETY: the bytes lie within the frame, which outlives the program, and every `T` used here
    // is made of integers. The architectures that have native XDP allow unaligned access.
    (start + size_of::<T>() <= ctx.data_end()).then(|| unsafe { &mut *(start as *mut T) })
}

#[inline(always)]
pub fn ingress(ctx: &XdpContext) -> u32 {
    parse_and_forward(ctx).unwrap_or(XDP_PASS)
}

/// The branches join only after forwarding, so each family gets code of its own.
#[inline(always)]
fn parse_and_forward(ctx: &XdpContext) -> Option<u32> {
    let ethernet: &Ethernet = at(ctx, 0)?;
    let available = (ctx.data_end() - ctx.data() - ETHERNET_LEN) as u32;
    let mut packet = Packet::default();
    match ethernet.ethertype {
        ETHERTYPE_IPV4 => {
            match packet::parse_ipv4(&mut packet, at(ctx, ETHERNET_LEN)?, available, |_| None) {
                Parsed::Multicast => forward(ctx, ethernet, &packet, 20),
                _ => None,
            }
        }
        ETHERTYPE_IPV6 => {
            match packet::parse_ipv6(&mut packet, at(ctx, ETHERNET_LEN)?, available, |_| true) {
                Parsed::Multicast => forward(ctx, ethernet, &packet, 40),
                _ => None,
            }
        }
        _ => None,
    }
}

/// None leaves the packet to TC.
#[inline(always)]
fn forward(
    ctx: &XdpContext,
    ethernet: &Ethernet,
    packet: &Packet,
    header_len: usize,
) -> Option<u32> {
    let flow = flow::look_up(&packet.key)?;
    let (plan, input) = (flow.plan, ctx.ingress_ifindex() as u32);
    let (ttl, mac) = (flow.effective_ttl(packet.ttl), packet.group_mac());
    let plain = plan.input == input
        && plan.refusal == Plan::ACCEPT
        && plan.flags & Plan::TO_STACK == 0
        && flow.state.opening | flow.state.watched == 0
        && ttl > plan.highest_ttl_threshold
        && packet.length <= plan.smallest_mtu.into()
        && (0..3).all(|word| ethernet.destination[word] == mac[word]);
    if !plain || (plan.flags & Plan::CHECK_OFFLOAD != 0 && awaits_checksum(ctx, packet, header_len))
    {
        return None;
    }
    let control = flow::live_control()?;
    let (verdict, fate) = if plan.output_count == 0 {
        count_drop(input, DropReason::NoOutputs);
        (XDP_DROP, Fate::Dropped { reason: DropReason::NoOutputs as u8 })
    } else {
        let verdict = OUTPUT_SETS.get(plan.output_set)?.redirect(0, BPF_F_BROADCAST.into()).ok()?;
        if packet.ipv6 {
            *at(ctx, ETHERNET_LEN + Packet::IPV6_HOP_LIMIT_OFFSET)? = ttl - 1;
        } else {
            *at(ctx, ETHERNET_LEN + Packet::IPV4_TTL_OFFSET)? = packet.ipv4_ttl_word(ttl - 1);
        }
        (verdict, Fate::Xdp { outputs: plan.output_count })
    };
    flow.counters.packets += 1;
    flow.counters.bytes += u64::from(packet.length);
    trace(control, &packet.key, input, fate);
    Some(verdict)
}

/// One finished checksum in 65,536 looks unfinished, and merely takes the slower path.
#[inline(always)]
fn awaits_checksum(ctx: &XdpContext, packet: &Packet, header_len: usize) -> bool {
    at(ctx, ETHERNET_LEN + header_len).is_some_and(|udp| packet.awaits_checksum(*udp))
}

/// Runs on each copy, and gives it the source address of its output.
#[inline(always)]
pub fn copy(ctx: &XdpContext) -> u32 {
    // SAFETY: the context is valid, and a devmap program may read this field.
    let output = unsafe { (*ctx.ctx).egress_ifindex };
    let (slot, tag) = SourceMac::slot_and_tag(output);
    let link = LINK_SLOTS.get(slot).filter(|link| link.tag == tag);
    let link = link.or_else(|| found(LINKS.get_ptr_mut(output)).map(|record| &record.source));
    if let (Some(link), Some(ethernet)) = (link, at::<Ethernet>(ctx, 0)) {
        ethernet.source = link.mac;
    }
    XDP_PASS
}
