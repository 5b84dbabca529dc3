//! Plans: an input with its outputs, shared by all the flows that go the same way.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hpim_ebpf_common::{DropReason, MAX_PLANS, Output, OutputKey, Plan};
use hpim_proto::{Forwarding, InterfaceId, Interfaces, Refusal};

use super::indexes::{Indexes, QUARANTINE};
use super::links::{LinkSetup, Links};
use super::output_sets::{OutputSet, OutputSets};
use super::shared::Shared;
use super::sys::RawMap;

const REFUSALS: [(Refusal, DropReason); 3] = [
    (Refusal::NoRoute, DropReason::NoRoute),
    (Refusal::Boundary, DropReason::Boundary),
    (Refusal::SourceNotAllowed, DropReason::SourceNotAllowed),
];

/// How long an earlier controller's sets serve while ours are made.
const HANDOVER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PlanId(pub u32);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Way {
    pub input: Option<InterfaceId>,
    pub outputs: Interfaces,
    pub listeners: Interfaces,
    pub refusal: Option<Refusal>,
}

impl Way {
    pub fn of(forwarding: &Forwarding) -> Self {
        let Forwarding { input, outputs, listeners, refusal, .. } = forwarding.clone();
        Self { input, outputs, listeners, refusal }
    }

    fn involves(&self, interface: &InterfaceId) -> bool {
        self.input == Some(*interface) || self.outputs.binary_search(interface).is_ok()
    }
}

struct Entry {
    way: Way,
    flows: usize,
    /// When the last flow left.
    idle_since: Instant,
    set: Option<OutputSet>,
    on_xdp: bool,
}

pub struct Plans {
    array: Shared<Plan>,
    outputs: RawMap,
    sets: OutputSets,
    indexes: Indexes,
    entries: BTreeMap<PlanId, Entry>,
    by_way: HashMap<Way, PlanId>,
    idle: VecDeque<(Instant, PlanId)>,
    /// Plans that could be on XDP, and lack only a set.
    waiting: BTreeSet<PlanId>,
    /// Plans whose last write failed.
    damaged: BTreeSet<PlanId>,
    inherited_sets: Option<(Instant, Vec<u32>)>,
}

impl Plans {
    /// Takes over the plans that flows are using, given with the number of those flows.
    pub fn new(
        array: Shared<Plan>,
        outputs: RawMap,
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
            indexes: Indexes::new(MAX_PLANS, &in_use.keys().map(|id| id.0).collect()),
            array,
            outputs,
            sets,
            entries: BTreeMap::new(),
            by_way: HashMap::default(),
            idle: VecDeque::new(),
            waiting: BTreeSet::new(),
            damaged: BTreeSet::new(),
            inherited_sets: Some((now + HANDOVER, inherited_sets))
                .filter(|(_, sets)| !sets.is_empty()),
        };
        let mut stored = BTreeMap::new();
        plans.outputs.read_all(|key: OutputKey, output: Output| {
            _ = stored.insert((PlanId(key.plan), key.position), output)
        })?;
        for &(plan, position) in stored.keys().filter(|(plan, _)| !in_use.contains_key(plan)) {
            plans.outputs.remove(&OutputKey { plan: plan.0, position })?;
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
            let mut way = Way {
                input,
                outputs: outputs.map(|output| InterfaceId(output.interface)).collect(),
                listeners: listeners.chain(on_input).collect(),
                refusal: REFUSALS
                    .iter()
                    .find(|(_, reason)| *reason as u8 == plan.refusal)
                    .map(|&(refusal, _)| refusal),
            };
            way.listeners.sort_unstable();
            if plan.output_set != Plan::NO_SET {
                plans.sets.expect(way.outputs.len());
            }
            plans.by_way.insert(way.clone(), id);
            plans
                .entries
                .insert(id, Entry { way, flows, idle_since: now, set: None, on_xdp: false });
        }
        plans.sets.restock(now, true);
        Ok(plans)
    }

    pub fn describe(&self, id: PlanId) -> Option<(&Way, bool)> {
        self.entries.get(&id).map(|entry| (&entry.way, entry.on_xdp))
    }

    /// The plan for one more flow.
    pub fn acquire(&mut self, now: Instant, way: Way, links: &Links) -> io::Result<PlanId> {
        if let Some((&id, entry)) =
            self.by_way.get(&way).and_then(|id| Some((id, self.entries.get_mut(id)?)))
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
        self.by_way.insert(way.clone(), id);
        self.entries.insert(id, Entry { way, flows: 1, idle_since: now, set: None, on_xdp: false });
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
        if self.by_way.get(&entry.way) == Some(&id) {
            self.by_way.remove(&entry.way);
        }
        self.waiting.remove(&id);
        for position in 0..entry.way.outputs.len() as u32 {
            // An entry that stays is never read, and the next plan with this index replaces it.
            _ = self.outputs.remove(&OutputKey { plan: id.0, position });
        }
        self.array.set(id.0, bytemuck::Zeroable::zeroed());
        entry.set.into_iter().for_each(|set| self.sets.give_back(set));
        self.indexes.free(now, id.0);
    }

    /// Brings the plans that involve these links up to date with them.
    pub fn refresh(&mut self, changed: &[InterfaceId], links: &Links) {
        let involved = self
            .entries
            .iter()
            .filter(|(_, entry)| changed.iter().any(|id| entry.way.involves(id)));
        self.damaged.extend(involved.map(|(&id, _)| id));
        self.repair(links);
    }

    fn repair(&mut self, links: &Links) {
        for id in std::mem::take(&mut self.damaged) {
            if self.write(id, links).is_err() {
                self.damaged.insert(id);
            }
        }
    }

    /// The outputs go first, so that the plan never counts one that is not there.
    fn write(&mut self, id: PlanId, links: &Links) -> io::Result<()> {
        let Some(entry) = self.entries.get_mut(&id) else { return Ok(()) };
        let way = &entry.way;
        let setup = |id: InterfaceId| links.setup(id).unwrap_or(&LinkSetup::GONE);
        for (position, &interface) in (0..).zip(&way.outputs) {
            let link @ LinkSetup { mtu, ttl_threshold, .. } = *setup(interface);
            let listener = way.listeners.contains(&interface).into();
            let output = Output {
                interface: interface.0,
                mtu,
                mac: link.source_mac(),
                ttl_threshold,
                listener,
            };
            self.outputs.set(&OutputKey { plan: id.0, position }, &[output])?;
        }

        let input = way.input.map_or(&LinkSetup::GONE, setup);
        let outputs = || way.outputs.iter().map(|&output| setup(output));
        let to_stack =
            input.shared || way.input.is_some_and(|input| way.listeners.contains(&input));
        let eligible = way.input.is_some_and(|input| links.receives_on_xdp(input))
            && way.refusal.is_none()
            && way.listeners.is_empty()
            && !to_stack
            && outputs().all(|output| output.xdp_output);
        match &entry.set {
            // The kernel drops a device from every devmap when it leaves, even if it comes back.
            Some(set) if eligible => self.sets.fill(set, &way.outputs)?,
            None if eligible && !way.outputs.is_empty() => entry.set = self.sets.take(&way.outputs),
            _ => {}
        }
        entry.on_xdp = eligible && (entry.set.is_some() || way.outputs.is_empty());
        if eligible && !entry.on_xdp {
            self.waiting.insert(id);
        }
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let plan = Plan {
            input: way.input.map_or(0, |input| input.0),
            output_set: entry
                .set
                .as_ref()
                .filter(|_| eligible)
                .map_or(Plan::NO_SET, |set| set.index),
            output_count: way.outputs.len() as u16,
            smallest_mtu: outputs().map(|output| output.mtu).fold(u16::MAX.into(), u32::min) as u16,
            highest_ttl_threshold: outputs().map(|output| output.ttl_threshold).fold(1, u8::max),
            set_ttl: input.set_ttl.unwrap_or(0),
            refusal: REFUSALS
                .iter()
                .find(|(refusal, _)| Some(*refusal) == way.refusal)
                .map_or(Plan::ACCEPT, |&(_, r)| r as u8),
            flags: flag(to_stack, Plan::TO_STACK) | flag(input.check_offload, Plan::CHECK_OFFLOAD),
        };
        self.array.set(id.0, plan);
        Ok(())
    }

    pub fn maintain(&mut self, now: Instant, links: &Links) {
        let mut freed = false;
        while let Some((_, id)) = self.idle.pop_front_if(|(due, _)| *due <= now) {
            if self
                .entries
                .get(&id)
                .is_some_and(|entry| entry.flows == 0 && entry.idle_since + QUARANTINE <= now)
            {
                self.discard(now, id);
                freed = true;
            }
        }
        if let Some((_, inherited)) = self.inherited_sets.take_if(|(due, _)| *due <= now) {
            self.sets.remove(inherited);
        }
        if self.sets.restock(now, false) || freed {
            self.damaged.append(&mut self.waiting);
        }
        self.repair(links);
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let soon = self.sets.is_busy().then(|| now + Duration::from_millis(5));
        self.idle.front().map(|&(due, _)| due).into_iter().chain(soon).min()
    }
}
