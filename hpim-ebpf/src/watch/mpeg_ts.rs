//! Telling loss and duplicates from the continuity counters of an MPEG transport stream (ITU-T H.222.0).

use super::Reader;
use crate::frame::Frame;
use crate::shared::{MpegTsState, Shared, Stream};

pub const PACKET_LEN: u32 = 188;
/// So many packets fit an Ethernet frame, and nearly every sender fills it.
pub const FULL_DATAGRAM: u32 = 7;
/// The first word of each packet in such a datagram.
pub type Headers = [u32; FULL_DATAGRAM as usize];

const SYNC_BYTE: u32 = 0x47;
/// The sync byte, and no transport error.
const SOUND: u32 = SYNC_BYTE << 1;
const NULL_PID: u32 = 0x1fff;
const HAS_PAYLOAD: u32 = 0x10;
const HAS_ADAPTATION: u32 = 0x20;
const DISCONTINUITY: u32 = 0x80 << 16;

/// Values of a stream's `phase`: where the walk through a datagram stands.
const AT_START: u32 = 0;
const AFTER_PAUSE: u32 = 1;
const WITHIN: u32 = 2;
const WITHIN_DUPLICATE: u32 = 3;

/// A stored counter has its PID's high bits above it, and above those the number of its run.
const NEXT_RUN: u32 = 1 << 9;

/// Forgets all counters. A run's number is odd, and so never that of an unused place.
#[inline(always)]
fn begin_anew(ts: &MpegTsState) {
    ts.run.set(ts.run.get().wrapping_add(2 * NEXT_RUN) | NEXT_RUN);
}

/// `has_missed` says that packets have gone by unchecked.
#[inline(always)]
pub fn prepare(stream: &Stream, source_port: u32, has_missed: bool, has_paused: bool) {
    let Stream { record, mpeg_ts: ts, .. } = stream;
    if has_missed || ts.run.get() == 0 || record.sender.get() != source_port {
        record.sender.set(source_port);
        begin_anew(ts);
    }
    ts.phase.set(if has_paused { AFTER_PAUSE } else { AT_START });
}

/// The place of a PID's last counter, and what stands above the counter there if it is this PID's.
/// PIDs that share a place push each other out, which may hide a loss but never makes one up.
#[inline(always)]
fn place_of(ts: &MpegTsState, pid: u32, run: u32) -> (&Shared<u32>, u32) {
    let place = pid.wrapping_add((pid >> 8) * 37) & 0xff;
    (&ts.counters[place as usize], run | pid >> 8 << 4)
}

/// The counter that the packet before this one must have had.
#[inline(always)]
fn counter_before(header: u32) -> u32 {
    header.wrapping_sub(u32::from(header & HAS_PAYLOAD != 0)) & 15
}

/// What tells a datagram from the next: the first twelve bytes of its first packet that is checked.
#[inline(always)]
fn beginning_of([header, second, third]: [u32; 3]) -> u64 {
    u64::from(header) << 32 | u64::from(second ^ third)
}

/// Each header is in a cache line of its own. Loaded together, they are waited for only once.
#[inline(always)]
pub fn headers_in(datagram: Frame<{ (FULL_DATAGRAM * PACKET_LEN) as usize }>) -> Headers {
    macro_rules! headers {
        ($($place:literal)*) => { [$(datagram.load_u32::<{ $place * PACKET_LEN as usize }>()),*] };
    }
    headers!(0 1 2 3 4 5 6).map(u32::from_be)
}

/// A short cut through a full datagram at `offset`, for as long as nothing is amiss. Gives the number
/// of packets that it has dealt with, and leaves the rest to [`check`].
#[inline(always)]
pub fn pass_in_sequence(stream: &Stream, reader: &impl Reader, offset: u32) -> u32 {
    let Stream { record, mpeg_ts: ts, .. } = stream;
    if ts.phase.get() == AFTER_PAUSE {
        return 0;
    }
    let (run, mut passed) = (ts.run.get(), 0_u32);
    // In a register, the verifier would walk on once for each pattern of null packets.
    ts.nulls.set(0);
    for header in reader.ts_headers(offset) {
        let pid = header >> 8 & NULL_PID;
        if header >> 23 != SOUND {
            break;
        }
        if pid != NULL_PID {
            let (place, owner) = place_of(ts, pid, run);
            if place.get() != owner | counter_before(header) {
                break;
            }
            place.set(owner | header & 15);
        } else {
            ts.nulls.set(ts.nulls.get() | 1 << passed);
        }
        passed += 1;
    }
    let (checked, first) = match ts.nulls.get() {
        0 => (passed, offset),
        nulls => {
            (passed.saturating_sub(nulls.count_ones()), offset + nulls.trailing_ones() * PACKET_LEN)
        }
    };
    ts.phase.set(if checked == 0 { AT_START } else { WITHIN });
    if checked != 0 {
        record.checked.count(checked.into());
        ts.beginning.set(beginning_of(reader.words(first)));
    }
    passed
}

/// Checks the MPEG-TS packet at `offset`.
#[inline(always)]
pub fn check(stream: &Stream, reader: &impl Reader, offset: u32, is_first: bool) {
    let (Stream { record, mpeg_ts: ts, .. }, header) = (stream, reader.word(offset));
    let (pid, counter, mut phase) = (header >> 8 & NULL_PID, header & 15, ts.phase.get());
    if is_first && phase >= WITHIN {
        phase = AT_START;
        ts.phase.set(phase);
    }
    if header >> 23 != SOUND || pid == NULL_PID {
        // A sender that cuts packets across datagrams hides them from us, which is no loss.
        if header >> 24 != SYNC_BYTE {
            begin_anew(ts);
        }
        return;
    }
    record.checked.count(1);
    // A sender that has restarted on the same port counts from zero again.
    if phase == AFTER_PAUSE && counter == 0 {
        begin_anew(ts);
    }
    let (place, owner) = place_of(ts, pid, ts.run.get());
    let (stored, due) = (place.get(), counter_before(header));
    // Most packets end here, and so only their headers are read.
    if phase == WITHIN && stored == owner | due {
        return place.set(owner | counter);
    }
    let [_, second, third] = reader.words(offset);
    let is_announced =
        header & HAS_ADAPTATION != 0 && second >> 24 != 0 && second & DISCONTINUITY != 0;
    let is_known = stored & !15 == owner && !is_announced;
    let skipped = if is_known { due.wrapping_sub(stored) & 15 } else { 0 };
    // A datagram that comes twice would look like a loss of nearly 16 packets.
    let beginning = beginning_of([header, second, third]);
    if phase == WITHIN_DUPLICATE
        || (phase < WITHIN && skipped != 0 && beginning == ts.beginning.get())
    {
        ts.phase.set(WITHIN_DUPLICATE);
        return record.duplicated.count(1);
    }
    if phase < WITHIN {
        ts.beginning.set(beginning);
        ts.phase.set(WITHIN);
    }
    place.set(owner | counter);
    if skipped == 15 && header & HAS_PAYLOAD != 0 {
        record.duplicated.count(1);
    } else if skipped != 0 {
        record.note_gap(skipped);
    }
}
