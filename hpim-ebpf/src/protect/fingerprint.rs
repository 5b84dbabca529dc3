//! What a packet has in common with its twin.
//!
//! The TTL, the checksums and the source port are left out. They can differ from path to path.

use hpim_ebpf_common::{FlowKey, NUMBERED_BUCKETS, StreamKey, UNNUMBERED_BUCKETS};

use super::Ticket;
use crate::shared::Fanout;
use crate::watch::numbers::Numbered;
use crate::watch::stream::{UDP_HEADER_LEN, find_udp};
use crate::watch::{Datagram, Lengths, Reader, datagram};

/// A hash of the packet in the high half, and its bucket in the low one.
#[derive(Clone, Copy)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    /// For what the other leg may bring in other pieces: a fragment, a batch, or anything but UDP.
    pub const NONE: Self = Self(u32::MAX as u64);

    #[inline(always)]
    pub fn bucket(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub fn is_numbered(self) -> bool {
        self.bucket() < NUMBERED_BUCKETS
    }

    #[inline(always)]
    fn new(hash: u64, bucket: u32) -> Self {
        Self(hash >> 32 << 32 | u64::from(bucket))
    }
}

#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ hash >> 32 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The packet must be one UDP datagram, or a fragment of IPv6.
#[inline(always)]
pub fn fingerprint(
    reader: impl Reader,
    flow: &FlowKey,
    lengths: Lengths,
    fanout: &Fanout,
    ticket: Ticket,
) -> Fingerprint {
    let Some((udp, true)) = find_udp(&reader, flow, lengths.ip_header()) else {
        return Fingerprint::NONE;
    };
    let (start, end) = (udp + UDP_HEADER_LEN, lengths.packet());
    let Some(length) = end.checked_sub(start) else { return Fingerprint::NONE };
    let stream = mix(0, u64::from(ticket.record() << 16 | reader.word(udp) & 0xffff));
    let mut print = Fingerprint::NONE;
    if ticket.merges() {
        // Only RTP numbers the datagrams of MPEG-TS.
        let monitor = match fanout.monitor.get() {
            StreamKey::MPEG_TS => StreamKey::RTP,
            other => other,
        };
        let payload = Datagram::of(monitor).at(start, length);
        datagram::read_number(
            &reader,
            payload,
            fanout.numbering.get(),
            #[inline(always)]
            |it: &Numbered| {
                // A heartbeat takes no number, and may come again and again.
                if it.count != 0 {
                    let sender = mix(stream, it.sender.into());
                    let bucket = ((sender >> 32) as u32).wrapping_add(it.number as u32);
                    let rest = u64::from(it.timestamp) << 32 | u64::from(length);
                    print = Fingerprint::new(
                        mix(mix(sender, it.number), rest),
                        bucket % NUMBERED_BUCKETS,
                    );
                }
                true
            },
        );
    }
    if print.is_numbered() {
        return print;
    }
    let mut hash = mix(stream, length.into());
    // What lies behind a short payload is padding, and what lies before it has the checksum.
    if length >= 8 {
        hash = mix(mix(hash, reader.long(start)), reader.long(start + (length - 8).min(8)));
        hash = mix(hash, reader.long(end - 8));
    } else {
        hash = mix(hash, reader.long(end - 8) << 1 << (63 - 8 * length));
    }
    let bucket = (mix(hash, 0) >> 32) as u32 % UNNUMBERED_BUCKETS;
    Fingerprint::new(hash, NUMBERED_BUCKETS + bucket)
}
