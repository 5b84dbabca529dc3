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
use super::indexes::Indexes;
use super::object;
use super::plans::PlanId;
use super::shared::Shared;
use super::sys::RawMap;

/// For so long after a flow is installed, held packets may still be on their way back.
const OPENING: Duration = Duration::from_millis(100);
const SWEEP_BATCH: usize = 1024;
/// Many insertions in a row can empty the kernel's pool of entries, for less time than this.
const POOL_REFILL: Duration = Duration::from_millis(20);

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
    /// As of the last sweep.
    activity: (u64, u64),
}

pub struct Maps {
    table: RawMap,
    states: Shared<FlowState>,
    advertised: Shared<Advertisement>,
}

impl Maps {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            table: RawMap::new(object::map(ebpf, "FLOWS")?)?,
            states: Shared::new(&object::map(ebpf, "STATES")?)?,
            advertised: Shared::new(&object::map(ebpf, "ADVERTISED")?)?,
        })
    }
}

pub struct Flows {
    maps: Maps,
    counters: CounterBlocks,
    free_slots: Indexes,
    slots: HashMap<Sg<IpAddr>, u32>,
    /// By slot, which is how a sweep reads the counters fastest.
    entries: BTreeMap<u32, Entry>,
}

impl Flows {
    /// Takes over what the maps hold.
    pub fn new(maps: Maps, counters: CounterBlocks) -> io::Result<Self> {
        let (mut entries, now) = (BTreeMap::new(), Instant::now());
        let installed = now.checked_sub(OPENING).unwrap_or(now);
        maps.table.read_all(|key: FlowKey, slot: u32| {
            let (plan, activity) =
                (PlanId(maps.states.get(slot).plan), activity(counters.total(slot)));
            entries.insert(slot, Entry { sg: sg_of(&key), plan, installed, activity });
        })?;
        let free_slots = Indexes::new(maps.states.len(), &entries.keys().copied().collect());
        let slots = entries.iter().map(|(&slot, entry)| (entry.sg, slot)).collect();
        Ok(Self { maps, counters, free_slots, slots, entries })
    }

    pub fn capacity(&self) -> u32 {
        self.maps.states.len()
    }

    /// Gives each flow the same slot in `larger`.
    pub fn copy_to(&self, larger: &Maps) -> io::Result<()> {
        for (&slot, entry) in &self.entries {
            larger.states.set(slot, self.maps.states.get(slot));
            larger.advertised.set(slot, self.maps.advertised.get(slot));
            let insert = || larger.table.set(&key_of(entry.sg), &[slot]);
            insert().or_else(|_| {
                std::thread::sleep(POOL_REFILL);
                insert()
            })?;
        }
        Ok(())
    }

    /// Goes on with maps that [`Self::copy_to`] has filled.
    pub fn move_to(&mut self, larger: Maps) {
        self.maps = larger;
        self.free_slots.extend_to(self.capacity());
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
        let Maps { table, states, advertised } = &self.maps;
        let write = |slot, opening: bool| {
            let Rpc { preference, metric } = forwarding.advertised.unwrap_or_default();
            let active = forwarding.advertised.is_some().into();
            advertised.set(
                slot,
                Advertisement { active, preference: preference.0, metric: metric.0, reserved: 0 },
            );
            states.set(
                slot,
                FlowState {
                    plan: plan.0,
                    opening: opening.into(),
                    watched: forwarding.awaits_data.into(),
                },
            );
        };
        if let Some((&slot, entry)) =
            self.slots.get(&sg).and_then(|slot| Some((slot, self.entries.get_mut(slot)?)))
        {
            write(slot, now < entry.installed + OPENING);
            return Ok(Some(std::mem::replace(&mut entry.plan, plan)));
        }
        let slot =
            self.free_slots.take(now).ok_or_else(|| io::Error::other("the flow table is full"))?;
        write(slot, true);
        let inserted = self.counters.reset(slot).and_then(|()| table.set(&key_of(sg), &[slot]));
        inserted.inspect_err(|_| self.free_slots.free(now, slot))?;
        self.slots.insert(sg, slot);
        self.entries.insert(slot, Entry { sg, plan, installed: now, activity: (0, 0) });
        Ok(None)
    }

    /// Gives the plan that the flow had.
    pub fn remove(&mut self, now: Instant, sg: Sg<IpAddr>) -> io::Result<Option<PlanId>> {
        self.maps.table.remove(&key_of(sg))?;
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
