//! Having the programs copy packets for a capture.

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

/// One reading of a capture.
#[non_exhaustive]
pub struct Capture {
    /// The oldest first.
    pub packets: Vec<CapturedPacket>,
    /// How many have found no room since the capture began.
    pub missed: u64,
}

/// A packet as it came in, which may be a batch of datagrams.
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
    /// What the ring holds from before then belongs to an earlier capture.
    began: Duration,
}

impl Tap {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        let filter = MappedArray::new(&object::map(ebpf, "CAPTURE_FILTER")?)?;
        filter.set(0, CaptureFilter::default());
        let ring = maps::typed(object::map(ebpf, "CAPTURED")?)?;
        Ok(Self { filter, ring, began: Duration::ZERO })
    }

    /// Begins anew with the flows in these prefixes, where `None` stands for any.
    pub fn start(&mut self, source: Option<IpNetwork>, group: Option<IpNetwork>) {
        let any = IpAddr::from([0_u16; 8]);
        let [key, mask] = [IpNetwork::network, mask_of].map(|part| {
            let address = |prefix: Option<IpNetwork>| prefix.as_ref().map_or(any, part);
            FlowKey::words(&key_of(SourceGroup { source: address(source), group: address(group) }))
        });
        self.filter.set(0, CaptureFilter { until: 0, missed: 0, key, mask });
        // An earlier capture's packets would fill the ring.
        while self.ring.next().is_some() {}
        self.began = sys::monotonic_time();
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
            if time >= self.began {
                packets.push(CapturedPacket {
                    time: wall - now + time,
                    flow,
                    input,
                    bytes,
                    segment_size,
                });
            }
        }
        Capture { packets, missed: self.filter.get(0).missed }
    }

    /// Spares the programs the look at the filter, once the capture has ended.
    pub fn tidy(&self) {
        if Duration::from_nanos(self.filter.get(0).until) < sys::monotonic_time() {
            self.set_end(Duration::ZERO);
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
