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

/// The longest packets in each size of record. The verifier wants a constant size.
const SMALL_RECORD: u32 = 200;
const ETHERNET_RECORD: u32 = 1504;
const JUMBO_RECORD: u32 = 9216;
const LARGEST_RECORD: u32 = 65_576;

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
    macro_rules! send_in {
        ($record:ident) => {
            send_sized::<SIZE, { $record as usize }>(ring, ctx, offset, report)
        };
    }
    match report.length {
        length if length <= SMALL_RECORD => send_in!(SMALL_RECORD),
        length if length <= ETHERNET_RECORD => send_in!(ETHERNET_RECORD),
        length if length <= JUMBO_RECORD => send_in!(JUMBO_RECORD),
        _ => send_in!(LARGEST_RECORD),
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
        (*record).report.set_time(now());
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
pub fn hold(ctx: &TcContext, offset: u32, report: &mut ReportHeader) -> Result<(), DropReason> {
    let opening = match maps::opening(report.key) {
        Some(opening) if is_current(opening) => opening,
        expired => {
            // If another CPU has just begun this flow's opening, its count must stand.
            let flags = if expired.is_some() { BPF_ANY } else { BPF_NOEXIST };
            let new = Opening { since: now(), held: 0, reserved: 0 };
            _ = OPENINGS.insert(report.key, new, flags.into());
            maps::opening(report.key).ok_or(DropReason::HoldFull)?
        }
    };
    hold_in(opening, 0, ctx, offset, report)
}

#[inline(always)]
fn hold_in(
    opening: &shared::Opening,
    released: u32,
    ctx: &TcContext,
    offset: u32,
    report: &mut ReportHeader,
) -> Result<(), DropReason> {
    // A record counts by its size.
    let places = match report.length {
        length if length <= ETHERNET_RECORD => 1,
        length if length <= JUMBO_RECORD => JUMBO_RECORD.div_ceil(ETHERNET_RECORD),
        _ => LARGEST_RECORD.div_ceil(ETHERNET_RECORD),
    };
    // The places are taken before they are used, so that CPUs together cannot exceed the limit.
    report.detail = opening.held.fetch_add(places as i32) + places;
    let failure = if report.detail.wrapping_sub(released) > HELD_PER_FLOW {
        DropReason::HoldFull
    } else if send(&UNKNOWN, ctx, offset, report) {
        return Ok(());
    } else {
        DropReason::RingFull
    };
    report.detail = 0;
    opening.held.fetch_add(-(places as i32));
    Err(failure)
}

/// Holds a packet of a flow that was just installed, if earlier ones have yet to leave.
#[inline(always)]
pub fn queue_behind_held(
    ctx: &TcContext,
    offset: u32,
    report: &mut ReportHeader,
    flow: &Known,
) -> bool {
    if let Some(opening) = maps::opening(report.key)
        && is_current(opening)
    {
        let released = flow.entry.released.get();
        if released < opening.held.get() && hold_in(opening, released, ctx, offset, report).is_ok()
        {
            return true;
        }
        // Either all have left, or the hold is full and losing the order beats losing packets.
        _ = OPENINGS.remove(report.key);
    }
    flow.entry.opening.set(0);
    false
}
