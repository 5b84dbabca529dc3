//! Plans: an input with its outputs, shared by all the flows that go the same way.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hpim_ebpf_common::{DropReason, MAX_PLANS, Output, OutputKey, Plan};
use hpim_proto::{Forwarding, InterfaceId, Interfaces, Refusal};

use super::index_pool::{IndexPool, QUARANTINE};
use super::links::{AttachedLinks, LinkSetup};
use super::mapped_array::MappedArray;
use super::maps::HashTable;
use super::output_sets::{OutputSet, OutputSets};

const REFUSALS: [(Refusal, DropReason); 3] = [
    (Refusal::NoRoute, DropReason::NoRoute),
    (Refusal::Boundary, DropReason::Boundary),
    (Refusal::SourceNotAllowed, DropReason::SourceNotAllowed),
];

/// How many outputs are written or removed in one turn of the loop. Each takes a system call or two.
const OUTPUTS_PER_TURN: usize = 256;
/// How long an earlier controller's output sets stay installed while ours are made.
const HANDOVER: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PlanId(pub u32);

/// A flow's input and outputs. Flows with equal fanouts share a plan.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fanout {
    pub input: Option<InterfaceId>,
    pub outputs: Interfaces,
    pub listeners: Interfaces,
    pub refusal: Option<Refusal>,
}

impl Fanout {
    pub fn of(forwarding: &Forwarding) -> Self {
        let Forwarding { input, outputs, listeners, refusal, .. } = forwarding.clone();
        Self { input, outputs, listeners, refusal }
    }

    fn interfaces(&self) -> impl Iterator<Item = InterfaceId> {
        self.outputs.iter().copied().chain(self.input)
    }
}

struct Entry {
    fanout: Fanout,
    flows: usize,
    /// When the last flow left.
    idle_since: Instant,
    set: Option<OutputSet>,
    on_xdp: bool,
}

pub struct Plans {
    array: MappedArray<Plan>,
    outputs: HashTable<OutputKey, Output>,
    sets: OutputSets,
    indexes: IndexPool,
    entries: BTreeMap<PlanId, Entry>,
    by_fanout: HashMap<Fanout, PlanId>,
    idle: VecDeque<(Instant, PlanId)>,
    /// Plans that could be on XDP, and lack only a set.
    waiting: BTreeSet<PlanId>,
    /// Plans that have to be written again.
    stale: BTreeSet<PlanId>,
    /// Plans whose last write failed, and when to try them again.
    failed: Option<(Instant, BTreeSet<PlanId>)>,
    inherited_sets: Option<(Instant, Vec<u32>)>,
}

impl Plans {
    /// Takes over the plans that flows are using, given with the number of those flows.
    pub fn new(
        array: MappedArray<Plan>,
        outputs: HashTable<OutputKey, Output>,
        make_sets: impl FnOnce(&BTreeSet<u32>) -> io::Result<OutputSets>,
        in_use: &BTreeMap<PlanId, usize>,
    ) -> io::Result<Self> {
        let now = Instant::now();
        let inherited_sets = in_use
            .keys()
            .map(|id| array.get(id.0).output_set)
            .filter(|&set| set != Plan::NO_SET)
            .collect();
        let (sets, inherited_sets) = (make_sets(&inherited_sets)?, Vec::from_iter(inherited_sets));
        let mut plans = Self {
            indexes: IndexPool::new(MAX_PLANS, &in_use.keys().map(|id| id.0).collect()),
            array,
            outputs,
            sets,
            entries: BTreeMap::new(),
            by_fanout: HashMap::default(),
            idle: VecDeque::new(),
            waiting: BTreeSet::new(),
            stale: BTreeSet::new(),
            failed: None,
            inherited_sets: Some((now + HANDOVER, inherited_sets))
                .filter(|(_, sets)| !sets.is_empty()),
        };
        let mut stored = BTreeMap::new();
        plans.outputs.read_all(|key: OutputKey, output: Output| {
            _ = stored.insert((PlanId(key.plan), key.position), output)
        })?;
        for &(plan, position) in stored.keys().filter(|(plan, _)| !in_use.contains_key(plan)) {
            plans.outputs.remove(OutputKey { plan: plan.0, position })?;
        }
        for (&id, &flows) in in_use {
            let plan = plans.array.get(id.0);
            let outputs =
                stored.range((id, 0)..(id, plan.output_count.into())).map(|(_, output)| output);
            let input = Some(InterfaceId(plan.input)).filter(|_| plan.input != 0);
            let on_input = input.filter(|_| plan.flags & Plan::TO_STACK != 0);
            let listeners = outputs
                .clone()
                .filter(|output| output.listener != 0)
                .map(|o| InterfaceId(o.interface));
            let mut fanout = Fanout {
                input,
                outputs: outputs.map(|output| InterfaceId(output.interface)).collect(),
                listeners: listeners.chain(on_input).collect(),
                refusal: REFUSALS
                    .iter()
                    .find(|(_, reason)| *reason as u8 == plan.refusal)
                    .map(|&(refusal, _)| refusal),
            };
            fanout.listeners.sort_unstable();
            if plan.output_set != Plan::NO_SET {
                plans.sets.expect(fanout.outputs.len());
            }
            plans.by_fanout.insert(fanout.clone(), id);
            plans
                .entries
                .insert(id, Entry { fanout, flows, idle_since: now, set: None, on_xdp: false });
        }
        plans.sets.stock_up();
        Ok(plans)
    }

    pub fn describe(&self, id: PlanId) -> Option<(&Fanout, bool)> {
        self.entries.get(&id).map(|entry| (&entry.fanout, entry.on_xdp))
    }

    /// The plan for one more flow.
    pub fn acquire(
        &mut self,
        now: Instant,
        fanout: Fanout,
        links: &AttachedLinks,
    ) -> io::Result<PlanId> {
        if let Some(&id) = self.by_fanout.get(&fanout)
            && let Some(entry) = self.entries.get_mut(&id)
        {
            entry.flows += 1;
            return Ok(id);
        }
        let full = || {
            io::Error::other(format!(
                "all {MAX_PLANS} combinations of an input and outputs are in use"
            ))
        };
        let id = PlanId(self.indexes.take(now).ok_or_else(full)?);
        self.by_fanout.insert(fanout.clone(), id);
        self.entries
            .insert(id, Entry { fanout, flows: 1, idle_since: now, set: None, on_xdp: false });
        self.write(id, links).inspect_err(|_| self.discard(now, id))?;
        Ok(id)
    }

    pub fn release(&mut self, now: Instant, id: PlanId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.flows -= 1;
        if entry.flows == 0 {
            entry.idle_since = now;
            self.idle.push_back((now + QUARANTINE, id));
        }
    }

    fn discard(&mut self, now: Instant, id: PlanId) {
        let Some(entry) = self.entries.remove(&id) else { return };
        if self.by_fanout.get(&entry.fanout) == Some(&id) {
            self.by_fanout.remove(&entry.fanout);
        }
        self.waiting.remove(&id);
        for position in 0..entry.fanout.outputs.len() as u32 {
            // An entry that stays is never read, and the next plan with this index replaces it.
            _ = self.outputs.remove(OutputKey { plan: id.0, position });
        }
        self.array.set(id.0, bytemuck::Zeroable::zeroed());
        if let Some(set) = entry.set {
            self.sets.give_back(set);
        }
        self.indexes.free(now, id.0);
    }

    /// Has the plans that involve these links written again, in the turns to come.
    pub fn mark_stale(&mut self, changed: &BTreeSet<InterfaceId>, links: &AttachedLinks) {
        for (&id, Entry { fanout, .. }) in &self.entries {
            // An earlier controller's plan stays as it is until we know all of its links.
            if fanout.interfaces().any(|link| changed.contains(&link))
                && !fanout.interfaces().any(|link| links.is_inherited(link))
            {
                self.stale.insert(id);
            }
        }
    }

    pub fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// What writing or discarding a plan counts for against [`OUTPUTS_PER_TURN`].
    fn cost(&self, id: PlanId) -> usize {
        1 + self.entries.get(&id).map_or(0, |entry| entry.fanout.outputs.len())
    }

    /// The outputs go first, so that the plan never counts one that is not there.
    fn write(&mut self, id: PlanId, links: &AttachedLinks) -> io::Result<()> {
        let Some(entry) = self.entries.get_mut(&id) else { return Ok(()) };
        let fanout = &entry.fanout;
        let setup = |id: InterfaceId| links.setup(id).unwrap_or(&LinkSetup::ABSENT);
        for (position, &interface) in (0..).zip(&fanout.outputs) {
            let link @ LinkSetup { mtu, ttl_threshold, .. } = *setup(interface);
            let listener = fanout.listeners.contains(&interface).into();
            let output = Output {
                interface: interface.0,
                mtu,
                mac: link.source_mac(),
                ttl_threshold,
                listener,
            };
            self.outputs.set(OutputKey { plan: id.0, position }, output)?;
        }

        let input = fanout.input.map_or(&LinkSetup::ABSENT, setup);
        let outputs = || fanout.outputs.iter().map(|&output| setup(output));
        let to_stack =
            input.shared || fanout.input.is_some_and(|input| fanout.listeners.contains(&input));
        let eligible = fanout.input.is_some_and(|input| links.receives_on_xdp(input))
            && fanout.refusal.is_none()
            && fanout.listeners.is_empty()
            && !to_stack
            && outputs().all(|output| output.xdp_output);
        match &mut entry.set {
            // A device that left the namespace and came back is no longer in any devmap.
            Some(set) if eligible => self.sets.fill(set, &fanout.outputs)?,
            None if eligible && !fanout.outputs.is_empty() => {
                entry.set = self.sets.take(&fanout.outputs)
            }
            _ => {}
        }
        entry.on_xdp = eligible && (entry.set.is_some() || fanout.outputs.is_empty());
        if eligible && !entry.on_xdp {
            self.waiting.insert(id);
        }
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let plan = Plan {
            input: fanout.input.map_or(0, |input| input.0),
            output_set: entry
                .set
                .as_ref()
                .filter(|_| eligible)
                .map_or(Plan::NO_SET, OutputSet::index),
            output_count: fanout.outputs.len() as u16,
            smallest_mtu: outputs().map(|output| output.mtu).fold(u16::MAX.into(), u32::min) as u16,
            highest_ttl_threshold: outputs().map(|output| output.ttl_threshold).fold(1, u8::max),
            set_ttl: input.set_ttl.unwrap_or(0),
            refusal: REFUSALS
                .iter()
                .find(|(refusal, _)| Some(*refusal) == fanout.refusal)
                .map_or(Plan::ACCEPT, |&(_, r)| r as u8),
            flags: flag(to_stack, Plan::TO_STACK) | flag(input.check_offload, Plan::CHECK_OFFLOAD),
        };
        self.array.set(id.0, plan);
        Ok(())
    }

    /// Does a turn's share of what is due.
    pub fn maintain(&mut self, now: Instant, links: &AttachedLinks) {
        let (mut spent, mut freed) = (0, false);
        if let Some((_, mut failed)) = self.failed.take_if(|(due, _)| *due <= now) {
            self.stale.append(&mut failed);
        }
        while spent < OUTPUTS_PER_TURN
            && let Some((_, id)) = self.idle.pop_front_if(|(due, _)| *due <= now)
        {
            let is_unused =
                |entry: &Entry| entry.flows == 0 && entry.idle_since + QUARANTINE <= now;
            if self.entries.get(&id).is_some_and(is_unused) {
                spent += self.cost(id);
                self.discard(now, id);
                freed = true;
            }
        }
        if let Some((_, inherited)) = self.inherited_sets.take_if(|(due, _)| *due <= now) {
            self.sets.remove(inherited);
        }
        if self.sets.collect(now) || freed {
            self.stale.append(&mut self.waiting);
        }
        spent = 0;
        while spent < OUTPUTS_PER_TURN
            && let Some(id) = self.stale.pop_first()
        {
            spent += self.cost(id);
            if self.write(id, links).is_err() {
                self.failed.get_or_insert((now + RETRY, BTreeSet::new())).1.insert(id);
            }
        }
        self.sets.restock(now);
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let discard = self.idle.front().map(|&(due, _)| due);
        let retry = self.failed.as_ref().map(|&(due, _)| due);
        [self.has_stale().then_some(now), discard, retry].into_iter().flatten().min()
    }
}
