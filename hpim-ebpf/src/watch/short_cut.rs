//! A short cut for the datagram that was due, as nearly every one is.
//!
//! It does in one function what [`examine`](super::stream::examine) does in three, and with few
//! branches. Where the processor guards each return against speculation, that saves a third of a
//! monitor's cost. For any other packet it gives false, and leaves the stream as it was.

use hpim_ebpf_common::{FlowKey, StreamKey};

use super::datagram::read_number;
use super::numbers::{self, Numbered, RTP_HEADER_LEN};
use super::pace::{self, Steady};
use super::reader::PreferInPlace;
use super::stream::{UDP_HEADER_LEN, find_udp, look_up};
use super::{Datagram, FULL_DATAGRAM, Lengths, Reader, TS_PACKET_LEN, continuity};
use crate::shared::{Fanout, MonitorState};

/// The first byte of an RTP header that has no padding, extension or contributing source.
const PLAIN_RTP: u32 = 0x80;

/// Takes the same as `examine`.
#[inline(always)]
pub fn follow<R: Reader>(
    reader: R,
    flow: &FlowKey,
    lengths: Lengths,
    fanout: &Fanout,
    pauses: u32,
) -> bool {
    if lengths.is_protected() || (R::HAS_BATCHES && lengths.segment() != 0) {
        return false;
    }
    // Reading the clock waits for all earlier instructions, so it comes first.
    let (now, reader) = (pace::now(), PreferInPlace(reader));
    let udp = lengths.ip_header();
    if find_udp(&reader, flow, udp) != Some((udp, true)) {
        return false;
    }
    let (start, ports, monitor) = (udp + UDP_HEADER_LEN, reader.word(udp), fanout.monitor.get());
    let Some(length) = lengths.packet().checked_sub(start) else { return false };
    let Some(stream) = look_up(flow, ports as u16, monitor) else { return false };
    let Some(arrival) = Steady::at(&stream.summary.pace, now, pauses) else { return false };
    let datagram = Datagram::of(monitor).sent_from((ports >> 16) as u16, false).at(start, length);
    if monitor == StreamKey::MPEG_TS {
        return follow_mpeg_ts(&reader, stream, datagram, (arrival, lengths.packet()));
    }
    read_number(
        &reader,
        datagram,
        fanout.numbering.get(),
        #[inline(always)]
        |number| {
            let Some(lane) = numbers::lane_awaiting(stream, number) else { return false };
            arrival.note(&stream.summary.pace, lengths.packet());
            numbers::take_due(stream, lane, number);
            true
        },
    )
}

#[inline(always)]
fn follow_mpeg_ts(
    reader: &impl Reader,
    stream: &MonitorState,
    datagram: Datagram,
    (arrival, bytes): (Steady, u32),
) -> bool {
    let (ts, pace) = (&stream.continuity, &stream.summary.pace);
    let (length, full) = (datagram.length(), FULL_DATAGRAM * TS_PACKET_LEN);
    let (mut first, mut sender, mut rtp) = (datagram.start(), datagram.source_port(), None);
    if length == RTP_HEADER_LEN + full {
        let header @ [word, _, ssrc] = reader.words(first);
        let number = Numbered::rtp(header, datagram, false);
        let is_plain = word >> 24 == PLAIN_RTP && numbers::is_rtp(word, datagram);
        let Some(lane) = numbers::lane_awaiting(stream, &number).filter(|_| is_plain) else {
            return false;
        };
        (first, sender, rtp) = (first + RTP_HEADER_LEN, sender ^ ssrc, Some((lane, number)));
    } else if length != full {
        return false;
    }
    if ts.sender.get() != sender || ts.carry.get() | ts.awaiting.get() != 0 {
        return false;
    }
    let Some(packets) = reader.in_place(first) else { return false };
    let Some(checked) = continuity::pass_whole(ts, reader, (packets, first)) else { return false };
    arrival.note(pace, bytes);
    stream.summary.counts.checked.count(checked.into());
    if let Some((lane, number)) = &rtp {
        numbers::take_due(stream, lane, number);
    }
    true
}
