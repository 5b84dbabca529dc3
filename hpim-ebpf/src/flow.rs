//! Looking a flow up.

use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_ktime_get_coarse_ns};
use hpim_ebpf_common::FlowKey;

use crate::maps;
use crate::shared::{Control, Counters, FlowState, Plan};

/// A flow that the controller has installed.
pub struct Known {
    /// This CPU's.
    pub counters: &'static Counters,
    pub state: &'static FlowState,
    pub plan_index: u32,
    pub plan: &'static Plan,
}

#[inline(always)]
pub fn look_up(key: &FlowKey) -> Option<Known> {
    let slot = maps::flow_slot(key)?.get();
    // SAFETY: the helper takes no arguments.
    let counters = maps::flow_counters(slot, unsafe { bpf_get_smp_processor_id() })?;
    let state = maps::flow_state(slot)?;
    // Read once, since the controller may store another plan at any time.
    let plan_index = state.plan.get();
    Some(Known { counters, state, plan_index, plan: maps::plan(plan_index)? })
}

impl Known {
    /// The TTL that a packet counts as having arrived with.
    #[inline(always)]
    pub fn effective_ttl(&self, ttl: u8) -> u8 {
        match self.plan.set_ttl.get() {
            0 => ttl,
            replacement => replacement,
        }
    }
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// None once the controller has been gone for too long.
#[inline(always)]
pub fn live_control() -> Option<&'static Control> {
    maps::control().filter(|control| now() < control.alive_until.get())
}
