//! What the programs send up through the ring buffers.

use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use hpim_ebpf_common::{DropReason, ReportHeader};
use hpim_proto::{InterfaceId, Sg};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tracing::info;

use super::flows::sg_of;
use super::worker::Wakeup;

pub struct Packet {
    pub sg: Sg<IpAddr>,
    pub input: InterfaceId,
    /// From the IP header on.
    pub bytes: Vec<u8>,
    /// Not zero if the packet awaits UDP segmentation.
    pub segment_size: usize,
}

pub enum Report {
    /// A packet of an unknown flow, to be handed back once the flow is installed.
    Held(Packet),
    /// A watched flow has accepted a packet.
    Seen(Sg<IpAddr>, InterfaceId),
    /// The packet exceeds the MTU of this output.
    TooBig(Packet, InterfaceId),
    /// A program on the router may have joined or left a group.
    ListenersChanged,
}

/// The ring of trace lines. Unlike the other rings, each loaded copy of the programs has its own.
pub(super) struct TraceLog(EbpfLogger<Tracer>);

impl TraceLog {
    pub(super) fn of(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self(EbpfLogger::init_with_logger(ebpf, Tracer)?))
    }
}

pub struct Reports {
    rings: [RingBuf<MapData>; 2],
    /// There are two while the maps grow, the older first.
    traces: Vec<TraceLog>,
    wakeup: Wakeup,
    /// Holds all of the above.
    epoll: Epoll,
    has_more: bool,
}

impl Reports {
    pub(super) fn new(ebpf: &mut Ebpf, wakeup: Wakeup) -> Result<Self> {
        let mut ring = |name| {
            let map = ebpf.take_map(name).context("the eBPF object lacks a ring buffer")?;
            anyhow::Ok(map.try_into()?)
        };
        let reports = Self {
            rings: [ring("UNKNOWN")?, ring("OVERSIZE")?],
            traces: vec![TraceLog::of(ebpf)?],
            wakeup,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            has_more: false,
        };
        let rings = reports.rings.iter().map(AsFd::as_fd);
        let traces = reports.traces.iter().map(|trace| trace.0.as_fd());
        rings.chain(traces).chain([reports.wakeup.as_fd()]).try_for_each(|fd| reports.watch(fd))?;
        Ok(reports)
    }

    fn watch(&self, fd: BorrowedFd<'_>) -> nix::Result<()> {
        self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, 0))
    }

    pub(super) fn add_trace(&mut self, trace: TraceLog) -> nix::Result<()> {
        self.watch(trace.0.as_fd())?;
        self.traces.push(trace);
        Ok(())
    }

    /// Of two trace rings, gives up the one whose programs do not run.
    pub(super) fn retire_trace(&mut self, keep_newer: bool) -> Option<TraceLog> {
        if self.traces.len() < 2 {
            return None;
        }
        let mut trace = self.traces.remove(usize::from(!keep_newer));
        trace.0.flush();
        _ = self.epoll.delete(trace.0.as_fd());
        Some(trace)
    }

    /// Up to `most` from each ring. The trace goes straight to the log.
    pub fn read(&mut self, most: usize) -> Vec<Report> {
        self.traces.iter_mut().for_each(|trace| trace.0.flush());
        let mut reports = Vec::new();
        self.has_more = false;
        for ring in &mut self.rings {
            let mut count = 0;
            while count < most
                && let Some(record) = ring.next()
            {
                count += 1;
                if let Some(report) = parse(&record) {
                    reports.push(report);
                }
            }
            self.has_more |= count == most;
        }
        reports
    }

    /// Whether the last reading may have left reports behind.
    pub(super) fn has_more(&self) -> bool {
        self.has_more
    }
}

impl AsFd for Reports {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

fn parse(record: &[u8]) -> Option<Report> {
    let (head, rest) = record.split_at_checked(size_of::<ReportHeader>())?;
    let head: ReportHeader = bytemuck::pod_read_unaligned(head);
    let (sg, input) = (sg_of(&head.key), InterfaceId(head.input));
    let packet = Packet {
        sg,
        input,
        bytes: rest.get(..head.length as usize)?.to_vec(),
        segment_size: head.segment_size as usize,
    };
    Some(match head {
        ReportHeader { input: 0, .. } => Report::ListenersChanged,
        ReportHeader { length: 0, .. } => Report::Seen(sg, input),
        ReportHeader { output: 0, .. } => Report::Held(packet),
        ReportHeader { output, .. } => Report::TooBig(packet, InterfaceId(output)),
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
        if let Some(line) = describe(&record.args().to_string()) {
            info!("trace {line}");
        }
    }

    fn flush(&self) {}
}
