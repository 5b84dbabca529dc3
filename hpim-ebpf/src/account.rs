//! Drop counters and the packet trace.

use aya_log_ebpf::info;
use hpim_ebpf_common::{Address, Control, DropReason, FlowKey};

use crate::maps::{DROPS, found};

/// Counts `packets` under the reason with the number `reason`.
#[inline(always)]
pub fn count_drops(interface: u32, reason: u8, packets: u32) {
    let counters = found(DROPS.get_ptr_mut(interface));
    if let Some(counter) = counters.and_then(|counters| counters.get_mut(usize::from(reason))) {
        *counter += u64::from(packets);
    }
}

#[inline(always)]
pub fn count_drop(interface: u32, reason: DropReason) {
    count_drops(interface, reason as u8, 1);
}

/// What became of a traced packet. The controller puts it into words.
#[derive(Clone, Copy)]
pub enum Fate {
    Xdp { outputs: u16 },
    Tc { outputs: u16 },
    Held,
    Dropped { reason: u8 },
}

#[inline(always)]
pub fn trace(control: &mut Control, key: &FlowKey, input: u32, fate: Fate) {
    if control.trace_budget != 0 {
        let (kind, detail) = match fate {
            Fate::Xdp { outputs } => (0, outputs.into()),
            Fate::Tc { outputs } => (1, outputs.into()),
            Fate::Held => (2, 0),
            Fate::Dropped { reason } => (3, reason.into()),
        };
        log(control, key, input, kind, detail);
    }
}

#[inline(never)]
fn log(control: &mut Control, key: &FlowKey, input: u32, kind: u32, detail: u32) {
    let bits =
        |address: &Address, other: &Address| (0..4).fold(0, |bits, i| bits | address[i] ^ other[i]);
    let matches = |filter: &Address, address: &Address| {
        bits(filter, &[0; 4]) == 0 || bits(filter, address) == 0
    };
    let filter = &control.trace_filter;
    if matches(&filter.source, &key.source) && matches(&filter.group, &key.group) {
        control.trace_budget = control.trace_budget.saturating_sub(1);
        // SAFETY: an address is 16 bytes without padding.
        let [source, group] = unsafe { core::mem::transmute::<FlowKey, [[u8; 16]; 2]>(*key) };
        info!((), "{:i} {:i} {} {} {}", source, group, input, kind, detail);
    }
}
