//! Drop counters and the packet trace.

use aya_log_ebpf::info;
use hpim_ebpf_common::{Address, DropReason, FlowKey};

use crate::maps;
use crate::shared::{Control, Shared};

/// Counts `packets` under the reason with the number `reason`.
#[inline(always)]
pub fn count_drops(interface: u32, reason: u8, packets: u32) {
    if let Some(counters) = maps::drops(interface)
        && let Some(counter) = counters.get(usize::from(reason))
    {
        counter.count(packets.into());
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
pub fn trace(control: &Control, key: &FlowKey, input: u32, fate: Fate) {
    // CPUs that spend the last of the budget together take it below zero.
    if control.trace_budget.get() as i64 > 0 {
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
fn log(control: &Control, key: &FlowKey, input: u32, kind: u32, detail: u32) {
    let matches = |filter: &[Shared<u32>; 4], address: &Address| {
        let filter = [0, 1, 2, 3].map(|word| filter[word].get());
        let differences = |other: &Address| (0..4).fold(0, |bits, i| bits | filter[i] ^ other[i]);
        differences(&[0; 4]) == 0 || differences(address) == 0
    };
    let [source, group] = &control.trace_filter;
    if matches(source, &key.source)
        && matches(group, &key.group)
        && control.trace_budget.fetch_add(-1) as i64 > 0
    {
        let [source, group]: &[[u8; 16]; 2] = bytemuck::must_cast_ref(key);
        info!((), "{:i} {:i} {} {} {}", *source, *group, input, kind, detail);
    }
}
