//! The flow table and its counters.

mod backlog;
mod counters;
mod table;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

pub use backlog::Backlog;
pub use counters::{CounterBlocks, Counters};
use foldhash::HashMap;
use hpim_ebpf_common::{FlowEntry, FlowKey};
use hpim_proto::{Arrival, Forwarding, Rpc, Sg};
pub use table::FlowTable;

use super::fanout_id::FanoutId;
use super::index_pool::IndexPool;

/// For so long after a flow is installed, held packets may still be on their way back.
const OPENING: Duration = Duration::from_secs(1);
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
    fanout: FanoutId,
    installed: Instant,
    /// What [`activity`] gave at the last sweep.
    activity: (u64, u64),
}

pub struct Flows {
    table: FlowTable,
    /// While the table grows, every change is written to this too.
    larger: Option<FlowTable>,
    counters: CounterBlocks,
    free_slots: IndexPool,
    slots: HashMap<Sg<IpAddr>, u32>,
    /// Ordered by slot, so that a sweep reads the counters in the order in which they lie.
    entries: BTreeMap<u32, Entry>,
}

impl Flows {
    /// Takes over what the table holds.
    pub fn new(table: FlowTable, counters: CounterBlocks) -> Self {
        let now = Instant::now();
        let installed = now.checked_sub(OPENING).unwrap_or(now);
        let entries = BTreeMap::from_iter(table.occupied().map(|(_, stored)| {
            let (sg, fanout) = (sg_of(&stored.key), FanoutId(stored.fanout));
            let activity = activity(counters.total(stored.slot));
            (stored.slot, Entry { sg, fanout, installed, activity })
        }));
        // Slot zero marks a vacant entry.
        let in_use = entries.keys().copied().chain([0]).collect();
        let free_slots = IndexPool::new(table.capacity() + 1, &in_use);
        let slots = entries.iter().map(|(&slot, entry)| (entry.sg, slot)).collect();
        Self { table, larger: None, counters, free_slots, slots, entries }
    }

    pub fn capacity(&self) -> u32 {
        self.table.capacity()
    }

    /// From now on every change goes to `larger` too, where each flow has the same slot.
    pub fn begin_growth(&mut self, larger: FlowTable) {
        self.larger = Some(larger);
    }

    /// Copies a batch of flows into the larger table, and moves `next_slot` past those copied.
    /// Returns whether that was all.
    pub fn copy_from(&mut self, now: Instant, next_slot: &mut u32) -> io::Result<bool> {
        let Some(larger) = &mut self.larger else { return Ok(true) };
        let mut entries = self.entries.range(*next_slot..);
        for (&slot, entry) in entries.by_ref().take(COPY_BATCH) {
            if let Some(stored) = self.table.get(&key_of(entry.sg)) {
                larger.set(now, stored)?;
            }
            *next_slot = slot + 1;
        }
        Ok(entries.next().is_none())
    }

    /// Goes on with one table, and gives the other, which no program may be reading.
    pub fn end_growth(&mut self, keep_larger: bool) -> Option<FlowTable> {
        let mut other = self.larger.take()?;
        if keep_larger {
            std::mem::swap(&mut self.table, &mut other);
            self.free_slots.extend_to(self.capacity() + 1);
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

    /// The flow as the programs see it, and its counters.
    pub fn get(&self, sg: Sg<IpAddr>) -> Option<(FlowEntry, Counters)> {
        let stored = self.table.get(&key_of(sg))?;
        Some((stored, self.counters.total(stored.slot)))
    }

    pub fn note_release(&self, sg: Sg<IpAddr>, place: u32) {
        let tables = self.larger.iter().chain([&self.table]);
        tables.for_each(|table| table.note_release(&key_of(sg), place));
    }

    /// Adds what was counted under an earlier layout, which is no sign of data now.
    pub fn add_earlier_counts(&mut self, sg: Sg<IpAddr>, counts: Counters) {
        let Some(&slot) = self.slots.get(&sg) else { return };
        self.counters.add(slot, counts);
        if let Some(Entry { activity: (accepted, turned_away), .. }) = self.entries.get_mut(&slot) {
            let earlier = activity(counts);
            (*accepted, *turned_away) =
                (accepted.wrapping_add(earlier.0), turned_away.wrapping_add(earlier.1));
        }
    }

    pub fn flows_by_fanout(&self) -> BTreeMap<FanoutId, usize> {
        let mut counts = BTreeMap::new();
        self.entries.values().for_each(|entry| *counts.entry(entry.fanout).or_default() += 1);
        counts
    }

    /// Each flow with its fanout, the RPC advertised for it, and whether it is watched.
    pub fn stored(&self) -> impl Iterator<Item = (Sg<IpAddr>, FanoutId, Option<Rpc>, bool)> {
        self.entries.values().filter_map(|entry| {
            let stored = self.table.get(&key_of(entry.sg))?;
            let rpc = (stored.advertised != 0).then(|| Rpc::new(stored.preference, stored.metric));
            Some((entry.sg, entry.fanout, rpc, stored.watched != 0))
        })
    }

    /// Points a flow at `fanout`, and gives the fanout that it had.
    pub fn set(
        &mut self,
        now: Instant,
        sg: Sg<IpAddr>,
        fanout: FanoutId,
        forwarding: &Forwarding,
    ) -> io::Result<Option<FanoutId>> {
        let Rpc { preference, metric } = forwarding.advertised.unwrap_or_default();
        let stored = |slot: u32, opening: bool| FlowEntry {
            key: key_of(sg),
            slot,
            fanout: fanout.0,
            opening: opening.into(),
            watched: forwarding.awaits_data.into(),
            advertised: forwarding.advertised.is_some().into(),
            preference: preference.0,
            metric: metric.0,
            ..FlowEntry::default()
        };
        if let Some(&slot) = self.slots.get(&sg)
            && let Some(installed) = self.entries.get(&slot).map(|entry| entry.installed)
        {
            self.write(now, stored(slot, now < installed + OPENING))?;
            let entry = self.entries.get_mut(&slot);
            return Ok(entry.map(|entry| std::mem::replace(&mut entry.fanout, fanout)));
        }
        let slot =
            self.free_slots.take(now).ok_or_else(|| io::Error::other("the flow table is full"))?;
        self.counters.reset(slot).inspect_err(|_| self.free_slots.put_back(now, slot))?;
        if let Err(error) = self.write(now, stored(slot, true)) {
            self.erase(now, sg)?;
            self.free_slots.free(now, slot);
            return Err(error);
        }
        self.slots.insert(sg, slot);
        self.entries.insert(slot, Entry { sg, fanout, installed: now, activity: (0, 0) });
        Ok(None)
    }

    /// Changing a flow that a table has cannot fail. So the larger table, which may lack it, goes first.
    fn write(&mut self, now: Instant, entry: FlowEntry) -> io::Result<()> {
        self.larger.iter_mut().chain([&mut self.table]).try_for_each(|table| table.set(now, entry))
    }

    fn erase(&mut self, now: Instant, sg: Sg<IpAddr>) -> io::Result<()> {
        let mut tables = self.larger.iter_mut().chain([&mut self.table]);
        tables.try_for_each(|table| table.remove(now, &key_of(sg)))
    }

    /// Gives the fanout that the flow had.
    pub fn remove(&mut self, now: Instant, sg: Sg<IpAddr>) -> io::Result<Option<FanoutId>> {
        self.erase(now, sg)?;
        let Some(slot) = self.slots.remove(&sg) else { return Ok(None) };
        self.free_slots.free(now, slot);
        if self.slots.len() < self.slots.capacity() / 8 {
            self.slots.shrink_to(2 * self.slots.len());
        }
        Ok(self.entries.remove(&slot).map(|entry| entry.fanout))
    }

    /// Reads a batch of counters from `slot` on, and visits the flows that have seen data since
    /// their last turn. Gives the slot to go on from.
    pub fn sweep(
        &mut self,
        slot: u32,
        mut visit: impl FnMut(Sg<IpAddr>, FanoutId, Arrival),
    ) -> Option<u32> {
        let mut entries = self.entries.range_mut(slot..);
        for (&slot, entry) in entries.by_ref().take(SWEEP_BATCH) {
            let now = activity(self.counters.total(slot));
            let before = std::mem::replace(&mut entry.activity, now);
            if now != before {
                visit(
                    entry.sg,
                    entry.fanout,
                    if now.0 != before.0 { Arrival::Forwardable } else { Arrival::Unforwardable },
                );
            }
        }
        entries.next().map(|(&slot, _)| slot)
    }
}
