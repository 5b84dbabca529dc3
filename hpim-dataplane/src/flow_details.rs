//! What the programs count within flows: the health of streams, and the drops of outputs.

use std::time::Duration;

use anyhow::Result;
use aya::Ebpf;
use foldhash::HashMap;
use hpim_ebpf_common::{DropReason, OutputDrops, OutputDropsKey};
use hpim_linux::InterfaceIndex;

use crate::flow::{Monitor, Output, SourceGroup};
use crate::flows::sg_of;
use crate::maps::HashTable;
use crate::streams::Streams;
use crate::{object, sys};

/// Each takes a system call.
const REMOVALS_AT_ONCE: usize = 256;

pub struct DetailMaps {
    output_drops: HashTable<OutputDropsKey, OutputDrops>,
    streams: Streams,
}

/// The sums over a flow's monitored streams, in RTP packets or MPEG-TS packets.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct StreamHealth {
    /// All that were looked at.
    pub checked: u64,
    /// Those that were skipped and have not come since.
    pub lost: u64,
    /// Those that came after a later one.
    pub reordered: u64,
    /// Those that came again.
    pub duplicated: u64,
    /// Since the last gap in a stream that has lost any.
    pub since_gap: Option<Duration>,
}

/// The copies of one flow that did not leave by one output.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DroppedCopies {
    /// How many, since this process began.
    pub packets: u64,
    /// Since the last one.
    pub idle: Duration,
    /// The last one's [reason](crate::DropCount::reason).
    pub reason: &'static str,
    /// That reason in words.
    pub meaning: &'static str,
}

/// The streams and outputs of all flows at one moment. One reading is cheaper than a system call for each.
#[derive(Default)]
pub struct FlowDetails {
    health: HashMap<(SourceGroup, Monitor), StreamHealth>,
    drops: HashMap<(SourceGroup, Output), DroppedCopies>,
}

impl FlowDetails {
    /// All zero if the flow has no such monitor.
    pub fn health(&self, flow: SourceGroup, monitor: Monitor) -> StreamHealth {
        self.health.get(&(flow, monitor)).copied().unwrap_or_default()
    }

    /// None if no copy was dropped.
    pub fn drops(&self, flow: SourceGroup, output: Output) -> Option<DroppedCopies> {
        self.drops.get(&(flow, output)).copied()
    }
}

impl DetailMaps {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        // An output's counts begin with each controller.
        let (mut output_drops, mut old) =
            (HashTable::new(object::map(ebpf, "OUTPUT_DROPS")?)?, Vec::new());
        output_drops.read_all(|key, _| old.push(key))?;
        old.into_iter().try_for_each(|key| output_drops.remove(key))?;
        Ok(Self { output_drops, streams: Streams::of(ebpf)? })
    }

    pub fn read(&self) -> FlowDetails {
        let (mut counts, now) = (FlowDetails::default(), sys::monotonic_time());
        self.streams.read_all(|key, record| {
            let Some(monitor) = Monitor::from_number(key.monitor()) else { return };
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
            counts.drops.insert(
                (sg_of(&key.flow), Output::Interface(InterfaceIndex(key.interface))),
                drops,
            );
        });
        counts
    }

    /// Removes the entries of outputs and streams that have ended. What fails is tried again next time.
    pub fn tidy(
        &mut self,
        has_output: impl Fn(SourceGroup, Output) -> bool,
        monitor: impl Fn(SourceGroup) -> Option<Monitor>,
    ) {
        let (mut outputs, mut streams) = (Vec::new(), Vec::new());
        _ = self.output_drops.read_all(|key, _| {
            outputs.extend(
                (!has_output(sg_of(&key.flow), Output::Interface(InterfaceIndex(key.interface))))
                    .then_some(key),
            );
        });
        self.streams.read_all(|key, _| {
            streams.extend(
                (monitor(sg_of(&key.flow)) != Monitor::from_number(key.monitor())).then_some(key),
            );
        });
        outputs
            .into_iter()
            .take(REMOVALS_AT_ONCE)
            .for_each(|key| _ = self.output_drops.remove(key));
        streams.into_iter().take(REMOVALS_AT_ONCE).for_each(|key| self.streams.remove(key));
    }
}
