//! Finding the streams in a monitored flow, and going through a datagram or a batch of one.
//!
//! A NIC hands all datagrams between two ports to one CPU, so a stream's record needs no atomics.

use core::ffi::c_void;

use aya_ebpf::helpers::bpf_loop;
use hpim_ebpf_common::{FlowKey, PartKey, StreamRecord as Layout};

use super::{Lengths, Reader, mpeg_ts, rtp};
use crate::flow::now;
use crate::maps;
use crate::shared::{Shared, StreamRecord};

const UDP_HEADER_LEN: u32 = 8;
const MORE_FRAGMENTS: u32 = 0x2000;
const FRAGMENT_OFFSET: u32 = 0x1fff;
/// So many nanoseconds without a datagram may mean that the stream was stopped.
const PAUSE: u64 = 500_000_000;

/// Where the units to be checked lie: datagrams of RTP, or MPEG-TS packets.
struct Walk<R> {
    reader: R,
    record: &'static StreamRecord,
    counters: *const [Shared<u16>; 256],
    first: u32,
    end: u32,
    datagram_len: u32,
    units_per_datagram: u32,
    source_port: u32,
}

/// The packet must be UDP. `pauses` is its flow's.
#[inline(always)]
pub fn examine<R: Reader>(reader: R, flow: &FlowKey, lengths: Lengths, monitor: u8, pauses: u32) {
    let is_ipv4 = flow.group[0] == 0;
    let fragment = if is_ipv4 { reader.words(4)[0] } else { 0 };
    // The first fragment has the whole of an RTP header.
    let unreadable = FRAGMENT_OFFSET | if monitor == Layout::RTP { 0 } else { MORE_FRAGMENTS };
    let (first, end) = (lengths.ip_header() + UDP_HEADER_LEN, lengths.packet());
    if fragment & unreadable != 0 || end < first + 12 {
        return;
    }
    let ports = reader.words(lengths.ip_header())[0];
    let key = PartKey { flow: *flow, part: Layout::part(monitor, ports as u16) };
    let Some(record) = maps::stream(&key) else { return };
    let now = now();
    let has_paused = now.wrapping_sub(record.last_seen.get()) > PAUSE;
    // What the router has not asked for is not lost.
    let was_unwanted = record.pauses.get() != pauses || (has_paused && pauses & 1 == 1);
    record.last_seen.set(now);
    record.pauses.set(pauses);

    let datagram_len = if lengths.segment() == 0 { end - first } else { lengths.segment() };
    let (datagrams, source_port) = ((end - first).div_ceil(datagram_len.max(1)), ports >> 16);
    let counters = core::ptr::null();
    let mut walk = Walk {
        reader,
        record,
        counters,
        first,
        end,
        datagram_len,
        units_per_datagram: 1,
        source_port,
    };
    if monitor == Layout::RTP {
        if was_unwanted {
            rtp::begin_anew(record);
        }
        return walk.run(datagrams, step_rtp);
    }
    let Some(counters) = maps::continuity(&key) else { return };
    mpeg_ts::prepare(record, source_port, was_unwanted, has_paused);
    // What is left over is an RTP header in front.
    walk.first += datagram_len % mpeg_ts::PACKET_LEN;
    (walk.counters, walk.units_per_datagram) = (counters, datagram_len / mpeg_ts::PACKET_LEN);
    walk.run(datagrams * walk.units_per_datagram, step_mpeg_ts);
}

impl<R> Walk<R> {
    #[inline(always)]
    fn run(&mut self, units: u32, step: extern "C" fn(u32, &Self) -> i64) {
        // SAFETY: the callback has the signature that the helper calls, and `self` outlives the loop.
        unsafe { bpf_loop(units, step as *mut c_void, (&raw mut *self).cast(), 0) };
    }
}

extern "C" fn step_rtp<R: Reader>(unit: u32, walk: &Walk<R>) -> i64 {
    let header = walk.reader.words(walk.first + unit * walk.datagram_len);
    rtp::check(walk.record, header, walk.source_port);
    0
}

extern "C" fn step_mpeg_ts<R: Reader>(unit: u32, walk: &Walk<R>) -> i64 {
    let per_datagram = walk.units_per_datagram.max(1);
    let (datagram, place) =
        if unit < per_datagram { (0, unit) } else { (unit / per_datagram, unit % per_datagram) };
    let offset = walk.first + datagram * walk.datagram_len + place * mpeg_ts::PACKET_LEN;
    if offset + mpeg_ts::PACKET_LEN <= walk.end {
        // SAFETY: this walk's pointer comes from a lookup.
        let counters = unsafe { &*walk.counters };
        mpeg_ts::check(walk.record, counters, walk.reader.words(offset), place == 0);
    }
    0
}
