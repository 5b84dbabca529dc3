//! Telling loss, reordering and duplicates from RTP's sequence numbers (RFC 3550).

use crate::shared::StreamRecord;

/// Values of a record's `state`.
const UNSTARTED: u32 = 0;
const RUNNING: u32 = 1;
const JUMPED: u32 = 2;

const VERSION: u32 = 2;
/// The second byte of RTCP, which may share the port (RFC 5761).
const RTCP: core::ops::RangeInclusive<u32> = 192..=223;
/// A restarted sender's timestamps begin anywhere. Across a gap they stay this near: at 90 kHz, 3 s back
/// and 12 minutes on.
const TICKS_BACK: u32 = 1 << 18;
const TICKS_ON: u32 = 1 << 26;

#[inline(always)]
pub fn begin_anew(record: &StreamRecord) {
    record.state.set(UNSTARTED);
}

#[inline(always)]
pub fn check(record: &StreamRecord, [first, timestamp, ssrc]: [u32; 3], source_port: u32) {
    if first >> 30 != VERSION || RTCP.contains(&(first >> 16 & 0xff)) {
        return;
    }
    record.checked.count(1);
    let (number, sender, state) = (first & 0xffff, ssrc ^ source_port, record.state.get());
    let ahead = number.wrapping_sub(record.highest.get()) & 0xffff;
    let behind = ahead.wrapping_neg() & 0xffff;
    let ticks = timestamp.wrapping_sub(record.timestamp.get());
    let is_same_clock = ticks.wrapping_add(TICKS_BACK) < TICKS_ON;
    let confirms_jump = state == JUMPED && number == record.after_jump.get();
    let seen = if state == UNSTARTED || sender != record.sender.get() || confirms_jump {
        record.sender.set(sender);
        u64::MAX
    } else if ahead == 1 || (is_same_clock && (1..0x8000).contains(&ahead)) {
        record.missing.count((ahead - 1).into());
        record.memory.get().checked_shl(ahead).unwrap_or(0) | 1
    } else if is_same_clock && behind < u64::BITS {
        let seen = record.memory.get();
        record.memory.set(seen | 1 << behind);
        let has_come = seen >> behind & 1;
        record.duplicated.count(has_come);
        return record.reordered.count(1 - has_come);
    } else {
        // It is very late, or the sender has restarted. The next packet tells which.
        record.state.set(JUMPED);
        return record.after_jump.set((number + 1) & 0xffff);
    };
    record.memory.set(seen);
    record.highest.set(number);
    record.timestamp.set(timestamp);
    record.state.set(RUNNING);
}
