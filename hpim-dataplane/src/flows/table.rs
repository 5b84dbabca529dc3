//! The array in which the programs find flows, and its overflow map.

use std::collections::VecDeque;
use std::io;
use std::mem::offset_of;
use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::Result;
use aya::Ebpf;
use foldhash::HashMap;
use hpim_ebpf_common::{FlowEntry, FlowKey};

use crate::index_pool::QUARANTINE;
use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::object;

const SLOT_WORD: usize = offset_of!(FlowEntry, slot) / 8;
const RELEASED_WORD: usize = offset_of!(FlowEntry, released) / 8;
const POSITIONS_PER_WORD: u32 = u64::BITS;

pub struct FlowTable {
    entries: MappedArray<FlowEntry>,
    overflow: HashTable<FlowKey, u32>,
    /// What `overflow` holds, to spare a system call.
    overflowed: HashMap<FlowKey, u32>,
    /// A bit for each position that has a flow, or is in quarantine.
    taken: Vec<u64>,
    /// A packet that has matched an entry's key may still be reading the rest.
    quarantined: VecDeque<(Instant, u32)>,
}

impl FlowTable {
    /// Takes over what the array holds. The overflow map is made to match it, since a controller
    /// may have exited between writing the one and the other.
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        let entries = MappedArray::<FlowEntry>::new(&object::map(ebpf, "FLOWS")?)?;
        let mut table = Self {
            overflow: HashTable::new(object::map(ebpf, "OVERFLOW")?)?,
            overflowed: HashMap::default(),
            taken: vec![0; entries.len().div_ceil(POSITIONS_PER_WORD) as usize],
            quarantined: VecDeque::new(),
            entries,
        };
        for (position, FlowEntry { key, .. }) in Vec::from_iter(table.occupied()) {
            table.mark(position, true);
            if !table.near_home(&key).contains(&position) {
                table.overflowed.insert(key, position);
            }
        }
        let mut stored = HashMap::default();
        table.overflow.read_all(|key, position| _ = stored.insert(key, position))?;
        for key in stored.keys().filter(|key| !table.overflowed.contains_key(key)) {
            table.overflow.remove(*key)?;
        }
        for (key, position) in &table.overflowed {
            if stored.get(key) != Some(position) {
                table.overflow.set(*key, *position)?;
            }
        }
        Ok(table)
    }

    pub fn capacity(&self) -> u32 {
        self.entries.len()
    }

    /// Every flow with its position.
    pub fn occupied(&self) -> impl Iterator<Item = (u32, FlowEntry)> {
        let has_slot = |position: &u32| {
            let word = self.entries.words(*position).get(SLOT_WORD);
            word.is_some_and(|word| word.load(Ordering::Relaxed) != 0)
        };
        (0..self.capacity()).filter(has_slot).map(|position| (position, self.entries.get(position)))
    }

    fn near_home(&self, key: &FlowKey) -> std::ops::Range<u32> {
        let home = key.home(self.capacity());
        home..self.capacity().min(home + FlowEntry::PROBES)
    }

    fn find(&self, key: &FlowKey) -> Option<(u32, FlowEntry)> {
        let overflowed = std::iter::once_with(|| self.overflowed.get(key).copied()).flatten();
        // A new flow finds vacant entries, which the bits tell without a cache miss for each.
        let positions = self.near_home(key).chain(overflowed).filter(|&it| self.is_taken(it));
        let mut entries = positions.map(|position| (position, self.entries.get(position)));
        entries.find(|(_, entry)| entry.key == *key && entry.slot != 0)
    }

    fn is_taken(&self, position: u32) -> bool {
        let word = self.taken.get((position / POSITIONS_PER_WORD) as usize);
        word.is_some_and(|word| word >> (position % POSITIONS_PER_WORD) & 1 == 1)
    }

    pub fn get(&self, key: &FlowKey) -> Option<FlowEntry> {
        self.find(key).map(|(_, entry)| entry)
    }

    pub fn note_release(&self, key: &FlowKey, place: u32) {
        if let Some((position, entry)) = self.find(key).filter(|(_, entry)| entry.released < place)
        {
            // The programs write to other words of the entry meanwhile.
            let word = bytemuck::cast([place, entry.wrong_input]);
            if let Some(stored) = self.entries.words(position).get(RELEASED_WORD) {
                stored.store(word, Ordering::Release);
            }
        }
    }

    /// Adds or changes a flow. A change keeps what the programs have noted, and does not make TC hold
    /// packets again. The stored `pauses` rise by one if their parity differs from the new entry's.
    /// Packets on other interfaces than the input are reported anew.
    pub fn set(&mut self, now: Instant, entry: FlowEntry) -> io::Result<()> {
        if let Some((position, old)) = self.find(&entry.key) {
            let FlowEntry { detour, released, wrong_input, .. } = old;
            let wrong_input = wrong_input & FlowEntry::WRONG_INPUT;
            let opening = old.opening & entry.opening;
            let pauses = old.pauses.wrapping_add((old.pauses ^ entry.pauses) & 1);
            self.entries.set(
                position,
                FlowEntry { detour, opening, released, wrong_input, pauses, ..entry },
            );
            return Ok(());
        }
        while let Some((_, position)) = self.quarantined.pop_front_if(|(end, _)| *end <= now) {
            self.mark(position, false);
        }
        let near_home = self.near_home(&entry.key);
        let position = self.first_free_from(near_home.start).or_else(|| self.first_free_from(0));
        let position = position.ok_or_else(|| io::Error::other("the flow table is full"))?;
        if !near_home.contains(&position) {
            self.overflow.set(entry.key, position)?;
            self.overflowed.insert(entry.key, position);
        }
        self.mark(position, true);
        // The programs take an entry without a slot for vacant, so the slot is written last.
        self.entries.set(position, FlowEntry { slot: 0, fanout: 0, ..entry });
        self.entries.set(position, entry);
        Ok(())
    }

    pub fn remove(&mut self, now: Instant, key: &FlowKey) -> io::Result<()> {
        let Some((position, entry)) = self.find(key) else { return Ok(()) };
        if self.overflowed.contains_key(key) {
            self.overflow.remove(*key)?;
            self.overflowed.remove(key);
        }
        self.entries.set(position, FlowEntry { slot: 0, fanout: 0, ..entry });
        self.entries.set(position, FlowEntry::default());
        self.quarantined.push_back((now + QUARANTINE, position));
        Ok(())
    }

    fn mark(&mut self, position: u32, is_taken: bool) {
        let bit = 1 << (position % POSITIONS_PER_WORD);
        if let Some(word) = self.taken.get_mut((position / POSITIONS_PER_WORD) as usize) {
            *word = if is_taken { *word | bit } else { *word & !bit };
        }
    }

    fn first_free_from(&self, start: u32) -> Option<u32> {
        let (first, before_start) =
            (start / POSITIONS_PER_WORD, (1 << (start % POSITIONS_PER_WORD)) - 1);
        let mut words = (first..).zip(self.taken.get(first as usize..)?);
        let free = words.find_map(|(index, &word)| {
            let word = if index == first { word | before_start } else { word };
            (word != u64::MAX).then(|| index * POSITIONS_PER_WORD + word.trailing_ones())
        });
        free.filter(|&position| position < self.capacity())
    }
}
