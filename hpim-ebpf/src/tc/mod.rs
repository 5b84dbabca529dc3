//! The path that serves every device and every packet.
//!
//! What is not forwarded goes on to other programs and the stack, as if hpim were not there.

mod detour;
mod probe;
mod replicate;
mod report;
mod skb;

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::programs::TcContext;
use hpim_ebpf_common::{DropReason, Fanout, FlowKey, ReportHeader, ReportKind, mark};
use replicate::Replication;
pub use skb::Skb;

use crate::account::{Fate, count_drop, count_drops, trace};
use crate::flow::{self, Known};
use crate::limit;
use crate::maps::{self, UNKNOWN};
use crate::packet::{Packet, Parsed};
use crate::watch::{Watchers, capture};

/// Lets the next program, and then the stack, have the packet.
const GO_ON: i32 = TC_ACT_UNSPEC;

const PACKET_HOST: u32 = 0;
const PACKET_MULTICAST: u32 = 2;
const UDP_HEADER_LEN: u32 = 8;

/// Turns what the router itself sends into an arrival on the same interface.
#[inline(always)]
pub fn egress<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    let interface = skb.ifindex();
    if skb.ingress_ifindex() != 0 || skb.mark() == mark::FINISHED {
        return GO_ON;
    }
    if skb.mark() == mark::RELEASED {
        return skb::redirect(interface, BPF_F_INGRESS);
    }
    match skb.parse(&mut Packet::default()) {
        // A program that is on its way out must not double what its successor relays.
        Parsed::Multicast if flow::live_control().is_none() => {
            count_drop(interface, DropReason::NoController);
        }
        Parsed::Multicast if !skb::copy_to_ingress(&skb.0, interface, mark::RELAYED) => {
            count_drop(interface, DropReason::OutputFailed);
        }
        Parsed::Membership => {
            let kind = ReportKind::ListenersChanged;
            _ = UNKNOWN.output(ReportHeader::new(kind, FlowKey::default(), interface), 0);
        }
        _ => {}
    }
    GO_ON
}

/// Parsing, routing and watching each have a frame of their own, since one for all would not fit the
/// stack.
#[inline(always)]
pub fn ingress<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    let marked = skb.mark();
    if is_copy(marked) || marked == mark::FINISHED {
        skb.0.set_mark(0);
    }
    if marked == mark::FINISHED || skb.is_stray() {
        return leave(marked);
    }
    let mut packet = Packet::default();
    match skb.parse(&mut packet) {
        Parsed::Multicast if !is_copy(marked) => probe::note_data(skb),
        Parsed::Multicast => {}
        Parsed::NotOurs if !is_copy(marked) => return probe::answer(skb),
        Parsed::NotOurs | Parsed::Membership => return leave(marked),
        Parsed::Invalid(reason) => {
            count_drop(skb.ifindex(), reason);
            return leave(marked);
        }
    }
    if capture::is_on() {
        offer_to_capture(skb, &packet, marked);
    }
    let mut monitoring = Monitoring { kind: 0, pauses: 0 };
    let route = if ETHERNET { route_eth } else { route_ip };
    let verdict = route(skb.raw(), &packet, marked, &mut monitoring);
    if monitoring.kind != 0 && packet.may_hold_udp() {
        let Monitoring { kind, pauses } = monitoring;
        skb.make_readable();
        skb.examine(&packet.key, skb.lengths(&packet), kind, pauses);
    }
    verdict
}

#[inline(always)]
fn is_copy(marked: u32) -> bool {
    marked == mark::RELEASED || marked == mark::RELAYED
}

/// The verdict for a packet that is not forwarded.
#[inline(always)]
fn leave(marked: u32) -> i32 {
    if is_copy(marked) { TC_ACT_SHOT } else { GO_ON }
}

/// A packet that is handed back was captured when it first came. One that is to be relayed will be when
/// its copy comes.
#[inline(never)]
fn offer_to_capture<const ETHERNET: bool>(skb: &Skb<ETHERNET>, packet: &Packet, marked: u32) {
    let goes_to_stack = |flow: Known| flow.fanout.flags.get() & Fanout::TO_STACK != 0;
    let is_relayed = !ETHERNET
        && !is_copy(marked)
        && (skb.0.len() != packet.length || flow::look_up(&packet.key).is_some_and(goes_to_stack));
    if marked != mark::RELEASED && !is_relayed {
        skb.make_readable();
        skb.offer(&packet.key, skb.ifindex(), skb.lengths(packet));
    }
}

/// How a packet that was accepted is to be monitored.
struct Monitoring {
    kind: u8,
    pauses: u32,
}

/// Global functions, which the verifier checks only once. It takes their pointers to be possibly null.
macro_rules! routes {
    ($($name:ident: $ethernet:literal),*) => {$(
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $name(ctx: *mut __sk_buff, packet: *const Packet, marked: u32, monitoring: *mut Monitoring) -> i32 {
            // SAFETY: both pointers come from references.
            let (Some(packet), Some(monitoring)) = (unsafe { (packet.as_ref(), monitoring.as_mut()) }) else { return GO_ON };
            route(&Skb::<$ethernet>(TcContext::new(ctx)), packet, marked, monitoring)
        }
    )*};
}

routes!(route_eth: true, route_ip: false);

#[inline(always)]
fn route<const ETHERNET: bool>(
    skb: &Skb<ETHERNET>,
    packet: &Packet,
    marked: u32,
    monitoring: &mut Monitoring,
) -> i32 {
    let (input, is_copy, leave) = (skb.ifindex(), is_copy(marked), leave(marked));
    let Some(control) = flow::live_control() else {
        count_drop(input, DropReason::NoController);
        return leave;
    };
    let mut report = ReportHeader {
        length: packet.length,
        segment_size: skb.gso_size(),
        ..ReportHeader::new(ReportKind::Held, packet.key, input)
    };
    let mut arrival = Arrival::new(packet, &mut report, marked);
    // An Ethernet header cannot be taken off again, nor can the outer header that GRE leaves in
    // front. A copy comes back without that, and spares the original.
    let relay = || {
        if !skb::copy_to_ingress(&skb.0, input, mark::RELAYED) {
            count_drop(input, DropReason::OutputFailed);
        }
        GO_ON
    };
    if !ETHERNET && !is_copy && skb.0.len() != packet.length {
        return relay();
    }
    // The two cases part at once. Otherwise the compiler would move the unset fields of a missing
    // flow around, which the verifier refuses.
    let mut verdict = leave;
    let fate = match flow::look_up(&arrival.report.key) {
        None => arrival.hold(skb),
        Some(flow) => {
            let to_stack = !is_copy && flow.fanout.flags.get() & Fanout::TO_STACK != 0;
            if !ETHERNET && to_stack {
                return relay();
            }
            let fate = arrival.accept(skb, &flow, monitoring);
            if let Some(outputs) = fate.outputs_on_tc() {
                verdict = arrival.forward(skb, &flow, outputs, to_stack);
            }
            fate
        }
    };
    if let Some(reason) = fate.drop_reason() {
        count_drops(input, reason, arrival.segments);
    }
    trace(control, &arrival.report.key, input, fate);
    verdict
}

/// A multicast packet on its way in. With segmentation offload it stands for several.
struct Arrival<'a> {
    packet: &'a Packet,
    report: &'a mut ReportHeader,
    mark: u32,
    segments: u32,
    segment_length: u32,
    bytes: u32,
}

impl<'a> Arrival<'a> {
    #[inline(always)]
    fn new(packet: &'a Packet, report: &'a mut ReportHeader, mark: u32) -> Self {
        let (headers, size) = (packet.header_len + UDP_HEADER_LEN, report.segment_size);
        let payload = packet.length.saturating_sub(headers);
        let (segments, segment_length) = if size != 0 && payload > size {
            (payload.div_ceil(size), headers + size)
        } else {
            (1, packet.length)
        };
        let bytes = packet.length + (segments - 1) * headers;
        Self { packet, report, mark, segments, segment_length, bytes }
    }

    /// For a packet of an unknown flow.
    #[inline(always)]
    fn hold<const ETHERNET: bool>(&mut self, skb: &Skb<ETHERNET>) -> Fate {
        if self.mark == mark::RELEASED {
            return Fate::dropped(DropReason::NoFlow);
        }
        report::hold(&skb.0, Skb::<ETHERNET>::LINK_HEADER_LEN, self.report)
            .map_or_else(Fate::dropped, |()| Fate::HELD)
    }

    /// Checks and counts the packet.
    #[inline(always)]
    fn accept<const ETHERNET: bool>(
        &mut self,
        skb: &Skb<ETHERNET>,
        flow: &Known,
        monitoring: &mut Monitoring,
    ) -> Fate {
        let (offset, segments) = (Skb::<ETHERNET>::LINK_HEADER_LEN, i64::from(self.segments));
        let released = self.mark == mark::RELEASED;
        // XDP leaves these packets to TC for a moment only, which says nothing of the flow's path.
        let is_passing = released || flow.entry.opening.get() | flow.entry.watched.get() != 0;
        if flow.entry.opening.get() != 0
            && !released
            && report::queue_behind_held(&skb.0, offset, self.report, flow)
        {
            return Fate::HELD;
        }
        let Some(record) = flow.record() else { return Fate::dropped(DropReason::NoFlow) };
        // A flow without a route has no input, and is refused on all of them.
        let input = flow.fanout.input.get();
        if input != self.report.input {
            report::note_stray(flow.entry, self.report, self.packet.ttl);
            if input != 0 {
                record.rpf_failures.fetch_add(segments);
                return Fate::dropped(DropReason::RpfFailure);
            }
        }
        let refusal = flow.fanout.refusal.get();
        if refusal != Fanout::ACCEPT {
            record.refused.fetch_add(segments);
            return Fate::refused(refusal);
        }
        if flow.effective_ttl(self.packet.ttl) <= 1 {
            record.ttl_expired.fetch_add(segments);
            return Fate::dropped(DropReason::TtlExpired);
        }
        let outputs = flow.fanout.output_count.get();
        if segments > 1 && outputs != 0 && !skb.share_one_header(self.packet) {
            // The controller cuts the batch up, and its datagrams are counted when they come back.
            let sent = report::send(&UNKNOWN, &skb.0, offset, self.report);
            return if sent { Fate::HELD } else { Fate::dropped(DropReason::RingFull) };
        }
        *monitoring =
            Monitoring { kind: flow.fanout.monitor.get(), pauses: flow.entry.pauses.get() };
        let is_limited = flow.fanout.flags.get() & Fanout::LIMITED != 0;
        if is_limited && !limit::admits(record, flow.fanout, self.bytes) {
            record.refused.fetch_add(segments);
            return Fate::dropped(DropReason::RateLimited);
        }
        let cpu = flow::cpu();
        flow.count_accepted(cpu, self.segments, self.bytes);
        record.tc_packets.fetch_add(segments);
        if !is_passing && flow.fanout.input_device.get() != 0 {
            let is_sent_here = self.mark == mark::RELAYED;
            flow.note_detour(detour::guess(skb, self.packet, flow, is_sent_here) as u8);
        }
        if flow.entry.watched.get() != 0 {
            (self.report.kind, self.report.length) = (ReportKind::Seen as u32, 0);
            if report::send(&UNKNOWN, &skb.0, offset, self.report) {
                flow.entry.watched.set(0);
            }
            self.report.length = self.packet.length;
        }
        if outputs == 0 { Fate::dropped(DropReason::NoOutputs) } else { Fate::on_tc(outputs) }
    }

    #[inline(always)]
    fn forward<const ETHERNET: bool>(
        &mut self,
        skb: &Skb<ETHERNET>,
        flow: &Known,
        outputs: u16,
        to_stack: bool,
    ) -> i32 {
        let packet = self.packet;
        let ttl = flow.effective_ttl(packet.ttl);
        let addresses = if to_stack { skb.0.load::<[u32; 3]>(0).ok() } else { None };
        if !(skb.frame_for_group(packet)
            && skb.drop_trailer(packet)
            && skb.set_ttl(packet, ttl - 1))
        {
            count_drops(self.report.input, DropReason::OutputFailed as u8, self.segments);
            return TC_ACT_SHOT;
        }
        let only_copies = to_stack || skb.has_socket();
        let replication = Replication {
            ctx: TcContext::new(skb.raw()),
            report: self.report,
            list: maps::fanout_extra(flow.fanout_index).map_or(0, |it| it.output_list.get()),
            last: if only_copies { u32::MAX } else { u32::from(outputs) - 1 },
            segments: self.segments,
            segment_length: self.segment_length,
            ttl,
            may_fragment: packet.may_fragment,
            ipv6: packet.ipv6,
            verdict: TC_ACT_SHOT,
        };
        let verdict = replication.run(outputs);
        match addresses {
            Some(addresses)
                if skb.0.store(0, &addresses, 0).is_ok() && skb.set_ttl(packet, packet.ttl) =>
            {
                GO_ON
            }
            _ => verdict,
        }
    }
}
