//! The running forwarding plane, which composes the other modules.

#[cfg(test)]
mod tests;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hpim_ebpf_common::Fanout;
use hpim_linux::{InterfaceIndex, Wakeup};
use nix::poll::{PollFd, PollFlags, poll};
use tracing::info;

use crate::discards::Discards;
use crate::fanouts::Fanouts;
use crate::flow::{FlowSpec, Monitor, Output, SourceGroup};
use crate::flow_details::{DetailMaps, FlowDetails};
use crate::flow_status::FlowStatus;
use crate::flow_store::FlowStore;
use crate::flows::{CounterBlocks, FlowTable, Flows, SweepCursor};
use crate::interfaces::{AttachedInterfaces, Attacher, InterfaceSetup};
use crate::layout_1::Layout1;
use crate::lease::Lease;
use crate::mapped_array::MappedArray;
use crate::maps::{DropTable, HashTable};
use crate::options::Options;
use crate::pins::Pins;
use crate::plan::DeviceStack;
use crate::protections::{ProtectionStatus, Protections};
use crate::report::{Arrival, DropCount, Report, Ticket};
use crate::requests::{Outcome, Requests};
use crate::rings::{Record, Rings};
use crate::sampler::Sampler;
use crate::saved_state::SavedState;
use crate::signs_of_life::SignsOfLife;
use crate::slow_path::SlowPath;
use crate::tap::{Capture, CapturedFlows, Tap};
use crate::{layout_2, object, stored_maps, sys};

const RECORDS_PER_RING: usize = 256;
const UPGRADE_FAILED: &str = "cannot take over the maps of an earlier layout";

/// A running forwarding plane. The [crate's documentation](crate) says how to drive it.
///
/// Its descriptor stays the same for its whole life, and may be watched by level or by edge.
/// Only [`Self::hand_over`], [`Self::close`] and dropping it block.
pub struct DataPlane {
    lease: Lease,
    interfaces: AttachedInterfaces,
    store: FlowStore,
    requests: Requests,
    rings: Rings,
    slow_path: SlowPath,
    sampler: Sampler,
    /// Those that have come up since the last reading.
    reports: Vec<Report>,
    details: DetailMaps,
    tap: Tap,
    saved_state: SavedState,
    signs_of_life: SignsOfLife,
    discards: Discards,
    /// Some until its counts have been taken over.
    layout_1: Option<Layout1>,
    wakeup: Wakeup,
    /// Last, so that the folder stays locked until the workers have stopped.
    pins: Option<Arc<Pins>>,
}

impl AsFd for DataPlane {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.rings.as_fd()
    }
}

impl DataPlane {
    /// Loads the programs, and takes over what an earlier controller pinned.
    pub(crate) fn load(options: &Options) -> Result<Self> {
        // This comes first, so that its failure leaves no pins behind.
        let slow_path = SlowPath::new()?;
        let pins = Pins::claim_if_possible(&options.pin_dir)?.map(Arc::new);
        let (namespace, wakeup) = (stored_maps::namespace()?, Wakeup::new()?);
        sys::enlarge_descriptor_table(&wakeup);
        let mut layout_1 = None;
        if let Some(pins) = &pins {
            pins.prepare()?;
            layout_1 = Layout1::find(pins).context(UPGRADE_FAILED)?;
        }
        let old_capacity = layout_1.as_ref().map_or(Ok(0), Layout1::flow_capacity)?;
        let map_pins = pins.as_deref().map(Pins::maps).unwrap_or_default();
        let mut ebpf = object::load(options.flow_capacity.max(old_capacity), &map_pins)?;
        let (details, tap) = (DetailMaps::of(&ebpf)?, Tap::of(&ebpf)?);
        let (saved_state, signs_of_life) = (SavedState::of(&ebpf)?, SignsOfLife::of(&ebpf)?);
        let map = |name| object::map(&ebpf, name);

        let lease =
            Lease::new(MappedArray::new(&map("CONTROL")?)?, namespace, options.restart_grace);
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
        let (mut in_use, protections) = (flows.flows_by_fanout(), Protections::new(&ebpf, &flows)?);
        protections.fanouts().into_iter().for_each(|id| *in_use.entry(id).or_default() += 1);
        if let Some(pins) = &pins {
            let array = MappedArray::<Fanout>::new(&map("FANOUTS")?)?;
            let counts = in_use.keys().map(|&id| (id, array.get(id.0).output_count));
            layout_2::convert(&pins.layout(), &ebpf, counts).context(UPGRADE_FAILED)?;
        }
        let fanouts = Fanouts::new(&mut ebpf, &in_use, &wakeup)?;
        let discards = Discards::open(pins.as_deref());
        let mut attacher = Attacher::new(ebpf, pins.clone(), discards.clone())?;
        Ok(Self {
            lease,
            rings: Rings::new(attacher.ebpf(), &wakeup)?,
            interfaces: AttachedInterfaces::new(attacher.owned(), drops, bonds),
            store: FlowStore::new(flows, fanouts, protections),
            requests: Requests::new(attacher, &wakeup)?,
            slow_path,
            sampler: Sampler::due_at(Instant::now()),
            reports: Vec::new(),
            details,
            tap,
            saved_state,
            signs_of_life,
            discards,
            layout_1,
            wakeup,
            pins,
        })
    }

    /// Blocks until every request has ended and the fanouts are up to date.
    pub(crate) fn finish_requests(&mut self) -> Vec<Outcome> {
        loop {
            self.advance(Instant::now());
            if self.store.fanouts().has_stale() {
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

    /// Takes over the counts of an earlier layout, once none of its programs is attached. Blocks.
    pub(crate) fn finish_upgrade(&mut self) -> Result<()> {
        if let Some(old) = self.layout_1.take() {
            old.finish(self.store.flows_mut(), &mut self.rings).context(UPGRADE_FAILED)?;
            info!("moved the flows and their counters from layout 1 to the current one");
        }
        if let Some(pins) = &self.pins {
            for (key, counts) in layout_2::take_streams(&pins.layout()) {
                self.details.add_earlier_counts(key, counts);
            }
        }
        Ok(())
    }

    /// When there is work to do, even if the descriptor does not become readable.
    pub fn deadline(&self, now: Instant) -> Instant {
        let periodic = self.lease.deadline().min(self.sampler.deadline());
        self.work_deadline(now).map_or(periodic, |due| due.min(periodic))
    }

    fn work_deadline(&self, now: Instant) -> Option<Instant> {
        if self.rings.has_more() || !self.reports.is_empty() || self.interfaces.has_changed() {
            return Some(now);
        }
        let deadlines =
            [self.store.deadline(now), self.requests.deadline(), self.slow_path.deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// Gives a batch of reports. If more are waiting, the deadline is now.
    pub fn read_reports(&mut self, now: Instant) -> Vec<Report> {
        let Self { rings, slow_path, interfaces, reports, store, .. } = self;
        for record in rings.read(RECORDS_PER_RING) {
            match record {
                Record::Held(packet, place) => {
                    reports.push(slow_path.hold(now, packet, place, interfaces))
                }
                Record::Seen(flow, input) => reports.push(Report::Seen { flow, input }),
                Record::Stray(flow, input, ttl) => {
                    let arrival = interfaces.arrival(input, ttl);
                    reports.push(Report::WrongInput { flow, input, arrival });
                }
                Record::TooBig(packet, output) => {
                    slow_path.too_big(now, packet, Output::Interface(output), interfaces, reports)
                }
                Record::TooBigForPeer(packet, id) => {
                    slow_path.too_big(now, packet, store.fanouts().output(id), interfaces, reports)
                }
                Record::ListenersChanged => reports.push(Report::ListenersChanged),
                Record::Traced(flow, input, fate, is_forwarded) => {
                    reports.push(Report::Traced { flow, input, fate, is_forwarded });
                }
            }
        }
        std::mem::take(reports)
    }

    /// Says that a held packet's flow will not be set, so that it does not wait for that.
    pub fn decline(&mut self, now: Instant, ticket: Ticket) {
        self.slow_path.decline(now, ticket);
    }

    /// Renews the lease, takes in the threads' results, and does a slice of what is due.
    ///
    /// The error is that of a flow whose writing keeps failing. It will be tried again.
    pub fn maintain(&mut self, now: Instant) -> io::Result<()> {
        self.advance(now);
        if self.sampler.take_tidying(now) {
            self.tidy(now);
            self.store.sample_protections(now, &mut self.reports);
        }
        self.sampler.advance(now, &mut self.store, &mut self.reports);
        self.store.retry(now, &self.interfaces)
    }

    fn advance(&mut self, now: Instant) {
        self.lease.renew_if_due(now);
        self.wakeup.clear();
        self.requests.advance(now, &mut self.interfaces, self.store.flows_mut());
        self.store.maintain_fanouts(now, &mut self.interfaces);
        self.requests.release_idle_relays(now, self.store.fanouts().has_stale());
    }

    /// Frees what is kept for flows, outputs and captures that have ended.
    fn tidy(&mut self, now: Instant) {
        let status = |sg| self.store.status(now, sg);
        let has_output =
            |sg, output| status(sg).is_some_and(|it| it.outputs().any(|its| its == output));
        self.details.tidy_outputs(has_output);
        // A flow without a route matches no rule. Its counts wait for the route's return.
        let keeps = |sg, number| {
            status(sg).is_some_and(|it| {
                it.input.is_none() || it.monitor.map(Monitor::number) == Some(number)
            })
        };
        self.details.tidy_streams(keeps, &mut self.reports);
        self.tap.tidy();
    }

    /// Hands the held packets whose flows are set back to the kernel, in order.
    ///
    /// Returns whether more of a flow's packets may have queued behind them. A fast flow leaves this
    /// process sooner if you then read the reports and release again at once.
    pub fn release_held(&mut self, now: Instant) -> bool {
        self.slow_path.release(now, self.store.flows(), &mut self.reports)
    }

    /// Sets a flow, or removes it with `None`. Each packet follows either the old spec or the new one.
    ///
    /// A write that fails, as in a full table, is tried again until it succeeds or is superseded.
    pub fn set_flow(
        &mut self,
        now: Instant,
        flow: SourceGroup,
        spec: Option<FlowSpec>,
    ) -> io::Result<()> {
        self.store.set(now, flow, spec, &self.interfaces)
    }

    /// Every flow that the programs have. After a start, these are the last run's.
    pub fn flows(&self) -> impl Iterator<Item = (SourceGroup, FlowSpec)> {
        self.store.stored()
    }

    /// The flows with a [`Report::WrongInput`] since they were last set, perhaps in the last run, and
    /// where such a packet last came in.
    pub fn wrong_inputs(&self) -> impl Iterator<Item = (SourceGroup, InterfaceIndex)> {
        self.store.flows().strays()
    }

    /// A flow's path and counters, if the programs have it. This takes no system call.
    pub fn flow(&self, flow: SourceGroup) -> Option<FlowStatus<'_>> {
        self.store.status(Instant::now(), flow)
    }

    /// How a flow's inputs fare, if it is protected. This takes no system call.
    pub fn protection(&self, flow: SourceGroup) -> Option<ProtectionStatus> {
        self.store.protections().status(flow)
    }

    /// Those for which [`Self::protection`] has an answer, in order.
    pub fn protected_flows(&self) -> impl Iterator<Item = SourceGroup> {
        self.store.protections().flows()
    }

    /// Reads the health of all monitored streams, and the drops of all outputs.
    pub fn flow_details(&self) -> FlowDetails {
        self.details.read()
    }

    /// One step of a pass over all flows, for expiring idle ones. Visits those that have had packets
    /// since the last pass, each with its input, and gives where to go on. Accepted packets count as
    /// forwardable, and all others as not.
    pub fn sweep(
        &mut self,
        cursor: SweepCursor,
        visit: impl FnMut(SourceGroup, Option<InterfaceIndex>, Arrival),
    ) -> Option<SweepCursor> {
        self.store.sweep(cursor, visit)
    }

    /// Asks for an interface to be used with this setup, or with `None` to be left alone.
    ///
    /// [`Outcome::Interface`] follows, unless the interface has that setup or is about to. One in use
    /// follows a new MTU, TTL or MAC from the next [`Self::maintain`] on, even before the outcome.
    pub fn request_interface(&mut self, index: InterfaceIndex, setup: Option<InterfaceSetup>) {
        if self.interfaces.wanted(index) != setup.as_ref()
            || (setup.is_none() && self.interfaces.is_inherited(index))
        {
            self.requests.change_interface(index, setup, &mut self.interfaces);
        }
    }

    /// A device on which another program had the XDP hook is left to that program, which may only be
    /// restarting. This tries all such devices again, and an [`Outcome::Interface`] follows for each.
    pub fn retry_xdp(&mut self) {
        self.requests.retry_xdp(&mut self.interfaces);
    }

    /// A trunk keeps its XDP program when its last VLAN is deleted. This takes the program off where it
    /// could make the trunk drop large frames. Call it when the devices have changed.
    pub fn release_idle_trunks(&mut self, devices: &DeviceStack<'_>) {
        for device in devices.that_may_drop_large_frames() {
            self.requests.release_idle_devices(move |index| index == device);
        }
    }

    /// Asks for room for so many flows, which costs no packet. Returns false if there is room already.
    /// Otherwise [`Outcome::Grown`] follows, once for all requests that overlap.
    pub fn request_growth(&mut self, flow_capacity: u32) -> bool {
        let is_needed = flow_capacity > self.store.flows().capacity();
        if is_needed {
            self.requests.grow(flow_capacity);
        }
        is_needed
    }

    /// The requests that [`Self::maintain`] has found to be over since the last call.
    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        self.requests.take_outcomes()
    }

    /// The interfaces, with their drops.
    pub fn interfaces(&self) -> &AttachedInterfaces {
        &self.interfaces
    }

    /// What the kernel or a driver has discarded after XDP redirected it, without counts of zero.
    /// Each is for a device, which need not be an interface, and may be gone.
    pub fn xdp_discards(&self) -> Vec<DropCount> {
        self.discards.counts()
    }

    /// The time since a neighbor's last HPIM-DM probe, which the programs answer by themselves, or
    /// since the last data from its MAC. Data is noted only for a second after each call.
    pub fn neighbor_silence(&self, index: InterfaceIndex, neighbor: IpAddr) -> Option<Duration> {
        self.signs_of_life.silence(index, neighbor)
    }

    /// What the control plane keeps for its successor.
    pub fn saved_state(&mut self) -> &mut SavedState {
        &mut self.saved_state
    }

    /// Has the packets from a source to a group [reported](Report::Traced), up to
    /// [`TRACE_BUDGET`](crate::TRACE_BUDGET) a second. `None` stands for any. It replaces a running trace.
    pub fn start_trace(&mut self, now: Instant, source: Option<IpAddr>, group: Option<IpAddr>) {
        self.lease.start_trace(now, source, group);
    }

    /// Ends the trace, if one runs.
    pub fn stop_trace(&mut self, now: Instant) {
        self.lease.stop_trace(now);
    }

    /// Prepares to copy the packets of these flows. Those of a few others may come too. Flows that were
    /// named before lose no packet by the change.
    pub fn set_capture(&mut self, flows: &[CapturedFlows]) {
        self.tap.choose(flows);
    }

    /// Gives the next captured packets, and has the programs copy packets for 12 s from now.
    pub fn read_capture(&mut self) -> Capture {
        self.tap.read()
    }

    /// Changes [`Options::restart_grace`].
    pub fn set_restart_grace(&mut self, now: Instant, grace: Duration) {
        self.lease.set_grace(now, grace);
    }

    /// Keeps forwarding going through work that leaves no time for [`Self::maintain`]. Call it at least
    /// once a second meanwhile. It costs next to nothing.
    pub fn renew_lease(&self, now: Instant) {
        self.lease.renew_if_due(now);
    }

    /// Releases all held packets, and leaves the programs forwarding for the next start.
    /// Gives the reports that were left, such as of packets that could not be released.
    pub fn hand_over(mut self) -> Vec<Report> {
        self.slow_path.release_all(self.store.flows(), &mut self.reports);
        self.lease.hand_over();
        std::mem::take(&mut self.reports)
    }

    /// Ends forwarding, and puts back what was changed on the devices. It is the first half of [`Self::close`].
    pub fn release_interfaces(&mut self) {
        self.requests.begin_closing();
        self.interfaces.indexes().into_iter().for_each(|index| self.request_interface(index, None));
        self.requests.release_idle_devices(|_| true);
        self.finish_requests();
    }

    /// Detaches everything, puts back what was changed on the devices, and removes the pins.
    ///
    /// The kernel takes some 30 ms to detach from an interface. With hundreds it finishes that after
    /// this call, and the programs do nothing meanwhile. But it holds the RTNL lock, so close sockets
    /// that have joined groups first.
    pub fn close(mut self) -> Result<()> {
        self.release_interfaces();
        let pins = self.pins.take();
        drop(self);
        pins.map_or(Ok(()), |pins| pins.remove())
    }
}
