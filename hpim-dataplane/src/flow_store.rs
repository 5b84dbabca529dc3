//! The flows together with their fanouts, and the writes that have yet to succeed.

use std::io;
use std::time::Instant;

use hpim_ebpf_common::FlowEntry;
use hpim_linux::InterfaceIndex;

use crate::fanout_id::FanoutId;
use crate::fanouts::{FanoutKey, Fanouts};
use crate::flow::{FlowSpec, SourceGroup};
use crate::flow_status::{FlowPath, FlowStatus};
use crate::flows::{Backlog, Flows, SweepCursor};
use crate::interfaces::AttachedInterfaces;
use crate::protections::Protections;
use crate::report::{Arrival, Report};

pub struct FlowStore {
    flows: Flows,
    fanouts: Fanouts,
    protections: Protections,
    backlog: Backlog,
}

impl FlowStore {
    pub fn new(flows: Flows, fanouts: Fanouts, protections: Protections) -> Self {
        Self { flows, fanouts, protections, backlog: Backlog::new() }
    }

    pub fn flows(&self) -> &Flows {
        &self.flows
    }

    pub fn flows_mut(&mut self) -> &mut Flows {
        &mut self.flows
    }

    pub fn fanouts(&self) -> &Fanouts {
        &self.fanouts
    }

    pub fn protections(&self) -> &Protections {
        &self.protections
    }

    /// Reports the changes in the inputs of protected flows that have outputs.
    pub fn sample_protections(&mut self, now: Instant, reports: &mut Vec<Report>) {
        let Self { flows, fanouts, protections, .. } = self;
        let key = |sg| Some(describe(fanouts, flows.get(now, sg)?.0)?.0);
        protections.sample(|sg| key(sg).is_some_and(|key| !key.outputs.is_empty()), reports);
    }

    pub fn set(
        &mut self,
        now: Instant,
        sg: SourceGroup,
        spec: Option<FlowSpec>,
        interfaces: &AttachedInterfaces,
    ) -> io::Result<()> {
        let Self { flows, fanouts, protections, backlog } = self;
        let Err(error) = write(now, sg, spec.as_ref(), (flows, fanouts, protections), interfaces)
        else {
            backlog.remove(sg);
            return Ok(());
        };
        backlog.insert(now, sg, spec);
        // The flow waits for a block of counters, which is on its way.
        if error.kind() == io::ErrorKind::WouldBlock { Ok(()) } else { Err(error) }
    }

    pub fn stored(&self) -> impl Iterator<Item = (SourceGroup, FlowSpec)> {
        self.flows.stored().filter_map(|(sg, fanout, control_word, report_next_packet)| {
            let spec = self.fanouts.describe(fanout)?.0.spec();
            let protection = self.protections.stored(sg);
            Some((sg, FlowSpec { control_word, report_next_packet, protection, ..spec }))
        })
    }

    pub fn status(&self, now: Instant, sg: SourceGroup) -> Option<FlowStatus<'_>> {
        let (entry, history) = self.flows.get(now, sg)?;
        let (key, path) = describe(&self.fanouts, entry)?;
        Some(FlowStatus::new(entry, key, path, history))
    }

    pub fn sample(
        &mut self,
        now: Instant,
        cursor: SweepCursor,
        report: impl FnMut(Report),
    ) -> Option<SweepCursor> {
        let Self { flows, fanouts, .. } = self;
        let is_on_xdp = |entry| describe(fanouts, entry).is_some_and(|it| it.1 == FlowPath::Xdp);
        flows.sample(now, cursor, is_on_xdp, report)
    }

    pub fn sweep(
        &mut self,
        cursor: SweepCursor,
        mut visit: impl FnMut(SourceGroup, Option<InterfaceIndex>, Arrival),
    ) -> Option<SweepCursor> {
        self.flows.sweep(cursor, |sg, fanout, arrival| {
            visit(sg, self.fanouts.describe(fanout).and_then(|(key, _)| key.input), arrival)
        })
    }

    /// Does a slice of the work on the fanouts, such as following the interfaces that have changed.
    pub fn maintain_fanouts(&mut self, now: Instant, interfaces: &mut AttachedInterfaces) {
        if interfaces.has_changed() {
            self.fanouts.mark_stale(&interfaces.take_changed(), interfaces);
        }
        self.fanouts.maintain(now, interfaces);
    }

    pub fn retry(&mut self, now: Instant, interfaces: &AttachedInterfaces) -> io::Result<()> {
        let Self { flows, fanouts, protections, backlog } = self;
        backlog
            .retry(now, |sg, spec| write(now, sg, spec, (flows, fanouts, protections), interfaces))
    }

    #[cfg(test)]
    pub fn has_backlog(&self) -> bool {
        self.backlog.deadline().is_some()
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.fanouts.deadline(now).into_iter().chain(self.backlog.deadline()).min()
    }
}

fn describe(fanouts: &Fanouts, entry: FlowEntry) -> Option<(&FanoutKey, FlowPath)> {
    let (key, obstacle) = fanouts.describe(FanoutId(entry.fanout_index()))?;
    Some((key, FlowPath::of(entry, obstacle)))
}

fn write(
    now: Instant,
    sg: SourceGroup,
    spec: Option<&FlowSpec>,
    (flows, fanouts, protections): (&mut Flows, &mut Fanouts, &mut Protections),
    interfaces: &AttachedInterfaces,
) -> io::Result<()> {
    let Some(spec) = spec else {
        if let Some(old) = flows.remove(now, sg)? {
            fanouts.release(now, old);
        }
        protections.remove(now, sg, fanouts);
        return Ok(());
    };
    let before = flows.fanout_of(sg);
    let protection = protections.set(now, (sg, before), spec, (fanouts, interfaces))?;
    let new = fanouts.acquire(now, (FanoutKey::of(spec), before), interfaces)?;
    let replaced =
        flows.set(now, sg, (new, protection), spec).inspect_err(|_| fanouts.release(now, new))?;
    if protection.is_none() {
        protections.remove(now, sg, fanouts);
    }
    let Some(old) = replaced else { return Ok(()) };
    if let Some(((before, _), (after, _))) = fanouts.describe(old).zip(fanouts.describe(new)) {
        flows.note_outputs(sg, &before.output_interfaces(), &after.output_interfaces());
        if before.max_rate != after.max_rate {
            flows.note_new_limit(sg);
        }
    }
    fanouts.release(now, old);
    Ok(())
}
