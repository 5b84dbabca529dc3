//! The maps, and the lookups in them. The controller sizes those that hold an entry for each flow.

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::btf_maps::{
    Array, ArrayOfMaps, CpuMap, DevMap, HashMap, LruHashMap, PerCpuArray, PerCpuHashMap, RingBuf,
};
use aya_ebpf::macros::btf_map;
use hpim_ebpf_common::{
    BatchScore, BondSlaves, BootRecord, CaptureFilter, CaptureHeader, Control, CopyHeader, CopyKey,
    CounterLine, CpuQueue, DropCounters, Encapsulation, Fanout, FanoutExtra, FlowEntry, FlowKey,
    FlowRecord, IdentityKey, IdentityRecord, LISTENING_SLOTS, LinkRecord, MAX_CPUS, MAX_FANOUTS,
    MAX_INTERFACES, MAX_OUTPUT_SETS, MAX_PARTS, MAX_SHARES, MonitorEntry, MonitorState,
    NUMBERED_BUCKETS, NeighborKey, NeighborRecord, NicRecord, Opening, OutputChunk, OutputDrops,
    OutputDropsKey, OutputRecord, PeerKey, PeerRecord, ProtectionRecord, RelayRecord, ReportHeader,
    SenderKey, SenderRecord, SightingBucket, SourceMac, StreamCounts, StreamKey, Tally,
    UNNUMBERED_BUCKETS, XdpRecord,
};

use crate::shared::{self, Shared, Value};

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
const SHARED: usize = BPF_F_MMAPABLE as usize;
const ANY_SIZE: usize = BPF_F_INNER_MAP as usize;
const INTERFACES: usize = MAX_INTERFACES as usize;
const PARTS: usize = MAX_PARTS as usize;
const SPEAKERS: usize = 8192;
/// The tagged copies of all fanouts together.
const ALL_COPIES: usize = 1 << 16;

#[btf_map]
static CONTROL: Array<Control, 1, SHARED> = Array::new();

#[btf_map]
static BOOT_TIME: Array<BootRecord, 1, SHARED> = Array::new();

#[btf_map]
static FLOWS: Array<FlowEntry, 1, SHARED> = Array::new();

/// The positions of the flows that found no room near their homes.
#[btf_map]
static OVERFLOW: HashMap<FlowKey, u32, 1, ON_DEMAND> = HashMap::new();

/// Linux 6.1 takes a block without BTF only if the template's values are no struct.
#[btf_map]
static COUNTERS: ArrayOfMaps<
    Array<CounterLine, 1, { SHARED | ANY_SIZE }>,
    { FlowRecord::MOST_BLOCKS as usize },
> = ArrayOfMaps::new();

#[btf_map]
static FANOUTS: Array<Fanout, { MAX_FANOUTS as usize }, SHARED> = Array::new();

#[btf_map]
static FANOUT_EXTRAS: Array<FanoutExtra, { MAX_FANOUTS as usize }, SHARED> = Array::new();

#[btf_map]
static OUTPUT_LISTS: Array<OutputChunk, { OutputChunk::COUNT as usize }, SHARED> = Array::new();

#[btf_map]
static OUTPUT_RECORDS: Array<OutputRecord, { OutputRecord::COUNT as usize }, SHARED> = Array::new();

#[btf_map]
static ENCAPSULATIONS: Array<Encapsulation, { OutputRecord::COUNT as usize }, SHARED> =
    Array::new();

#[btf_map]
static PEERS: HashMap<PeerKey, PeerRecord, { PeerRecord::COUNT as usize }, ON_DEMAND> =
    HashMap::new();

#[btf_map]
pub static OUTPUT_SETS: ArrayOfMaps<DevMap<1>, { MAX_OUTPUT_SETS as usize }> = ArrayOfMaps::new();

#[btf_map]
static COPIES: HashMap<CopyKey, CopyHeader, ALL_COPIES, ON_DEMAND> = HashMap::new();

#[btf_map]
static RELAYS: HashMap<u32, RelayRecord, { MAX_SHARES * INTERFACES }, ON_DEMAND> = HashMap::new();

/// The controller sizes it, since the kernel allows no more entries than it can have CPUs.
#[btf_map]
pub static COPY_CPUS: CpuMap<1> = CpuMap::new();

#[btf_map]
static CPU_QUEUES: Array<CpuQueue, { MAX_CPUS as usize }, SHARED> = Array::new();

/// Counts the packets that have tagged copies.
#[btf_map]
static SERIALS: PerCpuArray<u32, 1> = PerCpuArray::new();

/// For each trunk, the last copy's stamp and ordinal.
#[btf_map]
static LAST_COPIES: PerCpuHashMap<u32, [u64; 1], INTERFACES, ON_DEMAND> = PerCpuHashMap::new();

/// Counts the packets that might travel in batches.
#[btf_map]
static ARRIVALS: PerCpuArray<u32, 1> = PerCpuArray::new();

#[btf_map]
static BATCH_SCORES: PerCpuArray<BatchScore, { BatchScore::PLACES as usize }> = PerCpuArray::new();

#[btf_map]
static LINKS: HashMap<u32, LinkRecord, INTERFACES> = HashMap::new();

#[btf_map]
static LINK_SLOTS: Array<SourceMac, { SourceMac::SLOTS as usize }, SHARED> = Array::new();

/// The interfaces on which the controller speaks for the router's own stack. The value means nothing.
#[btf_map]
static PROXY_LINKS: HashMap<u32, u32, INTERFACES, ON_DEMAND> = HashMap::new();

#[btf_map]
static BONDS: HashMap<u32, BondSlaves, INTERFACES, ON_DEMAND> = HashMap::new();

#[btf_map]
static XDP_DEVICES: HashMap<u32, XdpRecord, { 4 * INTERFACES }, ON_DEMAND> = HashMap::new();

#[btf_map]
static CHANGED_NICS: HashMap<u32, NicRecord, { 4 * INTERFACES }, ON_DEMAND> = HashMap::new();

#[btf_map]
static IDENTITIES: HashMap<IdentityKey, IdentityRecord, { 2 * INTERFACES }, ON_DEMAND> =
    HashMap::new();

#[btf_map]
static DROPS: PerCpuHashMap<u32, DropCounters, INTERFACES, ON_DEMAND> = PerCpuHashMap::new();

#[btf_map]
pub static OPENINGS: LruHashMap<FlowKey, Opening, 8192> = LruHashMap::new();

/// Any host can make entries in these two with forged probes, so the oldest give way.
#[btf_map]
static NEIGHBORS: LruHashMap<NeighborKey, NeighborRecord, SPEAKERS> = LruHashMap::new();

#[btf_map]
static SENDERS: LruHashMap<SenderKey, SenderRecord, SPEAKERS> = LruHashMap::new();

#[btf_map]
static LISTENING: Array<[u64; 1], { LISTENING_SLOTS as usize }, SHARED> = Array::new();

/// The opening packets of unknown flows.
#[btf_map]
pub static UNKNOWN: RingBuf<ReportHeader, { 16 << 20 }> = RingBuf::new();

/// Packets too big for an output. They have their own ring, so that they starve no new flow.
#[btf_map]
pub static OVERSIZE: RingBuf<ReportHeader, { 2 << 20 }> = RingBuf::new();

/// The controller removes the entries of these four when their flows end.
#[btf_map]
static OUTPUT_DROPS: HashMap<OutputDropsKey, OutputDrops, PARTS, ON_DEMAND> = HashMap::new();

#[btf_map]
static MONITORS: Array<MonitorEntry, { MonitorEntry::COUNT as usize }, SHARED> = Array::new();

#[btf_map]
static MORE_MONITORS: HashMap<StreamKey, MonitorState, PARTS, ON_DEMAND> = HashMap::new();

/// What each flow's streams had counted when they gave up their entries. Only controllers use this.
#[btf_map]
static PAST_STREAMS: HashMap<StreamKey, StreamCounts, { 4 * PARTS }, ON_DEMAND> = HashMap::new();

#[btf_map]
static PROTECTIONS: Array<ProtectionRecord, { ProtectionRecord::COUNT as usize }, SHARED> =
    Array::new();

/// Nobody maps it. The flag only makes each bucket begin a cache line.
#[btf_map]
static SIGHTINGS: Array<
    SightingBucket,
    { (NUMBERED_BUCKETS + UNNUMBERED_BUCKETS) as usize },
    SHARED,
> = Array::new();

#[btf_map]
static CAPTURE_FILTER: Array<CaptureFilter, 1, SHARED> = Array::new();

#[btf_map]
pub static CAPTURED: RingBuf<CaptureHeader, { 8 << 20 }> = RingBuf::new();

/// What a new entry begins as. The stack has no room for it.
static ZEROS: Zeros = [0; _];
type Zeros = [u64; size_of::<MonitorState>() / 8];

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
pub fn flow_entry(position: u32) -> Option<&'static shared::FlowEntry> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(FLOWS.get_ptr_mut(position)) }
}

#[inline(always)]
pub fn overflow_position(key: &FlowKey) -> Option<&'static Shared<u32>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(OVERFLOW.get_ptr_mut(key)) }
}

#[inline(always)]
fn counter_line<T>(slot: u32, line: u32) -> Option<*mut T> {
    const { assert!(size_of::<T>() == size_of::<CounterLine>()) };
    COUNTERS.get_value_ptr_mut(FlowRecord::block(slot), &line).map(<*mut _>::cast)
}

#[inline(always)]
pub fn flow_record(slot: u32) -> Option<&'static shared::FlowRecord> {
    // SAFETY: the pointer comes from a lookup, and this line is a record.
    unsafe { twin(counter_line::<FlowRecord>(slot, FlowRecord::line(slot))) }
}

/// None on a CPU that came online after the slot's block was made.
#[inline(always)]
pub fn tally(slot: u32, cpu: u32) -> Option<&'static shared::Tally> {
    let (line, place) = Tally::line_and_place(slot, cpu);
    let tallies = counter_line::<[Tally; Tally::PER_LINE as usize]>(slot, line);
    // SAFETY: the pointer comes from a lookup, this line holds tallies, and `place` is within it.
    unsafe { twin(tallies.map(|first| first.cast::<Tally>().add(place as usize))) }
}

#[inline(always)]
pub fn fanout(index: u32) -> Option<&'static shared::Fanout> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(FANOUTS.get_ptr_mut(index)) }
}

#[inline(always)]
pub fn fanout_extra(index: u32) -> Option<&'static shared::FanoutExtra> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(FANOUT_EXTRAS.get_ptr_mut(index)) }
}

#[inline(always)]
pub fn output_chunk(index: u32) -> Option<&'static shared::OutputChunk> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(OUTPUT_LISTS.get_ptr_mut(index)) }
}

#[inline(always)]
pub fn output_record(id: u16) -> Option<&'static shared::OutputRecord> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(OUTPUT_RECORDS.get_ptr_mut(id.into())) }
}

#[inline(always)]
pub fn encapsulation(output: u16) -> Option<&'static shared::Encapsulation> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(ENCAPSULATIONS.get_ptr_mut(output.into())) }
}

#[inline(always)]
pub fn peer(key: PeerKey) -> Option<&'static shared::PeerRecord> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(PEERS.get_ptr_mut(key)) }
}

#[inline(always)]
pub fn relay(device: u32) -> Option<&'static shared::RelayRecord> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(RELAYS.get_ptr_mut(device)) }
}

#[inline(always)]
pub fn cpu_queue(cpu: u32) -> Option<&'static shared::CpuQueue> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(CPU_QUEUES.get_ptr_mut(cpu)) }
}

/// The word is a [`CopyHeader`].
#[inline(always)]
pub fn copy_header(key: CopyKey) -> Option<&'static Shared<u64>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(COPIES.get_ptr_mut(key)) }
}

/// This CPU's.
#[inline(always)]
pub fn serial() -> Option<&'static Shared<u32>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(SERIALS.get_ptr_mut(0)) }
}

/// This CPU's.
#[inline(always)]
pub fn arrivals() -> Option<&'static Shared<u32>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(ARRIVALS.get_ptr_mut(0)) }
}

/// This CPU's, and perhaps another flow's.
#[inline(always)]
pub fn batch_score(slot: u32) -> Option<&'static shared::BatchScore> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(BATCH_SCORES.get_ptr_mut(slot % BatchScore::PLACES)) }
}

/// This CPU's. None for a device without VLANs.
#[inline(always)]
pub fn last_copy(device: u32) -> Option<&'static Shared<u64>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(LAST_COPIES.get_ptr_mut(device)) }.map(|[word]| word)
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

#[inline(always)]
pub fn is_proxy_link(interface: u32) -> bool {
    PROXY_LINKS.get_ptr_mut(interface).is_some()
}

#[inline(always)]
pub fn bond_slaves(bond: u32) -> Option<&'static shared::BondSlaves> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(BONDS.get_ptr_mut(bond)) }
}

/// This CPU's counts.
#[inline(always)]
pub fn drops(interface: u32) -> Option<&'static <DropCounters as Value>::Twin> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(DROPS.get_ptr_mut(interface)) }
}

/// Takes a copy of the key, since Linux 6.1 refuses one that lies behind a global function's argument.
#[inline(always)]
pub fn opening(key: FlowKey) -> Option<&'static shared::Opening> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(OPENINGS.get_ptr_mut(key)) }
}

/// Adds the entry if it is missing.
#[inline(always)]
fn speaker<K, T: Value + bytemuck::Pod>(
    map: &LruHashMap<K, T, SPEAKERS>,
    key: &K,
) -> Option<&'static T::Twin> {
    let found = map.get_ptr_mut(key).or_else(|| {
        _ = map.insert(key, T::zeroed(), BPF_NOEXIST.into());
        map.get_ptr_mut(key)
    });
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(found) }
}

#[inline(always)]
pub fn add_neighbor(key: &NeighborKey) -> Option<&'static shared::NeighborRecord> {
    speaker(&NEIGHBORS, key)
}

#[inline(always)]
pub fn add_sender(key: &SenderKey) -> Option<&'static shared::SenderRecord> {
    speaker(&SENDERS, key)
}

#[inline(always)]
pub fn sender(key: &SenderKey) -> Option<&'static shared::SenderRecord> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(SENDERS.get_ptr_mut(key)) }
}

/// Until when the senders of data are noted on an interface. Zero is off.
#[inline(always)]
pub fn listening(interface: u32) -> Option<&'static Shared<u64>> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(LISTENING.get_ptr_mut(interface % LISTENING_SLOTS)) }.map(|[word]| word)
}

/// Adds the entry if it is missing. None if the map is full.
#[inline(always)]
fn part<K, T: Value + bytemuck::Pod>(
    map: &HashMap<K, T, PARTS, ON_DEMAND>,
    key: &K,
) -> Option<&'static T::Twin> {
    const { assert!(size_of::<T>() <= size_of::<Zeros>() && align_of::<T>() <= 8) };
    let found = map.get_ptr_mut(key).or_else(|| {
        // SAFETY: the zeros are large and aligned enough, and make a valid `T`.
        let zeros = unsafe { &*ZEROS.as_ptr().cast::<T>() };
        _ = map.insert(key, zeros, BPF_NOEXIST.into());
        map.get_ptr_mut(key)
    });
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(found) }
}

#[inline(always)]
pub fn output_drops(key: &OutputDropsKey) -> Option<&'static shared::OutputDrops> {
    part(&OUTPUT_DROPS, key)
}

#[inline(always)]
pub fn stream_entry(position: u32) -> Option<&'static shared::MonitorEntry> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(MONITORS.get_ptr_mut(position)) }
}

#[inline(always)]
pub fn further_stream(key: &StreamKey) -> Option<&'static shared::MonitorState> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(MORE_MONITORS.get_ptr_mut(key)) }
}

#[inline(always)]
pub fn add_further_stream(key: &StreamKey) -> Option<&'static shared::MonitorState> {
    part(&MORE_MONITORS, key)
}

#[inline(always)]
pub fn protection(index: u32) -> Option<&'static shared::ProtectionRecord> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(PROTECTIONS.get_ptr_mut(index)) }
}

#[inline(always)]
pub fn sightings(bucket: u32) -> Option<&'static <SightingBucket as Value>::Twin> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(SIGHTINGS.get_ptr_mut(bucket)) }
}

#[inline(always)]
pub fn capture_filter() -> Option<&'static shared::CaptureFilter> {
    // SAFETY: the pointer comes from a lookup.
    unsafe { twin(CAPTURE_FILTER.get_ptr_mut(0)) }
}
