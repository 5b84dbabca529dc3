//! Having the programs copy packets for a capture.

use std::mem::offset_of;
use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use hpim_ebpf_common::{CaptureFilter, CaptureHeader, FlowKey};
use hpim_linux::InterfaceIndex;
use ipnetwork::IpNetwork;

use crate::flow::SourceGroup;
use crate::flows::{key_of, sg_of};
use crate::mapped_array::MappedArray;
use crate::slow_path::finish_offloads;
use crate::{maps, object, sys};

/// A capture that is not read for so long ends, whatever has become of its reader. hpim's control
/// socket gives up on a reader sooner, so no capture goes on after a gap.
const LEASE: Duration = Duration::from_secs(12);
const BYTES_AT_ONCE: usize = 1 << 20;
const PACKETS_AT_ONCE: usize = 2048;

/// The flows in two prefixes, where `None` stands for any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CapturedFlows {
    /// Of their sources.
    pub sources: Option<IpNetwork>,
    /// Of their groups.
    pub groups: Option<IpNetwork>,
}

impl CapturedFlows {
    /// The key that the programs compare a flow with, and the bits that count.
    fn key_and_mask(&self) -> [[u64; 4]; 2] {
        let any = IpAddr::from([0_u16; 8]);
        [IpNetwork::network, mask_of].map(|part| {
            let address = |prefix: Option<IpNetwork>| prefix.as_ref().map_or(any, part);
            FlowKey::words(&key_of(SourceGroup {
                source: address(self.sources),
                group: address(self.groups),
            }))
        })
    }
}

/// One reading of a capture.
#[non_exhaustive]
pub struct Capture {
    /// The oldest first.
    pub packets: Vec<CapturedPacket>,
    /// How many have found no room since the last reading.
    pub missed: u64,
}

/// A packet as it came in, which may be a batch of datagrams.
#[derive(Clone)]
pub struct CapturedPacket {
    /// When it came in.
    pub time: SystemTime,
    /// The flow that it belongs to.
    pub flow: SourceGroup,
    /// Where it came in.
    pub input: InterfaceIndex,
    bytes: Vec<u8>,
    segment_size: usize,
}

impl CapturedPacket {
    /// Each from its IP header on, with its checksums as they would be on a wire.
    pub fn into_datagrams(self) -> Vec<Vec<u8>> {
        finish_offloads(self.bytes, self.segment_size)
    }
}

pub struct Tap {
    filter: MappedArray<CaptureFilter>,
    ring: RingBuf<MapData>,
    /// The programs' count at the last reading.
    missed: u64,
}

impl Tap {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        let filter = MappedArray::new(&object::map(ebpf, "CAPTURE_FILTER")?)?;
        filter.set(0, CaptureFilter::default());
        let ring = maps::typed(object::map(ebpf, "CAPTURED")?)?;
        Ok(Self { filter, ring, missed: 0 })
    }

    /// The programs have one filter, which gets the bits in which all these flows agree.
    pub fn choose(&mut self, flows: &[CapturedFlows]) {
        let filters = flows.iter().map(CapturedFlows::key_and_mask);
        let Some([key, mask]) = filters.reduce(|[key, mut mask], [other_key, other_mask]| {
            let differences = key.into_iter().zip(other_key).map(|(one, other)| one ^ other);
            for ((bits, other), difference) in mask.iter_mut().zip(other_mask).zip(differences) {
                *bits &= other & !difference;
            }
            [key, mask]
        }) else {
            return self.set_end(Duration::ZERO);
        };
        // Without a mask every flow passes, so none is missed in between.
        let (key_at, mask_at) = (offset_of!(CaptureFilter, key), offset_of!(CaptureFilter, mask));
        for (offset, values) in [(mask_at, [0; 4]), (key_at, key), (mask_at, mask)] {
            let words = self.filter.words(0).iter().skip(offset / size_of::<u64>());
            words.zip(values).for_each(|(word, value)| word.store(value, Ordering::Release));
        }
    }

    /// Also keeps the capture going.
    pub fn read(&mut self) -> Capture {
        let (now, wall) = (sys::monotonic_time(), SystemTime::now());
        self.set_end(now + LEASE);
        let (mut packets, mut size) = (Vec::new(), 0);
        while size < BYTES_AT_ONCE
            && packets.len() < PACKETS_AT_ONCE
            && let Some(record) = self.ring.next()
            && let Some((head, rest)) = record.split_at_checked(size_of::<CaptureHeader>())
        {
            let head: CaptureHeader = bytemuck::pod_read_unaligned(head);
            let (flow, input) = (sg_of(&head.key), InterfaceIndex(head.input));
            let bytes = rest.get(..head.length as usize).unwrap_or_default().to_vec();
            size += bytes.len();
            let (segment_size, time) =
                (head.segment_size as usize, Duration::from_nanos(head.time));
            packets.push(CapturedPacket {
                time: wall - now + time,
                flow,
                input,
                bytes,
                segment_size,
            });
        }
        let missed = self.filter.get(0).missed;
        Capture {
            packets,
            missed: missed.wrapping_sub(std::mem::replace(&mut self.missed, missed)),
        }
    }

    /// Spares the programs the look at the filter, once the capture has ended.
    pub fn tidy(&mut self) {
        let CaptureFilter { until, missed, .. } = self.filter.get(0);
        if Duration::from_nanos(until) < sys::monotonic_time() {
            self.set_end(Duration::ZERO);
            // They would be in the next capture's way.
            while self.ring.next().is_some() {}
            self.missed = missed;
        }
    }

    /// Writes only `until`, since the programs may be counting in `missed`.
    fn set_end(&self, time: Duration) {
        if let Some(until) = self.filter.words(0).first() {
            until.store(time.as_nanos() as u64, Ordering::Release);
        }
    }
}

/// An IPv4 prefix also fixes all the bits that mark a mapped address.
fn mask_of(prefix: &IpNetwork) -> IpAddr {
    match prefix {
        IpNetwork::V4(prefix) => {
            (u128::MAX << 32 | u128::from(prefix.mask().to_bits())).to_be_bytes().into()
        }
        IpNetwork::V6(prefix) => prefix.mask().into(),
    }
}
