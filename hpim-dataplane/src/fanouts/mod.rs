//! Fanouts: an input with its outputs, shared by all the flows that go the same way.

mod copy_program;
mod layout;
mod output_lists;
mod output_sets;
mod shares;
mod sharing;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::Ebpf;
use copy_program::{CopyProgram, Filling};
use foldhash::HashMap;
use hpim_ebpf_common::{CopyHeader, CopyKey, Fanout, FanoutExtra, MAX_FANOUTS};
use hpim_linux::InterfaceIndex;
use hpim_linux::Wakeup;
use layout::Copying;
pub use layout::{FanoutKey, Obstacle};
pub use output_lists::{ListedOutput, OutputId, OutputLists};
use output_sets::{OutputSet, OutputSets};
use sharing::{ShareList, stored_shares};

use crate::fanout_id::FanoutId;
use crate::flow::Output;
use crate::index_pool::{IndexPool, QUARANTINE};
use crate::interfaces::AttachedInterfaces;
use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::object;

/// How many outputs are written again, or removed, in one turn. On XDP each takes a system call or two.
const OUTPUTS_PER_TURN: usize = 256;
/// The same for the outputs of new fanouts.
const FILLED_PER_TURN: usize = 1024;
/// How long an earlier controller's output sets stay installed once its programs are gone.
const HANDOVER: Duration = Duration::from_secs(2);

struct Entry {
    key: FanoutKey,
    flows: usize,
    /// When the last flow left.
    idle_since: Instant,
    set: Option<OutputSet>,
    /// What has been written to the map of copies.
    copies: Vec<CopyKey>,
    obstacle: Option<Obstacle>,
    shares: ShareList,
}

/// What a fanout had before its copying came to be shared, or ceased to be.
struct Resting {
    until: Instant,
    fanout: FanoutId,
    set: Option<OutputSet>,
}

impl Entry {
    fn new(now: Instant, key: FanoutKey, flows: usize) -> Self {
        let obstacle = Some(Obstacle::NoOutputSet);
        Self {
            key,
            flows,
            idle_since: now,
            set: None,
            copies: Vec::new(),
            obstacle,
            shares: Vec::new(),
        }
    }

    /// Writes the copies' headers and fills a set. Returns false if there is no room for them now.
    fn prepare_for_xdp(
        &mut self,
        id: FanoutId,
        (lists, copies): (&OutputLists, &mut HashTable<CopyKey, CopyHeader>),
        sets: &mut OutputSets,
        filling: Filling,
        interfaces: &AttachedInterfaces,
    ) -> bool {
        for (device, ordinal, header) in self.key.copies(lists, interfaces) {
            let key = CopyKey { device: device.0, fanout: id.0 as u16, ordinal };
            if copies.set(key, header).is_err() {
                return false;
            }
            if !self.copies.contains(&key) {
                self.copies.push(key);
            }
        }
        self.fill_set(sets, &self.key.devices(interfaces), filling).is_some()
    }

    fn fill_set(
        &mut self,
        sets: &mut OutputSets,
        devices: &[InterfaceIndex],
        filling: Filling,
    ) -> Option<()> {
        match &mut self.set {
            // A device that left the namespace and came back is no longer in any devmap.
            Some(set) => sets.fill(set, devices, filling).ok(),
            None => sets.take(devices, filling).map(|set| self.set = Some(set)),
        }
    }
}

pub struct Fanouts {
    array: MappedArray<Fanout>,
    outputs: OutputLists,
    copies: HashTable<CopyKey, CopyHeader>,
    sets: OutputSets,
    copy_program: CopyProgram,
    are_outputs_alike: bool,
    indexes: IndexPool,
    entries: BTreeMap<FanoutId, Entry>,
    by_key: HashMap<FanoutKey, FanoutId>,
    idle: VecDeque<(Instant, FanoutId)>,
    /// Fanouts that could be on XDP, and lack only a set.
    waiting: BTreeSet<FanoutId>,
    /// Fanouts that have to be written again.
    stale: BTreeSet<FanoutId>,
    /// The entries of devmaps that have been written in this turn.
    filled: usize,
    inherited_sets: Option<(Instant, Vec<u32>)>,
    resting: VecDeque<Resting>,
}

impl Fanouts {
    /// Takes over the fanouts that flows are using, given with the number of those flows.
    pub fn new(
        ebpf: &mut Ebpf,
        in_use: &BTreeMap<FanoutId, usize>,
        wakeup: &Wakeup,
    ) -> Result<Self> {
        let copy_program = object::xdp(ebpf, "hpim_xdp_copy")?.fd()?.try_clone()?;
        let array = MappedArray::<Fanout>::new(&object::map(ebpf, "FANOUTS")?)?;
        let extras = MappedArray::<FanoutExtra>::new(&object::map(ebpf, "FANOUT_EXTRAS")?)?;
        let shares = Vec::from_iter(in_use.keys().flat_map(|id| stored_shares(extras.get(id.0))));
        let in_use = &mut in_use.clone();
        shares.into_iter().for_each(|(_, share)| *in_use.entry(share).or_default() += 1);
        let sets_in_use = in_use.keys().map(|id| array.get(id.0).output_set);
        let sets_in_use = sets_in_use.filter(|&set| set != Fanout::NO_SET);
        let inherited = BTreeSet::from_iter(sets_in_use.map(|set| set & !Fanout::TO_RELAYS));
        let outer = object::map(ebpf, "OUTPUT_SETS")?;
        let mut fanouts = Self {
            indexes: IndexPool::new(MAX_FANOUTS, &in_use.keys().map(|id| id.0).collect()),
            outputs: OutputLists::new(
                ebpf,
                in_use.keys().map(|&id| (id, array.get(id.0).output_count)),
            )?,
            array,
            copies: HashTable::new(object::map(ebpf, "COPIES")?)?,
            sets: OutputSets::new(outer, copy_program, &inherited, wakeup)?,
            copy_program: CopyProgram::new(),
            are_outputs_alike: false,
            entries: BTreeMap::new(),
            by_key: HashMap::default(),
            idle: VecDeque::new(),
            waiting: BTreeSet::new(),
            stale: BTreeSet::new(),
            filled: 0,
            inherited_sets: Some((Instant::now() + HANDOVER, Vec::from_iter(inherited))),
            resting: VecDeque::new(),
        };
        fanouts.take_over(in_use)?;
        fanouts.take_over_shares();
        fanouts.sets.stock_up();
        Ok(fanouts)
    }

    fn take_over(&mut self, in_use: &BTreeMap<FanoutId, usize>) -> io::Result<()> {
        for (&id, &flows) in in_use {
            let fanout = self.array.get(id.0);
            let key = FanoutKey::stored(&fanout, &Vec::from_iter(self.outputs.read(id)));
            if fanout.output_set != Fanout::NO_SET && fanout.output_set & Fanout::TO_RELAYS != 0 {
                self.sets.expect(stored_shares(self.outputs.extra(id)).len());
            } else if fanout.output_set != Fanout::NO_SET {
                self.sets.expect(key.outputs.len());
                let is_bare = fanout.flags & Fanout::BARE_SET != 0;
                let filling = if is_bare { Filling::Bare } else { Filling::WithProgram };
                self.copy_program.note(
                    id,
                    Some(filling),
                    fanout.shared_header == CopyHeader::default(),
                );
            }
            self.by_key.insert(key.clone(), id);
            self.entries.insert(id, Entry::new(Instant::now(), key, flows));
        }
        let mut copies = Vec::new();
        self.copies.read_all(|key, _| copies.push(key))?;
        for key in copies {
            match self.entries.get_mut(&FanoutId(key.fanout.into())) {
                Some(entry) => entry.copies.push(key),
                None => self.copies.remove(key)?,
            }
        }
        Ok(())
    }

    /// The fanout's interfaces, and what keeps it off XDP.
    pub fn describe(&self, id: FanoutId) -> Option<(&FanoutKey, Option<Obstacle>)> {
        self.entries.get(&id).map(|entry| (&entry.key, entry.obstacle))
    }

    pub fn output(&self, id: OutputId) -> Output {
        self.outputs.output(id)
    }

    /// The fanout for one more flow, which has had the one `before`.
    pub fn acquire(
        &mut self,
        now: Instant,
        (mut key, before): (FanoutKey, Option<FanoutId>),
        interfaces: &AttachedInterfaces,
    ) -> io::Result<FanoutId> {
        key.copying = self.plan_copying(&key, before, interfaces);
        self.acquire_key(now, key, interfaces)
    }

    fn acquire_key(
        &mut self,
        now: Instant,
        key: FanoutKey,
        interfaces: &AttachedInterfaces,
    ) -> io::Result<FanoutId> {
        if let Some(&id) = self.by_key.get(&key)
            && let Some(entry) = self.entries.get_mut(&id)
        {
            entry.flows += 1;
            return Ok(id);
        }
        let full = || {
            io::Error::other(format!(
                "all {MAX_FANOUTS} combinations of an input and outputs are in use"
            ))
        };
        let id = FanoutId(self.indexes.take(now).ok_or_else(full)?);
        // The outputs go first, so that the fanout never counts one that is not there.
        let describe = |output| layout::describe(output, interfaces);
        let written = self.outputs.write(id, key.listed_outputs(), describe);
        written.inspect_err(|_| self.indexes.put_back(now, id.0))?;
        self.by_key.insert(key.clone(), id);
        self.entries.insert(id, Entry::new(now, key, 1));
        self.write(id, interfaces);
        Ok(id)
    }

    pub fn release(&mut self, now: Instant, id: FanoutId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.flows -= 1;
        if entry.flows == 0 {
            entry.idle_since = now;
            self.idle.push_back((now + QUARANTINE, id));
        }
    }

    fn discard(&mut self, now: Instant, id: FanoutId) {
        self.release_shares(now, id);
        let Some(entry) = self.entries.remove(&id) else { return };
        if self.by_key.get(&entry.key) == Some(&id) {
            self.by_key.remove(&entry.key);
        }
        self.waiting.remove(&id);
        self.stale.remove(&id);
        self.copy_program.note(id, None, false);
        self.outputs.remove(id);
        entry.copies.into_iter().for_each(|key| _ = self.copies.remove(key));
        self.array.set(id.0, bytemuck::Zeroable::zeroed());
        if let Some(set) = entry.set {
            self.sets.give_back(set);
        }
        self.indexes.free(now, id.0);
    }

    /// Has the fanouts that involve these interfaces written again, in the turns to come.
    pub fn mark_stale(
        &mut self,
        changed: &BTreeSet<InterfaceIndex>,
        interfaces: &AttachedInterfaces,
    ) {
        self.are_outputs_alike = interfaces.are_xdp_outputs_alike();
        self.outputs.update(changed, |output| layout::describe(output, interfaces));
        for (&id, Entry { key, .. }) in &self.entries {
            // An earlier controller's fanout stays as it is until we know all of its interfaces.
            if key.interfaces().any(|interface| changed.contains(&interface))
                && !key.interfaces().any(|interface| interfaces.is_inherited(interface))
            {
                self.stale.insert(id);
            }
        }
    }

    /// What the kernel says of each entry of each set.
    #[cfg(test)]
    pub fn programs_on_copies(&self) -> Vec<bool> {
        let sets = self.entries.values().filter_map(|entry| entry.set.as_ref());
        sets.flat_map(OutputSet::has_programs).collect()
    }

    #[cfg(test)]
    pub fn is_restocking(&self) -> bool {
        self.sets.is_busy()
    }

    pub fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// What writing a fanout counts for against [`OUTPUTS_PER_TURN`].
    fn cost(&self, id: FanoutId) -> usize {
        1 + self.entries.get(&id).map_or(0, |entry| entry.key.outputs.len())
    }

    fn write(&mut self, id: FanoutId, interfaces: &AttachedInterfaces) {
        self.review_sharing(id, interfaces);
        let Some(entry) = self.entries.get_mut(&id) else { return };
        if matches!(entry.key.copying, Copying::Shared(_)) {
            return self.write_with_shares(id, interfaces);
        }
        entry.obstacle = entry.key.obstacle(interfaces);
        let fanout = entry.key.fanout(interfaces);
        let (mut copies_differ, mut filling) = (false, None);
        if entry.obstacle.is_none() && !entry.key.outputs.is_empty() {
            copies_differ = entry.key.shared_header(interfaces).is_none();
            // One that has no set yet can begin on TC, and get its set in a later turn.
            let is_put_off = entry.set.is_none() && self.filled >= FILLED_PER_TURN;
            filling = self.copy_program.filling_for(copies_differ).filter(|&filling| {
                !is_put_off
                    && entry.prepare_for_xdp(
                        id,
                        (&self.outputs, &mut self.copies),
                        &mut self.sets,
                        filling,
                        interfaces,
                    )
            });
            if filling.is_some() {
                self.filled += entry.key.outputs.len();
            } else {
                entry.obstacle = Some(Obstacle::NoOutputSet);
                if is_put_off { &mut self.stale } else { &mut self.waiting }.insert(id);
            }
        }
        let (is_on_xdp, set) = (entry.obstacle.is_none(), entry.set.as_ref());
        if is_on_xdp {
            self.array.set(id.0, layout::on_xdp(fanout, set, interfaces));
        } else if entry.key.copying != Copying::Share {
            // TC cannot serve a share. It stays as it is until its fanouts have turned to TC.
            self.array.set(id.0, fanout);
        }
        self.copy_program.note(id, filling, copies_differ);
    }

    /// Does a turn's share of what is due.
    pub fn maintain(&mut self, now: Instant, interfaces: &AttachedInterfaces) {
        let (mut spent, mut freed) = (0, false);
        while spent < OUTPUTS_PER_TURN
            && let Some((_, id)) = self.idle.pop_front_if(|(due, _)| *due <= now)
        {
            let is_unused =
                |entry: &Entry| entry.flows == 0 && entry.idle_since + QUARANTINE <= now;
            if self.entries.get(&id).is_some_and(is_unused) {
                let has_set = self.entries.get(&id).is_some_and(|entry| entry.set.is_some());
                spent += if has_set { self.cost(id) } else { 1 };
                self.discard(now, id);
                freed = true;
            }
        }
        while let Some(rested) = self.resting.pop_front_if(|it| it.until <= now) {
            rested.set.into_iter().for_each(|set| self.sets.give_back(set));
            self.stale.insert(rested.fanout);
        }
        if let Some((due, _)) = self.inherited_sets.as_mut().filter(|_| interfaces.has_inherited())
        {
            *due = now + HANDOVER;
        }
        if let Some((_, inherited)) = self.inherited_sets.take_if(|(due, _)| *due <= now) {
            self.sets.remove(inherited);
        }
        let is_refilled = self.copy_program.choose(self.are_outputs_alike);
        if is_refilled {
            let with_sets = self.entries.iter().filter(|(_, entry)| entry.set.is_some());
            self.stale.extend(with_sets.map(|(&id, _)| id));
        }
        let has_drained = self.copy_program.has_drained(now);
        if self.sets.collect(now) || freed || is_refilled || has_drained {
            self.stale.append(&mut self.waiting);
        }
        (spent, self.filled) = (0, 0);
        while spent < OUTPUTS_PER_TURN
            && let Some(id) = self.stale.pop_first()
        {
            spent += self.cost(id);
            self.write(id, interfaces);
        }
        self.filled = 0;
        self.sets.restock(now, interfaces.has_inherited() || self.has_stale());
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let discard = self.idle.front().map(|&(due, _)| due);
        let drained = self.copy_program.deadline();
        let rested = self.resting.front().map(|resting| resting.until);
        [self.has_stale().then_some(now), discard, drained, rested].into_iter().flatten().min()
    }
}
