//! The forwarding plane, as the controller sees it. Only this folder knows aya.

mod attach;
mod counters;
mod flows;
mod indexes;
mod links;
mod multicast_filter;
mod object;
mod output_sets;
mod pins;
mod plans;
#[cfg(test)]
mod probe_tests;
mod reports;
mod rivals;
mod shared;
mod sys;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use attach::Attachments;
use counters::CounterBlocks;
use flows::Flows;
use hpim_ebpf_common::{Control, Counters};
use hpim_proto::{Arrival, Forwarding, InterfaceId, Sg};
pub use links::{LinkSetup, Links};
use nix::time::{ClockId, clock_gettime};
pub use object::check_privileges;
use output_sets::OutputSets;
use pins::Pins;
use plans::{Plans, Way};
pub use reports::{Packet, Report, Reports};
use shared::Shared;
use sys::RawMap;
use tracing::warn;

/// The kernel refills its pools within milliseconds, and a full table may take much longer.
const RETRY: std::ops::Range<Duration> = Duration::from_millis(2)..Duration::from_millis(500);
/// No heartbeat comes while the maps grow.
const LONGEST_GROWTH: Duration = Duration::from_secs(60);
/// Packets traced from one heartbeat to the next.
pub const TRACE_BUDGET: u64 = 100;

pub struct FlowStatus<'a> {
    pub input: Option<InterfaceId>,
    pub outputs: &'a [InterfaceId],
    pub on_xdp: bool,
    pub counters: Counters,
}

pub struct DataPlane {
    pins: Option<Pins>,
    control: Shared<Control>,
    links: Links,
    plans: Plans,
    flows: Flows,
    pub reports: Reports,
    /// What the protocol wants and the maps have yet to take.
    unwritten: BTreeMap<Sg<IpAddr>, Option<Forwarding>>,
    retry: (Instant, Duration),
    tracing: bool,
}

impl DataPlane {
    /// Loads the programs, and takes over what an earlier controller pinned in `pin_dir`.
    pub fn open(flow_capacity: u32, pin_dir: &Path) -> Result<Self> {
        let can_pin = pins::make_folder(pin_dir).inspect_err(|why| {
            warn!(
                "nothing can be pinned in {}, so a restart will interrupt forwarding: {why}",
                pin_dir.display()
            )
        });
        let pins = can_pin.is_ok().then(|| Pins::claim(pin_dir)).transpose()?;
        let namespace = pins::namespace()?;
        pins.iter().try_for_each(Pins::prepare)?;
        let mut ebpf =
            object::load(flow_capacity, &pins.as_ref().map(Pins::maps).unwrap_or_default())?;
        let copy_program = object::xdp(&mut ebpf, "hpim_xdp_copy")?.fd()?.try_clone()?;
        let (reports, cpus) = (Reports::new(&mut ebpf)?, sys::possible_cpus()?);
        let map = |name| object::map(&ebpf, name);

        let control = Shared::<Control>::new(&map("CONTROL")?)?;
        control.set(0, Control { namespace, trace_budget: 0, ..control.get(0) });
        let blocks = RawMap::new(map("COUNTERS")?)?;
        let counters = CounterBlocks::new(blocks, pins.as_ref().map(Pins::layout), cpus)?;
        let flows = Flows::new(flows::Maps::of(&ebpf)?, counters)?;
        let outer = RawMap::new(map("OUTPUT_SETS")?)?;
        let sets = |occupied: &_| OutputSets::new(outer, copy_program, occupied);
        let plans = Plans::new(
            Shared::new(&map("PLANS")?)?,
            RawMap::new(map("OUTPUTS")?)?,
            sets,
            &flows.flows_by_plan(),
        )?;
        let addresses = (RawMap::new(map("LINKS")?)?, Shared::new(&map("LINK_SLOTS")?)?);
        let drops = RawMap::new(map("DROPS")?)?;
        let links = Links::new(
            Attachments::new(ebpf, pins.as_ref().map(Pins::links)),
            addresses,
            drops,
            cpus,
        )?;
        let (unwritten, retry) = (BTreeMap::new(), (Instant::now(), RETRY.start));
        Ok(Self { pins, control, links, plans, flows, reports, unwritten, retry, tracing: false })
    }

    /// Fails if another router serves one of these interfaces. A router that left a forwarding plane
    /// in `pin_dir` must start all the same, for the sake of its flows, and goes without that one.
    pub fn ensure_free<'a>(
        mut interfaces: impl Iterator<Item = (InterfaceId, &'a str)>,
        pin_dir: &Path,
    ) -> Result<()> {
        if !pins::layouts(pin_dir).is_empty() {
            return Ok(());
        }
        interfaces.try_for_each(|(id, name)| {
            rivals::ensure_none(id).with_context(|| format!("cannot use {name}"))
        })
    }

    /// Detaches everything and removes the pins.
    pub fn close(mut self) -> Result<()> {
        self.links.ids().into_iter().for_each(|id| self.links.remove(id));
        drop(self.flows);
        self.pins.map_or(Ok(()), Pins::remove)
    }

    /// Removes what a controller left in `pin_dir`. Returns whether there was anything.
    pub fn unload(pin_dir: &Path) -> Result<bool> {
        if !pin_dir.exists() {
            return Ok(false);
        }
        pins::make_folder(pin_dir)
            .with_context(|| format!("cannot unload from {}", pin_dir.display()))?;
        let pins = Pins::claim(pin_dir)?;
        let found = !pins::layouts(pin_dir).is_empty();
        pins.remove().context("cannot unload the forwarding plane")?;
        Ok(found)
    }

    /// Makes room for so many flows. Returns whether that took new maps. If so, there are new
    /// [`Self::reports`], and every link must be set again before any flow changes: until then the
    /// old programs go on with the old maps.
    pub fn grow(&mut self, flow_capacity: u32) -> Result<bool> {
        if flow_capacity <= self.flows.capacity() {
            return Ok(false);
        }
        let pins = self.pins.as_ref().context("where nothing is pinned, that takes a restart")?;
        self.keep_alive(LONGEST_GROWTH);
        let prepare = || {
            let mut ebpf = object::load(flow_capacity, &pins.next_maps())?;
            object::load_the_rest(&mut ebpf)?;
            let (larger, reports) = (flows::Maps::of(&ebpf)?, Reports::new(&mut ebpf)?);
            self.flows.copy_to(&larger)?;
            pins.promote_next()?;
            anyhow::Ok((ebpf, larger, reports))
        };
        let (ebpf, larger, reports) = prepare().inspect_err(|_| pins.discard_next())?;
        self.flows.move_to(larger);
        self.reports = reports;
        self.links.start_over(Attachments::new(ebpf, Some(pins.links())));
        Ok(true)
    }

    /// The flows that the maps hold, in the protocol's terms.
    pub fn stored_flows(&self) -> impl Iterator<Item = (Sg<IpAddr>, Forwarding)> {
        self.flows.stored().filter_map(|(sg, plan, advertised, awaits_data)| {
            let Way { input, outputs, listeners, refusal } = self.plans.describe(plan)?.0.clone();
            Some((sg, Forwarding { input, outputs, listeners, refusal, awaits_data, advertised }))
        })
    }

    /// Lets forwarding go on for so much longer without another call.
    pub fn keep_alive(&self, duration: Duration) {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default();
        let trace_budget = if self.tracing { TRACE_BUDGET } else { 0 };
        self.control.set(
            0,
            Control {
                alive_until: (now + duration).as_nanos() as u64,
                trace_budget,
                ..self.control.get(0)
            },
        );
    }

    /// Traces the packets from a source to a group, where `None` stands for any. Starts with the
    /// next heartbeat.
    pub fn set_trace(&mut self, filter: Option<Sg<Option<IpAddr>>>) {
        self.tracing = filter.is_some();
        let or_any = |address: Option<IpAddr>| address.unwrap_or(Ipv6Addr::UNSPECIFIED.into());
        let Sg { source, group } = filter.unwrap_or(Sg { source: None, group: None });
        let trace_filter = flows::key_of(Sg { source: or_any(source), group: or_any(group) });
        self.control.set(0, Control { trace_filter, ..self.control.get(0) });
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// Adds, changes or removes links, and gives those that could not be set up.
    pub fn change_links(
        &mut self,
        changes: &[(InterfaceId, Option<LinkSetup>)],
    ) -> Vec<(InterfaceId, anyhow::Error)> {
        let mut failures = Vec::new();
        for &(id, setup) in changes {
            if setup.is_some()
                && !self.links.has(id)
                && let Err(refusal) = rivals::ensure_none(id)
            {
                // Removing the link would take the other router's filters away.
                failures.push((id, refusal));
                continue;
            }
            let failure = setup.and_then(|setup| self.links.set(id, setup).err());
            if setup.is_none() || failure.is_some() {
                self.links.remove(id);
            }
            failures.extend(failure.map(|error| (id, error)));
        }
        let changed: Vec<_> = changes.iter().map(|&(id, _)| id).collect();
        self.plans.refresh(&changed, &self.links);
        failures
    }

    /// A write that fails is tried again until it succeeds or is superseded.
    pub fn set_flow(
        &mut self,
        now: Instant,
        sg: Sg<IpAddr>,
        forwarding: Option<Forwarding>,
    ) -> io::Result<()> {
        let written = self.write_flow(now, sg, forwarding.as_ref());
        if written.is_ok() {
            self.unwritten.remove(&sg);
            return written;
        }
        if self.unwritten.is_empty() {
            self.retry = (now + RETRY.start, RETRY.start);
        }
        self.unwritten.insert(sg, forwarding);
        written
    }

    fn write_flow(
        &mut self,
        now: Instant,
        sg: Sg<IpAddr>,
        forwarding: Option<&Forwarding>,
    ) -> io::Result<()> {
        let old = match forwarding {
            None => self.flows.remove(now, sg)?,
            Some(forwarding) => {
                let plan = self.plans.acquire(now, Way::of(forwarding), &self.links)?;
                self.flows
                    .set(now, sg, plan, forwarding)
                    .inspect_err(|_| self.plans.release(now, plan))?
            }
        };
        old.into_iter().for_each(|plan| self.plans.release(now, plan));
        Ok(())
    }

    pub fn has_flow(&self, sg: Sg<IpAddr>) -> bool {
        self.flows.contains(sg)
    }

    pub fn flow(&self, sg: Sg<IpAddr>) -> Option<FlowStatus<'_>> {
        let (plan, counters) = self.flows.get(sg)?;
        let (way, on_xdp) = self.plans.describe(plan)?;
        Some(FlowStatus { input: way.input, outputs: &way.outputs, on_xdp, counters })
    }

    /// One step of a pass over all flows, which begins at position 0. Visits those that have seen
    /// data since the last pass, and gives the next position.
    pub fn sweep(
        &mut self,
        position: u32,
        mut visit: impl FnMut(Sg<IpAddr>, Option<InterfaceId>, Arrival),
    ) -> Option<u32> {
        self.flows.sweep(position, |sg, plan, how| {
            visit(sg, self.plans.describe(plan).and_then(|(way, _)| way.input), how)
        })
    }

    /// Does what is due. The error is that of a write that keeps failing.
    pub fn maintain(&mut self, now: Instant) -> io::Result<()> {
        self.plans.maintain(now, &self.links);
        if self.unwritten.is_empty() || now < self.retry.0 {
            return Ok(());
        }
        let mut unwritten = std::mem::take(&mut self.unwritten);
        let (before, mut last_error) = (unwritten.len(), None);
        unwritten.retain(|&sg, wanted| {
            self.write_flow(now, sg, wanted.as_ref()).map_err(|e| last_error = Some(e)).is_err()
        });
        let pause =
            if unwritten.len() < before { RETRY.start } else { (2 * self.retry.1).min(RETRY.end) };
        (self.unwritten, self.retry) = (unwritten, (now + pause, pause));
        last_error.filter(|_| pause == RETRY.end).map_or(Ok(()), Err)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let retry = (!self.unwritten.is_empty()).then_some(self.retry.0);
        self.plans.deadline(now).into_iter().chain(retry).min()
    }
}
