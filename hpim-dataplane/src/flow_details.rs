//! What the programs count within flows: the health of streams, and the drops of outputs.

use std::time::Duration;

use anyhow::Result;
use aya::Ebpf;
use foldhash::HashMap;
use hpim_ebpf_common::{
    DropReason, OutputDrops, OutputDropsKey, StreamCounts, StreamKey, StreamSummary,
};
use hpim_linux::InterfaceIndex;

use crate::flow::{Monitor, Output, SourceGroup};
use crate::flows::sg_of;
use crate::maps::HashTable;
use crate::report::Report;
use crate::stream_health::StreamHealth;
use crate::streams::Streams;
use crate::{object, sys};

/// Each takes a system call.
const REMOVALS_AT_ONCE: usize = 256;

pub struct DetailMaps {
    output_drops: HashTable<OutputDropsKey, OutputDrops>,
    streams: Streams,
    /// What each flow had lost at the last tidying, once there has been one.
    known_loss: Option<HashMap<(SourceGroup, u8), u64>>,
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
    /// By flow, and the number of its monitor.
    health: HashMap<(SourceGroup, u8), StreamHealth>,
    drops: HashMap<(SourceGroup, Output), DroppedCopies>,
}

impl FlowDetails {
    /// All zero if the flow has no such monitor.
    pub fn health(&self, flow: SourceGroup, monitor: Monitor) -> StreamHealth {
        self.health.get(&(flow, monitor.number())).copied().unwrap_or_default()
    }

    /// What was counted for a flow that has lost its monitor along with its input.
    pub fn kept_health(&self, flow: SourceGroup) -> Option<(Monitor, StreamHealth)> {
        (StreamKey::RTP..=StreamKey::SEQUENCE).find_map(|number| {
            Some((Monitor::stored(number, Default::default())?, *self.health.get(&(flow, number))?))
        })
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
        Ok(Self { output_drops, streams: Streams::of(ebpf)?, known_loss: None })
    }

    /// Takes over what a stream has counted under an earlier layout.
    pub fn add_earlier_counts(&mut self, key: StreamKey, counts: StreamCounts) {
        self.streams.add_to_past(key, counts);
        self.known_loss = None;
    }

    fn health(
        &self,
        now: Duration,
        current: &[(StreamKey, StreamSummary)],
    ) -> HashMap<(SourceGroup, u8), StreamHealth> {
        let mut all = HashMap::<_, StreamHealth>::default();
        for (key, summary) in current {
            let health = all.entry((sg_of(&key.flow), key.monitor())).or_default();
            health.add_counts(now, summary.counts);
            health.add_pace(now, summary.pace);
        }
        for (key, counts) in self.streams.past() {
            all.entry((sg_of(&key.flow), key.monitor())).or_default().add_counts(now, counts);
        }
        all
    }

    pub fn read(&self) -> FlowDetails {
        let now = sys::monotonic_time();
        let mut counts = FlowDetails {
            health: self.health(now, &self.streams.current()),
            ..FlowDetails::default()
        };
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

    /// Removes the entries of outputs that have ended. What fails is tried again next time.
    pub fn tidy_outputs(&mut self, has_output: impl Fn(SourceGroup, Output) -> bool) {
        let mut ended = Vec::new();
        _ = self.output_drops.read_all(|key, _| {
            let output = Output::Interface(InterfaceIndex(key.interface));
            ended.extend((!has_output(sg_of(&key.flow), output)).then_some(key));
        });
        ended.into_iter().take(REMOVALS_AT_ONCE).for_each(|key| _ = self.output_drops.remove(key));
    }

    /// The same for streams, whose new losses it reports. `keeps` is given a monitor's number.
    pub fn tidy_streams(
        &mut self,
        keeps: impl Fn(SourceGroup, u8) -> bool,
        reports: &mut Vec<Report>,
    ) {
        let (now, current) = (sys::monotonic_time(), self.streams.current());
        let loss = HashMap::from_iter(
            self.health(now, &current).into_iter().map(|(key, it)| (key, it.lost)),
        );
        if let Some(known) = &self.known_loss {
            for (key @ &(flow, _), all) in &loss {
                let lost = all.saturating_sub(known.get(key).copied().unwrap_or(0));
                reports.extend((lost > 0).then_some(Report::Gap { flow, lost }));
            }
        }
        self.known_loss = Some(loss);
        self.streams.tidy(now, current, |key| !keeps(sg_of(&key.flow), key.monitor()));
    }
}
