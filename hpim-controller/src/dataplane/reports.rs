//! What the programs send up through the ring buffers.

use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use hpim_ebpf_common::{self as common, DropReason};
use hpim_proto::{InterfaceId, Sg};
use tracing::info;

use super::flows::sg_of;

pub struct Packet {
    pub sg: Sg<IpAddr>,
    pub input: InterfaceId,
    /// From the IP header on.
    pub bytes: Vec<u8>,
    /// Not zero if the packet awaits UDP segmentation.
    pub segment_size: usize,
}

pub enum Report {
    /// It is to be released once its flow is installed.
    Held(Packet),
    /// A watched flow has accepted a packet.
    Seen(Sg<IpAddr>, InterfaceId),
    TooBig(Packet, InterfaceId),
    ListenersChanged,
}

pub struct Reports {
    unknown: RingBuf<MapData>,
    oversize: RingBuf<MapData>,
    trace: EbpfLogger<Tracer>,
}

impl Reports {
    pub fn new(ebpf: &mut Ebpf) -> Result<Self> {
        let mut ring = |name| {
            anyhow::Ok(
                ebpf.take_map(name).context("the eBPF object lacks a ring buffer")?.try_into()?,
            )
        };
        Ok(Self {
            unknown: ring("UNKNOWN")?,
            oversize: ring("OVERSIZE")?,
            trace: EbpfLogger::init_with_logger(ebpf, Tracer)?,
        })
    }

    pub fn fds(&self) -> [BorrowedFd<'_>; 3] {
        [self.unknown.as_fd(), self.oversize.as_fd(), self.trace.as_fd()]
    }

    /// Up to `most` from each ring. The trace goes straight to the log.
    pub fn read(&mut self, most: usize) -> Vec<Report> {
        self.trace.flush();
        let mut reports = Vec::new();
        for ring in [&mut self.unknown, &mut self.oversize] {
            reports.extend(
                std::iter::from_fn(|| ring.next().map(|record| parse(&record)))
                    .take(most)
                    .flatten(),
            );
        }
        reports
    }
}

fn parse(record: &[u8]) -> Option<Report> {
    let (head, rest) = record.split_at_checked(size_of::<common::Report>())?;
    let head: common::Report = bytemuck::pod_read_unaligned(head);
    let (sg, input) = (sg_of(&head.key), InterfaceId(head.input));
    let packet = Packet {
        sg,
        input,
        bytes: rest.get(..head.length as usize)?.to_vec(),
        segment_size: head.segment_size as usize,
    };
    Some(match head {
        common::Report { input: 0, .. } => Report::ListenersChanged,
        common::Report { length: 0, .. } => Report::Seen(sg, input),
        common::Report { output: 0, .. } => Report::Held(packet),
        common::Report { output, .. } => Report::TooBig(packet, InterfaceId(output)),
    })
}

/// Puts the programs' trace lines into words.
struct Tracer;

fn describe(line: &str) -> Option<String> {
    let [source, group, input, fate, detail] = line.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let address = |text: &str| text.parse().ok().map(|address: Ipv6Addr| address.to_canonical());
    let sg = Sg { source: address(source)?, group: address(group)? };
    let input = nix::net::if_::if_indextoname(input.parse().ok()?).ok()?;
    let fate = match fate {
        "0" => format!("forwarded by XDP, outputs: {detail}"),
        "1" => format!("forwarded by TC, outputs: {detail}"),
        "2" => "held until its flow is installed".into(),
        _ => format!("not forwarded: {}", DropReason::ALL.get(detail.parse::<usize>().ok()?)?.1),
    };
    Some(format!("{sg} on {}: {fate}", crate::text::printable(&input.to_string_lossy())))
}

impl log::Log for Tracer {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        describe(&record.args().to_string()).iter().for_each(|line| info!("trace {line}"));
    }

    fn flush(&self) {}
}
