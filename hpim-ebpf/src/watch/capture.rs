//! Copying packets to `hpim capture`, as they have come in.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use hpim_ebpf_common::{CaptureHeader, FlowKey};

use super::{Lengths, Reader};
use crate::flow::now;
use crate::maps::{self, CAPTURED};

#[repr(C)]
struct Record<const N: usize> {
    header: CaptureHeader,
    packet: [u8; N],
}

#[inline(always)]
pub fn is_on() -> bool {
    maps::capture_filter().is_some_and(|filter| filter.until.get() != 0)
}

/// A packet that finds no room is missing from the capture, and is forwarded all the same.
#[inline(always)]
pub fn offer(reader: impl Reader, key: &FlowKey, input: u32, lengths: Lengths) {
    let Some(filter) = maps::capture_filter() else { return };
    let words = key.words();
    let difference = |word: usize| (words[word] ^ filter.key[word].get()) & filter.mask[word].get();
    if now() > filter.until.get()
        || difference(0) | difference(1) | difference(2) | difference(3) != 0
    {
        return;
    }
    // The verifier wants a constant size.
    let is_sent = match lengths.packet() {
        0..=1504 => send::<1504>(&reader, key, input, lengths),
        1505..=9216 => send::<9216>(&reader, key, input, lengths),
        _ => send::<65_576>(&reader, key, input, lengths),
    };
    if !is_sent {
        filter.missed.fetch_add(1);
    }
}

#[inline(always)]
fn send<const N: usize>(reader: &impl Reader, key: &FlowKey, input: u32, lengths: Lengths) -> bool {
    let Some(mut entry) = CAPTURED.reserve_untyped::<Record<N>>(0) else { return false };
    let record = entry.as_mut_ptr();
    // SAFETY: the record is ours until it is submitted, and the length is checked against its size.
    // The volatile read keeps the compiler from dropping a check that the verifier needs.
    let is_copied = unsafe {
        let (length, segment_size) = (lengths.packet(), lengths.segment());
        let time = bpf_ktime_get_ns();
        (*record).header =
            CaptureHeader { time, key: *key, input, length, segment_size, reserved: 0 };
        let last = u64::from((&raw const (*record).header.length).read_volatile()).wrapping_sub(1);
        last < N as u64 && reader.copy((&raw mut (*record).packet).cast(), last as u32 + 1)
    };
    // The controller looks by itself, which costs a packet less than waking it.
    if is_copied {
        entry.submit(BPF_RB_NO_WAKEUP.into());
    } else {
        entry.discard(BPF_RB_NO_WAKEUP.into());
    }
    is_copied
}
