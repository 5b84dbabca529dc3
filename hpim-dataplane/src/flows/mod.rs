//! The flow table and its counters.

mod backlog;
mod counters;
mod meter;
mod table;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

pub use backlog::Backlog;
pub use counters::{CounterBlocks, Counters};
use foldhash::HashMap;
use hpim_ebpf_common::{FlowEntry, FlowKey};
use hpim_linux::InterfaceIndex;
pub use meter::Activity;
use meter::TrafficMeter;
use smallvec::{SmallVec, smallvec};
pub use table::FlowTable;

use crate::address::{address_of, words_of};
use crate::fanout_id::FanoutId;
use crate::flow::{ControlWord, FlowSpec, SourceGroup};
use crate::index_pool::IndexPool;
use crate::protection_id::ProtectionId;
use crate::report::{Arrival, Report};

/// For so long after a flow is installed, held packets may still be on their way back.
const OPENING: Duration = Duration::from_secs(1);
const SWEEP_BATCH: usize = 1024;
const COPY_BATCH: usize = 512;

pub fn key_of(sg: SourceGroup) -> FlowKey {
    FlowKey { source: words_of(sg.source), group: words_of(sg.group) }
}

pub fn sg_of(key: &FlowKey) -> SourceGroup {
    SourceGroup { source: address_of(key.source), group: address_of(key.group) }
}

/// The low bits of the packets accepted, and of those turned away. They only have to show a change.
fn activity(counters: Counters) -> (u32, u32) {
    (
        counters.packets as u32,
        counters.rpf_failures.wrapping_add(counters.ttl_expired).wrapping_add(counters.refused)
            as u32,
    )
}

struct Entry {
    sg: SourceGroup,
    fanout: FanoutId,
    installed: Instant,
    /// What [`activity`] gave at the last sweep.
    activity: (u32, u32),
    /// Whether it was taken over from the last run, which had let its held packets go.
    is_inherited: bool,
    /// Whether its packets took XDP when it last had any.
    was_on_xdp: Option<bool>,
}

/// What is known of a flow beside its entry.
pub struct History<'a> {
    pub counters: Counters,
    /// Since this controller has had it.
    pub age: Duration,
    pub activity: Activity,
    pub output_starts: OutputStarts<'a>,
}

/// An output, and the packets that its flow had accepted before it became one.
type LateOutput = (InterfaceIndex, u64);

/// Stands for the outputs that a flow had when it was taken over. No interface has this index.
const INHERITED: InterfaceIndex = InterfaceIndex(0);

pub struct OutputStarts<'a>(&'a [LateOutput]);

impl OutputStarts<'_> {
    /// The packets that the flow had accepted before this became an output.
    pub fn of(&self, output: InterfaceIndex) -> u64 {
        let find = |wanted| self.0.iter().find(|&&(id, _)| id == wanted);
        find(output).or_else(|| find(INHERITED)).map_or(0, |&(_, before)| before)
    }
}

/// How far a pass over all flows has come. The default is its beginning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SweepCursor(u32);

pub struct Flows {
    table: FlowTable,
    /// While the table grows, every change is written to this too.
    larger: Option<FlowTable>,
    counters: CounterBlocks,
    free_slots: IndexPool,
    slots: HashMap<SourceGroup, u32>,
    /// Ordered by slot, so that a sweep reads the counters in the order in which they lie.
    entries: BTreeMap<u32, Entry>,
    /// By slot. In `entries`, whose nodes are half empty, they would take twice the memory.
    meters: Vec<TrafficMeter>,
    late_outputs: BTreeMap<u32, SmallVec<[LateOutput; 1]>>,
}

impl Flows {
    /// Takes over what the table holds.
    pub fn new(table: FlowTable, counters: CounterBlocks) -> Self {
        let (installed, mut meters, mut late_outputs) =
            (Instant::now(), Vec::new(), BTreeMap::new());
        let entries = BTreeMap::from_iter(table.occupied().map(|(_, stored)| {
            let (sg, fanout) = (sg_of(&stored.key), FanoutId(stored.fanout_index()));
            let total = counters.total(stored.slot);
            start_meter(&mut meters, stored.slot, total);
            late_outputs.insert(stored.slot, smallvec![(INHERITED, total.packets)]);
            let activity = activity(total);
            (
                stored.slot,
                Entry { sg, fanout, installed, activity, is_inherited: true, was_on_xdp: None },
            )
        }));
        // Slot zero marks a vacant entry.
        let in_use = entries.keys().copied().chain([0]).collect();
        let free_slots = IndexPool::new(table.capacity() + 1, &in_use);
        let slots = entries.iter().map(|(&slot, entry)| (entry.sg, slot)).collect();
        Self { table, larger: None, counters, free_slots, slots, entries, meters, late_outputs }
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

    pub fn contains(&self, sg: SourceGroup) -> bool {
        self.slots.contains_key(&sg)
    }

    pub fn fanout_of(&self, sg: SourceGroup) -> Option<FanoutId> {
        Some(FanoutId(self.table.get(&key_of(sg))?.fanout_index()))
    }

    /// The flow as the programs see it, and its past.
    pub fn get(&self, now: Instant, sg: SourceGroup) -> Option<(FlowEntry, History<'_>)> {
        let stored = self.table.get(&key_of(sg))?;
        let counters = self.counters.total(stored.slot);
        let age = now.saturating_duration_since(self.entries.get(&stored.slot)?.installed);
        let activity = self.meters.get(stored.slot as usize)?.activity(age, counters);
        let late_outputs = self.late_outputs.get(&stored.slot).map_or(&[][..], |late| late);
        Some((
            stored,
            History { counters, age, activity, output_starts: OutputStarts(late_outputs) },
        ))
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Copies are not counted. An output's count is the flow's, less what the flow had when the output
    /// was added, which this notes.
    pub fn note_outputs(
        &mut self,
        sg: SourceGroup,
        old: &[InterfaceIndex],
        new: &[InterfaceIndex],
    ) {
        let Some(&slot) = self.slots.get(&sg).filter(|_| old != new) else { return };
        let mut late = self.late_outputs.remove(&slot).unwrap_or_default();
        late.retain(|(id, _)| *id == INHERITED || new.binary_search(id).is_ok());
        let packets = LazyCell::new(|| self.counters.total(slot).packets);
        let added = new.iter().filter(|id| old.binary_search(id).is_err());
        late.extend(added.map(|&id| (id, *packets)).filter(|&(_, before)| before > 0));
        self.late_outputs.extend((!late.is_empty()).then_some((slot, late)));
    }

    /// Under a low rate limit, one packet blocks the flow for seconds. A new limit starts afresh.
    pub fn note_new_limit(&self, sg: SourceGroup) {
        if let Some(&slot) = self.slots.get(&sg) {
            self.counters.forgive_debt(slot);
        }
    }

    pub fn note_release(&self, sg: SourceGroup, place: u32) {
        let tables = self.larger.iter().chain([&self.table]);
        tables.for_each(|table| table.note_release(&key_of(sg), place));
    }

    /// Adds what was counted under an earlier layout. Sweeps and meters must not take that for new packets.
    pub fn add_earlier_counts(&mut self, sg: SourceGroup, counts: Counters) {
        let Some(&slot) = self.slots.get(&sg) else { return };
        self.counters.add(slot, counts);
        let total = self.counters.total(slot);
        start_meter(&mut self.meters, slot, total);
        self.late_outputs.insert(slot, smallvec![(INHERITED, total.packets)]);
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

    /// Each flow with its fanout, its control word, and whether it is watched.
    pub fn stored(
        &self,
    ) -> impl Iterator<Item = (SourceGroup, FanoutId, Option<ControlWord>, bool)> {
        self.entries.values().filter_map(|entry| {
            let stored = self.table.get(&key_of(entry.sg))?;
            let word = ControlWord(u64::from(stored.preference) << 32 | u64::from(stored.metric));
            Some((
                entry.sg,
                entry.fanout,
                (stored.advertised != 0).then_some(word),
                stored.watched != 0,
            ))
        })
    }

    pub fn protected(&self) -> impl Iterator<Item = (SourceGroup, ProtectionId)> {
        let entries = self.table.occupied().map(|(_, entry)| entry);
        let protected = entries.filter(|entry| entry.protection() != 0);
        protected.map(|entry| (sg_of(&entry.key), ProtectionId(entry.protection())))
    }

    /// The flows that have been reported on a wrong input since they were last written.
    pub fn strays(&self) -> impl Iterator<Item = (SourceGroup, InterfaceIndex)> {
        let entries = self.table.occupied().map(|(_, entry)| entry);
        let reported = entries.filter(|entry| entry.wrong_input >= FlowEntry::ONE_STRAY);
        reported.map(|it| (sg_of(&it.key), InterfaceIndex(it.wrong_input & FlowEntry::WRONG_INPUT)))
    }

    /// Points a flow at `fanout`, and gives the fanout that it had.
    pub fn set(
        &mut self,
        now: Instant,
        sg: SourceGroup,
        (fanout, protection): (FanoutId, Option<ProtectionId>),
        spec: &FlowSpec,
    ) -> io::Result<Option<FanoutId>> {
        let ControlWord(word) = spec.control_word.unwrap_or_default();
        let stored = |slot: u32, opening: bool| FlowEntry {
            key: key_of(sg),
            slot,
            fanout: fanout.0 | protection.map_or(0, |id| id.0 << FlowEntry::PROTECTION_SHIFT),
            opening: opening.into(),
            watched: spec.report_next_packet.into(),
            advertised: spec.control_word.is_some().into(),
            pauses: spec.outputs.is_empty().into(),
            preference: (word >> 32) as u32,
            metric: word as u32,
            ..FlowEntry::default()
        };
        if let Some(&slot) = self.slots.get(&sg)
            && let Some(&Entry { installed, is_inherited, .. }) = self.entries.get(&slot)
        {
            self.write(now, stored(slot, !is_inherited && now < installed + OPENING))?;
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
        self.entries.insert(
            slot,
            Entry {
                sg,
                fanout,
                installed: now,
                activity: (0, 0),
                is_inherited: false,
                was_on_xdp: None,
            },
        );
        start_meter(&mut self.meters, slot, Counters::default());
        Ok(None)
    }

    /// Changing a flow that a table has cannot fail. So the larger table, which may lack it, goes first.
    fn write(&mut self, now: Instant, entry: FlowEntry) -> io::Result<()> {
        self.larger.iter_mut().chain([&mut self.table]).try_for_each(|table| table.set(now, entry))
    }

    fn erase(&mut self, now: Instant, sg: SourceGroup) -> io::Result<()> {
        let mut tables = self.larger.iter_mut().chain([&mut self.table]);
        tables.try_for_each(|table| table.remove(now, &key_of(sg)))
    }

    /// Gives the fanout that the flow had.
    pub fn remove(&mut self, now: Instant, sg: SourceGroup) -> io::Result<Option<FanoutId>> {
        self.erase(now, sg)?;
        let Some(slot) = self.slots.remove(&sg) else { return Ok(None) };
        self.free_slots.free(now, slot);
        self.late_outputs.remove(&slot);
        if self.slots.len() < self.slots.capacity() / 8 {
            self.slots.shrink_to(2 * self.slots.len());
            let needed = self.entries.keys().next_back().map_or(0, |&last| last as usize + 1);
            self.meters.truncate(needed);
            self.meters.shrink_to_fit();
        }
        Ok(self.entries.remove(&slot).map(|entry| entry.fanout))
    }

    /// Feeds the meters of a batch of flows, and reports what has changed. Gives where to go on.
    pub fn sample(
        &mut self,
        now: Instant,
        SweepCursor(slot): SweepCursor,
        is_on_xdp: impl Fn(FlowEntry) -> bool,
        mut report: impl FnMut(Report),
    ) -> Option<SweepCursor> {
        let mut entries = self.entries.range_mut(slot..);
        for (&slot, entry) in entries.by_ref().take(SWEEP_BATCH) {
            let age = now.saturating_duration_since(entry.installed);
            let meter = self.meters.get_mut(slot as usize);
            let tell = |traffic| report(Report::Traffic { flow: entry.sg, traffic });
            if meter.is_some_and(|meter| meter.update(age, self.counters.total(slot), tell))
                && age > OPENING
                && let Some(on_xdp) = self.table.get(&key_of(entry.sg)).map(&is_on_xdp)
                && entry.was_on_xdp.replace(on_xdp) == Some(!on_xdp)
            {
                report(Report::PathChanged { flow: entry.sg });
            }
        }
        entries.next().map(|(&slot, _)| SweepCursor(slot))
    }

    /// Reads a batch of counters, and visits the flows that have seen data since
    /// the last pass. Gives where to go on.
    pub fn sweep(
        &mut self,
        SweepCursor(slot): SweepCursor,
        mut visit: impl FnMut(SourceGroup, FanoutId, Arrival),
    ) -> Option<SweepCursor> {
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
        entries.next().map(|(&slot, _)| SweepCursor(slot))
    }
}

fn start_meter(meters: &mut Vec<TrafficMeter>, slot: u32, counters: Counters) {
    meters.resize(meters.len().max(slot as usize + 1), TrafficMeter::default());
    if let Some(meter) = meters.get_mut(slot as usize) {
        *meter = TrafficMeter::beginning_at(counters);
    }
}
