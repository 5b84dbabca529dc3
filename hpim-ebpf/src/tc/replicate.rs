//! Copying a packet to each output of its fanout.

use core::ffi::c_void;

use aya_ebpf::helpers::bpf_loop;
use aya_ebpf::programs::TcContext;
use hpim_ebpf_common::{DropReason, OutputChunk, OutputRecord, ReportHeader, ReportKind, mark};

use super::{report, skb};
use crate::account::{count_drops, count_output_drops};
use crate::maps::{self, OVERSIZE};
use crate::packet::ETHERNET_LEN;

pub struct Replication<'a> {
    pub ctx: TcContext,
    pub report: &'a mut ReportHeader,
    /// The first chunk of the fanout's list of outputs.
    pub list: u32,
    /// The output that takes the packet itself instead of a copy.
    pub last: u32,
    pub segments: u32,
    pub segment_length: u32,
    pub ttl: u8,
    pub may_fragment: bool,
    pub ipv6: bool,
    pub verdict: i32,
}

impl Replication<'_> {
    /// Gives the verdict for the packet itself.
    #[inline(always)]
    pub fn run(mut self, outputs: u16) -> i32 {
        let step: extern "C" fn(u32, &mut Replication<'_>) -> i64 = step;
        // SAFETY: the callback has the signature that the helper calls, and `self` outlives the loop.
        unsafe { bpf_loop(outputs.into(), step as *mut c_void, (&raw mut self).cast(), 0) };
        self.verdict
    }

    #[inline(always)]
    fn send_to(&mut self, position: u32) -> Result<(), (u32, DropReason)> {
        let unknown = (self.report.input, DropReason::OutputFailed);
        let chunk = maps::output_chunk(self.list + position / OutputChunk::LEN).ok_or(unknown)?;
        let entry = (chunk.entries.get() >> (position % OutputChunk::LEN * u16::BITS)) as u16;
        let output = maps::output_record(entry & !OutputChunk::LISTENER);
        let output = output.filter(|it| it.action.get() == OutputRecord::SEND).ok_or(unknown)?;
        let (interface, mtu) = (output.interface.get(), output.mtu.get());
        let mac = [0, 1, 2].map(|word| output.mac[word].get());
        let (ttl_threshold, listener) = (output.ttl_threshold.get(), entry & OutputChunk::LISTENER);
        let failed = |reason| (interface, reason);
        if self.ttl <= ttl_threshold {
            return Err(failed(DropReason::TtlThreshold));
        }
        self.ctx.store(6, &mac, 0).map_err(|_| failed(DropReason::OutputFailed))?;
        if listener != 0 && !skb::copy_to_ingress(&self.ctx, interface, mark::FINISHED) {
            count_drops(interface, DropReason::OutputFailed as u8, self.segments);
        }
        if self.segment_length > mtu {
            // The controller fragments IPv4, and answers IPv6 with Packet Too Big.
            (self.report.kind, self.report.detail) = (ReportKind::TooBig as u32, interface);
            let reported = (self.may_fragment || self.ipv6)
                && report::send(&OVERSIZE, &self.ctx, ETHERNET_LEN as u32, self.report);
            return match (self.may_fragment, reported) {
                (true, true) => Ok(()),
                (true, false) => Err(failed(DropReason::RingFull)),
                (false, _) => Err(failed(DropReason::TooBig)),
            };
        }
        if position == self.last {
            self.verdict = skb::redirect(interface, 0);
            return Ok(());
        }
        self.ctx.clone_redirect(interface, 0).map_err(|_| failed(DropReason::OutputFailed))
    }
}

/// A failure on one output costs the others nothing.
extern "C" fn step(position: u32, replication: &mut Replication<'_>) -> i64 {
    if let Err((interface, reason)) = replication.send_to(position) {
        count_output_drops(&replication.report.key, interface, reason, replication.segments);
    }
    0
}
