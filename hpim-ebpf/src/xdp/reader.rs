//! Reading a frame's packet at offsets that are not constant.

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::bpf_xdp_load_bytes;
use aya_ebpf::programs::XdpContext;

use crate::frame::Frame;
use crate::packet::ETHERNET_LEN;
use crate::watch::reader::{long_of, word_of, words_of};
use crate::watch::{Reader, watchers};

/// `TAG` is the length of the frame's VLAN tag.
pub struct XdpReader<const TAG: usize>(pub XdpContext);

watchers! {
    XdpReader<TAG: usize>(XdpContext, xdp_md);
    0 => follow_untagged, examine_untagged, check_untagged, offer_untagged, print_untagged;
    4 => follow_tagged, examine_tagged, check_tagged, offer_tagged, print_tagged;
}

impl<const TAG: usize> Reader for XdpReader<TAG> {
    const HAS_BATCHES: bool = false;

    #[inline(always)]
    fn word(&self, offset: u32) -> u32 {
        self.in_place(offset).map_or(0, word_of)
    }

    #[inline(always)]
    fn long(&self, offset: u32) -> u64 {
        self.in_place(offset).map_or(0, long_of)
    }

    #[inline(always)]
    fn words(&self, offset: u32) -> [u32; 3] {
        self.in_place::<12>(offset).map_or([0; 3], words_of)
    }

    #[inline(always)]
    fn in_place<const LEN: usize>(&self, offset: u32) -> Option<Frame<LEN>> {
        Frame::at(self.0.data() + ETHERNET_LEN + TAG, offset, self.0.data_end())
    }

    #[inline(always)]
    unsafe fn copy(&self, to: *mut c_void, size: u32) -> bool {
        // SAFETY: the context is valid, and the caller answers for `to`.
        unsafe { bpf_xdp_load_bytes(self.0.ctx, (ETHERNET_LEN + TAG) as u32, to, size) == 0 }
    }
}
