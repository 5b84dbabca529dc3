//! Looking into packets for the operator, the same on XDP and TC.

pub mod capture;
mod continuity;
pub mod datagram;
mod holes;
mod mpeg_ts;
pub mod numbers;
mod pace;
pub mod reader;
pub mod short_cut;
pub mod stream;
mod turn;

use core::ffi::c_void;

use aya_ebpf::helpers::bpf_loop;
use hpim_ebpf_common::FlowKey;
pub use reader::{Datagram, FULL_DATAGRAM, Lengths, Reader, TS_PACKET_LEN, TsDatagram};

use crate::protect::{Fingerprint, Ticket};
use crate::shared::{Fanout, MonitorState};

/// Calls [`short_cut::follow`], [`stream::examine`], [`datagram::check`], [`capture::offer`] and
/// [`fingerprint`](crate::protect::fingerprint) for a packet.
pub trait Watchers {
    fn examine(&self, flow: &FlowKey, lengths: Lengths, fanout: &Fanout, pauses: u32);
    fn check(&self, stream: &MonitorState, datagram: Datagram, numbering: u64);
    fn offer(&self, flow: &FlowKey, input: u32, lengths: Lengths);
    fn fingerprint(
        &self,
        flow: &FlowKey,
        lengths: Lengths,
        fanout: &Fanout,
        ticket: Ticket,
    ) -> Fingerprint;
}

/// Implements [`Watchers`] by global functions, five for each form of a reader. The verifier checks a
/// global function once. Any other it checks for each way to its call, which would triple the time
/// that a router takes to start.
macro_rules! watchers {
    ($reader:ident<$form:ident: $type:ty>($context:ident, $raw:ty); $($value:literal => $follow:ident, $examine:ident, $check:ident, $offer:ident, $print:ident;)*) => {
        $(
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $follow(
                ctx: *mut $raw,
                flow: *const hpim_ebpf_common::FlowKey,
                lengths: u64,
                fanout: *const $crate::shared::Fanout,
                pauses: u32,
            ) -> i32 {
                // SAFETY: the pointers come from references. Only the verifier thinks that they may be null.
                let (Some(flow), Some(fanout)) = (unsafe { (flow.as_ref(), fanout.as_ref()) }) else { return 0 };
                let (reader, lengths) = ($reader::<$value>($context::new(ctx)), $crate::watch::Lengths(lengths));
                $crate::watch::short_cut::follow(reader, flow, lengths, fanout, pauses).into()
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $examine(
                ctx: *mut $raw,
                flow: *const hpim_ebpf_common::FlowKey,
                lengths: u64,
                fanout: *const $crate::shared::Fanout,
                pauses: u32,
            ) -> i32 {
                // SAFETY: the pointers come from references. Only the verifier thinks that they may be null.
                let (Some(flow), Some(fanout)) = (unsafe { (flow.as_ref(), fanout.as_ref()) }) else { return -1 };
                let (reader, lengths) = ($reader::<$value>($context::new(ctx)), $crate::watch::Lengths(lengths));
                $crate::watch::stream::examine(reader, flow, lengths, fanout, pauses);
                0
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $check(
                ctx: *mut $raw,
                stream: *const $crate::shared::MonitorState,
                datagram: u64,
                numbering: u64,
            ) -> i32 {
                // SAFETY: the pointer comes from a reference into a map. Only the verifier thinks that it may be null.
                let Some(stream) = (unsafe { stream.as_ref() }) else { return -1 };
                let reader = $reader::<$value>($context::new(ctx));
                $crate::watch::datagram::check(reader, stream, $crate::watch::Datagram(datagram), numbering);
                0
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $offer(ctx: *mut $raw, flow: *const hpim_ebpf_common::FlowKey, input: u32, lengths: u64) -> i32 {
                // SAFETY: the pointer comes from a reference. Only the verifier thinks that it may be null.
                let Some(flow) = (unsafe { flow.as_ref() }) else { return -1 };
                let (reader, lengths) = ($reader::<$value>($context::new(ctx)), $crate::watch::Lengths(lengths));
                $crate::watch::capture::offer(reader, flow, input, lengths);
                0
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $print(
                ctx: *mut $raw,
                flow: *const hpim_ebpf_common::FlowKey,
                lengths: u64,
                fanout: *const $crate::shared::Fanout,
                ticket: u32,
            ) -> u64 {
                // SAFETY: the pointers come from references. Only the verifier thinks that they may be null.
                let (Some(flow), Some(fanout)) = (unsafe { (flow.as_ref(), fanout.as_ref()) }) else { return u64::MAX };
                let (reader, lengths) = ($reader::<$value>($context::new(ctx)), $crate::watch::Lengths(lengths));
                $crate::protect::fingerprint(reader, flow, lengths, fanout, $crate::protect::Ticket(ticket)).0
            }
        )*

        impl<const $form: $type> $crate::watch::Watchers for $reader<$form> {
            #[inline(always)]
            fn examine(&self, flow: &hpim_ebpf_common::FlowKey, lengths: $crate::watch::Lengths, fanout: &$crate::shared::Fanout, pauses: u32) {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value && $follow(ctx, flow, lengths.0, fanout, pauses) == 0 {
                    $examine(ctx, flow, lengths.0, fanout, pauses);
                })*
            }

            #[inline(always)]
            fn check(&self, stream: &$crate::shared::MonitorState, datagram: $crate::watch::Datagram, numbering: u64) {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value {
                    $check(ctx, stream, datagram.0, numbering);
                })*
            }

            #[inline(always)]
            fn offer(&self, flow: &hpim_ebpf_common::FlowKey, input: u32, lengths: $crate::watch::Lengths) {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value {
                    $offer(ctx, flow, input, lengths.0);
                })*
            }

            #[inline(always)]
            fn fingerprint(
                &self,
                flow: &hpim_ebpf_common::FlowKey,
                lengths: $crate::watch::Lengths,
                fanout: &$crate::shared::Fanout,
                ticket: $crate::protect::Ticket,
            ) -> $crate::protect::Fingerprint {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value {
                    return $crate::protect::Fingerprint($print(ctx, flow, lengths.0, fanout, ticket.0));
                })*
                $crate::protect::Fingerprint::NONE
            }
        }
    };
}
pub(crate) use watchers;

/// Calls `step` so many times, or until it gives 1. Linux 6.1 misjudges a step that writes to the stack.
#[inline(always)]
fn repeat<W>(times: u32, step: extern "C" fn(u32, &W) -> i64, walk: &mut W) {
    // SAFETY: the callback has the signature that the helper calls, and `walk` outlives the loop.
    unsafe { bpf_loop(times, step as *mut c_void, (&raw mut *walk).cast(), 0) };
}
