//! Finding the streams in a monitored flow, and going through a datagram or a batch of one.
//!
//! A NIC hands all datagrams between two ports to one CPU, so a stream's record needs no atomics.

use core::ffi::c_void;

use aya_ebpf::helpers::bpf_loop;
use hpim_ebpf_common::{FlowKey, StreamKey};

use super::{Lengths, Reader, mpeg_ts, rtp};
use crate::flow::{now, tick};
use crate::maps;
use crate::packet::UDP;
use crate::shared::{Stream, StreamEntry, StreamRecord};

const UDP_HEADER_LEN: u32 = 8;
const IPV6_FRAGMENT_HEADER_LEN: u32 = 8;
/// So many nanoseconds without a datagram may mean that the stream was stopped.
const PAUSE: u64 = 500_000_000;

/// Where the units to be checked lie: datagrams of RTP, or MPEG-TS packets.
struct Walk<R> {
    reader: R,
    stream: &'static Stream,
    first: u32,
    end: u32,
    datagram_len: u32,
    units_per_datagram: u32,
    source_port: u32,
}

/// The packet must be UDP, or a fragment of IPv6. `pauses` is its flow's.
#[inline(always)]
pub fn examine<R: Reader>(reader: R, flow: &FlowKey, lengths: Lengths, monitor: u8, pauses: u32) {
    let Some((udp, is_whole)) = find_udp(&reader, flow, lengths.ip_header()) else { return };
    let (first, end) = (udp + UDP_HEADER_LEN, lengths.packet());
    if end < first + 12 {
        return;
    }
    let ports = reader.word(udp);
    let Some(stream) = look_up(flow, ports as u16, monitor) else { return };
    let (source_port, arrival) = (ports >> 16, note_arrival(&stream.record, pauses));
    let (datagram_len, datagrams) = match lengths.segment() {
        0 => (end - first, 1),
        segment => (segment, (end - first).div_ceil(segment)),
    };
    if monitor == StreamKey::RTP {
        // A first fragment has the whole of an RTP header.
        if arrival == Arrival::AfterUnwanted {
            rtp::begin_anew(stream);
        }
        let units_per_datagram = 1;
        let mut walk =
            Walk { reader, stream, first, end, datagram_len, units_per_datagram, source_port };
        return walk.run(datagrams, step_rtp);
    }
    let units_per_datagram = if is_whole { datagram_len / mpeg_ts::PACKET_LEN } else { 0 };
    let has_missed = arrival == Arrival::AfterUnwanted || units_per_datagram == 0;
    mpeg_ts::prepare(stream, source_port, has_missed, arrival == Arrival::AfterPause);
    // What is left over is an RTP header in front.
    let first = first + datagram_len - units_per_datagram * mpeg_ts::PACKET_LEN;
    let mut walk =
        Walk { reader, stream, first, end, datagram_len, units_per_datagram, source_port };
    // The count lives in the record, since Linux 6.1 misjudges a callback that writes to the stack.
    let (passed, units) = (&stream.mpeg_ts.passed, datagrams * units_per_datagram);
    passed.set(0);
    if units_per_datagram == mpeg_ts::FULL_DATAGRAM as u32 {
        walk.run(datagrams, step_in_sequence);
    }
    walk.run(units.saturating_sub(passed.get()), step_mpeg_ts);
}

/// Adds the stream if it is new. None if there is no room.
#[inline(always)]
fn look_up(flow: &FlowKey, port: u16, monitor: u8) -> Option<&'static Stream> {
    let key = StreamKey::new(*flow, port, monitor);
    let (entry, words) = (maps::stream_entry(key.home())?, flow.words());
    let difference = |word: usize| entry.key.flow[word].get() ^ words[word];
    let other_tag = entry.key.tag.get() ^ key.tag;
    if other_tag | difference(0) | difference(1) | difference(2) | difference(3) == 0 {
        return Some(&entry.stream);
    }
    look_further(entry, flow, key.tag)
}

/// A frame of its own keeps the key off the caller's stack, which on Linux 6.1 has no room for it.
#[inline(never)]
fn look_further(home: &'static StreamEntry, flow: &FlowKey, tag: u64) -> Option<&'static Stream> {
    let key = StreamKey { flow: *flow, tag };
    if let Some(stream) = maps::further_stream(&key) {
        return Some(stream);
    }
    if home.key.tag.get() != 0 || home.claims.fetch_add(1) != 0 {
        return maps::add_further_stream(&key);
    }
    home.key.flow.iter().zip(flow.words()).for_each(|(stored, word)| stored.set(word));
    home.key.tag.set(tag);
    Some(&home.stream)
}

/// Gives the UDP header's offset, and whether the datagram is whole. A later fragment has none.
#[inline(always)]
fn find_udp(reader: &impl Reader, flow: &FlowKey, ip_header: u32) -> Option<(u32, bool)> {
    let (is_ipv4, second_word) = (flow.group[0] == 0, reader.word(4));
    if is_ipv4 {
        let (offset, has_more) = (second_word & 0x1fff, second_word & 0x2000 != 0);
        return (offset == 0).then_some((ip_header, !has_more));
    }
    if (second_word >> 8) as u8 == UDP {
        return Some((ip_header, true));
    }
    let fragment = reader.word(ip_header);
    let (protocol, offset, has_more) =
        ((fragment >> 24) as u8, fragment & 0xfff8, fragment & 1 != 0);
    (protocol == UDP && offset == 0).then_some((ip_header + IPV6_FRAGMENT_HEADER_LEN, !has_more))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    Steady,
    AfterPause,
    /// The router had not asked for the flow, so what it has missed is not lost.
    AfterUnwanted,
}

#[inline(always)]
fn note_arrival(record: &StreamRecord, pauses: u32) -> Arrival {
    let (tick, mut has_paused) = (tick(), false);
    if record.tick.get() != tick {
        let now = now();
        has_paused = now.wrapping_sub(record.last_seen.get()) > PAUSE;
        record.last_seen.set(now);
        record.tick.set(tick);
    }
    if record.pauses.get() != pauses || (has_paused && pauses & 1 == 1) {
        record.pauses.set(pauses);
        return Arrival::AfterUnwanted;
    }
    if has_paused { Arrival::AfterPause } else { Arrival::Steady }
}

impl StreamRecord {
    #[inline(always)]
    pub(super) fn note_gap(&self, packets: u32) {
        self.missing.count(packets.into());
        self.last_gap.set(self.last_seen.get());
    }
}

impl<R> Walk<R> {
    #[inline(always)]
    fn run(&mut self, units: u32, step: extern "C" fn(u32, &Self) -> i64) {
        // The helper calls through a pointer, which costs about as much as one step.
        match units {
            0 => {}
            1 => _ = step(0, self),
            // SAFETY: the callback has the signature that the helper calls, and `self` outlives the loop.
            _ => _ = unsafe { bpf_loop(units, step as *mut c_void, (&raw mut *self).cast(), 0) },
        }
    }
}

extern "C" fn step_rtp<R: Reader>(unit: u32, walk: &Walk<R>) -> i64 {
    let header = walk.reader.words(walk.first + unit * walk.datagram_len);
    rtp::check(walk.stream, header, walk.source_port);
    0
}

/// Ends the loop at the first datagram that needs a closer look.
extern "C" fn step_in_sequence<R: Reader>(datagram: u32, walk: &Walk<R>) -> i64 {
    const FULL: u32 = mpeg_ts::FULL_DATAGRAM as u32;
    let offset = walk.first + datagram * walk.datagram_len;
    if offset + FULL * mpeg_ts::PACKET_LEN > walk.end {
        return 1;
    }
    let passed = mpeg_ts::pass_in_sequence(walk.stream, &walk.reader, offset);
    walk.stream.mpeg_ts.passed.set(datagram * FULL + passed);
    if passed == FULL { 0 } else { 1 }
}

extern "C" fn step_mpeg_ts<R: Reader>(step: u32, walk: &Walk<R>) -> i64 {
    let unit = walk.stream.mpeg_ts.passed.get() + step;
    let per_datagram = walk.units_per_datagram.max(1);
    let (start, place) = match unit < per_datagram {
        true => (walk.first, unit),
        false => (walk.first + unit / per_datagram * walk.datagram_len, unit % per_datagram),
    };
    let offset = start + place * mpeg_ts::PACKET_LEN;
    if offset + mpeg_ts::PACKET_LEN <= walk.end {
        mpeg_ts::check(walk.stream, &walk.reader, offset, place == 0);
    }
    0
}
