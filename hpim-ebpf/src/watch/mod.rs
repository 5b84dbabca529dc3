//! Looking into packets for the operator, the same on XDP and TC.

pub mod capture;
pub mod mpeg_ts;
mod rtp;
pub mod stream;
pub mod walk;

use core::ffi::c_void;
use core::ops::Range;

use hpim_ebpf_common::FlowKey;

use crate::shared::Stream;

/// Reads a packet, at offsets from its IP header.
pub trait Reader {
    /// Four bytes as a big-endian number, or zero if the packet ends before them.
    fn word(&self, offset: u32) -> u32;

    /// The same for twelve bytes.
    fn words(&self, offset: u32) -> [u32; 3];

    /// The same for the first four bytes of each MPEG-TS packet in a full datagram.
    fn ts_headers(&self, offset: u32) -> mpeg_ts::Headers;

    /// Copies the packet's first bytes.
    ///
    /// # Safety
    ///
    /// `to` must have room for `size` bytes.
    unsafe fn copy(&self, to: *mut c_void, size: u32) -> bool;
}

/// Calls [`stream::examine`], [`walk::through_mpeg_ts`] and [`capture::offer`] for a packet.
pub trait Watchers {
    fn examine(&self, flow: &FlowKey, lengths: Lengths, monitor: u8, pauses: u32);
    fn walk_mpeg_ts(&self, stream: &'static Stream, payload: Range<u32>, datagram_len: u32);
    fn offer(&self, flow: &FlowKey, input: u32, lengths: Lengths);
}

/// Implements [`Watchers`] by global functions, three for each form of a reader. The verifier checks a
/// global function once. Any other it checks for each way to its call, which would triple the time
/// that a router takes to start.
macro_rules! watchers {
    ($reader:ident<$form:ident: $type:ty>($context:ident, $raw:ty); $($value:literal => $examine:ident, $walk:ident, $offer:ident;)*) => {
        $(
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $examine(
                ctx: *mut $raw,
                flow: *const hpim_ebpf_common::FlowKey,
                lengths: u64,
                monitor: u32,
                pauses: u32,
            ) -> i32 {
                // SAFETY: the pointer comes from a reference. Only the verifier thinks that it may be null.
                let Some(flow) = (unsafe { flow.as_ref() }) else { return -1 };
                let (reader, lengths) = ($reader::<$value>($context::new(ctx)), $crate::watch::Lengths(lengths));
                $crate::watch::stream::examine(reader, flow, lengths, monitor as u8, pauses);
                0
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $walk(
                ctx: *mut $raw,
                stream: *const $crate::shared::Stream,
                start: u32,
                end: u32,
                datagram_len: u32,
            ) -> i32 {
                // SAFETY: the pointer comes from a reference into a map. Only the verifier thinks that it may be null.
                let Some(stream) = (unsafe { stream.as_ref() }) else { return -1 };
                let reader = $reader::<$value>($context::new(ctx));
                $crate::watch::walk::through_mpeg_ts(reader, stream, start..end, datagram_len);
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
        )*

        impl<const $form: $type> $crate::watch::Watchers for $reader<$form> {
            #[inline(always)]
            fn examine(&self, flow: &hpim_ebpf_common::FlowKey, lengths: $crate::watch::Lengths, monitor: u8, pauses: u32) {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value {
                    $examine(ctx, flow, lengths.0, monitor.into(), pauses);
                })*
            }

            #[inline(always)]
            fn walk_mpeg_ts(&self, stream: &'static $crate::shared::Stream, payload: core::ops::Range<u32>, datagram_len: u32) {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value {
                    $walk(ctx, stream, payload.start, payload.end, datagram_len);
                })*
            }

            #[inline(always)]
            fn offer(&self, flow: &hpim_ebpf_common::FlowKey, input: u32, lengths: $crate::watch::Lengths) {
                let ctx = aya_ebpf::EbpfContext::as_ptr(&self.0).cast();
                $(if $form == $value {
                    $offer(ctx, flow, input, lengths.0);
                })*
            }
        }
    };
}
pub(crate) use watchers;

/// A packet's lengths. They fit one register, since a function takes at most five.
#[derive(Clone, Copy)]
pub struct Lengths(pub u64);

impl Lengths {
    #[inline(always)]
    pub fn new(packet: u32, ip_header: u32, segment: u32) -> Self {
        Self(u64::from(packet) << 32 | u64::from(ip_header) << 16 | u64::from(segment as u16))
    }

    fn packet(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn ip_header(self) -> u32 {
        (self.0 >> 16 & 0xff) as u32
    }

    /// The UDP payload in each datagram of a batch, and otherwise zero.
    fn segment(self) -> u32 {
        (self.0 & 0xffff) as u32
    }
}
