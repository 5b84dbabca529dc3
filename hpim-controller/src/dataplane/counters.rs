//! Each flow's counters on each CPU.
//!
//! A per-CPU hash map takes ten times as long to insert into, and a per-CPU array costs its full
//! size from the start. So the counters lie in blocks that are added as flows come, and that this
//! process maps into its memory.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use aya::maps::MapData;
use hpim_ebpf_common::Counters;

use super::shared::Shared;
use super::sys::{self, RawMap};

pub struct CounterBlocks {
    outer: Arc<RawMap>,
    pins: Option<PathBuf>,
    cpus: u32,
    blocks: Vec<Shared<Counters>>,
    /// Installing a block takes some 15 ms, so the next is begun well ahead.
    next: Option<JoinHandle<Result<MapData>>>,
}

impl CounterBlocks {
    /// Takes over the blocks that are pinned in `pins`.
    pub fn new(outer: RawMap, pins: Option<PathBuf>, cpus: usize) -> Result<Self> {
        let mut this = Self {
            outer: Arc::new(outer),
            pins,
            cpus: cpus as u32,
            blocks: Vec::new(),
            next: None,
        };
        while let Some(Ok(block)) = this.next_pin().map(MapData::from_pin) {
            this.blocks.push(Shared::new(&block)?);
        }
        this.make_room(0).context("cannot install a block of counters")?;
        Ok(this)
    }

    fn next_pin(&self) -> Option<PathBuf> {
        self.pins.as_ref().map(|folder| folder.join(format!("COUNTERS-{}", self.blocks.len())))
    }

    fn begin_next(&mut self) -> io::Result<JoinHandle<Result<MapData>>> {
        let (outer, number, pin) = (self.outer.clone(), self.blocks.len() as u32, self.next_pin());
        let entries = self.cpus * Counters::PER_BLOCK;
        let install = move || {
            let block = sys::create_shared_array::<Counters>(entries)?;
            outer.set(&number, &[sys::number(block.fd())])?;
            // Last, so that a pinned block is always an installed one.
            pin.map(|path| block.pin(path)).transpose()?;
            Ok(block)
        };
        self.next.take().map_or_else(|| std::thread::Builder::new().spawn(install), Ok)
    }

    fn make_room(&mut self, slot: u32) -> Result<()> {
        let slots = |this: &Self| this.blocks.len() as u32 * Counters::PER_BLOCK;
        while slot >= slots(self) {
            let block = self.begin_next()?.join().map_err(|_| anyhow!("a thread has failed"))??;
            self.blocks.push(Shared::new(&block)?);
        }
        if slot + Counters::PER_BLOCK * 3 / 4 >= slots(self) {
            self.next = Some(self.begin_next()?);
        }
        Ok(())
    }

    /// Prepares a slot for a new flow.
    pub fn reset(&mut self, slot: u32) -> io::Result<()> {
        self.make_room(slot).map_err(io::Error::other)?;
        self.places(slot).for_each(|(block, index)| block.set(index, Counters::default()));
        Ok(())
    }

    fn places(&self, slot: u32) -> impl Iterator<Item = (&Shared<Counters>, u32)> {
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
}

impl Drop for CounterBlocks {
    /// A block must not be pinned after the pins have been removed.
    fn drop(&mut self) {
        _ = self.next.take().map(JoinHandle::join);
    }
}
