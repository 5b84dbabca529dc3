//! Putting VXLAN's headers on a copy for a peer, and taking a peer's off.

use aya_ebpf::helpers::bpf_xdp_adjust_head;
use aya_ebpf::programs::XdpContext;
use hpim_ebpf_common::PeerRecord;

use super::{ETHERTYPE, IPV4_END, IPV6_END, copy};
use crate::flow::cpu;
use crate::frame::Frame;
use crate::packet::{self, DONT_FRAGMENT, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, UDP};
use crate::shared::Encapsulation;
use crate::{maps, vxlan};

/// UDP's header and VXLAN's.
const TUNNEL_LEN: usize = 16;
const OVER_IPV4: usize = IPV4_END + TUNNEL_LEN;
const OVER_IPV6: usize = IPV6_END + TUNNEL_LEN;
/// RFC 7348 has the source port in this range.
const DYNAMIC_PORTS: u32 = 0xc000;

macro_rules! words_from {
    ($frame:expr, $start:expr, $($word:literal)*) => {
        [$($frame.load_u32::<{ $start + 4 * $word }>()),*]
    };
}

/// Gives the channel of the overlay in the low half, and the length of the outer headers above it.
/// Zero for any packet but a whole one from a listed peer. It is global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_overlay(ctx: *mut aya_ebpf::bindings::xdp_md) -> u32 {
    let found =
        |overlay, length: usize| u32::from(PeerRecord::channel(overlay)) | (length as u32) << 16;
    let ctx = XdpContext::new(ctx);
    let Some(frame) = Frame::<OVER_IPV4>::of(&ctx) else { return 0 };
    match frame.load_u16::<ETHERTYPE>() {
        ETHERTYPE_IPV4 => {
            let words = words_from!(frame, ETHERNET_LEN, 0 1 2 3 4);
            let [first, fragment, middle, ..] = words.map(u32::from_be);
            let is_whole_udp = (middle >> 16) as u8 == UDP
                && first >> 24 == 0x45
                && fragment as u16 & !DONT_FRAGMENT == 0
                && packet::fold(packet::sum(&words)) == 0xffff;
            if !is_whole_udp {
                return 0;
            }
            let tunnel = words_from!(frame, IPV4_END, 0 1 2 3);
            vxlan::overlay_of(vxlan::ipv4_addresses(&words), tunnel)
                .map_or(0, |it| found(it, OVER_IPV4))
        }
        ETHERTYPE_IPV6 => {
            let Some(frame) = Frame::<OVER_IPV6>::of(&ctx) else { return 0 };
            let words = words_from!(frame, ETHERNET_LEN, 0 1 2 3 4 5 6 7 8 9);
            if (u32::from_be(words[1]) >> 8) as u8 != UDP {
                return 0;
            }
            let tunnel = words_from!(frame, IPV6_END, 0 1 2 3);
            vxlan::overlay_of(vxlan::ipv6_addresses(&words), tunnel)
                .map_or(0, |it| found(it, OVER_IPV6))
        }
        _ => 0,
    }
}

/// A negative length grows the frame. The bytes in front of a frame stay as they are.
#[inline(always)]
pub fn move_start(ctx: &XdpContext, length: i32) -> Option<()> {
    // SAFETY: the context is valid, and every caller looks the frame up afresh.
    (unsafe { bpf_xdp_adjust_head(ctx.ctx, length) } == 0).then_some(())
}

/// `serial` differs from one packet to the next.
#[inline(always)]
pub fn encapsulate(ctx: &XdpContext, output: u16, serial: u32) -> Option<()> {
    let (peer, inner) = (maps::encapsulation(output)?, Frame::<IPV4_END>::of(ctx)?);
    copy::set_source(inner, peer.source.get());
    let is_ipv6 = inner.load_u16::<ETHERTYPE>() == ETHERTYPE_IPV6;
    let dscp = packet::dscp(inner.load_u16::<ETHERNET_LEN>(), is_ipv6);
    let source = match Frame::<IPV6_END>::of(ctx).filter(|_| is_ipv6) {
        Some(longer) => longer.load_u32::<{ ETHERNET_LEN + 20 }>(),
        None => inner.load_u32::<{ ETHERNET_LEN + 12 }>(),
    };
    // The port varies by flow, so that the peer's NIC spreads the flows over its queues.
    let flow =
        (source.swap_bytes() ^ inner.load_u32::<2>().rotate_left(13)).wrapping_mul(0x9e37_79b9);
    let port = ((DYNAMIC_PORTS | flow >> 18) as u16).to_be();
    let udp_length = (ctx.data_end() - ctx.data() + TUNNEL_LEN) as u16;
    if peer.source.get() >> 48 != 0 {
        over_ipv6(ctx, peer, (port, udp_length), dscp)
    } else {
        // A router on the way may fragment the packet, and so needs an Identification.
        over_ipv4(ctx, peer, (port, udp_length), dscp, (serial ^ cpu() << 10) as u16)
    }
}

macro_rules! copy_words {
    ($frame:expr, $peer:expr, $($word:literal)*) => {
        $($frame.store_u64::<{ 8 * $word }>($peer.headers[$word].get());)*
    };
}

#[inline(always)]
fn over_ipv4(
    ctx: &XdpContext,
    peer: &Encapsulation,
    (port, udp_length): (u16, u16),
    dscp: u8,
    id: u16,
) -> Option<()> {
    move_start(ctx, -(OVER_IPV4 as i32))?;
    let frame = Frame::<OVER_IPV4>::of(ctx)?;
    copy_words!(frame, peer, 0 1 2 3 4 5);
    frame.store_u16::<48>(peer.headers[6].get());
    let (length, class) = ((udp_length + 20).to_be(), dscp << 2);
    let sum = peer.sum.get() + u64::from(length) + u64::from(id) + (u64::from(class) << 8);
    frame.store_u8::<{ ETHERNET_LEN + 1 }>(class);
    frame.store_u32::<{ ETHERNET_LEN + 2 }>(u64::from(length) | u64::from(id) << 16);
    frame.store_u16::<{ ETHERNET_LEN + 10 }>((!packet::fold(sum)).into());
    frame.store_u16::<IPV4_END>(port.into());
    frame.store_u16::<{ IPV4_END + 4 }>(udp_length.to_be().into());
    Some(())
}

#[inline(always)]
fn over_ipv6(
    ctx: &XdpContext,
    peer: &Encapsulation,
    (port, udp_length): (u16, u16),
    dscp: u8,
) -> Option<()> {
    move_start(ctx, -(OVER_IPV6 as i32))?;
    let frame = Frame::<OVER_IPV6>::of(ctx)?;
    copy_words!(frame, peer, 0 1 2 3 4 5 6 7);
    frame.store_u32::<64>(peer.headers[8].get());
    frame.store_u16::<68>(peer.headers[8].get() >> 32);
    frame.store_u16::<ETHERNET_LEN>(packet::with_dscp(0x6000_u16.to_be(), true, dscp).into());
    frame.store_u16::<{ ETHERNET_LEN + 4 }>(udp_length.to_be().into());
    frame.store_u16::<IPV6_END>(port.into());
    frame.store_u16::<{ IPV6_END + 4 }>(udp_length.to_be().into());
    Some(())
}
