//! Finding the stream to which a packet of a monitored flow belongs, and going through its datagrams.
//!
//! A NIC hands all datagrams between two ports to one CPU, so a stream's state needs no atomics.
//! Where a flow has two inputs, their CPUs take turns.

use hpim_ebpf_common::{FlowKey, StreamKey};

use super::pace::{self, Arrival};
use super::turn::{end_turn, take_turn};
use super::{Datagram, Lengths, Reader, Watchers, continuity, numbers, repeat};
use crate::maps;
use crate::packet::UDP;
use crate::shared::{Fanout, MonitorEntry, MonitorState};

pub const UDP_HEADER_LEN: u32 = 8;
const IPV6_FRAGMENT_HEADER_LEN: u32 = 8;

/// Only its last datagram may be shorter than `segment`.
struct Batch<R> {
    reader: R,
    stream: &'static MonitorState,
    datagram: Datagram,
    numbering: u64,
    first: u16,
    segment: u16,
    end: u32,
}

/// The packet must be UDP, or a fragment of IPv6. `pauses` is its flow's.
#[inline(always)]
pub fn examine<R: Reader + Watchers>(
    reader: R,
    flow: &FlowKey,
    lengths: Lengths,
    fanout: &Fanout,
    pauses: u32,
) {
    let mut datagram = Datagram::of(fanout.monitor.get());
    let Some(stream) = arrive(&reader, flow, lengths, pauses, &mut datagram) else { return };
    let (first, end) = (datagram.start(), lengths.packet());
    let (segment, numbering) = (lengths.segment(), fanout.numbering.get());
    if !R::HAS_BATCHES || segment == 0 {
        reader.check(stream, datagram, numbering);
    } else {
        let count = end.wrapping_sub(first).div_ceil(segment);
        let (first, segment) = (first as u16, segment as u16);
        repeat(
            count,
            step,
            &mut Batch { reader, stream, datagram, numbering, first, segment, end },
        );
    }
    if datagram.is_protected() {
        end_turn(stream);
    }
}

/// Finds the packet's stream and its payload, and notes its time. The frame of this function is gone
/// before the datagrams are checked, which leaves the stack to that.
#[inline(never)]
fn arrive(
    reader: &impl Reader,
    flow: &FlowKey,
    lengths: Lengths,
    pauses: u32,
    datagram: &mut Datagram,
) -> Option<&'static MonitorState> {
    let (udp, is_whole) = find_udp(reader, flow, lengths.ip_header())?;
    let (first, end) = (udp + UDP_HEADER_LEN, lengths.packet());
    let (length, ports) = (end.checked_sub(first)?, reader.word(udp));
    *datagram = datagram.sent_from((ports >> 16) as u16, !is_whole).at(first, length);
    let stream = look_up(flow, ports as u16, datagram.monitor())?;
    if lengths.is_protected() {
        if take_turn(stream, datagram.monitor().into()) == 0 {
            *datagram = datagram.out_of_turn();
            return Some(stream);
        }
        *datagram = datagram.protected();
    }
    match pace::note(&stream.summary.pace, end, pauses) {
        Arrival::Steady => {}
        Arrival::AfterPause => *datagram = datagram.after_pause(),
        Arrival::AfterUnwanted => {
            numbers::forget(&stream.numbers);
            continuity::begin_anew(&stream.continuity);
        }
    }
    Some(stream)
}

extern "C" fn step<R: Watchers>(place: u32, batch: &Batch<R>) -> i64 {
    let start = u32::from(batch.first) + place * u32::from(batch.segment);
    let length = batch.end.wrapping_sub(start).min(batch.segment.into());
    batch.reader.check(batch.stream, batch.datagram.at(start, length), batch.numbering);
    0
}

/// Adds the stream if it is new. None if there is no room.
#[inline(always)]
pub fn look_up(flow: &FlowKey, port: u16, monitor: u8) -> Option<&'static MonitorState> {
    let key = StreamKey::new(*flow, port, monitor);
    let entry = maps::stream_entry(key.home())?;
    // Loaded afresh, the words need not wait on the stack during the lookup.
    let words = core::hint::black_box(flow).words();
    let is_same = |word: usize| entry.key.flow[word].get() == words[word];
    if entry.key.tag.get() == key.tag && is_same(0) && is_same(1) && is_same(2) && is_same(3) {
        return Some(&entry.state);
    }
    look_further(entry, flow, key.tag)
}

/// A frame of its own keeps the key off the caller's stack.
#[inline(never)]
fn look_further(
    home: &'static MonitorEntry,
    flow: &FlowKey,
    tag: u64,
) -> Option<&'static MonitorState> {
    let key = StreamKey { flow: *flow, tag };
    if let Some(stream) = maps::further_stream(&key) {
        return Some(stream);
    }
    if home.key.tag.get() != 0 || home.claims.fetch_add(1) != 0 {
        return maps::add_further_stream(&key);
    }
    home.key.flow.iter().zip(flow.words()).for_each(|(stored, word)| stored.set(word));
    home.key.tag.set(tag);
    Some(&home.state)
}

/// Gives the UDP header's offset, and whether the datagram is whole. A later fragment has none.
#[inline(always)]
pub fn find_udp(reader: &impl Reader, flow: &FlowKey, ip_header: u32) -> Option<(u32, bool)> {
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
