//! Each flow's counters.
//!
//! The kernel's per-CPU maps have room for every CPU that could ever be plugged in, and a per-CPU
//! array costs its full size from the start. So the counters lie in blocks that are added as flows
//! come, have room for the CPUs that are online, and are mapped into this process.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, ArrayOfMaps, IterableMap, MapData};
use bytemuck::{Pod, Zeroable};
use hpim_ebpf_common::{CounterLine, FlowRecord, Tally};
use hpim_linux::Wakeup;

use crate::mapped_array::MappedArray;
use crate::maps::{self, Plain};
use crate::worker::StatefulWorker;

/// `BPF_F_MMAPABLE | BPF_F_INNER_MAP`, as in the programs' template of a block.
const BLOCK_FLAGS: u32 = 1 << 10 | 1 << 12;
const WORDS_PER_TALLY: usize = size_of::<Tally>() / size_of::<u64>();

type Block = MappedArray<CounterLine>;

/// What all CPUs together have counted of a flow.
// A `FlowRecord` begins with the same fields, and a `Tally` is the first two.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
#[non_exhaustive]
pub struct Counters {
    /// Accepted on the input.
    pub packets: u64,
    /// Their IP lengths.
    pub bytes: u64,
    /// Those of `packets` that TC handled.
    pub tc_packets: u64,
    /// Dropped, since they came in by another interface.
    pub rpf_failures: u64,
    /// Dropped, since their TTL was below 2.
    pub ttl_expired: u64,
    /// Dropped because of the flow's refusal or its rate limit.
    pub refused: u64,
}

type CounterWords = [u64; size_of::<Counters>() / size_of::<u64>()];

pub struct CounterBlocks {
    pin_folder: Option<PathBuf>,
    blocks: Vec<Block>,
    /// Putting a block into the map of blocks waits some 15 ms for the running programs.
    worker: StatefulWorker<ArrayOfMaps<MapData>, Result<Block>>,
}

impl CounterBlocks {
    /// Takes over the blocks that are pinned in `pin_folder`, or waits for a first one.
    pub fn new(outer: MapData, pin_folder: Option<PathBuf>, wakeup: &Wakeup) -> Result<Self> {
        let worker = StatefulWorker::start("counters", maps::typed(outer)?, wakeup)?;
        let mut this = Self { pin_folder, blocks: Vec::new(), worker };
        while let Some(Ok(block)) = this.next_pin().map(MapData::from_pin) {
            this.blocks.push(Block::new(&block)?);
        }
        this.wait_for(0)?;
        Ok(this)
    }

    /// Blocks until the slot exists. Not for the loop.
    pub fn wait_for(&mut self, slot: u32) -> Result<()> {
        while slot >= self.slots() {
            self.order_block();
            let block = self.worker.wait().context("the worker has stopped")?;
            self.blocks.push(block.context("cannot install a block of counters")?);
        }
        Ok(())
    }

    fn slots(&self) -> u32 {
        self.blocks.len() as u32 * FlowRecord::PER_BLOCK
    }

    fn next_pin(&self) -> Option<PathBuf> {
        let folder = self.pin_folder.as_ref()?;
        Some(folder.join(format!("COUNTERS-{}", self.blocks.len())))
    }

    fn order_block(&mut self) {
        let (number, pin) = (self.blocks.len() as u32, self.next_pin());
        self.worker.submit(move |outer| install(outer, number, pin.as_deref()));
    }

    /// Zeroes a slot for a new flow. Fails with `WouldBlock` while the slot's block is being made.
    pub fn reset(&mut self, slot: u32) -> io::Result<()> {
        let failure = match self.worker.collect() {
            Some(block) => block.map(|block| self.blocks.push(block)).err(),
            None => None,
        };
        // The next block is begun well ahead, so that a flow seldom has to wait for it.
        if slot + FlowRecord::PER_BLOCK * 3 / 4 >= self.slots() && !self.worker.is_busy() {
            self.order_block();
        }
        if slot >= self.slots() {
            return Err(failure.map_or(io::ErrorKind::WouldBlock.into(), io::Error::other));
        }
        self.places(slot).flatten().for_each(|word| word.store(0, Ordering::Relaxed));
        Ok(())
    }

    /// The words of the slot's record, and then those of each CPU's tally.
    fn places(&self, slot: u32) -> impl Iterator<Item = &[AtomicU64]> {
        self.blocks.get(FlowRecord::block(slot) as usize).into_iter().flat_map(move |block| {
            let tallies = (0..).map_while(move |cpu| {
                let (line, place) = Tally::line_and_place(slot, cpu);
                block.words(line).chunks(WORDS_PER_TALLY).nth(place as usize)
            });
            std::iter::once(block.words(FlowRecord::line(slot))).chain(tallies)
        })
    }

    pub fn total(&self, slot: u32) -> Counters {
        let mut sums = CounterWords::default();
        for place in self.places(slot) {
            for (sum, word) in sums.iter_mut().zip(place) {
                *sum = sum.wrapping_add(word.load(Ordering::Relaxed));
            }
        }
        bytemuck::cast(sums)
    }

    /// Lets a flow begin afresh with its `max-rate`.
    pub fn forgive_debt(&self, slot: u32) {
        const PAID_UNTIL: usize = std::mem::offset_of!(FlowRecord, paid_until) / size_of::<u64>();
        if let Some(word) = self.places(slot).next().and_then(|record| record.get(PAID_UNTIL)) {
            word.store(0, Ordering::Relaxed);
        }
    }

    /// Adds to the slot's record, as the programs do.
    pub fn add(&self, slot: u32, counts: Counters) {
        let record = self.places(slot).next().unwrap_or_default();
        for (word, count) in record.iter().zip(bytemuck::cast::<_, CounterWords>(counts)) {
            word.fetch_add(count, Ordering::Relaxed);
        }
    }

    #[cfg(test)]
    pub fn worker_state(&self) -> std::sync::Arc<std::sync::Mutex<ArrayOfMaps<MapData>>> {
        self.worker.state()
    }
}

fn install(outer: &mut ArrayOfMaps<MapData>, number: u32, pin: Option<&Path>) -> Result<Block> {
    let online =
        aya::util::online_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))?;
    let cpus = online.into_iter().max().map_or(0, |highest| highest + 1);
    let lines = FlowRecord::PER_BLOCK + cpus * Tally::LINES_PER_CPU;
    let array = Array::<MapData, Plain<CounterLine>>::create(lines, BLOCK_FLAGS)?;
    let block = Block::new(array.map())?;
    outer.set(number, array.map(), 0)?;
    // Last, so that a pinned block is always an installed one.
    if let Some(path) = pin {
        array.pin(path)?;
    }
    Ok(block)
}
