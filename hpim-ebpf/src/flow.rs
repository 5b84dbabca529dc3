//! Looking a flow up.

use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_ktime_get_coarse_ns};
use hpim_ebpf_common::{Control, Counters, FlowKey, FlowState, Plan};

use crate::maps::{CONTROL, COUNTERS, FLOWS, PLANS, STATES, found};

pub struct Known {
    pub counters: &'static mut Counters,
    pub state: &'static mut FlowState,
    pub plan_index: u32,
    pub plan: &'static Plan,
}

#[inline(always)]
pub fn look_up(key: &FlowKey) -> Option<Known> {
    let slot = *found(FLOWS.get_ptr_mut(key))?;
    // SAFETY: the helper takes no arguments.
    let (block, index) = Counters::block_and_index(slot, unsafe { bpf_get_smp_processor_id() });
    let counters = found(COUNTERS.get_value_ptr_mut(block, &index).map(<*mut _>::cast))?;
    let state = found(STATES.get_ptr_mut(slot))?;
    // SAFETY: the pointer comes from a reference. The read is volatile because the controller may
    // store another plan at any time, and one packet must follow only one.
    let plan_index = unsafe { (&raw const state.plan).read_volatile() };
    Some(Known { counters, state, plan_index, plan: PLANS.get(plan_index)? })
}

impl Known {
    /// The TTL that a packet counts as having arrived with.
    #[inline(always)]
    pub fn effective_ttl(&self, ttl: u8) -> u8 {
        if self.plan.set_ttl == 0 { ttl } else { self.plan.set_ttl }
    }
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// None once the controller has been gone for too long.
#[inline(always)]
pub fn live_control() -> Option<&'static mut Control> {
    found(CONTROL.get_ptr_mut(0)).filter(|control| now() < control.alive_until)
}
