//! Reading a frame's packet at offsets that are not constant.

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::bpf_xdp_load_bytes;
use aya_ebpf::programs::XdpContext;

use crate::frame::Frame;
use crate::packet::ETHERNET_LEN;
use crate::watch::{Reader, TsDatagram, watchers};

/// `TAG` is the length of the frame's VLAN tag.
pub struct XdpReader<const TAG: usize>(pub XdpContext);

watchers! {
    XdpReader<TAG: usize>(XdpContext, xdp_md);
    0 => examine_untagged, check_untagged, offer_untagged, print_untagged;
    4 => examine_tagged, check_tagged, offer_tagged, print_tagged;
}

impl<const TAG: usize> XdpReader<TAG> {
    #[inline(always)]
    fn at<const LEN: usize>(&self, offset: u32) -> Option<Frame<LEN>> {
        Frame::at(self.0.data() + ETHERNET_LEN + TAG, offset, self.0.data_end())
    }
}

impl<const TAG: usize> Reader for XdpReader<TAG> {
    const HAS_BATCHES: bool = false;

    #[inline(always)]
    fn word(&self, offset: u32) -> u32 {
        self.at::<4>(offset).map_or(0, |frame| u32::from_be(frame.load_u32::<0>()))
    }

    #[inline(always)]
    fn long(&self, offset: u32) -> u64 {
        self.at::<8>(offset).map_or(0, |frame| u64::from_be(frame.load_u64::<0>()))
    }

    #[inline(always)]
    fn words(&self, offset: u32) -> [u32; 3] {
        let Some(frame) = self.at::<12>(offset) else { return [0; 3] };
        [frame.load_u32::<0>(), frame.load_u32::<4>(), frame.load_u32::<8>()].map(u32::from_be)
    }

    #[inline(always)]
    fn ts_datagram(&self, offset: u32) -> Option<TsDatagram> {
        self.at(offset)
    }

    #[inline(always)]
    unsafe fn copy(&self, to: *mut c_void, size: u32) -> bool {
        // SAFETY: the context is valid, and the caller answers for `to`.
        unsafe { bpf_xdp_load_bytes(self.0.ctx, (ETHERNET_LEN + TAG) as u32, to, size) == 0 }
    }
}
