//! Going through a stream's datagram, or a batch of them.
//!
//! `payload` is where the UDP payload lies. In a batch, only the last datagram may be shorter than
//! `datagram_len`.

use core::ffi::c_void;
use core::ops::Range;

use aya_ebpf::helpers::bpf_loop;

use super::mpeg_ts::{self, FULL_DATAGRAM, PACKET_LEN};
use super::{Reader, rtp};
use crate::shared::Stream;

struct RtpWalk<R> {
    reader: R,
    stream: &'static Stream,
    first: u32,
    datagram_len: u32,
    source_port: u32,
}

/// Linux 6.1 has no stack to spare for another field.
struct MpegTsWalk<R> {
    reader: R,
    stream: &'static Stream,
    first: u32,
    end: u32,
    datagram_len: u32,
    packets_per_datagram: u32,
}

#[inline(always)]
pub fn through_rtp<R: Reader>(
    reader: R,
    stream: &'static Stream,
    payload: Range<u32>,
    datagram_len: u32,
    source_port: u32,
) {
    let mut walk = RtpWalk { reader, stream, first: payload.start, datagram_len, source_port };
    repeat(datagrams_in(&payload, datagram_len), step_rtp, &mut walk);
}

#[inline(always)]
pub fn through_mpeg_ts<R: Reader>(
    reader: R,
    stream: &'static Stream,
    payload: Range<u32>,
    datagram_len: u32,
) {
    let datagrams = datagrams_in(&payload, datagram_len);
    let packets_per_datagram = datagram_len / PACKET_LEN;
    // What is left over is an RTP header in front.
    let (first, end) = (payload.start + datagram_len % PACKET_LEN, payload.end);
    let mut walk = MpegTsWalk { reader, stream, first, end, datagram_len, packets_per_datagram };
    // The count lives in the record, since Linux 6.1 misjudges a callback that writes to the stack.
    let passed = &stream.mpeg_ts.passed;
    passed.set(0);
    if packets_per_datagram == FULL_DATAGRAM {
        repeat(datagrams, step_in_sequence, &mut walk);
    }
    let left = (datagrams * packets_per_datagram).saturating_sub(passed.get());
    repeat(left, step_mpeg_ts, &mut walk);
}

#[inline(always)]
fn datagrams_in(payload: &Range<u32>, datagram_len: u32) -> u32 {
    let length = payload.end - payload.start;
    if length <= datagram_len { 1 } else { length.div_ceil(datagram_len.max(1)) }
}

#[inline(always)]
fn repeat<W>(times: u32, step: extern "C" fn(u32, &W) -> i64, walk: &mut W) {
    // The helper calls through a pointer, which costs about as much as one step.
    match times {
        0 => {}
        1 => _ = step(0, walk),
        // SAFETY: the callback has the signature that the helper calls, and `walk` outlives the loop.
        _ => _ = unsafe { bpf_loop(times, step as *mut c_void, (&raw mut *walk).cast(), 0) },
    }
}

extern "C" fn step_rtp<R: Reader>(datagram: u32, walk: &RtpWalk<R>) -> i64 {
    let header = walk.reader.words(walk.first + datagram * walk.datagram_len);
    rtp::check(walk.stream, header, walk.source_port);
    0
}

/// Ends the loop at the first datagram that needs a closer look.
extern "C" fn step_in_sequence<R: Reader>(datagram: u32, walk: &MpegTsWalk<R>) -> i64 {
    let offset = walk.first + datagram * walk.datagram_len;
    if offset + FULL_DATAGRAM * PACKET_LEN > walk.end {
        return 1;
    }
    let passed = mpeg_ts::pass_in_sequence(walk.stream, &walk.reader, offset);
    walk.stream.mpeg_ts.passed.set(datagram * FULL_DATAGRAM + passed);
    if passed == FULL_DATAGRAM { 0 } else { 1 }
}

extern "C" fn step_mpeg_ts<R: Reader>(step: u32, walk: &MpegTsWalk<R>) -> i64 {
    let packet = walk.stream.mpeg_ts.passed.get() + step;
    let per_datagram = walk.packets_per_datagram.max(1);
    let (start, place) = match packet < per_datagram {
        true => (walk.first, packet),
        false => (walk.first + packet / per_datagram * walk.datagram_len, packet % per_datagram),
    };
    let offset = start + place * PACKET_LEN;
    if offset + PACKET_LEN <= walk.end {
        mpeg_ts::check(walk.stream, &walk.reader, offset, place == 0);
    }
    0
}
