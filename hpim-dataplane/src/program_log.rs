//! What the programs say through aya-log: the trace, and any other message, which goes to the log.

use std::net::Ipv6Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{Receiver, Sender, channel};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya_log::EbpfLogger;
use hpim_ebpf_common::{DropReason, ReportKind, TRACE_TARGET};
use hpim_linux::InterfaceIndex;
use log::{Level, Log, Metadata, Record};
use tracing::{debug, info, warn};

use crate::flow::SourceGroup;

pub struct TracedPacket {
    pub sg: SourceGroup,
    pub input: InterfaceIndex,
    /// What became of it, in words.
    pub fate: String,
    pub is_forwarded: bool,
}

pub struct ProgramLog {
    logger: EbpfLogger<Dispatcher>,
    traced: Receiver<TracedPacket>,
}

impl ProgramLog {
    /// aya-log takes its ring out of `ebpf`. So the object's fingerprint must have been taken, and
    /// its programs can be loaded only while `self` lives.
    pub fn take_from(ebpf: &mut Ebpf) -> Result<Self> {
        let (sender, traced) = channel();
        let logger = EbpfLogger::init_with_logger(ebpf, Dispatcher(sender));
        Ok(Self { logger: logger.context("cannot read the programs' log")?, traced })
    }

    /// Empties the ring. It is the trace's budget that keeps this short.
    pub fn read(&mut self) -> impl Iterator<Item = TracedPacket> {
        self.logger.flush();
        self.traced.try_iter()
    }
}

impl AsFd for ProgramLog {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.logger.as_fd()
    }
}

struct Dispatcher(Sender<TracedPacket>);

impl Log for Dispatcher {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let text = record.args().to_string();
        match (parse(&text).filter(|_| record.target() == TRACE_TARGET), record.level()) {
            (Some(packet), _) => _ = self.0.send(packet),
            (None, Level::Error | Level::Warn) => warn!("forwarding plane: {text}"),
            (None, Level::Info) => info!("forwarding plane: {text}"),
            (None, Level::Debug | Level::Trace) => debug!("forwarding plane: {text}"),
        }
    }

    fn flush(&self) {}
}

fn parse(message: &str) -> Option<TracedPacket> {
    let mut words = message.split(' ');
    let mut address = || Some(words.next()?.parse::<Ipv6Addr>().ok()?.to_canonical());
    let sg = SourceGroup { source: address()?, group: address()? };
    let mut number = || words.next()?.parse::<u32>().ok();
    let (input, kind, detail) = (InterfaceIndex(number()?), ReportKind::of(number()?)?, number()?);
    let (fate, is_forwarded) = match kind {
        ReportKind::TracedOnXdp => (format!("forwarded by XDP, outputs: {detail}"), true),
        ReportKind::TracedOnTc => (format!("forwarded by TC, outputs: {detail}"), true),
        ReportKind::TracedHeld => ("held until its flow is installed".into(), false),
        ReportKind::TracedDropped => {
            (format!("not forwarded: {}", DropReason::ALL.get(detail as usize)?.1), false)
        }
        _ => return None,
    };
    Some(TracedPacket { sg, input, fate, is_forwarded })
}
