//! Counts the frames that are lost after an XDP program has redirected them. The program never
//! learns of that, and only the kernel's tracepoints tell.
//!
//! They fire for every device of the machine, so each is checked for being in our namespace.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

use core::arch::asm;

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use aya_ebpf::macros::{btf_map, raw_tracepoint};
use aya_ebpf::programs::RawTracePointContext;

/// A count for each device's index. Those of devices that have gone make room in time.
type Counts = LruHashMap<u32, u64, 4096>;

#[btf_map]
static UNSENT: Counts = Counts::new();

#[btf_map]
static UNREDIRECTED: Counts = Counts::new();

/// The inode number of our network namespace. The controller sets this and the offsets below.
#[unsafe(no_mangle)]
static NAMESPACE: Global<u64> = Global::new(0);

/// Where `struct net_device` has its index.
#[unsafe(no_mangle)]
static INDEX_OFFSET: Global<u64> = Global::new(0);

/// Where `struct net_device` points to its `struct net`.
#[unsafe(no_mangle)]
static NET_OFFSET: Global<u64> = Global::new(0);

/// Where `struct net` has its inode number.
#[unsafe(no_mangle)]
static INODE_OFFSET: Global<u64> = Global::new(0);

/// Runs for each batch of up to 16 frames. The arguments are the input, the output, and how many
/// frames were sent and dropped.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
fn hpim_unsent(ctx: RawTracePointContext) -> i32 {
    let dropped = ctx.arg::<u64>(3) as u32;
    if dropped != 0 {
        count(&UNSENT, ctx.arg(1), dropped.into());
    }
    0
}

/// Runs for each packet whose redirect has failed, a broadcast too. The first argument is the input.
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
fn hpim_unredirected(ctx: RawTracePointContext) -> i32 {
    count(&UNREDIRECTED, ctx.arg(0), 1);
    0
}

#[inline(always)]
fn count(counts: &Counts, device: u64, frames: u64) -> Option<()> {
    let net: u64 = read(device, &NET_OFFSET)?;
    if u64::from(read::<u32>(net, &INODE_OFFSET)?) != NAMESPACE.load() {
        return None;
    }
    let index: u32 = read(device, &INDEX_OFFSET)?;
    let count = counts.get_ptr_mut(index).or_else(|| {
        // Another CPU may make the entry first, which does as well.
        _ = counts.insert(index, 0, BPF_NOEXIST.into());
        counts.get_ptr_mut(index)
    })?;
    // SAFETY: the kernel keeps the aligned value until we return, and all writers add atomically.
    unsafe { asm!("lock *(u64 *)({} + 0) += {}", in(reg) count, in(reg) frames, options(nostack)) };
    Some(())
}

/// `T` is an integer.
#[inline(always)]
fn read<T>(structure: u64, offset: &Global<u64>) -> Option<T> {
    // SAFETY: the helper fails on a bad address, and any bytes make an integer.
    unsafe { bpf_probe_read_kernel(structure.wrapping_add(offset.load()) as *const T) }.ok()
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that could get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
