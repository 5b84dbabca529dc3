//! Copying a packet to each output of its fanout.

use core::ffi::c_void;

use aya_ebpf::bindings::TC_ACT_SHOT;
use aya_ebpf::helpers::bpf_loop;
use aya_ebpf::programs::TcContext;
use hpim_ebpf_common::{
    DropReason, Fanout, OutputChunk, OutputRecord, ReportHeader, ReportKind, mark,
};

use super::arrival::Arrival;
use super::{GO_ON, Skb, report, skb};
use crate::account::{count_drops, count_output_drops};
use crate::maps::{self, OVERSIZE};
use crate::packet::{ETHERNET_LEN, Packet};

struct Replication<'a> {
    ctx: TcContext,
    report: &'a mut ReportHeader,
    /// The first chunk of the fanout's list of outputs.
    list: u32,
    /// The output that takes the packet itself instead of a copy.
    last: u32,
    segments: u32,
    segment_length: u32,
    ttl: u8,
    may_fragment: bool,
    ipv6: bool,
    verdict: i32,
}

/// Gives the verdict for the packet itself.
#[inline(always)]
pub fn forward<const ETHERNET: bool>(
    arrival: &mut Arrival,
    skb: &Skb<ETHERNET>,
    packet: &Packet,
) -> i32 {
    let (Some(fanout), Some(outputs)) =
        (maps::fanout(arrival.fanout), arrival.fate.outputs_on_tc())
    else {
        return TC_ACT_SHOT;
    };
    let (ttl, dscp) = (fanout.effective_ttl(packet.ttl), fanout.set_dscp.get());
    let hops = u8::from(fanout.overlay.get() & Fanout::SENT_BACK == 0);
    let goes_to_stack = arrival.goes_to_stack != 0;
    let addresses =
        if goes_to_stack { skb.0.load::<[u32; 3]>(0).unwrap_or_default() } else { [0; 3] };
    if !(skb.frame_for_group(packet) && skb.drop_trailer(packet) && skb.set_ttl(packet, ttl - hops))
    {
        count_drops(arrival.report.input, DropReason::OutputFailed as u8, arrival.segments);
        return TC_ACT_SHOT;
    }
    let own_dscp = if dscp != 0 { skb.replace_dscp(packet.ipv6, dscp) } else { 0 };
    let replication = Replication {
        ctx: TcContext::new(skb.raw()),
        list: maps::fanout_extra(arrival.fanout).map_or(0, |it| it.output_list.get()),
        last: if goes_to_stack || skb.has_socket() { u32::MAX } else { outputs - 1 },
        segments: arrival.segments,
        segment_length: arrival.segment_length(packet),
        report: &mut arrival.report,
        ttl,
        may_fragment: packet.may_fragment,
        ipv6: packet.ipv6,
        verdict: TC_ACT_SHOT,
    };
    let verdict = replication.run(outputs);
    if !goes_to_stack {
        return verdict;
    }
    if dscp != 0 {
        skb.replace_dscp(packet.ipv6, own_dscp);
    }
    if skb.0.store(0, &addresses, 0).is_ok() && skb.set_ttl(packet, packet.ttl) {
        GO_ON
    } else {
        verdict
    }
}

impl Replication<'_> {
    #[inline(always)]
    fn run(mut self, outputs: u32) -> i32 {
        let step: extern "C" fn(u32, &mut Replication<'_>) -> i64 = step;
        // SAFETY: the callback has the signature that the helper calls, and `self` outlives the loop.
        unsafe { bpf_loop(outputs, step as *mut c_void, (&raw mut self).cast(), 0) };
        self.verdict
    }

    #[inline(always)]
    fn send_to(&mut self, position: u32) -> Result<(), (u32, DropReason)> {
        let unknown = (self.report.input, DropReason::OutputFailed);
        let chunk = maps::output_chunk(self.list + position / OutputChunk::LEN).ok_or(unknown)?;
        let entry = (chunk.entries.get() >> (position % OutputChunk::LEN * u16::BITS)) as u16;
        let output = maps::output_record(entry & OutputChunk::ID).ok_or(unknown)?;
        let (interface, action) = (output.interface.get(), output.action.get());
        if !(OutputRecord::SEND..=OutputRecord::HAND_UP).contains(&action) {
            return Err(unknown);
        }
        let failed = |reason| (interface, reason);
        if self.ttl <= output.ttl_threshold.get() && interface != self.report.input {
            return Err(failed(DropReason::TtlThreshold));
        }
        let mac = [0, 1, 2].map(|word| output.mac[word].get());
        self.ctx.store(6, &mac, 0).map_err(|_| failed(DropReason::OutputFailed))?;
        if entry & OutputChunk::LISTENER != 0
            && !skb::copy_to_ingress(&self.ctx, interface, mark::FINISHED)
        {
            count_drops(interface, DropReason::OutputFailed as u8, self.segments);
        }
        let is_too_big = self.segment_length > output.mtu.get();
        let needs_help = is_too_big || (1..self.segment_length).contains(&output.room.get().into());
        if action == OutputRecord::KEEP || (needs_help && action == OutputRecord::FLOOD) {
            return Ok(());
        }
        if needs_help {
            // A packet that could not have come in whole was joined from fragments, as by conntrack on a
            // bridge. The controller cuts it up again. It answers other IPv6 with Packet Too Big.
            let may_fragment = self.may_fragment
                || !is_too_big
                || (self.segments == 1
                    && skb::exceeds_mtu(&self.ctx, self.report.input, self.segment_length));
            (self.report.kind, self.report.detail) = match action {
                OutputRecord::SEND => (ReportKind::TooBig as u32, interface),
                _ => (ReportKind::TooBigForPeer as u32, (entry & OutputChunk::ID).into()),
            };
            let reported = (may_fragment || self.ipv6)
                && report::send(&OVERSIZE, &self.ctx, ETHERNET_LEN as u32, self.report);
            return match (may_fragment, reported) {
                (true, true) => Ok(()),
                (true, false) => Err(failed(DropReason::RingFull)),
                (false, _) => Err(failed(DropReason::TooBig)),
            };
        }
        if entry & OutputChunk::FLOODED != 0 {
            return Ok(());
        }
        if action == OutputRecord::SEND_TO_PEER {
            let peer = [0, 1, 2].map(|word| output.peer[word].get());
            self.ctx.store(0, &peer, 0).map_err(|_| failed(DropReason::OutputFailed))?;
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
