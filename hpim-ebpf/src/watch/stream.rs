//! Finding the stream to which a packet of a monitored flow belongs.
//!
//! A NIC hands all datagrams between two ports to one CPU, so a stream's record needs no atomics.

use hpim_ebpf_common::{FlowKey, StreamKey};

use super::{Lengths, Reader, Watchers, mpeg_ts, rtp, walk};
use crate::flow::{now, tick};
use crate::maps;
use crate::packet::UDP;
use crate::shared::{Stream, StreamEntry, StreamRecord};

const UDP_HEADER_LEN: u32 = 8;
const IPV6_FRAGMENT_HEADER_LEN: u32 = 8;
/// So many nanoseconds without a datagram may mean that the stream was stopped.
const PAUSE: u64 = 500_000_000;

/// The packet must be UDP, or a fragment of IPv6. `pauses` is its flow's.
#[inline(always)]
pub fn examine<R: Reader + Watchers>(
    reader: R,
    flow: &FlowKey,
    lengths: Lengths,
    monitor: u8,
    pauses: u32,
) {
    let Some((udp, is_whole)) = find_udp(&reader, flow, lengths.ip_header()) else { return };
    let (first, end) = (udp + UDP_HEADER_LEN, lengths.packet());
    if end < first + 12 {
        return;
    }
    let ports = reader.word(udp);
    let Some(stream) = look_up(flow, ports as u16, monitor) else { return };
    let (source_port, arrival) = (ports >> 16, note_arrival(&stream.record, pauses));
    let datagram_len = if lengths.segment() == 0 { end - first } else { lengths.segment() };
    if monitor == StreamKey::RTP {
        // A first fragment has the whole of an RTP header.
        if arrival == Arrival::AfterUnwanted {
            rtp::begin_anew(stream);
        }
        return walk::through_rtp(reader, stream, first..end, datagram_len, source_port);
    }
    let can_check = is_whole && datagram_len >= mpeg_ts::PACKET_LEN;
    let has_missed = arrival == Arrival::AfterUnwanted || !can_check;
    mpeg_ts::prepare(stream, source_port, has_missed, arrival == Arrival::AfterPause);
    if can_check {
        reader.walk_mpeg_ts(stream, first..end, datagram_len);
    }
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
