//! The maps. The controller sizes those that hold an entry for each flow.

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, DevMap, HashMap, LruHashMap, PerCpuHashMap, RingBuf};
use aya_ebpf::macros::btf_map;
use hpim_ebpf_common::{
    Advertisement, Control, Counters, DropCounters, FlowKey, FlowState, LinkRecord, MAX_INTERFACES,
    MAX_OUTPUT_SETS, MAX_PLANS, Opening, Output, OutputKey, Plan, ReportHeader, SourceMac,
};

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
const SHARED: usize = BPF_F_MMAPABLE as usize;
const ANY_SIZE: usize = BPF_F_INNER_MAP as usize;
const INTERFACES: usize = MAX_INTERFACES as usize;

/// Linux 6.1 takes a block without BTF only if the template's values are no struct.
type CounterWords = [u64; size_of::<Counters>() / 8];

#[btf_map]
pub static CONTROL: Array<Control, 1, SHARED> = Array::new();

#[btf_map]
pub static FLOWS: HashMap<FlowKey, u32, 1, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static COUNTERS: ArrayOfMaps<
    Array<CounterWords, 1, { SHARED | ANY_SIZE }>,
    { Counters::MOST_BLOCKS as usize },
> = ArrayOfMaps::new();

#[btf_map]
pub static STATES: Array<FlowState, 1, SHARED> = Array::new();

#[btf_map]
pub static ADVERTISED: Array<Advertisement, 1, SHARED> = Array::new();

#[btf_map]
pub static PLANS: Array<Plan, { MAX_PLANS as usize }, SHARED> = Array::new();

#[btf_map]
pub static OUTPUTS: HashMap<OutputKey, Output, { 1 << 18 }, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static OUTPUT_SETS: ArrayOfMaps<DevMap<1>, { MAX_OUTPUT_SETS as usize }> = ArrayOfMaps::new();

#[btf_map]
pub static LINKS: HashMap<u32, LinkRecord, INTERFACES> = HashMap::new();

#[btf_map]
pub static LINK_SLOTS: Array<SourceMac, { SourceMac::SLOTS as usize }, SHARED> = Array::new();

#[btf_map]
pub static DROPS: PerCpuHashMap<u32, DropCounters, INTERFACES, ON_DEMAND> = PerCpuHashMap::new();

#[btf_map]
pub static OPENINGS: LruHashMap<FlowKey, Opening, 8192> = LruHashMap::new();

/// The opening packets of unknown flows.
#[btf_map]
pub static UNKNOWN: RingBuf<ReportHeader, { 4 << 20 }> = RingBuf::new();

/// Packets too big for an output. They have their own ring, so that they starve no new flow.
#[btf_map]
pub static OVERSIZE: RingBuf<ReportHeader, { 2 << 20 }> = RingBuf::new();

/// Borrows what a map lookup found.
#[inline(always)]
pub fn found<T>(value: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: a map's value stays valid until the program returns. Where another CPU may write the
    // same value, its fields are plain integers of which any mixture is acceptable.
    value.map(|pointer| unsafe { &mut *pointer })
}
