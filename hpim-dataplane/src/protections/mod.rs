//! The records of protected flows: each input's fanout, and what the programs have counted there.

mod legs;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::mem::offset_of;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::Ebpf;
use bytemuck::Zeroable;
use hpim_ebpf_common::{Leg, ProtectionPlan, ProtectionRecord};
use hpim_linux::InterfaceIndex;
use legs::{input_of, legs};
use status::Losses;
pub use status::{InputStatus, ProtectionStatus};

use crate::fanout_id::FanoutId;
use crate::fanouts::{FanoutKey, Fanouts};
use crate::flow::{FlowSpec, Protection, SourceGroup};
use crate::flows::Flows;
use crate::index_pool::IndexPool;
use crate::interfaces::AttachedInterfaces;
use crate::mapped_array::MappedArray;
use crate::protection_id::ProtectionId;
use crate::report::Report;
use crate::{object, sys};

struct Entry {
    id: ProtectionId,
    losses: Losses,
    /// The inputs that worked at the last reading, and the active one if that was the second.
    condition: Option<(Vec<InterfaceIndex>, Option<InterfaceIndex>)>,
}

pub struct Protections {
    records: MappedArray<ProtectionRecord>,
    indexes: IndexPool,
    entries: BTreeMap<SourceGroup, Entry>,
}

fn ticks_now() -> u64 {
    ProtectionRecord::ticks(sys::monotonic_time().as_nanos() as u64)
}

impl Protections {
    /// Takes over the records that `flows` name.
    pub fn new(ebpf: &Ebpf, flows: &Flows) -> Result<Self> {
        let entry = |id| Entry { id, losses: Losses::default(), condition: None };
        let entries = BTreeMap::from_iter(flows.protected().map(|(sg, id)| (sg, entry(id))));
        let in_use = BTreeSet::from_iter(entries.values().map(|entry| entry.id.0).chain([0]));
        Ok(Self {
            records: MappedArray::new(&object::map(ebpf, "PROTECTIONS")?)?,
            indexes: IndexPool::new(ProtectionRecord::COUNT, &in_use),
            entries,
        })
    }

    /// Each comes once for each leg that uses it.
    pub fn fanouts(&self) -> Vec<FanoutId> {
        self.entries.values().flat_map(|entry| self.fanouts_of(entry.id)).collect()
    }

    fn fanouts_of(&self, id: ProtectionId) -> Vec<FanoutId> {
        legs(&self.records.get(id.0)).map(|(_, fanout, _)| fanout).collect()
    }

    pub fn flows(&self) -> impl Iterator<Item = SourceGroup> {
        self.entries.keys().copied()
    }

    /// What the flow was last set to.
    pub fn stored(&self, sg: SourceGroup) -> Option<Protection> {
        let record = self.records.get(self.entries.get(&sg)?.id.0);
        Some(Protection {
            merges: record.plan.merges(),
            max_skew: Duration::from_micros(
                (record.plan.settings & ProtectionPlan::MAX_SKEW).into(),
            ),
            second_input: legs(&record).nth(1).map(|(.., leg)| input_of(leg)),
        })
    }

    /// Writes the flow's record, and gives its id. A flow for which there is no room gets none, and is
    /// forwarded from its first input alone. `unprotected` is the fanout in its entry, which a new flow lacks.
    pub fn set(
        &mut self,
        now: Instant,
        (sg, unprotected): (SourceGroup, Option<FanoutId>),
        spec: &FlowSpec,
        (fanouts, interfaces): (&mut Fanouts, &AttachedInterfaces),
    ) -> io::Result<Option<ProtectionId>> {
        let Some((first, protection)) = spec.input.zip(spec.protection) else { return Ok(None) };
        let Some((id, is_fresh)) = self.find_or_add(now, sg) else { return Ok(None) };
        let old = self.records.get(id.0);
        let second = protection.second_input.filter(|&second| second != first);
        // An input keeps its leg, since the packets that wait for their twins name that.
        let leg_of = |input| old.legs.iter().position(|leg| Some(input_of(leg)) == input);
        let preferred = leg_of(Some(first)).or(leg_of(second).map(|leg| leg ^ 1));
        let preferred = preferred.unwrap_or(old.plan.preferred());
        let mut plan = plan_without_legs(protection, preferred);
        let inputs = [(preferred, Some(first)), (preferred ^ 1, second)];
        let inputs = inputs.into_iter().filter_map(|(leg, input)| Some((leg, input?)));
        let mut acquired = Vec::new();
        for (leg, input) in inputs.clone() {
            let before = legs(&old).find(|&(.., it)| input_of(it) == input).map(|it| it.1);
            let key = (FanoutKey::of(spec).with_input(input), before.or(unprotected));
            let fanout = fanouts.acquire(now, key, interfaces);
            let fanout =
                fanout.inspect_err(|_| acquired.iter().for_each(|&it| fanouts.release(now, it)))?;
            acquired.push(fanout);
            plan.fanouts.get_mut(leg).into_iter().for_each(|it| *it = fanout.0 as u16);
            plan.settings |= ProtectionPlan::HAS_LEG << leg;
        }
        for (leg, input) in inputs.filter(|&(leg, input)| leg_of(Some(input)) != Some(leg)) {
            self.begin_leg(sg, leg, input);
        }
        if unprotected.is_some() && (is_fresh || old.plan.merges() != plan.merges()) {
            let settled_at = ticks_now() + plan.window();
            self.records.set_field(id.0, offset_of!(ProtectionRecord, settled_at), settled_at);
        }
        self.records.set_field(id.0, offset_of!(ProtectionRecord, plan), plan);
        legs(&old).for_each(|(_, fanout, _)| fanouts.release(now, fanout));
        Ok(Some(id))
    }

    /// Also gives whether it was added.
    fn find_or_add(&mut self, now: Instant, sg: SourceGroup) -> Option<(ProtectionId, bool)> {
        if let Some(entry) = self.entries.get(&sg) {
            return Some((entry.id, false));
        }
        let id = ProtectionId(self.indexes.take(now)?);
        self.records.set(id.0, ProtectionRecord::zeroed());
        self.entries.insert(sg, Entry { id, losses: Losses::default(), condition: None });
        Some((id, true))
    }

    /// A new input has yet to show that it is steady.
    fn begin_leg(&mut self, sg: SourceGroup, leg: usize, input: InterfaceIndex) {
        let Some(entry) = self.entries.get_mut(&sg) else { return };
        let counts = Leg { interface: input.0.into(), behind_at: ticks_now(), ..Leg::zeroed() };
        let offset = offset_of!(ProtectionRecord, legs) + leg * size_of::<Leg>();
        self.records.set_field(entry.id.0, offset, counts);
        entry.losses.forget(leg);
    }

    /// The flow's entry must no longer name the record.
    pub fn remove(&mut self, now: Instant, sg: SourceGroup, fanouts: &mut Fanouts) {
        let Some(Entry { id, .. }) = self.entries.remove(&sg) else { return };
        self.fanouts_of(id).into_iter().for_each(|fanout| fanouts.release(now, fanout));
        self.indexes.free(now, id.0);
    }

    pub fn status(&self, sg: SourceGroup) -> Option<ProtectionStatus> {
        let Entry { id, mut losses, .. } = *self.entries.get(&sg)?;
        Some(ProtectionStatus::read(&self.records.get(id.0), ticks_now(), &mut losses))
    }

    /// Reads every record, and reports the running flows whose inputs have changed since the last time.
    pub fn sample(&mut self, is_wanted: impl Fn(SourceGroup) -> bool, reports: &mut Vec<Report>) {
        let now = ticks_now();
        for (&flow, Entry { id, losses, condition }) in &mut self.entries {
            let status = ProtectionStatus::read(&self.records.get(id.0), now, losses);
            if !status.is_running || !is_wanted(flow) {
                continue;
            }
            let working = status.inputs.iter().filter(|it| it.is_working).map(|it| it.interface);
            let stand_in = status.inputs.get(1).filter(|it| it.is_active && !status.merges);
            let new = (Vec::from_iter(working), stand_in.map(|it| it.interface));
            let is_sound = new.0.len() == 2 && new.1.is_none();
            if condition.as_ref().map_or(!is_sound, |old| *old != new) {
                reports.push(Report::InputsChanged { flow });
            }
            *condition = Some(new);
        }
    }
}

fn plan_without_legs(protection: Protection, preferred: usize) -> ProtectionPlan {
    let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
    let max_skew = protection.max_skew.min(Protection::LONGEST_SKEW).as_micros() as u32;
    let flags = flag(protection.merges, ProtectionPlan::MERGES)
        | flag(preferred == 1, ProtectionPlan::PREFERS_LEG_1);
    ProtectionPlan { fanouts: [0; 2], settings: max_skew | flags }
}
