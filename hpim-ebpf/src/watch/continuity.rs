//! Telling loss and duplicates from the continuity counters of an MPEG transport stream (ITU-T H.222.0).

use super::reader::words_of;
use super::{FULL_DATAGRAM, Reader, TS_PACKET_LEN, TsDatagram, repeat};
use crate::shared::{Continuity, MonitorState, Shared};

pub const SYNC_BYTE: u32 = 0x47;
/// The sync byte, and no transport error.
const SOUND: u32 = SYNC_BYTE << 1;
const NULL_PID: u32 = 0x1fff;
const HAS_PAYLOAD: u32 = 0x10;
const HAS_ADAPTATION: u32 = 0x20;
const DISCONTINUITY: u32 = 0x80 << 16;

/// Values of `phase`: where the walk through a datagram stands.
pub const AT_START: u32 = 0;
pub const AFTER_PAUSE: u32 = 1;
const WITHIN: u32 = 2;
pub const WITHIN_DUPLICATE: u32 = 3;
pub const WITHIN_LATE: u32 = 4;
/// It only began like MPEG-TS.
pub const NO_MPEG_TS: u32 = 5;

/// A stored counter has its PID's high bits above it, then the number of its run, and in the top byte a
/// hash of what followed the packet's header.
const NEXT_RUN: u32 = 1 << 9;
const WITHOUT_HASH: u32 = 0xff_ffff;
/// In `nulls`, the bit of a datagram's first packet. Their count is below it.
const FIRST_NULL: u32 = 1 << 8;

struct Walk<R> {
    reader: R,
    stream: &'static MonitorState,
}

/// Forgets all counters. A run's number is odd, and so never that of an unused place.
#[inline(always)]
pub fn begin_anew(ts: &Continuity) {
    ts.run.set(ts.run.get().wrapping_add(2 * NEXT_RUN) & WITHOUT_HASH | NEXT_RUN);
}

/// Checks the datagram that `first`, `stride` and `packets` describe, and notes how many were `checked`.
#[inline(always)]
pub fn check<R: Reader>(reader: R, stream: &'static MonitorState) {
    let ts = &stream.continuity;
    ts.checked.set(0);
    if ts.phase.get() == AT_START
        && ts.packets.get() == FULL_DATAGRAM
        && ts.stride.get() == TS_PACKET_LEN
    {
        pass_in_sequence(ts, &reader);
    }
    if ts.packets.get() != 0 {
        repeat(ts.packets.get(), step, &mut Walk { reader, stream });
    }
}

/// The place of a PID's last counter, and what stands above the counter there if it is this PID's.
/// PIDs that share a place push each other out, which may hide a loss but never makes one up.
#[inline(always)]
fn place_of(ts: &Continuity, pid: u32, run: u32) -> (&Shared<u32>, u32) {
    let place = pid.wrapping_add((pid >> 8) * 37) & 0xff;
    (&ts.counters[place as usize], run | pid >> 8 << 4)
}

/// The counter that the packet before this one must have had.
#[inline(always)]
fn counter_before(header: u32) -> u32 {
    header.wrapping_sub(u32::from(header & HAS_PAYLOAD != 0)) & 15
}

/// `second` is as a little-endian CPU loads it.
#[inline(always)]
fn hash_of(second: u32) -> u32 {
    second.wrapping_mul(0x9e37_79b9) & !WITHOUT_HASH
}

/// What tells a datagram from the next: the first twelve bytes of its first packet that is checked.
#[inline(always)]
fn beginning_of([header, second, third]: [u32; 3]) -> u64 {
    u64::from(header) << 32 | u64::from(second ^ third)
}

/// Goes quickly through a full datagram, for as long as nothing is amiss. It leaves the rest to [`step`].
#[inline(always)]
fn pass_in_sequence(ts: &Continuity, reader: &impl Reader) {
    let Some(datagram) = reader.in_place(ts.first.get()) else { return };
    let passed = store_counters(ts, datagram);
    let offset = ts.first.get();
    ts.first.set(offset + passed * TS_PACKET_LEN);
    ts.packets.set(FULL_DATAGRAM - passed);
    let checked = note_beginning(ts, reader, (datagram, offset), passed);
    if checked != 0 {
        ts.checked.set(checked);
        ts.phase.set(WITHIN);
    }
}

/// The same, but all or nothing. Gives how many of the packets count as checked.
#[inline(always)]
pub fn pass_whole(
    ts: &Continuity,
    reader: &impl Reader,
    (datagram, offset): (TsDatagram, u32),
) -> Option<u32> {
    let passed = store_counters(ts, datagram);
    if passed == FULL_DATAGRAM {
        return Some(note_beginning(ts, reader, (datagram, offset), passed));
    }
    // In a register, the verifier would walk on once for each value.
    ts.packets.set(passed);
    // The counters go back. The hashes need not, since these packets will pass again.
    for (_, packet) in (0..ts.packets.get()).zip(datagram.parts::<{ TS_PACKET_LEN as usize }>()) {
        let header = u32::from_be(packet.load_u32::<0>());
        let pid = header >> 8 & NULL_PID;
        if pid != NULL_PID {
            let (place, _) = place_of(ts, pid, 0);
            let stored = place.get();
            place.set(stored & !15 | counter_before(header & HAS_PAYLOAD | stored & 15));
        }
    }
    None
}

/// Gives how many packets are in sequence, and notes which of them are `nulls`.
#[inline(always)]
fn store_counters(ts: &Continuity, datagram: TsDatagram) -> u32 {
    let (run, mut passed) = (ts.run.get(), 0_u32);
    // In a register, the verifier would walk on once for each pattern of null packets.
    ts.nulls.set(0);
    for packet in datagram.parts::<{ TS_PACKET_LEN as usize }>() {
        let header = u32::from_be(packet.load_u32::<0>());
        let pid = header >> 8 & NULL_PID;
        if header >> 23 != SOUND {
            break;
        }
        if pid != NULL_PID {
            let (place, owner) = place_of(ts, pid, run);
            if place.get() & WITHOUT_HASH != owner | counter_before(header) {
                break;
            }
            place.set(hash_of(packet.load_u32::<4>()) | owner | header & 15);
        } else {
            ts.nulls.count(1 + (FIRST_NULL << passed));
        }
        passed += 1;
    }
    passed
}

/// For the packets that have `passed` from `offset` on. Gives how many of them are not null.
#[inline(always)]
fn note_beginning(
    ts: &Continuity,
    reader: &impl Reader,
    (datagram, offset): (TsDatagram, u32),
    passed: u32,
) -> u32 {
    let nulls = ts.nulls.get();
    let checked = passed.saturating_sub(nulls % FIRST_NULL);
    if checked != 0 {
        let words = match nulls & FIRST_NULL {
            0 => words_of(datagram),
            _ => reader.words(offset + (nulls / FIRST_NULL).trailing_ones() * TS_PACKET_LEN),
        };
        ts.beginning.set(beginning_of(words));
    }
    checked
}

/// Checks one MPEG-TS packet.
extern "C" fn step<R: Reader>(packet: u32, Walk { reader, stream }: &Walk<R>) -> i64 {
    let (ts, counts) = (&stream.continuity, &stream.summary.counts);
    let offset = ts.first.get() + packet * ts.stride.get();
    let (header, phase) = (reader.word(offset), ts.phase.get());
    let (pid, counter) = (header >> 8 & NULL_PID, header & 15);
    if header >> 23 != SOUND {
        // The packet was there, but its counter cannot be read.
        begin_anew(ts);
        if header >> 24 == SYNC_BYTE {
            return 0;
        }
        ts.phase.set(NO_MPEG_TS);
        return 1;
    }
    if pid == NULL_PID {
        return 0;
    }
    ts.checked.count(1);
    if phase == WITHIN_LATE {
        counts.reordered.count(1);
        counts.found.count((counts.found.get() < counts.missing.get()).into());
        return 0;
    }
    // A sender that has restarted on the same port counts from zero again.
    if phase == AFTER_PAUSE && counter == 0 {
        begin_anew(ts);
    }
    let (second, (place, owner)) = (reader.word(offset + 4), place_of(ts, pid, ts.run.get()));
    let is_announced =
        header & HAS_ADAPTATION != 0 && second >> 24 != 0 && second & DISCONTINUITY != 0;
    let (stored, hash) = (place.get(), hash_of(second.to_be()));
    let is_known = stored & WITHOUT_HASH & !15 == owner && !is_announced;
    let skipped = if is_known { counter_before(header).wrapping_sub(stored) & 15 } else { 0 };
    if phase < WITHIN {
        // A datagram that comes twice would look like a loss of nearly 16 packets.
        let beginning = beginning_of([header, second, reader.word(offset + 8)]);
        ts.phase.set(if skipped != 0 && beginning == ts.beginning.get() {
            WITHIN_DUPLICATE
        } else {
            WITHIN
        });
        ts.beginning.set(beginning);
    }
    if ts.phase.get() == WITHIN_DUPLICATE {
        counts.duplicated.count(1);
        return 0;
    }
    place.set(hash | owner | counter);
    // A counter that stands still means a loss of 15, unless the packet is the same again.
    if skipped == 15 && header & HAS_PAYLOAD != 0 && stored & !WITHOUT_HASH == hash {
        counts.duplicated.count(1);
    } else if skipped != 0 {
        counts.missing.count(skipped.into());
        counts.last_gap.set(stream.summary.pace.last_seen.get());
    }
    0
}
