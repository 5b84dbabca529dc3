//! Handing packets to the controller, and keeping a new flow's opening packets in order.

use aya_ebpf::btf_maps::RingBuf;
use aya_ebpf::helpers::bpf_skb_load_bytes;
use aya_ebpf::programs::TcContext;
use hpim_ebpf_common::{DropReason, FlowKey, HELD_PER_FLOW, Opening, ReportHeader};

use crate::flow::{Known, now};
use crate::maps::{OPENINGS, UNKNOWN, found};

/// After this many nanoseconds a flow that is still unknown is reported anew.
const OPENING_LIFETIME: u64 = 1_000_000_000;

#[repr(C)]
struct Record<const N: usize> {
    report: ReportHeader,
    packet: [u8; N],
}

/// Sends `report` with the packet that starts at `offset`.
#[inline(always)]
pub fn send<const SIZE: usize>(
    ring: &RingBuf<ReportHeader, SIZE>,
    ctx: &TcContext,
    offset: u32,
    report: &ReportHeader,
) -> bool {
    // The verifier wants a constant size, so records come in four.
    match report.length {
        ..=200 => send_sized::<SIZE, 200>(ring, ctx, offset, report),
        201..=1504 => send_sized::<SIZE, 1504>(ring, ctx, offset, report),
        1505..=9216 => send_sized::<SIZE, 9216>(ring, ctx, offset, report),
        _ => send_sized::<SIZE, 65_576>(ring, ctx, offset, report),
    }
}

#[inline(never)]
fn send_sized<const SIZE: usize, const N: usize>(
    ring: &RingBuf<ReportHeader, SIZE>,
    ctx: &TcContext,
    offset: u32,
    report: &ReportHeader,
) -> bool {
    let Some(mut entry) = ring.reserve_untyped::<Record<N>>(0) else { return false };
    let record = entry.as_mut_ptr();
    // SAFETY: the record is ours until it is submitted, and `length` is checked against its size.
    // The volatile read keeps the compiler from dropping a check that the verifier needs.
    let copied = unsafe {
        (*record).report = *report;
        let last = u64::from((&raw const report.length).read_volatile()).wrapping_sub(1);
        let to = (&raw mut (*record).packet).cast();
        last >= N as u64 || bpf_skb_load_bytes(ctx.skb.skb.cast(), offset, to, last as u32 + 1) == 0
    };
    if copied {
        entry.submit(0)
    } else {
        entry.discard(0)
    }
    copied
}

#[inline(always)]
fn current_opening(key: &FlowKey) -> Option<&'static mut Opening> {
    found(OPENINGS.get_ptr_mut(key))
        .filter(|opening| now().wrapping_sub(opening.since) < OPENING_LIFETIME)
}

/// Holds a packet of an unknown flow.
#[inline(always)]
pub fn hold(ctx: &TcContext, offset: u32, report: &ReportHeader) -> Result<(), DropReason> {
    let opening = current_opening(&report.key).or_else(|| {
        OPENINGS.insert(report.key, Opening { since: now(), held: 0, released: 0 }, 0).ok()?;
        current_opening(&report.key)
    });
    let opening =
        opening.filter(|opening| opening.held < HELD_PER_FLOW).ok_or(DropReason::HoldFull)?;
    if !send(&UNKNOWN, ctx, offset, report) {
        return Err(DropReason::RingFull);
    }
    opening.held += 1;
    Ok(())
}

/// Holds a packet of a flow that was just installed, if earlier ones have yet to come back.
#[inline(always)]
pub fn queue_behind_held(
    ctx: &TcContext,
    offset: u32,
    report: &ReportHeader,
    flow: &mut Known,
    released: bool,
) -> bool {
    if let Some(opening) = current_opening(&report.key) {
        if released {
            opening.released += 1;
            return false;
        }
        if opening.released < opening.held && hold(ctx, offset, report).is_ok() {
            return true;
        }
        // Either all are back, or the hold is full and losing the order beats losing packets.
        _ = OPENINGS.remove(report.key);
    }
    flow.state.opening = 0;
    false
}
