//! The flow table and its counters.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::Ebpf;
use foldhash::HashMap;
use hpim_ebpf_common::{Advertisement, Counters, FlowKey, FlowState};
use hpim_proto::{Arrival, Forwarding, Rpc, Sg};

use super::counters::CounterBlocks;
use super::index_pool::IndexPool;
use super::mapped_array::MappedArray;
use super::maps::HashTable;
use super::object;
use super::plans::PlanId;

/// For so long after a flow is installed, held packets may still be on their way back.
const OPENING: Duration = Duration::from_millis(100);
const SWEEP_BATCH: usize = 1024;
const COPY_BATCH: usize = 512;

pub fn key_of(sg: Sg<IpAddr>) -> FlowKey {
    let words = |address: IpAddr| match address {
        IpAddr::V4(address) => bytemuck::cast(address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => bytemuck::cast(address.octets()),
    };
    FlowKey { source: words(sg.source), group: words(sg.group) }
}

pub fn sg_of(key: &FlowKey) -> Sg<IpAddr> {
    let address = |words| Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(words)).to_canonical();
    Sg { source: address(key.source), group: address(key.group) }
}

/// The packets accepted, and those turned away.
fn activity(counters: Counters) -> (u64, u64) {
    (
        counters.packets,
        counters.rpf_failures.wrapping_add(counters.ttl_expired).wrapping_add(counters.refused),
    )
}

struct Entry {
    sg: Sg<IpAddr>,
    plan: PlanId,
    installed: Instant,
    /// What [`activity`] gave at the last sweep.
    activity: (u64, u64),
}

/// The maps whose size follows `limits.flows`.
pub struct FlowMaps {
    table: HashTable<FlowKey, u32>,
    states: MappedArray<FlowState>,
    advertised: MappedArray<Advertisement>,
}

impl FlowMaps {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            table: HashTable::new(object::map(ebpf, "FLOWS")?)?,
            states: MappedArray::new(&object::map(ebpf, "STATES")?)?,
            advertised: MappedArray::new(&object::map(ebpf, "ADVERTISED")?)?,
        })
    }

    fn write(&self, slot: u32, state: FlowState, advertisement: Advertisement) {
        self.advertised.set(slot, advertisement);
        self.states.set(slot, state);
    }
}

pub struct Flows {
    maps: FlowMaps,
    /// While the maps grow, every change is written to these too.
    larger: Option<FlowMaps>,
    counters: CounterBlocks,
    free_slots: IndexPool,
    slots: HashMap<Sg<IpAddr>, u32>,
    /// Ordered by slot, so that a sweep reads the counters in the order in which they lie.
    entries: BTreeMap<u32, Entry>,
}

impl Flows {
    /// Takes over what the maps hold.
    pub fn new(maps: FlowMaps, counters: CounterBlocks) -> io::Result<Self> {
        let (mut entries, now) = (BTreeMap::new(), Instant::now());
        let installed = now.checked_sub(OPENING).unwrap_or(now);
        maps.table.read_all(|key: FlowKey, slot: u32| {
            let (plan, activity) =
                (PlanId(maps.states.get(slot).plan), activity(counters.total(slot)));
            entries.insert(slot, Entry { sg: sg_of(&key), plan, installed, activity });
        })?;
        let free_slots = IndexPool::new(maps.states.len(), &entries.keys().copied().collect());
        let slots = entries.iter().map(|(&slot, entry)| (entry.sg, slot)).collect();
        Ok(Self { maps, larger: None, counters, free_slots, slots, entries })
    }

    pub fn capacity(&self) -> u32 {
        self.maps.states.len()
    }

    /// From now on every change goes to `larger` too, where each flow has the same slot.
    pub fn begin_growth(&mut self, larger: FlowMaps) {
        self.larger = Some(larger);
    }

    /// Copies a batch of flows into the larger maps, and moves `next_slot` past those copied.
    /// Returns whether that was all.
    pub fn copy_from(&mut self, next_slot: &mut u32) -> io::Result<bool> {
        let Some(larger) = &mut self.larger else { return Ok(true) };
        let mut entries = self.entries.range(*next_slot..);
        for (&slot, entry) in entries.by_ref().take(COPY_BATCH) {
            larger.write(slot, self.maps.states.get(slot), self.maps.advertised.get(slot));
            larger.table.set(key_of(entry.sg), slot)?;
            *next_slot = slot + 1;
        }
        Ok(entries.next().is_none())
    }

    /// Goes on with one set of maps, and gives the other, which no program may be reading.
    pub fn end_growth(&mut self, keep_larger: bool) -> Option<FlowMaps> {
        let mut other = self.larger.take()?;
        if keep_larger {
            std::mem::swap(&mut self.maps, &mut other);
            self.free_slots.extend_to(self.capacity());
        }
        Some(other)
    }

    #[cfg(test)]
    pub fn counters(&self) -> &CounterBlocks {
        &self.counters
    }

    pub fn contains(&self, sg: Sg<IpAddr>) -> bool {
        self.slots.contains_key(&sg)
    }

    pub fn get(&self, sg: Sg<IpAddr>) -> Option<(PlanId, Counters)> {
        let slot = *self.slots.get(&sg)?;
        Some((self.entries.get(&slot)?.plan, self.counters.total(slot)))
    }

    pub fn flows_by_plan(&self) -> BTreeMap<PlanId, usize> {
        let mut counts = BTreeMap::new();
        self.entries.values().for_each(|entry| *counts.entry(entry.plan).or_default() += 1);
        counts
    }

    /// Each flow with its plan, the RPC advertised for it, and whether it is watched.
    pub fn stored(&self) -> impl Iterator<Item = (Sg<IpAddr>, PlanId, Option<Rpc>, bool)> {
        self.entries.iter().map(|(&slot, entry)| {
            let stored = self.maps.advertised.get(slot);
            let rpc = (stored.active != 0).then_some(Rpc::new(stored.preference, stored.metric));
            (entry.sg, entry.plan, rpc, self.maps.states.get(slot).watched != 0)
        })
    }

    /// Points a flow at `plan`, and gives the plan that it had.
    pub fn set(
        &mut self,
        now: Instant,
        sg: Sg<IpAddr>,
        plan: PlanId,
        forwarding: &Forwarding,
    ) -> io::Result<Option<PlanId>> {
        if let Some(&slot) = self.slots.get(&sg)
            && let Some(entry) = self.entries.get_mut(&slot)
        {
            let opening = now < entry.installed + OPENING;
            let old = std::mem::replace(&mut entry.plan, plan);
            self.write(slot, plan, forwarding, opening);
            return Ok(Some(old));
        }
        let slot =
            self.free_slots.take(now).ok_or_else(|| io::Error::other("the flow table is full"))?;
        self.counters.reset(slot).inspect_err(|_| self.free_slots.put_back(now, slot))?;
        self.write(slot, plan, forwarding, true);
        self.insert_key(key_of(sg), slot).inspect_err(|_| self.free_slots.free(now, slot))?;
        self.slots.insert(sg, slot);
        self.entries.insert(slot, Entry { sg, plan, installed: now, activity: (0, 0) });
        Ok(None)
    }

    fn write(&self, slot: u32, plan: PlanId, forwarding: &Forwarding, opening: bool) {
        let Rpc { preference, metric } = forwarding.advertised.unwrap_or_default();
        let active = forwarding.advertised.is_some().into();
        let advertisement =
            Advertisement { active, preference: preference.0, metric: metric.0, reserved: 0 };
        let watched = forwarding.awaits_data.into();
        let state = FlowState { plan: plan.0, opening: opening.into(), watched };
        self.maps.write(slot, state, advertisement);
        if let Some(larger) = &self.larger {
            larger.write(slot, state, advertisement);
        }
    }

    /// After a failure, neither table has the key.
    fn insert_key(&mut self, key: FlowKey, slot: u32) -> io::Result<()> {
        self.maps.table.set(key, slot)?;
        let Some(larger) = &mut self.larger else { return Ok(()) };
        larger.table.set(key, slot).inspect_err(|_| _ = self.maps.table.remove(key))
    }

    /// Gives the plan that the flow had.
    pub fn remove(&mut self, now: Instant, sg: Sg<IpAddr>) -> io::Result<Option<PlanId>> {
        self.maps.table.remove(key_of(sg))?;
        if let Some(larger) = &mut self.larger {
            larger.table.remove(key_of(sg))?;
        }
        let Some(slot) = self.slots.remove(&sg) else { return Ok(None) };
        self.free_slots.free(now, slot);
        if self.slots.len() < self.slots.capacity() / 8 {
            self.slots.shrink_to(2 * self.slots.len());
        }
        Ok(self.entries.remove(&slot).map(|entry| entry.plan))
    }

    /// Reads a batch of counters from `slot` on, and visits the flows that have seen data since
    /// their last turn. Gives the slot to go on from.
    pub fn sweep(
        &mut self,
        slot: u32,
        mut visit: impl FnMut(Sg<IpAddr>, PlanId, Arrival),
    ) -> Option<u32> {
        let mut entries = self.entries.range_mut(slot..);
        for (&slot, entry) in entries.by_ref().take(SWEEP_BATCH) {
            let now = activity(self.counters.total(slot));
            let before = std::mem::replace(&mut entry.activity, now);
            if now != before {
                visit(
                    entry.sg,
                    entry.plan,
                    if now.0 != before.0 { Arrival::Forwardable } else { Arrival::Unforwardable },
                );
            }
        }
        entries.next().map(|(&slot, _)| slot)
    }
}
