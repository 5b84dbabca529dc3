//! The fast path.

mod batch;
mod bond;
mod checksum;
pub mod copy;
mod reader;
pub mod relay;
mod tunnel;

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len};
use aya_ebpf::programs::XdpContext;
use bond::Slave;
use hpim_ebpf_common::{DropReason, Fanout, PeerRecord, SenderKey};
use reader::XdpReader;

use crate::account::{Fate, count_drop, trace};
use crate::flow::{self, Known};
use crate::frame::Frame;
use crate::maps::OUTPUT_SETS;
use crate::packet::{
    self, DONT_FRAGMENT, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Packet, Parsed,
    SHORTEST_PAYLOAD, UDP, VLAN_ID,
};
use crate::protect::{self, Fingerprint};
use crate::signs_of_life;
use crate::watch::{Lengths, Watchers, capture};
use crate::{limit, strays};

/// Offsets in an untagged frame. In a tagged one, those from the Ethertype on count from `TAG_LEN`.
const SOURCE_MAC: usize = 6;
const ETHERTYPE: usize = 12;
const IPV4_ID: usize = ETHERNET_LEN + 4;
const IPV4_FRAGMENT: usize = ETHERNET_LEN + 6;
const IPV4_TTL: usize = ETHERNET_LEN + Packet::IPV4_TTL_OFFSET;
const IPV6_HOP_LIMIT: usize = ETHERNET_LEN + Packet::IPV6_HOP_LIMIT_OFFSET;
const IPV4_END: usize = ETHERNET_LEN + 20;
const IPV6_END: usize = ETHERNET_LEN + 40;

const ETHERTYPE_VLAN: u16 = 0x8100_u16.to_be();
const TAG_LEN: usize = 4;
/// Of a MAC's first word.
const GROUP_BIT: u16 = 0x0100_u16.to_be();

/// These words of the IP header.
macro_rules! ip_words {
    ($frame:expr, $($word:literal)*) => {
        [$($frame.load_u32::<{ ETHERNET_LEN + 4 * $word }>()),*]
    };
}

#[inline(always)]
pub fn ingress(ctx: &XdpContext) -> u32 {
    let Some(frame) = Frame::<IPV4_END>::of(ctx) else { return XDP_PASS };
    let verdict = if frame.load_u16::<ETHERTYPE>() == ETHERTYPE_VLAN {
        match u16::from_be(frame.load_u16::<ETHERNET_LEN>()) & VLAN_ID {
            // A tag with nothing but a priority is rare, and TC's business.
            0 => None,
            vlan => parse_and_forward::<TAG_LEN>(ctx, vlan),
        }
    } else if frame.load_u16::<0>() & GROUP_BIT != 0 {
        parse_and_forward::<0>(ctx, 0)
    } else {
        unwrap_and_forward(ctx)
    };
    verdict.unwrap_or(XDP_PASS)
}

/// A peer's packet that XDP cannot finish gets its headers back, and goes to the overlay's device.
#[inline(always)]
fn unwrap_and_forward(ctx: &XdpContext) -> Option<u32> {
    let found = tunnel::find_overlay(ctx.ctx);
    let length = Some((found >> 16) as i32).filter(|&length| length != 0)?;
    tunnel::move_start(ctx, length)?;
    let verdict = parse_and_forward::<0>(ctx, found as u16 | PeerRecord::CHANNEL);
    if verdict.is_none() {
        tunnel::move_start(ctx, -length);
    }
    verdict
}

/// Each kind of frame calls `forward` by itself, so that the compiler makes code for that kind alone.
#[inline(always)]
fn parse_and_forward<const TAG: usize>(ctx: &XdpContext, vlan: u16) -> Option<u32> {
    let frame = Frame::<IPV4_END>::behind(ctx, TAG)?;
    let available = (ctx.data_end() - ctx.data() - ETHERNET_LEN - TAG) as u32;
    let mut packet = Packet::default();
    match frame.load_u16::<ETHERTYPE>() {
        ETHERTYPE_IPV4 => {
            let words = ip_words!(frame, 0 1 2 3 4);
            match packet::parse_ipv4(&mut packet, &words, available, |_| None) {
                Parsed::Multicast => forward::<TAG>(ctx, frame, &packet, vlan, available),
                _ => None,
            }
        }
        ETHERTYPE_IPV6 => {
            let longer = Frame::<IPV6_END>::behind(ctx, TAG)?;
            let words = ip_words!(longer, 0 1 2 3 4 5 6 7 8 9);
            match packet::parse_ipv6(&mut packet, &words, available, |_| true) {
                Parsed::Multicast => forward::<TAG>(ctx, frame, &packet, vlan, available),
                _ => None,
            }
        }
        _ => None,
    }
}

/// None leaves the packet to TC. `available` is what the first buffer holds from the IP header on.
#[inline(always)]
fn forward<const TAG: usize>(
    ctx: &XdpContext,
    frame: Frame<IPV4_END>,
    packet: &Packet,
    vlan: u16,
    available: u32,
) -> Option<u32> {
    // If the helper got an address inside `packet`, the compiler would forget what it knows of it.
    let key = packet.key;
    let flow = flow::look_up(&key, |record| {
        leg_on_device(record, ctx.ingress_ifindex() as u32, vlan.into())
    })?;
    let (fanout, cpu, device) = (flow.fanout, flow::cpu(), ctx.ingress_ifindex() as u32);
    let (ttl, flags) = (flow.fanout.effective_ttl(packet.ttl), fanout.flags.get());
    let (mac, start) = (packet.group_mac(), Frame::<ETHERNET_LEN>::of(ctx)?);
    let is_tunnelled = vlan & PeerRecord::CHANNEL != 0;
    let is_plain = (fanout.input_device.get() == device || flags & Fanout::BONDED_INPUT != 0)
        && fanout.input_vlan.get() == vlan
        && flow.entry.opening.get() == 0
        && ttl > fanout.highest_ttl_threshold.get()
        && packet.length <= fanout.longest_packet.get().into()
        && cpu < fanout.cpus.get().into()
        // A peer that sends from TC addresses the frame to us.
        && (is_tunnelled || (start.load_u16::<0>() == mac[0]
        && start.load_u16::<2>() == mac[1]
        && start.load_u16::<4>() == mac[2]))
        && !(flags & Fanout::CHECK_OFFLOAD != 0
            && checksum::is_unfinished::<TAG>(ctx, packet, &flow))
        && is_one_buffer(ctx, (ETHERNET_LEN + TAG) as u32 + available);
    if !is_plain {
        return None;
    }
    let control = flow::live_control()?;
    let has_standby = flags & Fanout::BONDED_INPUT != 0
        && match bond::judge(&flow, device) {
            Slave::Alone => false,
            Slave::Active => true,
            Slave::Twin => return Some(XDP_DROP),
            Slave::Unsure => return None,
        };
    if flags & Fanout::BATCHES != 0 && fanout.output_count.get() != 0 && !flow.ticket.is_protected()
    {
        let shape = if available == packet.length { shape::<TAG>(ctx, packet) } else { 0 };
        let id = if packet.ipv6 { 0 } else { u16::from_be(frame.load_u16::<IPV4_ID>()) };
        if batch::would_gain(flow.slot, fanout.output_count.get(), shape, id.into()) {
            return None;
        }
    }
    let (input, outputs) = (fanout.input.get(), fanout.output_count.get());
    let set = fanout.output_set.get();
    let broadcast = match outputs {
        0 => XDP_DROP,
        _ => OUTPUT_SETS.get(set & !Fanout::TO_RELAYS)?.redirect(0, BPF_F_BROADCAST.into()).ok()?,
    };
    // From here on the packet is XDP's, so nothing is counted twice.
    if has_standby {
        bond::note_delivery(&flow);
    }
    if signs_of_life::is_listening(input) {
        note_sender(ctx, input);
    }
    let reader = || XdpReader::<TAG>(XdpContext::new(ctx.ctx));
    let lengths = || Lengths::new(packet.length, packet.header_len, 0);
    if capture::is_on() {
        reader().offer(&key, input, lengths());
    }
    if flow.ticket.is_protected() {
        if flow.ticket.is_second() {
            strays::note(flow.entry, &key, input, ttl);
        }
        let print = match packet.may_hold_udp() {
            true => reader().fingerprint(&key, lengths(), fanout, flow.ticket),
            false => Fingerprint::NONE,
        };
        if !protect::passes(flow.ticket, print, 1) {
            let (verdict, fate) = drop_as(input, DropReason::Redundant);
            trace(control, &key, input, fate);
            return Some(verdict);
        }
    }
    if flags & Fanout::MONITORED != 0 && packet.may_hold_udp() {
        reader().examine(
            &key,
            lengths().of_protected(flow.ticket.is_protected()),
            fanout,
            flow.entry.pauses.get(),
        );
    }
    if flags & Fanout::LIMITED != 0
        && let Some(record) = flow.record()
        && !limit::admits(record, fanout, packet.length)
    {
        record.refused.fetch_add(1);
        let (verdict, fate) = drop_as(input, DropReason::RateLimited);
        trace(control, &key, input, fate);
        return Some(verdict);
    }
    let (verdict, fate) = match outputs {
        0 => drop_as(input, DropReason::NoOutputs),
        _ => {
            set_ttl(frame, packet, ttl - 1);
            if let dscp @ 1.. = fanout.set_dscp.get() {
                set_dscp(frame, packet.ipv6, dscp);
            }
            match reframe::<TAG>(ctx, packet, (available, is_tunnelled), &flow, (flags, set)) {
                Some(()) => (broadcast, Fate::on_xdp(outputs)),
                None => drop_as(input, DropReason::OutputFailed),
            }
        }
    };
    flow.count_accepted(cpu, 1, packet.length);
    flow.note_detour(0);
    if flow.entry.watched.get() != 0 {
        strays::note_awaited(flow.entry, &key, input);
    }
    trace(control, &key, input, fate);
    Some(verdict)
}

/// See [`protect::find_leg`]. It is global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn leg_on_device(record: u32, device: u32, vlan: u32) -> u64 {
    protect::find_leg(
        record,
        #[inline(always)]
        |fanout| {
            let input = fanout.input_device.get();
            let is_bond = fanout.flags.get() & Fanout::BONDED_INPUT != 0;
            u32::from(fanout.input_vlan.get()) == vlan
                && (input == device || (is_bond && bond::has_slave(input, device)))
        },
    )
}

#[inline(always)]
fn note_sender(ctx: &XdpContext, input: u32) {
    let Some(frame) = Frame::<ETHERNET_LEN>::of(ctx) else { return };
    let mac = [
        frame.load_u16::<SOURCE_MAC>(),
        frame.load_u16::<{ SOURCE_MAC + 2 }>(),
        frame.load_u16::<{ SOURCE_MAC + 4 }>(),
    ];
    signs_of_life::note_data(SenderKey::new(input, mac));
}

#[inline(always)]
fn drop_as(input: u32, reason: DropReason) -> (u32, Fate) {
    count_drop(input, reason);
    (XDP_DROP, Fate::dropped(reason))
}

/// The kernel cannot copy a frame of several buffers, and older ones read out of bounds if asked to.
#[inline(always)]
fn is_one_buffer(ctx: &XdpContext, first_buffer: u32) -> bool {
    // SAFETY: the context is valid.
    unsafe { bpf_xdp_get_buff_len(ctx.ctx) as u32 == first_buffer }
}

#[inline(always)]
fn set_ttl(frame: Frame<IPV4_END>, packet: &Packet, ttl: u8) {
    if packet.ipv6 {
        frame.store_u8::<IPV6_HOP_LIMIT>(ttl);
    } else {
        let [ttl_and_protocol, checksum] = packet.ipv4_ttl_word(ttl);
        frame.store_u16::<IPV4_TTL>(ttl_and_protocol.into());
        frame.store_u16::<{ IPV4_TTL + 2 }>(checksum.into());
    }
}

#[inline(always)]
fn set_dscp(frame: Frame<IPV4_END>, is_ipv6: bool, dscp: u8) {
    let old = frame.load_u16::<ETHERNET_LEN>();
    let new = packet::with_dscp(old, is_ipv6, dscp);
    frame.store_u16::<ETHERNET_LEN>(new.into());
    if !is_ipv6 {
        let checksum = packet::mend_checksum(frame.load_u16::<{ IPV4_TTL + 2 }>(), old, new);
        frame.store_u16::<{ IPV4_TTL + 2 }>(checksum.into());
    }
}

/// Makes an untagged frame that is ready for the program on the copies. A trailer goes too, since
/// the kernel holds the whole frame against an output's MTU.
#[inline(always)]
fn reframe<const TAG: usize>(
    ctx: &XdpContext,
    packet: &Packet,
    (available, is_tunnelled): (u32, bool),
    flow: &Known,
    (flags, set): (u8, u32),
) -> Option<()> {
    let trailer = available as i32 - packet.length.max(SHORTEST_PAYLOAD) as i32;
    // A tag or a tunnel counted toward the shortest frame, and some drivers drop one that is shorter.
    if (TAG != 0 || is_tunnelled) && trailer < 0 {
        // SAFETY: the context is valid, and the frame is looked up afresh below.
        unsafe { bpf_xdp_adjust_tail(ctx.ctx, -trailer) };
    }
    // SAFETY: the context is valid, and the frame is looked up afresh below.
    let failed = unsafe {
        (trailer > 0 && bpf_xdp_adjust_tail(ctx.ctx, -trailer) != 0)
            || (TAG != 0 && bpf_xdp_adjust_head(ctx.ctx, TAG as i32) != 0)
    };
    let frame = Frame::<ETHERNET_LEN>::of(ctx).filter(|_| !failed)?;
    if TAG != 0 || is_tunnelled {
        let mac = packet.group_mac();
        frame.store_u16::<0>(mac[0].into());
        frame.store_u16::<2>(mac[1].into());
        frame.store_u16::<4>(mac[2].into());
    }
    if set & Fanout::TO_RELAYS != 0 {
        relay::stamp(frame, flow.fanout_index, flow.slot);
        return Some(());
    }
    copy::prepare(frame, (flow.fanout_index, flow.fanout), flags & Fanout::TAGGED_OUTPUTS != 0)
}

/// A hash of all that GRO wants equal in a batch, or zero for a packet that it does not merge.
#[inline(always)]
fn shape<const TAG: usize>(ctx: &XdpContext, packet: &Packet) -> u32 {
    macro_rules! with_udp_at {
        ($start:ident) => {{
            let Some(frame) = Frame::<{ $start + 8 }>::behind(ctx, TAG) else { return 0 };
            let fragment =
                if packet.ipv6 { 0 } else { u16::from_be(frame.load_u16::<IPV4_FRAGMENT>()) };
            if packet.protocol != UDP
                || fragment & !DONT_FRAGMENT != 0
                || frame.load_u16::<{ $start + 6 }>() == 0
            {
                return 0;
            }
            let ports = frame.load_u32::<$start>().wrapping_mul(0x9e37_79b9);
            let rest = packet.length << 16 | u32::from(fragment) | u32::from(packet.ttl);
            ports.wrapping_add(frame.load_u32::<ETHERNET_LEN>()).wrapping_mul(0x9e37_79b9) ^ rest
        }};
    }
    if packet.ipv6 { with_udp_at!(IPV6_END) } else { with_udp_at!(IPV4_END) }
}
