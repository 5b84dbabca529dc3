//! Drop counters and the packet trace.

use hpim_ebpf_common::{Address, DropReason, FlowKey, ReportHeader, ReportKind};

use crate::maps::{self, TRACE};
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
            Fate::Xdp { outputs } => (ReportKind::TracedOnXdp, outputs.into()),
            Fate::Tc { outputs } => (ReportKind::TracedOnTc, outputs.into()),
            Fate::Held => (ReportKind::TracedHeld, 0),
            Fate::Dropped { reason } => (ReportKind::TracedDropped, reason.into()),
        };
        log(control, key, input, kind, detail);
    }
}

#[inline(never)]
fn log(control: &Control, key: &FlowKey, input: u32, kind: ReportKind, detail: u32) {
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
        _ = TRACE.output(ReportHeader { detail, ..ReportHeader::new(kind, *key, input) }, 0);
    }
}
