//! What the programs count of parts of flows: the health of streams, and the drops of outputs.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use aya::Ebpf;
use foldhash::HashMap;
use hpim_ebpf_common::{DropReason, OutputDrops, OutputDropsKey};
use hpim_proto::{InterfaceId, Monitor, Sg};

use super::flow::monitor_of;
use super::flows::sg_of;
use super::maps::HashTable;
use super::streams::Streams;
use super::{object, sys};

/// Each takes a system call.
const REMOVALS_AT_ONCE: usize = 256;

pub struct Parts {
    output_drops: HashTable<OutputDropsKey, OutputDrops>,
    streams: Streams,
}

/// The sums over a flow's streams, in RTP packets or MPEG-TS packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub checked: u64,
    pub lost: u64,
    pub reordered: u64,
    pub duplicated: u64,
    pub since_gap: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub struct DroppedCopies {
    pub packets: u64,
    /// The time since the last one, and its reason's name and meaning.
    pub idle: Duration,
    pub reason: &'static str,
    pub meaning: &'static str,
}

/// All of it at one moment. One reading is cheaper than a system call for each flow and output.
#[derive(Default)]
pub struct PartCounts {
    health: HashMap<(Sg<IpAddr>, Monitor), Health>,
    drops: HashMap<(Sg<IpAddr>, InterfaceId), DroppedCopies>,
}

impl PartCounts {
    pub fn health(&self, sg: Sg<IpAddr>, monitor: Monitor) -> Health {
        self.health.get(&(sg, monitor)).copied().unwrap_or_default()
    }

    pub fn drops(&self, sg: Sg<IpAddr>, output: InterfaceId) -> Option<DroppedCopies> {
        self.drops.get(&(sg, output)).copied()
    }
}

impl Parts {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        // An output's counts begin with each controller.
        let (mut output_drops, mut old) =
            (HashTable::new(object::map(ebpf, "OUTPUT_DROPS")?)?, Vec::new());
        output_drops.read_all(|key, _| old.push(key))?;
        old.into_iter().try_for_each(|key| output_drops.remove(key))?;
        Ok(Self { output_drops, streams: Streams::of(ebpf)? })
    }

    pub fn read(&self) -> PartCounts {
        let (mut counts, now) = (PartCounts::default(), sys::monotonic_time());
        self.streams.read_all(|key, record| {
            let Some(monitor) = monitor_of(key.monitor()) else { return };
            let health = counts.health.entry((sg_of(&key.flow), monitor)).or_default();
            health.checked += record.checked;
            health.lost += record.missing.saturating_sub(record.reordered);
            health.reordered += record.reordered;
            health.duplicated += record.duplicated;
            let since_gap = now.saturating_sub(Duration::from_nanos(record.last_gap));
            let since_gap = Some(since_gap).filter(|_| record.missing > record.reordered);
            health.since_gap = health.since_gap.into_iter().chain(since_gap).min();
        });
        _ = self.output_drops.read_all(|key, OutputDrops { packets, time, reason }| {
            let Some(&(_, reason, meaning)) = DropReason::ALL.get(reason as usize) else { return };
            let idle = now.saturating_sub(Duration::from_nanos(time));
            let drops = DroppedCopies { packets, idle, reason, meaning };
            counts.drops.insert((sg_of(&key.flow), InterfaceId(key.interface)), drops);
        });
        counts
    }

    /// Removes the entries of outputs and streams that have ended. What fails is tried again next time.
    pub fn tidy(
        &mut self,
        has_output: impl Fn(Sg<IpAddr>, InterfaceId) -> bool,
        monitor: impl Fn(Sg<IpAddr>) -> Option<Monitor>,
    ) {
        let (mut outputs, mut streams) = (Vec::new(), Vec::new());
        _ = self.output_drops.read_all(|key, _| {
            outputs
                .extend((!has_output(sg_of(&key.flow), InterfaceId(key.interface))).then_some(key));
        });
        self.streams.read_all(|key, _| {
            streams.extend((monitor(sg_of(&key.flow)) != monitor_of(key.monitor())).then_some(key));
        });
        outputs
            .into_iter()
            .take(REMOVALS_AT_ONCE)
            .for_each(|key| _ = self.output_drops.remove(key));
        streams.into_iter().take(REMOVALS_AT_ONCE).for_each(|key| self.streams.remove(key));
    }
}
