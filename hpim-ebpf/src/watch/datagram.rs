//! Reading one datagram as its flow's monitor says.

use hpim_ebpf_common::{Numbering, StreamKey};

use super::numbers::{self, Numbered};
use super::{Datagram, Reader, mpeg_ts};
use crate::shared::MonitorState;

const SESSION_LEN: u32 = 10;
const MOLD_HEADER_LEN: u32 = 20;
/// As a count it stands for no message, like a heartbeat's zero.
const END_OF_SESSION: u32 = 0xffff;

/// `numbering` is a [`Numbering`].
#[inline(always)]
pub fn check<R: Reader>(
    reader: R,
    stream: &'static MonitorState,
    datagram: Datagram,
    numbering: u64,
) {
    let is_read = match datagram.monitor() {
        StreamKey::MPEG_TS => mpeg_ts::check(reader, stream, datagram),
        StreamKey::RTP => check_rtp(&reader, stream, datagram),
        StreamKey::MOLD_UDP_64 => check_mold(&reader, stream, datagram),
        StreamKey::SEQUENCE => check_sequence(&reader, stream, datagram, numbering),
        _ => false,
    };
    if !is_read {
        stream.summary.counts.unchecked.count(1);
    }
}

#[inline(always)]
fn check_rtp(reader: &impl Reader, stream: &MonitorState, datagram: Datagram) -> bool {
    let header = reader.words(datagram.start());
    numbers::is_rtp(header[0], datagram)
        && numbers::judge(stream, &Numbered::rtp(header, datagram, true)).is_judged()
}

/// Session (10 bytes), the first message's number (8), and the count of messages (2).
#[inline(always)]
fn check_mold(reader: &impl Reader, stream: &MonitorState, datagram: Datagram) -> bool {
    if datagram.length() < MOLD_HEADER_LEN {
        return false;
    }
    let [first, second, third] = reader.words(datagram.start());
    let session = first.wrapping_mul(0x9e37_79b9) ^ second.wrapping_mul(0x85eb_ca6b) ^ third >> 16;
    let number = reader.long(datagram.start() + SESSION_LEN);
    let count = reader.word(datagram.start() + MOLD_HEADER_LEN - 4) & 0xffff;
    let count = if count == END_OF_SESSION { 0 } else { count };
    // Each message begins with two bytes for its length.
    (datagram.is_fragment() || MOLD_HEADER_LEN + 2 * count <= datagram.length())
        && numbers::judge(stream, &Numbered::plain(number, u64::MAX, count, session, datagram))
            .is_judged()
}

#[inline(always)]
fn check_sequence(
    reader: &impl Reader,
    stream: &MonitorState,
    datagram: Datagram,
    word: u64,
) -> bool {
    let numbering: Numbering = bytemuck::must_cast(word);
    let end = u32::from(numbering.offset) + u32::from(numbering.width);
    let count_end = u32::from(numbering.count_offset) + u32::from(numbering.count_width);
    if end.max(count_end) > datagram.length() {
        return false;
    }
    let unused_bits = |width: u8| 64_u32.wrapping_sub(8 * u32::from(width)) & 63;
    // Eight bytes that end with the field are always there, since the UDP header is.
    let field = |end: u32, width: u8| {
        let bytes = reader.long(datagram.start() + end - 8);
        match numbering.is_little_endian {
            0 => bytes & u64::MAX >> unused_bits(width),
            _ => bytes.swap_bytes() >> unused_bits(width),
        }
    };
    let count =
        if numbering.count_width == 0 { 1 } else { field(count_end, numbering.count_width) };
    let (number, mask) = (field(end, numbering.width), u64::MAX >> unused_bits(numbering.width));
    // Numbers that were read at another place say nothing about these.
    let session = (word ^ word >> 29) as u32;
    (datagram.is_fragment() || count <= datagram.length().into())
        && numbers::judge(stream, &Numbered::plain(number, mask, count as u32, session, datagram))
            .is_judged()
}
