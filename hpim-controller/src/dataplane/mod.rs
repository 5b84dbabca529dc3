//! The forwarding plane, as the controller sees it. Only this folder knows aya.
//!
//! # On the loop
//!
//! No call in this section waits for the verifier, a lock, a grace period or a dump. Such work runs
//! on worker threads, and long work is cut into slices of about a millisecond.
//!
//! [`DataPlane`] is one descriptor ([`AsFd`]) that stays the same for its whole life. It is readable
//! when a ring buffer holds reports or a worker has finished something, and may be watched by level
//! or by edge. When it is readable, or [`DataPlane::deadline`] has come, do all three of these:
//!
//! 1. [`DataPlane::read_reports`] gives what the programs have sent up.
//! 2. [`DataPlane::maintain`] takes in the workers' results, and does one slice of what is due. Call
//!    it at the end of every turn that has changed a flow, too.
//! 3. [`DataPlane::take_outcomes`] tells which requests have ended.
//!
//! There are two requests:
//!
//! - [`DataPlane::request_link`] attaches to a link, changes its setup, or detaches from it. Ask for
//!   any number at once, and as often as you like: asking for what a link has, or is about to have,
//!   does nothing. A new link is ready for the protocol once `links().setup(id)` is `Some`, which
//!   [`Outcome::Link`] announces. After an error the link is not in use, and asking again tries
//!   again, so remember the failure.
//! - [`DataPlane::request_growth`] makes room for more flows. Flows and links may go on changing, and
//!   forwarding has no gap. Raise the protocol's limit once [`Outcome::Grown`] has come.
//!
//! [`DataPlane::set_flow`], the sweep, the heartbeat and all that only reads never wait either.
//!
//! # Before and after the loop
//!
//! [`DataPlane::ensure_free`], [`DataPlane::open`], [`DataPlane::close`] and dropping block. So does
//! [`DataPlane::finish_requests`]. At the start: open, request growth (an earlier controller's maps
//! may be smaller), request every link and the removal of the other `links().ids()`, finish the
//! requests, call [`DataPlane::finish_upgrade`], and only then change flows.

mod address;
mod changed_nics;
mod clsact;
mod discards;
mod fanout_id;
mod fanouts;
mod flow;
mod flows;
mod identities;
mod index_pool;
mod last_boot_time;
mod layout_1;
mod link_records;
mod links;
mod lost_pins;
mod mapped_array;
mod maps;
mod object;
mod parts;
mod pins;
mod program_log;
mod reports;
mod requests;
mod signs_of_life;
mod stored_maps;
mod streams;
mod sys;
mod tap;
#[cfg(test)]
mod tests;
mod worker;

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
pub use discards::Discards;
use fanout_id::FanoutId;
pub use fanouts::Obstacle;
use fanouts::{FanoutKey, Fanouts};
pub use flow::Flow;
pub use flows::{Activity, History, Trend};
use flows::{Backlog, CounterBlocks, FlowTable, Flows};
use hpim_ebpf_common::{Control, Detour, FlowEntry};
use hpim_proto::{Arrival, Forwarding, InterfaceId, Monitor, Sg};
use identities::Identities;
pub use last_boot_time::LastBootTime;
use layout_1::Layout1;
pub use links::{AttachedLinks, DeviceSetup, LinkSetup, Nic};
use links::{Attacher, rivals};
use mapped_array::MappedArray;
use maps::{DropTable, HashTable};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{Resource, getrlimit};
pub use parts::PartCounts;
use parts::Parts;
use pins::Pins;
use reports::Reports;
pub use reports::{Packet, Place, Report};
pub use requests::Outcome;
use requests::Requests;
use signs_of_life::SignsOfLife;
pub use tap::Tap;
use tracing::{info, warn};

use crate::runtime::Wakeup;

/// Enough for the sockets and attachments of every interface, and for every output set.
const DESCRIPTORS: u64 = 16_384;
const UPGRADE_FAILED: &str = "cannot take over the maps of layout 1";
/// Packets traced from one heartbeat to the next.
pub const TRACE_BUDGET: u64 = 100;

pub struct FlowStatus<'a> {
    pub input: Option<InterfaceId>,
    pub outputs: &'a [InterfaceId],
    pub path: FlowPath,
    pub monitor: Option<Monitor>,
    /// Where a packet last came in that should not have.
    pub wrong_input: Option<InterfaceId>,
    pub history: History<'a>,
}

/// Where a flow's packets go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowPath {
    Xdp,
    /// TC, whatever the packets are like.
    Tc(Obstacle),
    /// XDP could serve the flow, but left its last packet to TC for this reason.
    Detour(&'static str),
}

pub struct DataPlane {
    control: MappedArray<Control>,
    last_boot_time: LastBootTime,
    links: AttachedLinks,
    fanouts: Fanouts,
    flows: Flows,
    backlog: Backlog,
    requests: Requests,
    reports: Reports,
    parts: Parts,
    tap: Tap,
    identities: Identities,
    signs_of_life: SignsOfLife,
    discards: Discards,
    /// Some until its counts have been taken over.
    layout_1: Option<Layout1>,
    wakeup: Wakeup,
    tracing: bool,
    /// Last, so that the folder stays locked until the workers have stopped.
    pins: Option<Arc<Pins>>,
}

impl AsFd for DataPlane {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reports.as_fd()
    }
}

impl DataPlane {
    /// Loads the programs, and takes over what an earlier controller pinned in `pin_dir`.
    pub fn open(flow_capacity: u32, pin_dir: &Path) -> Result<Self> {
        let pins = match pins::make_folder(pin_dir) {
            Ok(()) => Some(Arc::new(Pins::claim(pin_dir)?)),
            Err(why) => {
                warn!(
                    "nothing can be pinned in {}, so a restart will interrupt forwarding: {why}",
                    pin_dir.display()
                );
                None
            }
        };
        let (namespace, wakeup) = (stored_maps::namespace()?, Wakeup::new()?);
        enlarge_descriptor_table(&wakeup);
        let mut layout_1 = None;
        if let Some(pins) = &pins {
            pins.prepare()?;
            layout_1 = Layout1::find(pins).context(UPGRADE_FAILED)?;
        }
        let old_capacity = layout_1.as_ref().map_or(Ok(0), Layout1::flow_capacity)?;
        let map_pins = pins.as_deref().map(Pins::maps).unwrap_or_default();
        let mut ebpf = object::load(flow_capacity.max(old_capacity), &map_pins)?;
        let (parts, tap) = (Parts::of(&ebpf)?, Tap::of(&ebpf)?);
        let last_boot_time = LastBootTime::of(&ebpf)?;
        let (identities, signs_of_life) = (Identities::of(&ebpf)?, SignsOfLife::of(&ebpf)?);
        let map = |name| object::map(&ebpf, name);

        let control = MappedArray::<Control>::new(&map("CONTROL")?)?;
        control.set(0, Control { namespace, trace_budget: 0, ..control.get(0) });
        let mut counters =
            CounterBlocks::new(map("COUNTERS")?, pins.as_deref().map(Pins::layout), &wakeup)?;
        let mut table = FlowTable::of(&ebpf)?;
        if let (Some(old), Some(pins)) = (&layout_1, &pins) {
            let fanouts = MappedArray::new(&map("FANOUTS")?)?;
            old.convert(&mut table, &mut counters, &fanouts, &pins.attachments())
                .context(UPGRADE_FAILED)?;
        }
        // A block of counters may have lost its pin.
        counters.wait_for(table.occupied().map(|(_, entry)| entry.slot).max().unwrap_or(0))?;
        let flows = Flows::new(table, counters);
        let (drops, bonds) = (DropTable::new(map("DROPS")?)?, HashTable::new(map("BONDS")?)?);
        let fanouts = Fanouts::new(&mut ebpf, &flows.flows_by_fanout(), &wakeup)?;
        let discards = Discards::open(pins.as_deref());
        let mut attacher = Attacher::new(ebpf, pins.clone(), discards.clone())?;
        let reports = Reports::new(attacher.ebpf(), &wakeup)?;
        Ok(Self {
            control,
            last_boot_time,
            links: AttachedLinks::new(attacher.owned(), drops, bonds),
            layout_1,
            fanouts,
            flows,
            backlog: Backlog::new(),
            requests: Requests::new(attacher, &wakeup)?,
            reports,
            parts,
            tap,
            identities,
            signs_of_life,
            discards,
            wakeup,
            tracing: false,
            pins,
        })
    }

    /// Takes over the counts of an earlier layout, once none of its programs is attached. Blocks.
    pub fn finish_upgrade(&mut self) -> Result<()> {
        if let Some(old) = self.layout_1.take() {
            old.finish(&mut self.flows, &mut self.reports).context(UPGRADE_FAILED)?;
            info!("moved the flows and their counters from layout 1 to the current one");
        }
        Ok(())
    }

    /// Fails if another router serves one of these interfaces. If `pin_dir` holds a forwarding plane,
    /// it never fails: those flows need their controller, which then leaves that interface out.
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
        self.links.ids().into_iter().for_each(|id| self.request_link(id, None));
        self.requests.release_idle_devices(|_| true);
        self.finish_requests();
        let pins = self.pins.take();
        drop(self);
        pins.map_or(Ok(()), |pins| pins.remove())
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

    /// Asks for a link to be used with this setup, or with `None` to be left alone. A link in use
    /// follows a new MTU, TTL or MAC from the next [`Self::maintain`] on, however busy the worker is.
    pub fn request_link(&mut self, id: InterfaceId, setup: Option<LinkSetup>) {
        if self.links.wanted(id) != setup.as_ref()
            || (setup.is_none() && self.links.is_inherited(id))
        {
            self.requests.change_link(id, setup, &mut self.links);
        }
    }

    /// A trunk keeps its program when its last VLAN goes. This takes that off, if no link uses it.
    pub fn request_release(&mut self, device: InterfaceId) {
        self.requests.release_idle_devices(move |id| id == device);
    }

    /// Asks for room for so many flows. Returns false if there is room already, and otherwise
    /// [`Outcome::Grown`] follows. Requests that overlap share one outcome.
    pub fn request_growth(&mut self, flow_capacity: u32) -> bool {
        let is_needed = flow_capacity > self.flows.capacity();
        if is_needed {
            self.requests.grow(flow_capacity);
        }
        is_needed
    }

    /// What the programs have sent up, up to `most` from each ring.
    pub fn read_reports(&mut self, most: usize) -> Vec<Report> {
        self.reports.read(most)
    }

    /// The requests that [`Self::maintain`] has found to be over since the last call.
    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        self.requests.take_outcomes()
    }

    /// Blocks until every request has ended and the fanouts are up to date.
    pub fn finish_requests(&mut self) -> Vec<Outcome> {
        loop {
            self.advance(Instant::now());
            if self.fanouts.has_stale() {
                continue;
            }
            if !self.requests.is_busy() {
                return self.take_outcomes();
            }
            if self.requests.deadline().is_none_or(|due| due > Instant::now()) {
                _ = poll(&mut [PollFd::new(self.wakeup.as_fd(), PollFlags::POLLIN)], 5_u8);
            }
        }
    }

    /// The flows that the maps hold, in the protocol's terms.
    pub fn stored_flows(&self) -> impl Iterator<Item = (Sg<IpAddr>, Flow)> {
        self.flows.stored().filter_map(|(sg, fanout, advertised, awaits_data)| {
            let FanoutKey { input, outputs, listeners, refusal, treatment } =
                self.fanouts.describe(fanout)?.0.clone();
            let forwarding =
                Forwarding { input, outputs, listeners, refusal, awaits_data, advertised };
            Some((sg, Flow { forwarding, treatment }))
        })
    }

    /// Where the flows were last seen other than on their input, as an earlier controller was told.
    pub fn stored_strays(&self) -> impl Iterator<Item = (Sg<IpAddr>, InterfaceId)> {
        self.flows.strays()
    }

    /// Lets forwarding go on for so much longer without another call.
    pub fn keep_alive(&self, duration: Duration) {
        let now = sys::monotonic_time();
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

    pub fn last_boot_time(&self) -> &LastBootTime {
        &self.last_boot_time
    }

    pub fn links(&self) -> &AttachedLinks {
        &self.links
    }

    pub fn discards(&self) -> &Discards {
        &self.discards
    }

    /// A write that fails is tried again until it succeeds or is superseded. So is one that has to
    /// wait for its counters, which is no error.
    pub fn set_flow(&mut self, now: Instant, sg: Sg<IpAddr>, flow: Option<Flow>) -> io::Result<()> {
        let Self { flows, fanouts, links, .. } = self;
        let Err(error) = write_flow(now, sg, flow.as_ref(), flows, fanouts, links) else {
            self.backlog.remove(sg);
            return Ok(());
        };
        self.backlog.insert(now, sg, flow);
        if error.kind() == io::ErrorKind::WouldBlock { Ok(()) } else { Err(error) }
    }

    /// Says that a held packet has been handed back and has left.
    pub fn note_release(&self, sg: Sg<IpAddr>, place: Place) {
        self.flows.note_release(sg, place.0);
    }

    pub fn has_flow(&self, sg: Sg<IpAddr>) -> bool {
        self.flows.contains(sg)
    }

    pub fn flow(&self, sg: Sg<IpAddr>) -> Option<FlowStatus<'_>> {
        let (entry, history) = self.flows.get(Instant::now(), sg)?;
        let (key, path) = describe(&self.fanouts, entry)?;
        let (input, monitor) = (key.input, key.treatment.monitor);
        let wrong_input =
            Some(InterfaceId(entry.wrong_input & FlowEntry::WRONG_INPUT)).filter(|id| id.0 != 0);
        Some(FlowStatus { input, outputs: &key.outputs, path, monitor, wrong_input, history })
    }

    pub fn flow_count(&self) -> usize {
        self.flows.len()
    }

    pub fn part_counts(&self) -> PartCounts {
        self.parts.read()
    }

    pub fn identities(&mut self) -> &mut Identities {
        &mut self.identities
    }

    pub fn signs_of_life(&self) -> &SignsOfLife {
        &self.signs_of_life
    }

    pub fn tap(&mut self) -> &mut Tap {
        &mut self.tap
    }

    /// Frees what is kept for flows, outputs and captures that have ended.
    pub fn tidy(&mut self, now: Instant) {
        let Self { flows, fanouts, parts, tap, .. } = self;
        let key = |sg| Some(describe(fanouts, flows.get(now, sg)?.0)?.0);
        let has_output = |sg, id| key(sg).is_some_and(|key| key.outputs.contains(&id));
        parts.tidy(has_output, |sg| key(sg)?.treatment.monitor);
        tap.tidy();
    }

    /// One step of a pass that keeps the flows' rates and idle times, and begins at position 0. Visits
    /// what has changed, and gives the next position.
    pub fn take_pulses(
        &mut self,
        now: Instant,
        position: u32,
        visit: impl FnMut(Sg<IpAddr>, Trend),
    ) -> Option<u32> {
        let Self { flows, fanouts, .. } = self;
        let is_on_xdp = |entry| describe(fanouts, entry).is_some_and(|it| it.1 == FlowPath::Xdp);
        flows.take_pulses(now, position, is_on_xdp, visit)
    }

    /// One step of a pass over all flows, which begins at position 0. Visits those that have seen
    /// data since the last pass, and gives the next position.
    pub fn sweep(
        &mut self,
        position: u32,
        mut visit: impl FnMut(Sg<IpAddr>, Option<InterfaceId>, Arrival),
    ) -> Option<u32> {
        self.flows.sweep(position, |sg, fanout, how| {
            visit(sg, self.fanouts.describe(fanout).and_then(|(key, _)| key.input), how)
        })
    }

    /// Does a slice of what is due. The error is that of a write that keeps failing.
    pub fn maintain(&mut self, now: Instant) -> io::Result<()> {
        self.advance(now);
        let Self { backlog, flows, fanouts, links, .. } = self;
        backlog.retry(now, |sg, wanted| write_flow(now, sg, wanted, flows, fanouts, links))
    }

    fn advance(&mut self, now: Instant) {
        self.wakeup.clear();
        self.requests.advance(now, &mut self.links, &mut self.flows);
        if self.links.has_changed() {
            self.fanouts.mark_stale(&self.links.take_changed(), &self.links);
        }
        self.fanouts.maintain(now, &self.links);
    }

    /// When there is work to do, even if the descriptor does not become readable.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.reports.has_more() || self.links.has_changed() {
            return Some(now);
        }
        let deadlines =
            [self.fanouts.deadline(now), self.backlog.deadline(), self.requests.deadline()];
        deadlines.into_iter().flatten().min()
    }
}

fn describe(fanouts: &Fanouts, entry: FlowEntry) -> Option<(&FanoutKey, FlowPath)> {
    let (key, obstacle) = fanouts.describe(FanoutId(entry.fanout))?;
    let detour = Detour::ALL.iter().find(|(detour, _)| *detour as u8 == entry.detour);
    let path = match (obstacle, detour) {
        (Some(obstacle), _) => FlowPath::Tc(obstacle),
        (None, Some((_, why))) => FlowPath::Detour(why),
        (None, None) => FlowPath::Xdp,
    };
    Some((key, path))
}

fn write_flow(
    now: Instant,
    sg: Sg<IpAddr>,
    flow: Option<&Flow>,
    flows: &mut Flows,
    fanouts: &mut Fanouts,
    links: &AttachedLinks,
) -> io::Result<()> {
    let old_fanout = match flow {
        None => flows.remove(now, sg)?,
        Some(flow @ Flow { forwarding, .. }) => {
            let fanout = fanouts.acquire(now, FanoutKey::of(flow), links)?;
            flows.set(now, sg, fanout, forwarding).inspect_err(|_| fanouts.release(now, fanout))?
        }
    };
    if let Some(fanout) = old_fanout {
        if let Some((flow, (old, _))) = flow.zip(fanouts.describe(fanout)) {
            flows.note_outputs(sg, &old.outputs, &flow.forwarding.outputs);
            if old.treatment.max_rate != flow.treatment.max_rate {
                flows.note_new_limit(sg);
            }
        }
        fanouts.release(now, fanout);
    }
    Ok(())
}

/// Whenever a process with threads outgrows its table of descriptors, all that open one wait for an
/// RCU grace period. The table never shrinks, so opening one high descriptor now spares the loop that.
fn enlarge_descriptor_table(any: impl AsFd) {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    let highest = limit.min(DESCRIPTORS).saturating_sub(1) as i32;
    if let Ok(copy) = nix::fcntl::fcntl(any, nix::fcntl::FcntlArg::F_DUPFD_CLOEXEC(highest)) {
        _ = nix::unistd::close(copy);
    }
}
