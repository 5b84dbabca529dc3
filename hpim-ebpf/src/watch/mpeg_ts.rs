//! Telling loss and duplicates from the continuity counters of an MPEG transport stream (ITU-T H.222.0).

use crate::shared::{Shared, StreamRecord};

pub const PACKET_LEN: u32 = 188;

/// The sync byte, and no transport error.
const SOUND: u32 = 0x47 << 1;
const NULL_PID: u32 = 0x1fff;
const HAS_PAYLOAD: u32 = 0x10;
const HAS_ADAPTATION: u32 = 0x20;
const DISCONTINUITY: u32 = 0x80 << 16;

/// Values of a record's `state`: where the walk through a datagram stands.
const AT_START: u32 = 0;
const AFTER_PAUSE: u32 = 1;
const WITHIN: u32 = 2;
const WITHIN_DUPLICATE: u32 = 3;

/// A stored counter has the number of its run above it, so this forgets them all. No run is 0.
#[inline(always)]
fn begin_anew(record: &StreamRecord) {
    record.timestamp.set(record.timestamp.get() % 127 + 1);
}

#[inline(always)]
pub fn prepare(record: &StreamRecord, source_port: u32, was_unwanted: bool, has_paused: bool) {
    if was_unwanted || record.timestamp.get() == 0 || record.sender.get() != source_port {
        record.sender.set(source_port);
        begin_anew(record);
    }
    record.state.set(if has_paused { AFTER_PAUSE } else { AT_START });
}

/// `words` begin one MPEG-TS packet.
#[inline(always)]
pub fn check(
    record: &StreamRecord,
    counters: &[Shared<u16>; 256],
    words: [u32; 3],
    is_first: bool,
) {
    let [header, second, third] = words;
    if is_first && record.state.get() >= WITHIN {
        record.state.set(AT_START);
    }
    let (pid, counter, state) = (header >> 8 & NULL_PID, header & 15, record.state.get());
    if header >> 23 != SOUND || pid == NULL_PID {
        return;
    }
    record.checked.count(1);
    // A sender that has restarted on the same port counts from zero again.
    if state == AFTER_PAUSE && counter == 0 {
        begin_anew(record);
    }
    // PIDs that share a place push each other out, which may hide a loss but never makes one up.
    let place = &counters[(pid.wrapping_add((pid >> 8) * 37) & 0xff) as usize];
    let (stored, owner) = (u32::from(place.get()), record.timestamp.get() << 5 | pid >> 8);
    let is_announced =
        header & HAS_ADAPTATION != 0 && second >> 24 != 0 && second & DISCONTINUITY != 0;
    let is_known = stored >> 4 == owner && !is_announced;
    let step = u32::from(header & HAS_PAYLOAD != 0);
    let skipped = if is_known { counter.wrapping_sub(stored + step) & 15 } else { 0 };
    // A datagram that comes twice would look like a loss of nearly 16 packets.
    let beginning = u64::from(header) << 32 | u64::from(second ^ third);
    if state == WITHIN_DUPLICATE
        || (state < WITHIN && skipped != 0 && beginning == record.memory.get())
    {
        record.state.set(WITHIN_DUPLICATE);
        return record.duplicated.count(1);
    }
    if state < WITHIN {
        record.memory.set(beginning);
        record.state.set(WITHIN);
    }
    place.set((owner << 4 | counter) as u16);
    if skipped == 15 && step == 1 {
        record.duplicated.count(1);
    } else if skipped != 0 {
        record.missing.count(skipped.into());
    }
}
