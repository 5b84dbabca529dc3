//! Deciding what becomes of a multicast packet, and counting it.

use hpim_ebpf_common::{DropReason, Fanout, ReportHeader, ReportKind, mark};

use super::{Skb, detour, report};
use crate::account::Fate;
use crate::flow::{self, Known};
use crate::maps::{self, UNKNOWN};
use crate::packet::Packet;
use crate::protect::{self, Fingerprint, Ticket};
use crate::watch::Watchers;
use crate::{limit, strays};

const UDP_HEADER_LEN: u32 = 8;

/// A multicast packet on its way in. With segmentation offload it stands for several.
///
/// It has no padding, which the verifier of Linux 6.1 would refuse to hand to a global function.
#[repr(C)]
pub struct Arrival {
    pub report: ReportHeader,
    mark: u32,
    pub segments: u32,
    /// From here on it is what [`Self::admit`] has found.
    pub fate: Fate,
    pub fanout: u32,
    pub pauses: u32,
    pub goes_to_stack: u16,
    pub is_monitored: u16,
    /// It is set when the packet gets as far as [`Self::passes_twin`].
    pub ticket: Ticket,
}

#[inline(always)]
pub fn is_copy(marked: u32) -> bool {
    marked == mark::RELEASED || marked == mark::RELAYED
}

/// See [`protect::find_leg`]. It is global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn leg_on_interface(record: u32, interface: u32) -> u64 {
    protect::find_leg(record, |fanout| fanout.input.get() == interface)
}

impl Arrival {
    #[inline(always)]
    pub fn new<const ETHERNET: bool>(skb: &Skb<ETHERNET>, packet: &Packet, mark: u32) -> Self {
        let report = ReportHeader {
            length: packet.length,
            segment_size: skb.gso_size(),
            ..ReportHeader::new(ReportKind::Held, packet.key, skb.ifindex())
        };
        let (payload, size) =
            (packet.length.saturating_sub(packet.header_len + UDP_HEADER_LEN), report.segment_size);
        let segments = if size != 0 && payload > size { payload.div_ceil(size) } else { 1 };
        Self {
            report,
            mark,
            segments,
            fate: Fate::HELD,
            fanout: 0,
            pauses: 0,
            goes_to_stack: 0,
            is_monitored: 0,
            ticket: Ticket::NONE,
        }
    }

    #[inline(always)]
    pub fn segment_length(&self, packet: &Packet) -> u32 {
        if self.segments > 1 {
            packet.header_len + UDP_HEADER_LEN + self.report.segment_size
        } else {
            packet.length
        }
    }

    #[inline(always)]
    fn bytes(&self, packet: &Packet) -> u32 {
        packet.length + (self.segments - 1) * (packet.header_len + UDP_HEADER_LEN)
    }

    /// Notes the packet's fate. Returns false if a copy must come in for it instead.
    ///
    /// A protected flow's packet counts as redundant. If it [passes](Self::passes_twin), admit it again.
    #[inline(always)]
    pub fn admit<const ETHERNET: bool>(&mut self, skb: &Skb<ETHERNET>, packet: &Packet) -> bool {
        if !ETHERNET && !is_copy(self.mark) && skb.0.len() != packet.length {
            return false;
        }
        // Linux 6.1 refuses a map's key that lies behind a global function's argument.
        let key = packet.key;
        // The two cases part at once. Otherwise the compiler would move the unset fields of a missing
        // flow around, which the verifier refuses.
        let Some(flow) = flow::look_up(&key, |record| leg_on_interface(record, skb.ifindex()))
        else {
            self.fate = self.hold(skb);
            return true;
        };
        let goes_to_stack = !is_copy(self.mark) && flow.fanout.flags.get() & Fanout::TO_STACK != 0;
        if !ETHERNET && goes_to_stack {
            return false;
        }
        (self.fanout, self.goes_to_stack) = (flow.fanout_index, goes_to_stack.into());
        self.fate = self.accept(skb, packet, &flow);
        true
    }

    #[inline(always)]
    pub fn passes_twin<const ETHERNET: bool>(
        &mut self,
        skb: &Skb<ETHERNET>,
        packet: &Packet,
    ) -> bool {
        let mut print = Fingerprint::NONE;
        if packet.may_hold_udp()
            && self.segments == 1
            && let Some(fanout) = maps::fanout(self.fanout)
        {
            skb.make_readable();
            print = skb.fingerprint(&packet.key, skb.lengths(packet), fanout, self.ticket);
        }
        protect::passes(self.ticket, print, self.segments)
    }

    /// For a packet of an unknown flow.
    #[inline(always)]
    fn hold<const ETHERNET: bool>(&mut self, skb: &Skb<ETHERNET>) -> Fate {
        if self.mark == mark::RELEASED {
            return Fate::dropped(DropReason::NoFlow);
        }
        report::hold(&skb.0, Skb::<ETHERNET>::LINK_HEADER_LEN, &mut self.report)
            .map_or_else(Fate::dropped, |()| Fate::HELD)
    }

    /// Checks and counts the packet.
    #[inline(always)]
    fn accept<const ETHERNET: bool>(
        &mut self,
        skb: &Skb<ETHERNET>,
        packet: &Packet,
        flow: &Known,
    ) -> Fate {
        let (offset, segments) = (Skb::<ETHERNET>::LINK_HEADER_LEN, i64::from(self.segments));
        let released = self.mark == mark::RELEASED;
        // XDP leaves these packets to TC for a moment only, which says nothing of the flow's path.
        let is_passing = released || flow.entry.opening.get() != 0;
        if flow.entry.opening.get() != 0
            && !released
            && report::queue_behind_held(&skb.0, offset, &mut self.report, flow)
        {
            return Fate::HELD;
        }
        let Some(record) = flow.record() else { return Fate::dropped(DropReason::NoFlow) };
        // A flow without a route has no input, and is refused on all of them.
        let input = flow.fanout.input.get();
        if input != self.report.input || flow.ticket.is_second() {
            strays::note(flow.entry, &packet.key, self.report.input, packet.ttl);
        }
        if input != self.report.input && input != 0 {
            record.rpf_failures.fetch_add(segments);
            return Fate::dropped(DropReason::RpfFailure);
        }
        let refusal = flow.fanout.refusal.get();
        if refusal != Fanout::ACCEPT {
            record.refused.fetch_add(segments);
            return Fate::refused(refusal);
        }
        let spent = 1 - (flow.fanout.overlay.get() & Fanout::FROM_OVERLAY);
        if flow.fanout.effective_ttl(packet.ttl) <= spent {
            record.ttl_expired.fetch_add(segments);
            return Fate::dropped(DropReason::TtlExpired);
        }
        let outputs = flow.fanout.output_count.get();
        if segments > 1 && outputs != 0 && (flow.ticket.merges() || !skb.share_one_header(packet)) {
            // The controller cuts the batch up, and its datagrams are counted when they come back.
            let sent = report::send(&UNKNOWN, &skb.0, offset, &self.report);
            return if sent { Fate::HELD } else { Fate::dropped(DropReason::RingFull) };
        }
        if flow.ticket.is_protected() && !self.ticket.is_protected() {
            self.ticket = flow.ticket;
            return Fate::dropped(DropReason::Redundant);
        }
        (self.is_monitored, self.pauses) =
            (flow.fanout.monitor.get().into(), flow.entry.pauses.get());
        let is_limited = flow.fanout.flags.get() & Fanout::LIMITED != 0;
        if is_limited && !limit::admits(record, flow.fanout, self.bytes(packet)) {
            record.refused.fetch_add(segments);
            return Fate::dropped(DropReason::RateLimited);
        }
        let cpu = flow::cpu();
        flow.count_accepted(cpu, self.segments, self.bytes(packet));
        record.tc_packets.fetch_add(segments);
        if !is_passing && flow.fanout.input_device.get() != 0 {
            let is_sent_here = self.mark == mark::RELAYED;
            flow.note_detour(detour::guess(skb, packet, flow, is_sent_here) as u8);
        }
        if flow.entry.watched.get() != 0 {
            (self.report.kind, self.report.length) = (ReportKind::Seen as u32, 0);
            if report::send(&UNKNOWN, &skb.0, offset, &self.report) {
                flow.entry.watched.set(0);
            }
            self.report.length = packet.length;
        }
        let is_wanted = outputs != 0 || flow.fanout.flags.get() & Fanout::TO_STACK != 0;
        if is_wanted { Fate::on_tc(outputs) } else { Fate::dropped(DropReason::NoOutputs) }
    }
}
