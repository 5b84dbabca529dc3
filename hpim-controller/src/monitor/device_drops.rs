//! Packets that a device or its qdisc dropped on the way out. A program that redirects never learns
//! of those, so they come from netlink dumps, which a worker reads.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::task::Waker;

use hpim_linux::netlink::{qdiscs, transmit_drops};
use hpim_proto::InterfaceId;

use crate::convert::ToProto;
use crate::runtime::Worker;

#[derive(Default)]
struct Totals {
    drops: BTreeMap<InterfaceId, u64>,
    shaped: BTreeSet<InterfaceId>,
}

/// What waits for a reading.
struct Waiting<Q> {
    new_interfaces: Vec<InterfaceId>,
    questions: Vec<Q>,
}

impl<Q> Default for Waiting<Q> {
    fn default() -> Self {
        Self { new_interfaces: Vec::new(), questions: Vec::new() }
    }
}

/// `Q` is a question that must be answered from fresh counts.
pub struct DeviceDrops<Q> {
    /// What each device had dropped before the router came to it, once that has been read.
    baselines: BTreeMap<InterfaceId, Option<u64>>,
    totals: Totals,
    running: Option<Waiting<Q>>,
    next: Waiting<Q>,
    worker: Worker<Totals>,
}

impl<Q> DeviceDrops<Q> {
    pub fn new(waker: Waker) -> io::Result<Self> {
        Ok(Self {
            baselines: BTreeMap::new(),
            totals: Totals::default(),
            running: None,
            next: Waiting::default(),
            worker: Worker::spawn("device-drops", waker)?,
        })
    }

    /// Counts for these interfaces from now on, and forgets all others.
    pub fn follow(&mut self, ids: impl Iterator<Item = InterfaceId>) {
        let old = std::mem::take(&mut self.baselines);
        self.baselines = ids.map(|id| (id, old.get(&id).copied().flatten())).collect();
        self.next.new_interfaces.extend(self.baselines.keys().filter(|id| !old.contains_key(id)));
    }

    /// Keeps a question until [`Self::advance`] has counts that were read after this call.
    pub fn ask(&mut self, question: Q) {
        self.next.questions.push(question);
        self.begin_reading();
    }

    /// Takes in a finished reading and gives the questions that waited for it. Begins the next
    /// reading if anything needs one.
    pub fn advance(&mut self) -> Vec<Q> {
        let mut finished = Waiting::default();
        if let Some(totals) = self.worker.result() {
            (self.totals, finished) = (totals, self.running.take().unwrap_or_default());
        }
        for id in finished.new_interfaces {
            if let Some(baseline) = self.baselines.get_mut(&id) {
                *baseline = Some(self.totals.drops.get(&id).copied().unwrap_or(0));
            }
        }
        self.begin_reading();
        finished.questions
    }

    fn begin_reading(&mut self) {
        let is_needed = !self.next.new_interfaces.is_empty() || !self.next.questions.is_empty();
        if is_needed && self.running.is_none() {
            self.running = Some(std::mem::take(&mut self.next));
            self.worker.submit(read_totals);
        }
    }

    pub fn is_reading(&self) -> bool {
        self.running.is_some()
    }

    /// Whether it had a qdisc that drops on purpose, at the last reading.
    pub fn is_shaped(&self, id: InterfaceId) -> bool {
        self.totals.shaped.contains(&id)
    }

    /// An interface's drops from when the router came to it until the last reading.
    pub fn count(&self, id: InterfaceId) -> u64 {
        match (self.totals.drops.get(&id), self.baselines.get(&id)) {
            (Some(total), Some(Some(baseline))) => total.saturating_sub(*baseline),
            _ => 0,
        }
    }
}

fn read_totals() -> Totals {
    let (mut drops, qdiscs) = (transmit_drops().unwrap_or_default(), qdiscs().unwrap_or_default());
    for qdisc in qdiscs.iter().filter(|qdisc| qdisc.is_root) {
        *drops.entry(qdisc.interface).or_default() += u64::from(qdisc.drops);
    }
    Totals {
        drops: drops.into_iter().map(|(index, count)| (index.to_proto(), count)).collect(),
        shaped: qdiscs.iter().filter(|it| it.shapes).map(|it| it.interface.to_proto()).collect(),
    }
}
