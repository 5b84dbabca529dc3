//! Finding the MPEG-TS packets in a datagram. What only looks like them, such as their parity, is left out.

use super::continuity::{
    self, AFTER_PAUSE, AT_START, NO_MPEG_TS, SYNC_BYTE, WITHIN_DUPLICATE, WITHIN_LATE,
};
use super::numbers::{self, Numbered, Verdict};
use super::{Datagram, FULL_DATAGRAM, Reader, TS_PACKET_LEN, repeat};
use crate::shared::{Continuity, MonitorState};

/// Packets with a timestamp in front, as on Blu-ray, and with DVB's Reed-Solomon bytes behind.
const WITH_TIMESTAMP: u32 = 192;
const WITH_PARITY: u32 = 204;
const RTP_PADDING: u32 = 1 << 29;
const RTP_EXTENSION: u32 = 1 << 28;

struct Search<R> {
    reader: R,
    ts: &'static Continuity,
    start: u32,
}

/// Returns whether the datagram counts as checked.
#[inline(always)]
pub fn check<R: Reader>(reader: R, stream: &'static MonitorState, datagram: Datagram) -> bool {
    let (ts, counts) = (&stream.continuity, &stream.summary.counts);
    ts.phase.set(if datagram.is_after_pause() { AFTER_PAUSE } else { AT_START });
    ts.packets.set(0);
    let first = reader.word(datagram.start());
    // A datagram that begins within a packet may begin with any byte.
    let is_rtp = ts.carry.get() == 0 && numbers::is_rtp(first, datagram);
    if is_rtp && !datagram.is_fragment() {
        find_behind_rtp(&reader, ts, datagram, first);
    }
    let mut sender = datagram.source_port();
    if ts.packets.get() != 0 {
        let header = reader.words(datagram.start());
        sender ^= header[2];
        match numbers::judge(stream, &Numbered::rtp(header, datagram, false)) {
            Verdict::ONWARD => ts.phase.set(AT_START),
            Verdict::ANEW => continuity::begin_anew(ts),
            Verdict::LATE => ts.phase.set(WITHIN_LATE),
            Verdict::DUPLICATE => ts.phase.set(WITHIN_DUPLICATE),
            _ => return false,
        }
    } else if datagram.is_fragment() || !find_plain(&reader, ts, datagram) {
        // It may have held packets that we cannot see. Parity and RTCP hold none.
        if datagram.is_fragment() || first >> 30 != 2 || ts.carry.get() != 0 {
            continuity::begin_anew(ts);
        }
        ts.carry.set(0);
        return false;
    }
    let is_new_sender = ts.sender.get() != sender && ts.sender.get() != 0;
    if is_new_sender {
        continuity::begin_anew(ts);
    }
    ts.sender.set(sender);
    continuity::check(reader, stream);
    if ts.phase.get() == NO_MPEG_TS {
        return false;
    }
    // Senders that take turns leave nothing to compare a counter with.
    let (awaiting, checked) = (ts.awaiting.get(), ts.checked.get());
    ts.awaiting.set(if is_new_sender { checked } else { 0 });
    if !is_new_sender {
        counts.checked.count(u64::from(awaiting) + u64::from(checked));
    }
    !is_new_sender || awaiting == 0
}

#[inline(always)]
fn is_sync(reader: &impl Reader, offset: u32) -> bool {
    reader.word(offset) >> 24 == SYNC_BYTE
}

#[inline(always)]
fn find_behind_rtp(reader: &impl Reader, ts: &Continuity, datagram: Datagram, first: u32) {
    let (mut start, mut end) =
        (datagram.start() + 12 + 4 * (first >> 24 & 15), datagram.start() + datagram.length());
    if first & RTP_EXTENSION != 0 {
        start += 4 + 4 * (reader.word(start) & 0xffff);
    }
    if first & RTP_PADDING != 0 {
        end = end.saturating_sub(reader.word(end - 4) & 0xff);
    }
    find_whole(reader, ts, start, end.saturating_sub(start));
}

/// Notes where the packets are, if these bytes are nothing but whole ones.
#[inline(always)]
fn find_whole(reader: &impl Reader, ts: &Continuity, start: u32, length: u32) {
    // The usual length spares the divisions.
    let (first, stride, packets) = match length {
        _ if length == FULL_DATAGRAM * TS_PACKET_LEN => (start, TS_PACKET_LEN, FULL_DATAGRAM),
        _ if length.is_multiple_of(TS_PACKET_LEN) => (start, TS_PACKET_LEN, length / TS_PACKET_LEN),
        _ if length.is_multiple_of(WITH_PARITY) => (start, WITH_PARITY, length / WITH_PARITY),
        _ if length.is_multiple_of(WITH_TIMESTAMP) => {
            (start + 4, WITH_TIMESTAMP, length / WITH_TIMESTAMP)
        }
        _ => return,
    };
    ts.first.set(first);
    ts.stride.set(stride);
    if is_sync(reader, first) {
        ts.packets.set(packets);
    }
}

/// For a datagram without RTP. ffmpeg, unless told otherwise, cuts packets wherever a datagram is full.
#[inline(always)]
fn find_plain<R: Reader>(reader: &R, ts: &'static Continuity, datagram: Datagram) -> bool {
    let (start, length) = (datagram.start(), datagram.length());
    find_whole(reader, ts, start, length);
    if ts.packets.get() != 0 {
        ts.carry.set(0);
        return true;
    }
    let first = start + ts.carry.get().saturating_sub(1);
    let is_short = first + TS_PACKET_LEN >= start + length;
    let is_aligned = is_sync(reader, first)
        && if is_short { ts.carry.get() != 0 } else { is_sync(reader, first + TS_PACKET_LEN) };
    ts.first.set(if is_aligned { first } else { u32::MAX });
    // After a loss, the next packet may begin anywhere.
    if !is_aligned && ts.carry.get() != 0 {
        repeat(TS_PACKET_LEN / 4, search, &mut Search { reader, ts, start });
    }
    let rest = (start + length).saturating_sub(ts.first.get());
    if rest == 0 || !length.is_multiple_of(4) {
        return false;
    }
    let packets = rest.div_ceil(TS_PACKET_LEN);
    ts.stride.set(TS_PACKET_LEN);
    ts.packets.set(packets);
    ts.carry.set(packets * TS_PACKET_LEN - rest + 1);
    true
}

extern "C" fn search<R: Reader>(word: u32, &Search { reader, ts, start }: &Search<&R>) -> i64 {
    let first = start + 4 * word;
    let is_found = (0..3).all(|packet| is_sync(reader, first + packet * TS_PACKET_LEN));
    if is_found {
        ts.first.set(first);
    }
    is_found.into()
}
