//! The devmaps to which XDP broadcasts.
//!
//! Putting one into the map of maps blocks for some 15 ms, so a thread of its own keeps spare ones
//! installed. Filling a spare takes microseconds.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::programs::ProgramFd;
use hpim_ebpf_common::{MAX_INTERFACES, MAX_OUTPUT_SETS};
use hpim_proto::InterfaceId;
use tracing::warn;

use super::indexes::Indexes;
use super::sys::{self, RawMap};

/// Sizes, each with the spares to keep. A broadcast visits every entry, even an empty one.
const CLASSES: [(u32, usize); 4] = [(4, 16), (16, 8), (64, 4), (MAX_INTERFACES, 2)];
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub struct OutputSet {
    pub index: u32,
    class: usize,
    filled: u32,
    map: RawMap,
}

enum Order {
    /// Pairs of an index and a class.
    Install(Vec<(u32, usize)>),
    Remove(Vec<u32>),
}

enum Receipt {
    Installed(Vec<OutputSet>),
    /// These indexes are empty.
    Vacant(Vec<u32>),
}

pub struct OutputSets {
    copy_program: ProgramFd,
    indexes: Indexes,
    spares: Vec<OutputSet>,
    /// How many were asked for in vain since the last order, by class.
    unmet: [usize; CLASSES.len()],
    orders: Sender<Order>,
    receipts: Receiver<Receipt>,
    open_orders: usize,
}

fn class_of(outputs: usize) -> usize {
    CLASSES.iter().position(|&(size, _)| outputs <= size as usize).unwrap_or(CLASSES.len() - 1)
}

impl OutputSets {
    /// Leaves the `occupied` indexes alone. An earlier controller's other sets are replaced as their
    /// indexes come into use: on Linux 6.1 even looking one up blocks.
    pub fn new(
        outer: RawMap,
        copy_program: ProgramFd,
        occupied: &BTreeSet<u32>,
    ) -> io::Result<Self> {
        let ((orders, inbox), (outbox, receipts)) = (channel(), channel());
        let work =
            move || inbox.into_iter().try_for_each(|order| outbox.send(carry_out(&outer, order)));
        std::thread::Builder::new().name("output-sets".into()).spawn(work)?;
        let indexes = Indexes::new(MAX_OUTPUT_SETS, occupied);
        let sets = Self {
            copy_program,
            indexes,
            spares: Vec::new(),
            unmet: [0; CLASSES.len()],
            orders,
            receipts,
            open_orders: 0,
        };
        Ok(sets)
    }

    /// Notes that a set for so many outputs will be wanted.
    pub fn expect(&mut self, outputs: usize) {
        self.unmet.get_mut(class_of(outputs)).into_iter().for_each(|unmet| *unmet += 1);
    }

    pub fn take(&mut self, outputs: &[InterfaceId]) -> Option<OutputSet> {
        let Some(position) =
            self.spares.iter().rposition(|set| set.class == class_of(outputs.len()))
        else {
            self.expect(outputs.len());
            return None;
        };
        let mut set = self.spares.swap_remove(position);
        set.filled = outputs.len() as u32;
        if self.fill(&set, outputs).is_err() {
            self.give_back(set);
            return None;
        }
        Some(set)
    }

    /// Every entry has the program. The kernel queues frames by device, and runs the program of
    /// the first on all of them.
    pub fn fill(&self, set: &OutputSet, outputs: &[InterfaceId]) -> io::Result<()> {
        let program = self.copy_program.as_fd().as_raw_fd() as u32;
        (0_u32..).zip(outputs).try_for_each(|(key, output)| set.map.set(&key, &[output.0, program]))
    }

    /// No packet may be using the set any more.
    pub fn give_back(&mut self, set: OutputSet) {
        let spares = self.spares.iter().filter(|spare| spare.class == set.class).count();
        let wanted = CLASSES.get(set.class).is_some_and(|&(_, keep)| spares < 2 * keep);
        if wanted && (0..set.filled).try_for_each(|key| set.map.remove(&key)).is_ok() {
            self.spares.push(set);
        } else {
            self.remove(vec![set.index]);
        }
    }

    pub fn remove(&mut self, indexes: Vec<u32>) {
        self.order(Order::Remove(indexes));
    }

    fn order(&mut self, order: Order) {
        self.open_orders += usize::from(self.orders.send(order).is_ok());
    }

    pub fn is_busy(&self) -> bool {
        self.open_orders > 0
    }

    /// Takes in finished orders and places the next. Returns whether there are new spares.
    pub fn restock(&mut self, now: Instant, wait: bool) -> bool {
        if !self.is_busy() {
            self.order_missing(now);
        }
        let before = self.spares.len();
        while self.is_busy() {
            let Some(receipt) =
                (if wait { self.receipts.recv().ok() } else { self.receipts.try_recv().ok() })
            else {
                break;
            };
            self.open_orders -= 1;
            match receipt {
                Receipt::Installed(sets) => self.spares.extend(sets),
                Receipt::Vacant(indexes) => {
                    indexes.into_iter().for_each(|index| self.indexes.free(now, index))
                }
            }
        }
        let restocked = self.spares.len() > before;
        if restocked {
            // Whoever still wants a set asks again now.
            self.unmet = [0; CLASSES.len()];
        }
        restocked
    }

    fn order_missing(&mut self, now: Instant) {
        let mut wanted = Vec::new();
        for (class, (&(_, keep), unmet)) in CLASSES.iter().zip(self.unmet).enumerate() {
            let spares = self.spares.iter().filter(|set| set.class == class).count();
            let missing = (keep + unmet).saturating_sub(spares);
            wanted.extend((0..missing).map_while(|_| Some((self.indexes.take(now)?, class))));
        }
        if !wanted.is_empty() {
            self.order(Order::Install(wanted));
        }
    }
}

fn carry_out(outer: &RawMap, order: Order) -> Receipt {
    let indexes = match order {
        Order::Remove(indexes) => indexes,
        Order::Install(wanted) => match install(outer, &wanted) {
            Ok(sets) => return Receipt::Installed(sets),
            Err(error) => {
                warn!("cannot make output sets, so new flows take TC for now: {error:#}");
                std::thread::sleep(PAUSE_AFTER_FAILURE);
                wanted.into_iter().map(|(index, _)| index).collect()
            }
        },
    };
    // A set that stays is harmless: nothing names it, and the next one there replaces it.
    _ = outer.write_batch::<u32, u32>(&indexes, None);
    Receipt::Vacant(indexes)
}

fn install(outer: &RawMap, wanted: &[(u32, usize)]) -> Result<Vec<OutputSet>> {
    let create = |&(index, class): &(u32, usize)| {
        let map = RawMap::new(sys::create_devmap(
            CLASSES.get(class).map_or(MAX_INTERFACES, |&(size, _)| size),
        )?)?;
        Ok(OutputSet { index, class, filled: 0, map })
    };
    let sets = wanted.iter().map(create).collect::<Result<Vec<_>>>()?;
    let (indexes, fds): (Vec<_>, Vec<_>) =
        sets.iter().map(|set| (set.index, set.map.fd_number())).unzip();
    outer.write_batch(&indexes, Some(&fds))?;
    Ok(sets)
}
