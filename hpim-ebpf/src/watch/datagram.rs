//! Reading one datagram as its flow's monitor says.

use hpim_ebpf_common::{Numbering, StreamKey};

use super::numbers::{self, Numbered};
use super::turn::pass_out_of_turn;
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
        StreamKey::MPEG_TS if datagram.is_out_of_turn() => pass_out_of_turn(stream, 1),
        StreamKey::MPEG_TS => mpeg_ts::check(reader, stream, datagram),
        _ => read_number(
            &reader,
            datagram,
            numbering,
            #[inline(always)]
            |it| match datagram.is_out_of_turn() {
                true => pass_out_of_turn(stream, it.count),
                false => numbers::judge(stream, it).is_judged(),
            },
        ),
    };
    if !is_read {
        stream.summary.counts.unchecked.count(1);
    }
}

/// Gives what `take` makes of the datagram's number, or false if it has none.
#[inline(always)]
pub fn read_number(
    reader: &impl Reader,
    datagram: Datagram,
    numbering: u64,
    take: impl FnOnce(&Numbered) -> bool,
) -> bool {
    match datagram.monitor() {
        StreamKey::RTP => read_rtp(reader, datagram, take),
        StreamKey::MOLD_UDP_64 => read_mold(reader, datagram, take),
        StreamKey::SEQUENCE => read_sequence(reader, datagram, numbering, take),
        _ => false,
    }
}

#[inline(always)]
fn read_rtp(
    reader: &impl Reader,
    datagram: Datagram,
    take: impl FnOnce(&Numbered) -> bool,
) -> bool {
    let header = reader.words(datagram.start());
    numbers::is_rtp(header[0], datagram) && take(&Numbered::rtp(header, datagram, true))
}

/// Session (10 bytes), the first message's number (8), and the count of messages (2).
#[inline(always)]
fn read_mold(
    reader: &impl Reader,
    datagram: Datagram,
    take: impl FnOnce(&Numbered) -> bool,
) -> bool {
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
        && take(&Numbered::plain(number, u64::MAX, count, session, datagram))
}

#[inline(always)]
fn read_sequence(
    reader: &impl Reader,
    datagram: Datagram,
    word: u64,
    take: impl FnOnce(&Numbered) -> bool,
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
        && take(&Numbered::plain(number, mask, count as u32, session, datagram))
}
