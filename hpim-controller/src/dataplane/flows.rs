//! The flow table and its counters.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use hpim_ebpf_common::{Advertisement, Flow, FlowKey, FlowState};
use hpim_proto::{Arrival, Forwarding, Rpc, Sg};

use super::indexes::Indexes;
use super::plans::PlanId;
use super::shared::Shared;
use super::sys::RawMap;

/// For so long after a flow is installed, held packets may still be on their way back.
const OPENING: Duration = Duration::from_millis(100);

pub fn key_of(sg: Sg<IpAddr>) -> FlowKey {
    let words = |address: IpAddr| match address {
        IpAddr::V4(address) => bytemuck::cast(address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => bytemuck::cast(address.octets()),
    };
    FlowKey { source: words(sg.source), group: words(sg.group) }
}

pub fn sg_of(key: &FlowKey) -> Sg<IpAddr> {
    let address = |words| Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(words)).to_canonical();
    Sg { source: address(key.source), group: address(key.group) }
}

fn total(per_cpu: &[Flow]) -> Flow {
    per_cpu.iter().fold(Flow::default(), |sum, cpu| Flow {
        packets: sum.packets.wrapping_add(cpu.packets),
        bytes: sum.bytes.wrapping_add(cpu.bytes),
        tc_packets: sum.tc_packets.wrapping_add(cpu.tc_packets),
        rpf_failures: sum.rpf_failures.wrapping_add(cpu.rpf_failures),
        ttl_expired: sum.ttl_expired.wrapping_add(cpu.ttl_expired),
        refused: sum.refused.wrapping_add(cpu.refused),
        ..*cpu
    })
}

/// The packets accepted, and those turned away.
fn activity(flow: &Flow) -> (u64, u64) {
    (flow.packets, flow.rpf_failures.wrapping_add(flow.ttl_expired).wrapping_add(flow.refused))
}

struct Entry {
    slot: u32,
    plan: PlanId,
    installed: Instant,
    /// As of the last sweep.
    activity: (u64, u64),
}

pub struct Flows {
    table: RawMap,
    states: Shared<FlowState>,
    advertised: Shared<Advertisement>,
    cpus: usize,
    slots: Indexes,
    entries: HashMap<Sg<IpAddr>, Entry>,
}

impl Flows {
    /// Takes over what the maps hold.
    pub fn new(
        table: RawMap,
        states: Shared<FlowState>,
        advertised: Shared<Advertisement>,
        cpus: usize,
    ) -> io::Result<Self> {
        let mut entries = HashMap::new();
        let now = Instant::now();
        let installed = now.checked_sub(OPENING).unwrap_or(now);
        table.read_all(|key, per_cpu| {
            let flow = total(per_cpu);
            let plan = PlanId(states.get(flow.slot).plan);
            entries.insert(
                sg_of(key),
                Entry { slot: flow.slot, plan, installed, activity: activity(&flow) },
            );
        })?;
        let slots = Indexes::new(states.len(), &entries.values().map(|entry| entry.slot).collect());
        Ok(Self { table, states, advertised, cpus, slots, entries })
    }

    pub fn capacity(&self) -> u32 {
        self.states.len()
    }

    pub fn plan(&self, sg: Sg<IpAddr>) -> Option<PlanId> {
        self.entries.get(&sg).map(|entry| entry.plan)
    }

    pub fn flows_by_plan(&self) -> BTreeMap<PlanId, usize> {
        let mut counts = BTreeMap::new();
        self.entries.values().for_each(|entry| *counts.entry(entry.plan).or_default() += 1);
        counts
    }

    /// Each flow with its plan, the RPC advertised for it, and whether it is watched.
    pub fn stored(&self) -> impl Iterator<Item = (Sg<IpAddr>, PlanId, Option<Rpc>, bool)> {
        self.entries.iter().map(|(&sg, entry)| {
            let stored = self.advertised.get(entry.slot);
            let rpc = (stored.active != 0).then_some(Rpc::new(stored.preference, stored.metric));
            (sg, entry.plan, rpc, self.states.get(entry.slot).watched != 0)
        })
    }

    /// Points a flow at `plan`, and gives the plan that it had.
    pub fn set(
        &mut self,
        now: Instant,
        sg: Sg<IpAddr>,
        plan: PlanId,
        forwarding: &Forwarding,
    ) -> io::Result<Option<PlanId>> {
        let write = |slot, opening: bool| {
            let Rpc { preference, metric } = forwarding.advertised.unwrap_or_default();
            let active = forwarding.advertised.is_some().into();
            self.advertised.set(
                slot,
                Advertisement { active, preference: preference.0, metric: metric.0, reserved: 0 },
            );
            self.states.set(
                slot,
                FlowState {
                    plan: plan.0,
                    opening: opening.into(),
                    watched: forwarding.awaits_data.into(),
                },
            );
        };
        if let Some(entry) = self.entries.get_mut(&sg) {
            write(entry.slot, now < entry.installed + OPENING);
            return Ok(Some(std::mem::replace(&mut entry.plan, plan)));
        }
        let slot =
            self.slots.take(now).ok_or_else(|| io::Error::other("the flow table is full"))?;
        write(slot, true);
        let counters = vec![Flow { slot, ..Flow::default() }; self.cpus];
        self.table.set(&key_of(sg), &counters).inspect_err(|_| self.slots.free(now, slot))?;
        self.entries.insert(sg, Entry { slot, plan, installed: now, activity: (0, 0) });
        Ok(None)
    }

    /// Gives the plan that the flow had.
    pub fn remove(&mut self, now: Instant, sg: Sg<IpAddr>) -> io::Result<Option<PlanId>> {
        self.table.remove(&key_of(sg))?;
        let entry = self.entries.remove(&sg);
        entry.iter().for_each(|entry| self.slots.free(now, entry.slot));
        if self.entries.len() < self.entries.capacity() / 8 {
            self.entries.shrink_to(2 * self.entries.len());
        }
        Ok(entry.map(|entry| entry.plan))
    }

    pub fn counters(&self, sg: Sg<IpAddr>) -> Option<Flow> {
        let mut per_cpu = vec![Flow::default(); self.cpus];
        self.table.get(&key_of(sg), &mut per_cpu).ok().map(|()| total(&per_cpu))
    }

    /// Reads one batch of counters, and visits the flows that have seen data since their last turn.
    pub fn sweep(
        &mut self,
        bucket: u32,
        mut visit: impl FnMut(Sg<IpAddr>, PlanId, Arrival),
    ) -> io::Result<Option<u32>> {
        self.table.read_batch(bucket, |key, per_cpu| {
            let (sg, now) = (sg_of(key), activity(&total(per_cpu)));
            if let Some(entry) = self.entries.get_mut(&sg).filter(|entry| entry.activity != now) {
                let accepted = std::mem::replace(&mut entry.activity, now).0 != now.0;
                visit(
                    sg,
                    entry.plan,
                    if accepted { Arrival::Forwardable } else { Arrival::Unforwardable },
                );
            }
        })
    }
}
