//! The program that runs on each copy, and gives it its output's source address, VLAN tag or tunnel.
//!
//! It learns only the copy's device, which several VLANs or peers may share. But one packet's copies for a
//! device follow each other on one CPU, so they can be counted off. For that the input stamps the
//! packet with its fanout and a serial number. The stamp takes the place of the source address,
//! because some drivers have no room for metadata.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::bpf_xdp_adjust_head;
use aya_ebpf::programs::XdpContext;
use hpim_ebpf_common::{CopyHeader, CopyKey, DropReason, SourceMac};

use super::{ETHERTYPE, ETHERTYPE_VLAN, SOURCE_MAC, TAG_LEN, tunnel};
use crate::account::count_drop;
use crate::frame::Frame;
use crate::maps;
use crate::packet::ETHERNET_LEN;
use crate::shared::{Fanout, Shared};

/// The group bit, which no true source address has.
const STAMPED: u32 = 1;
/// The target is little-endian, so an address is a word's low 48 bits.
const MAC_BITS: u32 = 48;

/// For a packet without tagged copies. Even an address of zero has its use: it keeps the sender's from
/// being taken for a stamp.
#[inline(always)]
pub fn set_source<const LEN: usize>(frame: Frame<LEN>, mac: u64) {
    frame.store_u32::<SOURCE_MAC>(mac);
    frame.store_u16::<{ SOURCE_MAC + 4 }>(mac >> 32);
}

/// Makes a frame ready to be broadcast to a fanout's outputs.
#[inline(always)]
pub fn prepare(
    frame: Frame<ETHERNET_LEN>,
    (index, fanout): (u32, &Fanout),
    is_tagged: bool,
) -> Option<()> {
    if is_tagged {
        return stamp(frame, index);
    }
    set_source(frame, fanout.shared_header.get());
    Some(())
}

#[inline(always)]
fn stamp(frame: Frame<ETHERNET_LEN>, fanout: u32) -> Option<()> {
    let serial = maps::serial()?;
    let number = serial.get().wrapping_add(1);
    serial.set(number);
    frame.store_u32::<SOURCE_MAC>((number << 1 | STAMPED).into());
    frame.store_u16::<{ SOURCE_MAC + 4 }>(fanout.into());
    Some(())
}

#[inline(always)]
pub fn finish(ctx: &XdpContext) -> u32 {
    // SAFETY: the context is valid, and a devmap program may read this field.
    let device = unsafe { (*ctx.ctx).egress_ifindex };
    let Some(frame) = Frame::<ETHERNET_LEN>::of(ctx) else { return XDP_PASS };
    let serial = frame.load_u32::<SOURCE_MAC>();
    if serial & STAMPED == 0 {
        if let Some(mac) = source_mac(device) {
            set_source(frame, mac);
        }
        return XDP_PASS;
    }
    let fanout = frame.load_u16::<{ SOURCE_MAC + 4 }>();
    let ordinal = count_off(device, u64::from(serial) | u64::from(fanout) << 32);
    let header = maps::copy_header(CopyKey { device, fanout, ordinal }).map(Shared::get);
    let finished = header.and_then(|header| match (header >> MAC_BITS) as u16 {
        CopyHeader::TO_PEER => tunnel::encapsulate(ctx, header as u16, serial >> 1),
        _ => set_header(ctx, frame, header),
    });
    if finished.is_some() {
        return XDP_PASS;
    }
    if let Some(fanout) = maps::fanout(fanout.into()) {
        count_drop(fanout.input.get(), DropReason::OutputFailed);
    }
    XDP_DROP
}

#[inline(always)]
fn source_mac(interface: u32) -> Option<u64> {
    let (slot, high_bits) = SourceMac::slot_and_high_bits(interface);
    let in_slot = maps::source_mac_in_slot(slot).map(Shared::get);
    let in_slot = in_slot.filter(|word| word >> MAC_BITS == high_bits.into());
    in_slot.or_else(|| maps::source_mac(interface).map(Shared::get))
}

/// How many copies with this stamp the device has had before.
#[inline(always)]
fn count_off(device: u32, stamp: u64) -> u16 {
    let Some(last) = maps::last_copy(device) else { return 0 };
    let word = last.get();
    let ordinal = if word >> 16 == stamp { (word as u16).wrapping_add(1) } else { 0 };
    last.set(stamp << 16 | u64::from(ordinal));
    ordinal
}

/// `header` is a [`CopyHeader`].
#[inline(always)]
fn set_header(ctx: &XdpContext, frame: Frame<ETHERNET_LEN>, header: u64) -> Option<()> {
    let vlan = (header >> MAC_BITS) as u16;
    if vlan == 0 {
        set_source(frame, header);
        return Some(());
    }
    // SAFETY: the context is valid, and the frame is looked up afresh below.
    let has_room = unsafe { bpf_xdp_adjust_head(ctx.ctx, -(TAG_LEN as i32)) } == 0;
    let frame = Frame::<{ ETHERNET_LEN + TAG_LEN }>::of(ctx).filter(|_| has_room)?;
    let destination = (frame.load_u32::<TAG_LEN>(), frame.load_u16::<{ TAG_LEN + 4 }>());
    frame.store_u32::<0>(destination.0.into());
    frame.store_u16::<4>(destination.1.into());
    set_source(frame, header);
    frame.store_u16::<ETHERTYPE>(ETHERTYPE_VLAN.into());
    frame.store_u16::<ETHERNET_LEN>(vlan.to_be().into());
    Some(())
}
