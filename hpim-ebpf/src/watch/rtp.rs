//! Telling loss, reordering and duplicates from RTP's sequence numbers (RFC 3550).

use crate::shared::Stream;

/// Values of a stream's `phase`.
const UNSTARTED: u32 = 0;
const RUNNING: u32 = 1;
/// The last number was far from the one that was due.
const JUMPED: u32 = 2;
/// The numbers have gone on from an earlier one, and may yet return to where they were.
const WENT_BACK: u32 = 3;

const VERSION: u32 = 2;
/// The second byte of RTCP, which may share the port (RFC 5761).
const RTCP: core::ops::RangeInclusive<u32> = 192..=223;
/// A restarted sender's timestamps begin anywhere. Across a gap they stay this near: at 90 kHz, 3 s back
/// and 12 minutes on.
const TICKS_BACK: u32 = 1 << 18;
const TICKS_ON: u32 = 1 << 26;

#[inline(always)]
pub fn begin_anew(stream: &Stream) {
    stream.rtp.phase.set(UNSTARTED);
}

#[inline(always)]
pub fn check(stream: &Stream, [first, timestamp, ssrc]: [u32; 3], source_port: u32) {
    if first >> 30 != VERSION || RTCP.contains(&(first >> 16 & 0xff)) {
        return;
    }
    let Stream { record, rtp, .. } = stream;
    record.checked.count(1);
    let (number, sender, phase) = (first & 0xffff, ssrc ^ source_port, rtp.phase.get());
    let ahead = number.wrapping_sub(rtp.highest.get()) & 0xffff;
    let behind = ahead.wrapping_neg() & 0xffff;
    let ticks = timestamp.wrapping_sub(rtp.timestamp.get());
    let is_same_clock = ticks.wrapping_add(TICKS_BACK) < TICKS_ON;
    let (highest, awaited) = (rtp.highest.get(), rtp.awaited.get());
    let (seen, phase) = if phase == UNSTARTED || sender != record.sender.get() {
        record.sender.set(sender);
        (u64::MAX, RUNNING)
    } else if phase == JUMPED && number == awaited {
        rtp.awaited.set((highest + 1) & 0xffff);
        (u64::MAX, if is_same_clock { WENT_BACK } else { RUNNING })
    } else if phase == WENT_BACK && number == awaited {
        // Those were old packets that came again, or the new count has caught up.
        (u64::MAX, RUNNING)
    } else if ahead == 1 {
        (rtp.seen.get() << 1 | 1, if phase == WENT_BACK { phase } else { RUNNING })
    } else if is_same_clock && (2..0x8000).contains(&ahead) {
        record.note_gap(ahead - 1);
        (rtp.seen.get().checked_shl(ahead).unwrap_or(0) | 1, RUNNING)
    } else if is_same_clock && behind < u64::BITS {
        let seen = rtp.seen.get();
        rtp.seen.set(seen | 1 << behind);
        let has_come = seen >> behind & 1;
        record.duplicated.count(has_come);
        return record.reordered.count(1 - has_come);
    } else {
        // It is very late, or the sender has restarted. The next packet tells which.
        rtp.phase.set(JUMPED);
        return rtp.awaited.set((number + 1) & 0xffff);
    };
    rtp.seen.set(seen);
    rtp.highest.set(number);
    rtp.timestamp.set(timestamp);
    rtp.phase.set(phase);
}
