//! Programs for the benchmark alone: the limit that hpim is held against, and the sinks.

#![no_std]
#![no_main]

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, TC_ACT_SHOT};
use aya_ebpf::btf_maps::{DevMap, PerCpuArray};
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

#[btf_map]
static OUTPUTS: DevMap<1> = DevMap::new();

#[btf_map]
static DATAGRAMS: PerCpuArray<u64, 1> = PerCpuArray::new();

/// Reads nothing and rewrites nothing.
#[xdp]
fn broadcast(_: XdpContext) -> u32 {
    OUTPUTS.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_DROP)
}

/// Costs what it costs to run any program on each copy.
#[xdp(map = "devmap")]
fn empty_copy(_: XdpContext) -> u32 {
    XDP_PASS
}

#[xdp]
fn xdp_sink(_: XdpContext) -> u32 {
    XDP_DROP
}

#[classifier]
fn tc_sink(_: TcContext) -> i32 {
    TC_ACT_SHOT
}

/// A device counts a batch as one packet.
#[classifier]
fn batch_sink(ctx: TcContext) -> i32 {
    if let Some(count) = DATAGRAMS.get_ptr_mut(0) {
        // SAFETY: the context is valid, and only this CPU writes the count.
        unsafe { *count += u64::from((*ctx.skb.skb).gso_segs.max(1)) };
    }
    TC_ACT_SHOT
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
