//! The path that serves every device and every packet.
//!
//! What is not forwarded goes on to other programs and the stack, as if hpim were not there.

mod arrival;
mod detour;
mod leaves;
pub mod overlay;
mod probe;
mod replicate;
mod report;
mod skb;

use arrival::{Arrival, is_copy, leg_on_interface};
use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::programs::TcContext;
use hpim_ebpf_common::{DropReason, Fanout, FlowKey, ReportHeader, ReportKind, mark};
pub use skb::Skb;

use crate::account::{count_drop, count_drops, trace};
use crate::flow::{self, Known};
use crate::maps::{self, UNKNOWN};
use crate::packet::{Packet, Parsed};
use crate::watch::{Watchers, capture};

/// Lets the next program, and then the stack, have the packet.
const GO_ON: i32 = TC_ACT_UNSPEC;

const PACKET_HOST: u32 = 0;
const PACKET_MULTICAST: u32 = 2;

/// Turns what the router itself sends into an arrival on the same interface.
#[inline(always)]
pub fn egress<const ETHERNET: bool>(skb: &Skb<ETHERNET>, is_overlay: bool) -> i32 {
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
        Parsed::Multicast if is_overlay => return overlay::relay(skb),
        Parsed::Multicast if !skb::copy_to_ingress(&skb.0, interface, mark::RELAYED) => {
            count_drop(interface, DropReason::OutputFailed);
        }
        Parsed::Membership => {
            let kind = ReportKind::ListenersChanged;
            _ = UNKNOWN.output(ReportHeader::new(kind, FlowKey::default(), interface), 0);
            if leaves::must_be_held_back(skb) {
                return TC_ACT_SHOT;
            }
        }
        _ => {}
    }
    GO_ON
}

/// Parsing, admitting, meeting a twin, forwarding and watching each have a frame of their own. So the
/// stack of 512 bytes has to hold only the largest of them.
#[inline(always)]
pub fn ingress<const ETHERNET: bool>(skb: &Skb<ETHERNET>) -> i32 {
    let marked = mark::current(skb.mark());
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
    let input = skb.ifindex();
    let Some(control) = flow::live_control() else {
        count_drop(input, DropReason::NoController);
        return leave(marked);
    };
    let mut arrival = Arrival::new(skb, &packet, marked);
    let [admit, passes_twin, forward] = match ETHERNET {
        true => [admit_eth, passes_twin_eth, forward_eth],
        false => [admit_ip, passes_twin_ip, forward_ip],
    };
    // An Ethernet header cannot be taken off again, nor can the outer header that GRE leaves in
    // front. A copy comes back without that, and spares the original.
    if admit(skb.raw(), &packet, &mut arrival) == 0 {
        if !skb::copy_to_ingress(&skb.0, input, mark::RELAYED) {
            count_drop(input, DropReason::OutputFailed);
        }
        return GO_ON;
    }
    if arrival.ticket.is_protected() && passes_twin(skb.raw(), &packet, &mut arrival) != 0 {
        admit(skb.raw(), &packet, &mut arrival);
    }
    let mut verdict = leave(marked);
    if let Some(reason) = arrival.fate.drop_reason() {
        count_drops(input, reason, arrival.segments);
    } else if arrival.fate.outputs_on_tc() > Some(0) {
        verdict = forward(skb.raw(), &packet, &mut arrival);
    }
    trace(control, &packet.key, input, arrival.fate);
    if arrival.is_monitored != 0
        && packet.may_hold_udp()
        && let Some(fanout) = maps::fanout(arrival.fanout)
    {
        skb.make_readable();
        let lengths = skb.lengths(&packet).of_protected(arrival.ticket.is_protected());
        skb.examine(&packet.key, lengths, fanout, arrival.pauses);
    }
    verdict
}

/// Global functions, which the verifier checks only once. It takes their pointers to be possibly null.
macro_rules! stages {
    ($($name:ident: $stage:expr, $ethernet:literal;)*) => {$(
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $name(ctx: *mut __sk_buff, packet: *const Packet, arrival: *mut Arrival) -> i32 {
            // SAFETY: both pointers come from references.
            let (Some(packet), Some(arrival)) = (unsafe { (packet.as_ref(), arrival.as_mut()) }) else { return GO_ON };
            $stage(arrival, &Skb::<$ethernet>(TcContext::new(ctx)), packet).into()
        }
    )*};
}

stages! {
    admit_eth: Arrival::admit, true;
    admit_ip: Arrival::admit, false;
    passes_twin_eth: Arrival::passes_twin, true;
    passes_twin_ip: Arrival::passes_twin, false;
    forward_eth: replicate::forward, true;
    forward_ip: replicate::forward, false;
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
    let find_leg = |record| leg_on_interface(record, skb.ifindex());
    let is_relayed = !ETHERNET
        && !is_copy(marked)
        && (skb.0.len() != packet.length
            || flow::look_up(&packet.key, find_leg).is_some_and(goes_to_stack));
    if marked != mark::RELEASED && !is_relayed {
        skb.make_readable();
        skb.offer(&packet.key, skb.ifindex(), skb.lengths(packet));
    }
}
