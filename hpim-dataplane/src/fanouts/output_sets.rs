//! The devmaps to which XDP broadcasts.
//!
//! Putting one into the map of maps blocks for some 15 ms, so a worker keeps spare ones
//! installed. Filling a spare takes microseconds.
//!
//! Each change of a flow's outputs takes a new set, and the old one rests for a while. So the more
//! sets are in use, the more spares are kept.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::maps::{DevMap, IterableMap, MapData};
use aya::programs::ProgramFd;
use hpim_ebpf_common::{MAX_INTERFACES, MAX_OUTPUT_SETS};
use hpim_linux::InterfaceIndex;
use hpim_linux::Wakeup;
use tracing::warn;

use super::copy_program::Filling;
use crate::index_pool::IndexPool;
use crate::worker::StatefulWorker;
use crate::{maps, sys};

/// The sizes of sets, each with the fewest spares to keep. There are several sizes because a
/// broadcast visits every entry, even an empty one.
const SIZES: [(u32, usize); 4] = [(4, 16), (16, 8), (64, 4), (MAX_INTERFACES, 2)];
/// Of one size. They last until the worker has made more, even at thousands of changes a second.
const MOST_EXTRA_SPARES: usize = 256;
/// Before Linux 6.8 every set blocks by itself. Jobs are cut to this length, so that an urgent one
/// does not wait for seconds.
const JOB_TIME: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub struct OutputSet {
    index: u32,
    size: u32,
    filled: u32,
    filling: Filling,
    map: DevMap<MapData>,
}

impl OutputSet {
    /// Its place in the map of maps.
    pub fn index(&self) -> u32 {
        self.index
    }

    pub fn filling(&self) -> Filling {
        self.filling
    }

    #[cfg(test)]
    pub fn has_programs(&self) -> impl Iterator<Item = bool> {
        (0..self.filled).map(|key| self.map.get(key, 0).unwrap().prog_id.is_some())
    }

    fn clear(&mut self) -> bool {
        // To the kernel, interface 0 means an empty entry.
        (0..self.filled).all(|key| self.map.set(key, 0, None, 0).is_ok())
    }
}

enum Done {
    /// With the time that it took.
    Installed(Vec<OutputSet>, Duration),
    /// No sets could be installed at these indexes.
    Failed(Vec<u32>),
    Removed(Vec<u32>),
}

/// The sets of one size.
struct Stock {
    size: u32,
    fewest_spares: usize,
    spares: Vec<OutputSet>,
    in_use: usize,
    /// How many were wanted while there was no spare.
    unmet: usize,
}

impl Stock {
    /// `room` is what the sets in use leave of the map of maps. With less, fewer spares are kept.
    fn extra_spares(&self, room: usize) -> usize {
        self.in_use.min(MOST_EXTRA_SPARES).min(room / 16)
    }
}

pub struct OutputSets {
    copy_program: ProgramFd,
    indexes: IndexPool,
    stocks: [Stock; SIZES.len()],
    /// How many extra spares the worker makes in one job.
    per_job: usize,
    /// These go to the worker together, which then waits once for them all.
    to_remove: Vec<u32>,
    paused_until: Instant,
    worker: StatefulWorker<MapData, Done>,
}

impl OutputSets {
    /// Leaves the `occupied` indexes alone. An earlier controller may have left sets at others.
    /// They are not looked for, since on Linux 6.1 each lookup blocks, but are replaced in time.
    pub fn new(
        outer: MapData,
        copy_program: ProgramFd,
        occupied: &BTreeSet<u32>,
        wakeup: &Wakeup,
    ) -> io::Result<Self> {
        Ok(Self {
            copy_program,
            indexes: IndexPool::new(MAX_OUTPUT_SETS, occupied),
            stocks: SIZES.map(|(size, fewest_spares)| Stock {
                size,
                fewest_spares,
                spares: Vec::new(),
                in_use: 0,
                unmet: 0,
            }),
            per_job: 1,
            to_remove: Vec::new(),
            paused_until: Instant::now(),
            worker: StatefulWorker::start("output-sets", outer, wakeup)?,
        })
    }

    /// From the smallest on.
    fn stocks_for(&mut self, outputs: usize) -> impl Iterator<Item = &mut Stock> {
        self.stocks.iter_mut().filter(move |stock| outputs <= stock.size as usize)
    }

    fn room(&self) -> usize {
        let in_use = self.stocks.iter().map(|stock| stock.in_use).sum();
        (MAX_OUTPUT_SETS as usize).saturating_sub(in_use)
    }

    /// Notes that a set for so many outputs will be wanted.
    pub fn expect(&mut self, outputs: usize) {
        if let Some(stock) = self.stocks_for(outputs).next() {
            stock.unmet += 1;
        }
    }

    pub fn take(&mut self, outputs: &[InterfaceIndex], filling: Filling) -> Option<OutputSet> {
        // A somewhat larger set will do, but a huge one would slow every packet.
        let largest = 16 * outputs.len().max(1) as u32;
        let spare = self
            .stocks_for(outputs.len())
            .filter(|stock| stock.size <= largest)
            .find_map(|stock| stock.spares.pop().inspect(|_| stock.in_use += 1));
        let Some(mut set) = spare else {
            self.expect(outputs.len());
            return None;
        };
        set.filled = outputs.len() as u32;
        if self.fill(&mut set, outputs, filling).is_err() {
            self.give_back(set);
            return None;
        }
        Some(set)
    }

    pub fn fill(
        &self,
        set: &mut OutputSet,
        outputs: &[InterfaceIndex],
        filling: Filling,
    ) -> io::Result<()> {
        let program = Some(&self.copy_program).filter(|_| filling == Filling::WithProgram);
        set.filling = filling;
        for (key, output) in (0..).zip(outputs) {
            set.map.set(key, output.0, program, 0).map_err(io::Error::other)?;
        }
        Ok(())
    }

    /// No packet may be using the set any more.
    pub fn give_back(&mut self, mut set: OutputSet) {
        let Some(stock) = self.stocks_for(set.size as usize).next() else { return };
        stock.in_use -= 1;
        if set.clear() {
            stock.spares.push(set);
        } else {
            self.remove([set.index]);
        }
    }

    pub fn remove(&mut self, indexes: impl IntoIterator<Item = u32>) {
        self.to_remove.extend(indexes);
    }

    /// Takes in what the worker has finished. Returns whether there are new spares.
    pub fn collect(&mut self, now: Instant) -> bool {
        let mut restocked = false;
        while let Some(done) = self.worker.collect() {
            restocked |= self.take_in(now, done);
        }
        restocked
    }

    /// Gives the worker its next jobs, if it has finished the last. While `are_awaited`, fanouts have
    /// yet to take the spares that were made for them, so none is surplus.
    pub fn restock(&mut self, now: Instant, are_awaited: bool) {
        if !self.worker.is_busy() {
            self.order_missing(now);
            if !are_awaited {
                self.discard_surplus();
            }
            self.order_removal();
        }
    }

    #[cfg(test)]
    pub fn is_busy(&self) -> bool {
        self.worker.is_busy()
    }

    /// Waits for the first spares, so that the first flows need not begin on TC.
    pub fn stock_up(&mut self) {
        self.order_missing(Instant::now());
        if let Some(done) = self.worker.wait() {
            self.take_in(Instant::now(), done);
        }
    }

    fn take_in(&mut self, now: Instant, done: Done) -> bool {
        let vacant = match done {
            Done::Installed(sets, taken) => {
                let share = JOB_TIME.div_duration_f64(taken);
                self.per_job = ((sets.len() as f64 * share) as usize).clamp(1, MOST_EXTRA_SPARES);
                for set in sets {
                    if let Some(stock) = self.stocks_for(set.size as usize).next() {
                        stock.spares.push(set);
                    }
                }
                // The fanouts that still lack a set will ask again.
                self.stocks.iter_mut().for_each(|stock| stock.unmet = 0);
                return true;
            }
            Done::Failed(indexes) => {
                self.paused_until = now + PAUSE_AFTER_FAILURE;
                indexes
            }
            Done::Removed(indexes) => indexes,
        };
        vacant.into_iter().for_each(|index| self.indexes.free(now, index));
        false
    }

    fn discard_surplus(&mut self) {
        let room = self.room();
        for stock in &mut self.stocks {
            let most = 2 * (stock.fewest_spares + stock.extra_spares(room));
            let surplus = stock.spares.drain(most.min(stock.spares.len())..);
            self.to_remove.extend(surplus.map(|set| set.index));
        }
    }

    fn order_removal(&mut self) {
        let indexes = std::mem::take(&mut self.to_remove);
        if !indexes.is_empty() {
            self.worker.submit(|outer| {
                // A set that stays is harmless: no fanout names it, and the next one replaces it.
                _ = sys::remove_inner_maps(outer, &indexes);
                Done::Removed(indexes)
            });
        }
    }

    fn order_missing(&mut self, now: Instant) {
        if now < self.paused_until {
            return;
        }
        let (mut wanted, mut allowed, room) = (Vec::new(), self.per_job, self.room());
        for stock in &self.stocks {
            let (needed, spares) = (stock.fewest_spares + stock.unmet, stock.spares.len());
            let extra = (needed + stock.extra_spares(room)).saturating_sub(spares.max(needed));
            let extra = extra.min(allowed);
            allowed -= extra;
            let missing = needed.saturating_sub(spares) + extra;
            wanted.extend((0..missing).map_while(|_| Some((self.indexes.take(now)?, stock.size))));
        }
        if !wanted.is_empty() {
            self.worker.submit(move |outer| {
                let began = Instant::now();
                let done =
                    install(outer, &wanted).map(|sets| Done::Installed(sets, began.elapsed()));
                done.unwrap_or_else(|error| {
                    warn!("cannot make output sets, so new flows take TC for now: {error:#}");
                    let indexes = Vec::from_iter(wanted.iter().map(|&(index, _)| index));
                    _ = sys::remove_inner_maps(outer, &indexes);
                    Done::Failed(indexes)
                })
            });
        }
    }
}

/// `wanted` has the index and the size of each set.
fn install(outer: &MapData, wanted: &[(u32, u32)]) -> Result<Vec<OutputSet>> {
    let create = |&(index, size): &(u32, u32)| {
        let map = maps::typed(sys::create_devmap(size)?)?;
        Ok(OutputSet { index, size, filled: 0, filling: Filling::WithProgram, map })
    };
    let sets = wanted.iter().map(create).collect::<Result<Vec<_>>>()?;
    sys::set_inner_maps(outer, &Vec::from_iter(sets.iter().map(|set| (set.index, set.map.map()))))?;
    Ok(sets)
}
