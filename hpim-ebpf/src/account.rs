//! Drop counters and the packet trace.

use hpim_ebpf_common::{Address, DropReason, FlowKey, OutputDropsKey, ReportKind};

use crate::flow::now;
use crate::shared::{Control, Shared};
use crate::{maps, messages};

/// Counts `packets` under the reason with the number `reason`.
#[inline(always)]
pub fn count_drops(interface: u32, reason: u8, packets: u32) {
    if let Some(counters) = maps::drops(interface) {
        // The verifier cannot follow the test that the compiler would make of a bounds check.
        counters[usize::from(reason) % counters.len()].count(packets.into());
    }
}

#[inline(always)]
pub fn count_drop(interface: u32, reason: DropReason) {
    count_drops(interface, reason as u8, 1);
}

/// Counts copies that an output has not got, for the output and for their flow.
#[inline(never)]
pub fn count_output_drops(flow: &FlowKey, output: u32, reason: DropReason, packets: u32) {
    count_drops(output, reason as u8, packets);
    if let Some(drops) = maps::output_drops(&OutputDropsKey { flow: *flow, interface: output }) {
        drops.packets.fetch_add(packets.into());
        drops.time.set(now());
        drops.reason.set(reason as u64);
    }
}

/// What became of a packet. The controller puts it into words.
///
/// It is no enum, since the verifier refuses a program that moves a variant's unset field.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Fate {
    kind: ReportKind,
    /// The number of outputs, or of the drop's reason.
    detail: u32,
}

impl Fate {
    pub const HELD: Self = Self { kind: ReportKind::TracedHeld, detail: 0 };

    pub const fn on_xdp(outputs: u16) -> Self {
        Self { kind: ReportKind::TracedOnXdp, detail: outputs as u32 }
    }

    pub const fn on_tc(outputs: u16) -> Self {
        Self { kind: ReportKind::TracedOnTc, detail: outputs as u32 }
    }

    pub const fn dropped(reason: DropReason) -> Self {
        Self::refused(reason as u8)
    }

    /// For the reason with this number.
    pub const fn refused(reason: u8) -> Self {
        Self { kind: ReportKind::TracedDropped, detail: reason as u32 }
    }

    #[inline(always)]
    pub fn outputs_on_tc(self) -> Option<u32> {
        matches!(self.kind, ReportKind::TracedOnTc).then_some(self.detail)
    }

    #[inline(always)]
    pub fn drop_reason(self) -> Option<u8> {
        matches!(self.kind, ReportKind::TracedDropped).then_some(self.detail as u8)
    }
}

#[inline(always)]
pub fn trace(control: &Control, key: &FlowKey, input: u32, fate: Fate) {
    // CPUs that spend the last of the budget together take it below zero.
    if control.trace_budget.get() as i64 > 0 {
        log(control, key, input, fate.kind, fate.detail);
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
        messages::log_fate(key, input, kind as u32, detail);
    }
}
