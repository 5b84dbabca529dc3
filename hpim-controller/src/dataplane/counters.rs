//! Each flow's counters on each CPU.
//!
//! A per-CPU hash map takes ten times as long to insert into, and a per-CPU array costs its full
//! size from the start. So the counters lie in blocks that are added as flows come, and that this
//! process maps into its memory.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use aya::maps::{Array, ArrayOfMaps, IterableMap, MapData};
use hpim_ebpf_common::Counters;

use super::mapped_array::MappedArray;
use super::maps::{self, Plain};
use super::worker::{Wakeup, Worker};

/// `BPF_F_MMAPABLE | BPF_F_INNER_MAP`, as in the programs' template of a block.
const BLOCK_FLAGS: u32 = 1 << 10 | 1 << 12;

type Block = MappedArray<Counters>;

pub struct CounterBlocks {
    pin_folder: Option<PathBuf>,
    cpus: u32,
    blocks: Vec<Block>,
    /// Putting a block into the map of blocks waits some 15 ms for the running programs.
    worker: Worker<ArrayOfMaps<MapData>, Result<Block>>,
}

impl CounterBlocks {
    /// Takes over the blocks that are pinned in `pin_folder`, or waits for a first one.
    pub fn new(outer: MapData, pin_folder: Option<PathBuf>, wakeup: &Wakeup) -> Result<Self> {
        let worker = Worker::start("counters", maps::typed(outer)?, wakeup)?;
        let cpus = maps::possible_cpus()? as u32;
        let mut this = Self { pin_folder, cpus, blocks: Vec::new(), worker };
        while let Some(Ok(block)) = this.next_pin().map(MapData::from_pin) {
            this.blocks.push(Block::new(&block)?);
        }
        if this.blocks.is_empty() {
            this.order_block();
        }
        if let Some(block) = this.worker.wait() {
            this.blocks.push(block.context("cannot install a block of counters")?);
        }
        Ok(this)
    }

    fn next_pin(&self) -> Option<PathBuf> {
        let folder = self.pin_folder.as_ref()?;
        Some(folder.join(format!("COUNTERS-{}", self.blocks.len())))
    }

    fn order_block(&mut self) {
        let (number, pin) = (self.blocks.len() as u32, self.next_pin());
        let entries = self.cpus * Counters::PER_BLOCK;
        self.worker.submit(move |outer| install(outer, number, entries, pin.as_deref()));
    }

    /// Zeroes a slot for a new flow. Fails with `WouldBlock` while the slot's block is being made.
    pub fn reset(&mut self, slot: u32) -> io::Result<()> {
        let failure = match self.worker.collect() {
            Some(block) => block.map(|block| self.blocks.push(block)).err(),
            None => None,
        };
        let slots = self.blocks.len() as u32 * Counters::PER_BLOCK;
        // The next block is begun well ahead, so that a flow seldom has to wait for it.
        if slot + Counters::PER_BLOCK * 3 / 4 >= slots && !self.worker.is_busy() {
            self.order_block();
        }
        if slot >= slots {
            return Err(failure.map_or(io::ErrorKind::WouldBlock.into(), io::Error::other));
        }
        self.places(slot).for_each(|(block, index)| block.set(index, Counters::default()));
        Ok(())
    }

    /// Where each CPU counts for this slot.
    fn places(&self, slot: u32) -> impl Iterator<Item = (&Block, u32)> {
        let places = (0..self.cpus).map(move |cpu| Counters::block_and_index(slot, cpu));
        places.filter_map(|(block, index)| Some((self.blocks.get(block as usize)?, index)))
    }

    pub fn total(&self, slot: u32) -> Counters {
        let per_cpu = self.places(slot).map(|(block, index)| block.get(index));
        per_cpu.fold(Counters::default(), |sum, cpu| Counters {
            packets: sum.packets.wrapping_add(cpu.packets),
            bytes: sum.bytes.wrapping_add(cpu.bytes),
            tc_packets: sum.tc_packets.wrapping_add(cpu.tc_packets),
            rpf_failures: sum.rpf_failures.wrapping_add(cpu.rpf_failures),
            ttl_expired: sum.ttl_expired.wrapping_add(cpu.ttl_expired),
            refused: sum.refused.wrapping_add(cpu.refused),
        })
    }

    #[cfg(test)]
    pub fn worker_state(&self) -> std::sync::Arc<std::sync::Mutex<ArrayOfMaps<MapData>>> {
        self.worker.state()
    }
}

fn install(
    outer: &mut ArrayOfMaps<MapData>,
    number: u32,
    entries: u32,
    pin: Option<&Path>,
) -> Result<Block> {
    let array = Array::<MapData, Plain<Counters>>::create(entries, BLOCK_FLAGS)?;
    let block = Block::new(array.map())?;
    outer.set(number, array.map(), 0)?;
    // Last, so that a pinned block is always an installed one.
    if let Some(path) = pin {
        array.pin(path)?;
    }
    Ok(block)
}
