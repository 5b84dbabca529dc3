//! Handing packets to the controller, and keeping a new flow's opening packets in order.

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST};
use aya_ebpf::btf_maps::RingBuf;
use aya_ebpf::helpers::bpf_skb_load_bytes;
use aya_ebpf::programs::TcContext;
use hpim_ebpf_common::{DropReason, HELD_PER_FLOW, Opening, ReportHeader};

use crate::flow::{Known, now};
use crate::maps::{self, OPENINGS, UNKNOWN};
use crate::shared;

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
fn is_current(opening: &shared::Opening) -> bool {
    now().wrapping_sub(opening.since.get()) < OPENING_LIFETIME
}

/// Holds a packet of an unknown flow.
#[inline(always)]
pub fn hold(ctx: &TcContext, offset: u32, report: &ReportHeader) -> Result<(), DropReason> {
    let opening = match maps::opening(&report.key) {
        Some(opening) if is_current(opening) => opening,
        expired => {
            // If another CPU has just begun this flow's opening, its count must stand.
            let flags = if expired.is_some() { BPF_ANY } else { BPF_NOEXIST };
            let new = Opening { since: now(), held: 0, released: 0 };
            _ = OPENINGS.insert(report.key, new, flags.into());
            maps::opening(&report.key).ok_or(DropReason::HoldFull)?
        }
    };
    if opening.held.get() >= HELD_PER_FLOW {
        return Err(DropReason::HoldFull);
    }
    // The place is taken before it is used, so that CPUs together cannot exceed the limit.
    let failure = if opening.held.fetch_add(1) >= HELD_PER_FLOW {
        DropReason::HoldFull
    } else if send(&UNKNOWN, ctx, offset, report) {
        return Ok(());
    } else {
        DropReason::RingFull
    };
    opening.held.fetch_add(-1);
    Err(failure)
}

/// Holds a packet of a flow that was just installed, if earlier ones have yet to come back.
#[inline(always)]
pub fn queue_behind_held(
    ctx: &TcContext,
    offset: u32,
    report: &ReportHeader,
    flow: &Known,
    released: bool,
) -> bool {
    if let Some(opening) = maps::opening(&report.key)
        && is_current(opening)
    {
        if released {
            opening.released.fetch_add(1);
            return false;
        }
        if opening.released.get() < opening.held.get() && hold(ctx, offset, report).is_ok() {
            return true;
        }
        // Either all are back, or the hold is full and losing the order beats losing packets.
        _ = OPENINGS.remove(report.key);
    }
    flow.entry.opening.set(0);
    false
}
