//! The maps, and the lookups in them. The controller sizes those that hold an entry for each flow.

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, DevMap, HashMap, LruHashMap, PerCpuHashMap, RingBuf};
use aya_ebpf::macros::btf_map;
use hpim_ebpf_common::{
    Advertisement, Control, Counters, DropCounters, FlowKey, FlowState, LinkRecord, MAX_INTERFACES,
    MAX_OUTPUT_SETS, MAX_PLANS, Opening, Output, OutputKey, Plan, ReportHeader, SourceMac,
};

use crate::shared::{self, Shared, Value};

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
const SHARED: usize = BPF_F_MMAPABLE as usize;
const ANY_SIZE: usize = BPF_F_INNER_MAP as usize;
const INTERFACES: usize = MAX_INTERFACES as usize;

/// Linux 6.1 takes a block without BTF only if the template's values are no struct.
type CounterWords = [u64; size_of::<Counters>() / 8];

#[btf_map]
static CONTROL: Array<Control, 1, SHARED> = Array::new();

#[btf_map]
static FLOWS: HashMap<FlowKey, u32, 1, ON_DEMAND> = HashMap::new();

#[btf_map]
static COUNTERS: ArrayOfMaps<
    Array<CounterWords, 1, { SHARED | ANY_SIZE }>,
    { Counters::MOST_BLOCKS as usize },
> = ArrayOfMaps::new();

#[btf_map]
static STATES: Array<FlowState, 1, SHARED> = Array::new();

#[btf_map]
static ADVERTISED: Array<Advertisement, 1, SHARED> = Array::new();

#[btf_map]
static PLANS: Array<Plan, { MAX_PLANS as usize }, SHARED> = Array::new();

#[btf_map]
static OUTPUTS: HashMap<OutputKey, Output, { 1 << 18 }, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static OUTPUT_SETS: ArrayOfMaps<DevMap<1>, { MAX_OUTPUT_SETS as usize }> = ArrayOfMaps::new();

#[btf_map]
static LINKS: HashMap<u32, LinkRecord, INTERFACES> = HashMap::new();

#[btf_map]
static LINK_SLOTS: Array<SourceMac, { SourceMac::SLOTS as usize }, SHARED> = Array::new();

#[btf_map]
static DROPS: PerCpuHashMap<u32, DropCounters, INTERFACES, ON_DEMAND> = PerCpuHashMap::new();

#[btf_map]
pub static OPENINGS: LruHashMap<FlowKey, Opening, 8192> = LruHashMap::new();

/// The opening packets of unknown flows.
#[btf_map]
pub static UNKNOWN: RingBuf<ReportHeader, { 4 << 20 }> = RingBuf::new();

/// Packets too big for an output. They have their own ring, so that they starve no new flow.
#[btf_map]
pub static OVERSIZE: RingBuf<ReportHeader, { 2 << 20 }> = RingBuf::new();

/// # Safety
///
/// `found` must come from a lookup in a map of `T`s. The kernel then keeps the memory until the
/// program returns, which is as long as `'static` lasts here.
#[inline(always)]
unsafe fn twin<T: Value>(found: Option<*mut T>) -> Option<&'static T::Twin> {
    // SAFETY: the memory is valid, and `Value` promises that the twin fits it and allows other writers.
    found.map(|value| unsafe { &*value.cast::<T::Twin>() })
}

#[inline(always)]
pub fn control() -> Option<&'static shared::Control> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(CONTROL.get_ptr_mut(0)) }
}

#[inline(always)]
pub fn flow_slot(key: &FlowKey) -> Option<&'static Shared<u32>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(FLOWS.get_ptr_mut(key)) }
}

#[inline(always)]
pub fn flow_counters(slot: u32, cpu: u32) -> Option<&'static shared::Counters> {
    let (block, index) = Counters::block_and_index(slot, cpu);
    // SAFETY: the pointer comes from a lookup, and the words of a block's value are `Counters`.
    unsafe { twin(COUNTERS.get_value_ptr_mut(block, &index).map(<*mut _>::cast::<Counters>)) }
}

#[inline(always)]
pub fn flow_state(slot: u32) -> Option<&'static shared::FlowState> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(STATES.get_ptr_mut(slot)) }
}

#[inline(always)]
pub fn plan(index: u32) -> Option<&'static shared::Plan> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(PLANS.get_ptr_mut(index)) }
}

#[inline(always)]
pub fn output(plan: u32, position: u32) -> Option<&'static shared::Output> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(OUTPUTS.get_ptr_mut(OutputKey { plan, position })) }
}

/// The word is a [`SourceMac`], perhaps of another interface with the same slot.
#[inline(always)]
pub fn source_mac_in_slot(slot: u32) -> Option<&'static Shared<u64>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(LINK_SLOTS.get_ptr_mut(slot)) }
}

/// The word is a [`SourceMac`].
#[inline(always)]
pub fn source_mac(interface: u32) -> Option<&'static Shared<u64>> {
    const { assert!(core::mem::offset_of!(LinkRecord, source) == 0) };
    // SAFETY: the pointer comes from a lookup, and a record begins with its `SourceMac`.
    unsafe { twin(LINKS.get_ptr_mut(interface).map(<*mut _>::cast::<SourceMac>)) }
}

/// This CPU's counts.
#[inline(always)]
pub fn drops(interface: u32) -> Option<&'static <DropCounters as Value>::Twin> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(DROPS.get_ptr_mut(interface)) }
}

#[inline(always)]
pub fn opening(key: &FlowKey) -> Option<&'static shared::Opening> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(OPENINGS.get_ptr_mut(key)) }
}
