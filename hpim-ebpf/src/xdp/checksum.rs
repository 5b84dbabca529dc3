//! Telling whether a sender has left a datagram's checksum to offload. XDP cannot ask the kernel.

use core::hint::black_box;
use core::ptr::null_mut;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::{bpf_csum_diff, bpf_xdp_load_bytes};
use aya_ebpf::programs::XdpContext;
use hpim_ebpf_common::Detour;

use super::{IPV4_END, IPV6_END};
use crate::flow::Known;
use crate::frame::Frame;
use crate::packet::{self, Packet};

/// A datagram is summed in pieces of this many bytes, since the stack is small.
const PIECE: u32 = 128;
/// No frame of one buffer is longer, where a page has 4 KiB.
const MOST_PIECES: u32 = 32;

/// One finished checksum in 65,536 looks unfinished. On TC its datagram could overtake others, so
/// it is summed to be sure. A flow whose last packet really was unfinished is spared that work.
#[inline(always)]
pub fn is_unfinished<const TAG: usize>(ctx: &XdpContext, packet: &Packet, flow: &Known) -> bool {
    macro_rules! udp_at {
        ($start:ident) => {
            Frame::<{ $start + 8 }>::behind(ctx, TAG).is_some_and(|frame| {
                let length = frame.load_u16::<{ $start + 4 }>();
                let checksum = frame.load_u16::<{ $start + 6 }>();
                let (start, bytes) = (($start + TAG) as u32, u16::from_be(length).into());
                packet.awaits_checksum([0, 0, length, checksum])
                    && (flow.entry.detour.get() == Detour::Checksum as u8
                        || sum_datagram(ctx.ctx, start, bytes, checksum.into()) != 0xffff)
            })
        };
    }
    if packet.ipv6 { udp_at!(IPV6_END) } else { udp_at!(IPV4_END) }
}

/// Gives zero if the datagram cannot be read. It is global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn sum_datagram(ctx: *mut xdp_md, start: u32, length: u32, pseudo_header: u32) -> u32 {
    let mut sum = pseudo_header;
    for done in (0..MOST_PIECES).map(|number| number * PIECE) {
        // The verifier would otherwise walk the loop anew for each bound that it learns of `length`.
        let left = black_box(length).saturating_sub(done);
        if left == 0 {
            return packet::fold(sum.into()).into();
        }
        let mut piece = [0_u32; PIECE as usize / 4];
        // The verifier must see the bound, which the compiler would drop as known.
        let size = (black_box(left.min(PIECE) - 1) & (PIECE - 1)) + 1;
        // SAFETY: the context is valid, and neither call goes past the end of `piece`.
        unsafe {
            if bpf_xdp_load_bytes(ctx, start.wrapping_add(done), piece.as_mut_ptr().cast(), size)
                != 0
            {
                return 0;
            }
            sum = bpf_csum_diff(null_mut(), 0, piece.as_mut_ptr(), PIECE, sum) as u32;
        }
    }
    0
}
