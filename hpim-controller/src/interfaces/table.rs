//! Bringing the forwarding plane and the protocols into line with the plan, a little in each turn.
//!
//! An interface starts in three steps: its programs are attached, its sockets are opened, and the
//! protocols begin. Workers do the first two, and the interface is looked at again after each.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_dataplane::{DataPlane, DeviceStack, InterfaceSetup, Overlay, Started, Starting};
use hpim_linux::netlink::Device;
use hpim_linux::printable;
use hpim_proto::InterfaceId;
use tracing::{info, warn};

use super::plan::{Plan, PlannedInterface, plan};
use super::status::{InterfaceState, InterfaceStatus};
use crate::config::{Config, InterfaceSection};
use crate::convert::{ToPlane, ToProto};
use crate::kernel::KernelMirror;
use crate::overlays::{OverlayState, OverlayStates};
use crate::routing::{InterfaceSpec, Routing};
use crate::turn::Turn;

/// After so long, the remaining interfaces are left for the next turn.
const TIME_PER_TURN: Duration = Duration::from_millis(1);
/// Attaching can take 30 ms for each interface, and the worker keeps the order. Giving it only a few
/// new interfaces at a time lets a change to one that forwards go ahead of hundreds that do not.
const ATTACHMENTS_AT_ONCE: usize = 8;

enum Stop {
    /// The device is down.
    Suspend,
    /// The device is gone, or no longer to be used.
    Remove,
}

#[derive(Default)]
pub struct InterfaceTable {
    plan: Plan,
    /// A new one that took a whole turn to make.
    draft: Option<Plan>,
    overlays: OverlayStates,
    plan_is_stale: bool,
    awaits_rules: bool,
    config_is_new: bool,
    protocols_may_run: bool,
    statuses: BTreeMap<InterfaceId, InterfaceStatus>,
    /// These go before all else, and are carried out even if the device is back by then: neighbors
    /// may have missed messages meanwhile, or it may be another device with the same index.
    stops: VecDeque<(InterfaceId, Stop)>,
    /// Interfaces on which the forwarding plane's worker has yet to finish.
    attaching: BTreeSet<InterfaceId>,
    /// New interfaces that are next for that worker.
    awaiting_room: BTreeSet<InterfaceId>,
    /// Interfaces to look at.
    due: BTreeSet<InterfaceId>,
    /// Interfaces on which the newest configuration is not yet in force.
    unconfigured: BTreeSet<InterfaceId>,
    /// Devices that could not be attached to, and why. They are left alone until they change, or
    /// until a reload.
    failures: BTreeMap<InterfaceId, (Device, String)>,
}

impl InterfaceTable {
    /// Starts the forwarding plane on the first plan, which blocks. Sockets and protocols follow in
    /// [`Self::advance`].
    pub fn start(
        config: &Config,
        (kernel, overlays): (&KernelMirror, &OverlayStates),
        starting: Starting,
    ) -> Result<(Self, DataPlane)> {
        let inherited = BTreeSet::from_iter(starting.inherited_interfaces());
        let first = plan(
            config,
            (kernel.devices(), overlays),
            |id| inherited.contains(&id.to_plane()),
            |_| None,
        );
        let setups = first.iter().filter_map(|(id, it)| Some((id.to_plane(), it.setup()?.clone())));
        let Started { plane, failures, .. } = starting.start(setups.collect())?;

        let mut table = Self::default();
        table.handle_overlay_change(overlays);
        table.handle_config_change();
        for (index, error) in failures {
            let device = kernel.device(index.to_proto()).cloned();
            table
                .failures
                .extend(device.map(|device| (index.to_proto(), (device, format!("{error:#}")))));
        }
        // The identities that the last run saved for these must go too.
        let dropped =
            inherited.into_iter().filter(|&index| plane.interfaces().setup(index).is_none());
        table.stops.extend(dropped.map(|index| (index.to_proto(), Stop::Remove)));
        Ok((table, plane))
    }

    pub fn handle_config_change(&mut self) {
        (self.plan_is_stale, self.config_is_new) = (true, true);
        self.failures.clear();
    }

    /// Until this is called, interfaces get their sockets, but nothing is sent. Opening many takes
    /// a while, and a neighbor that had our Hello would get no answer meanwhile.
    pub fn start_protocols(&mut self) {
        (self.protocols_may_run, self.plan_is_stale, self.config_is_new) = (true, true, true);
    }

    /// [`Self::advance`] must run before the devices change again, or a short outage goes unnoticed.
    pub fn handle_device_change(&mut self) {
        self.plan_is_stale = true;
    }

    pub fn handle_overlay_change(&mut self, overlays: &OverlayStates) {
        for (name, state) in overlays.iter().filter(|it| self.overlays.get(it.0) != Some(it.1)) {
            match state {
                OverlayState::Failed(why) => warn!("{}: not in use: {why}", printable(name)),
                OverlayState::Waiting(why) => info!("{}: waiting: {why}", printable(name)),
                OverlayState::Ready(..) => {}
            }
        }
        (self.overlays, self.plan_is_stale) = (overlays.clone(), true);
    }

    pub fn overlay_state(&self, name: &str) -> Option<&OverlayState> {
        self.overlays.get(name)
    }

    pub fn overlay(&self, id: InterfaceId) -> Option<&Overlay> {
        self.plan.get(&id)?.overlay.as_deref()
    }

    /// Whether the newest configuration is in force on every interface.
    pub fn is_configured(&self) -> bool {
        !self.config_is_new && !self.awaits_rules && self.unconfigured.is_empty()
    }

    /// Whether [`Self::advance`] has work that waits for nothing.
    pub fn has_work(&self) -> bool {
        self.plan_is_stale
            || self.draft.is_some()
            || self.awaits_rules
            || !self.stops.is_empty()
            || !self.due.is_empty()
            || (self.has_room_to_attach() && !self.awaiting_room.is_empty())
    }

    fn has_room_to_attach(&self) -> bool {
        self.attaching.len() < ATTACHMENTS_AT_ONCE
    }

    pub fn statuses(&self) -> &BTreeMap<InterfaceId, InterfaceStatus> {
        &self.statuses
    }

    pub fn section<'a>(&self, config: &'a Config, id: InterfaceId) -> Option<&'a InterfaceSection> {
        config.section(self.plan.get(&id)?.section)
    }

    /// The devices that the configuration names.
    pub fn planned_ids(&self) -> impl Iterator<Item = InterfaceId> {
        self.plan.keys().copied()
    }

    /// Takes up a plan that the last turn has left. Returns whether there was one.
    pub fn finish_planning(&mut self, turn: &mut Turn<'_>, routing: &mut Routing) -> bool {
        self.draft.take().map(|plan| self.adopt(turn, routing, plan)).is_some()
    }

    /// Returns whether a new plan is in force.
    pub fn advance(&mut self, turn: &mut Turn<'_>, config: &Config, routing: &mut Routing) -> bool {
        let mut is_replanned = self.finish_planning(turn, routing);
        if std::mem::take(&mut self.plan_is_stale) {
            let began = Instant::now();
            self.draft = Some(self.make_plan(turn, config));
            // With hundreds of interfaces, the sockets are read in between. But the old plan does not
            // fit a new configuration.
            if began.elapsed() > 2 * TIME_PER_TURN && !self.config_is_new {
                return is_replanned;
            }
            is_replanned = self.finish_planning(turn, routing);
        }
        // An interface must not start before the rules that name it.
        self.awaits_rules = !routing.advance_rules(config);
        self.due.extend(routing.collect(turn.poller));
        let began = Instant::now();
        while began.elapsed() < TIME_PER_TURN {
            if let Some((id, stop)) = self.stops.pop_front() {
                self.stop(turn, routing, id, stop);
            } else if let Some(id) = self.next_due() {
                if self.apply(turn, config, routing, id).is_ready() {
                    self.unconfigured.remove(&id);
                }
            } else {
                break;
            }
        }
        is_replanned
    }

    fn next_due(&mut self) -> Option<InterfaceId> {
        if self.awaits_rules {
            return None;
        }
        if self.due.is_empty() && self.has_room_to_attach() {
            return self.awaiting_room.pop_first();
        }
        self.due.pop_first()
    }

    /// Those that have or are to have the programs.
    fn in_use(&self, turn: &Turn<'_>) -> BTreeSet<InterfaceId> {
        let usable = self.plan.iter().filter(|(_, it)| it.setup().is_some()).map(|(&id, _)| id);
        turn.dataplane
            .interfaces()
            .indexes()
            .into_iter()
            .map(ToProto::to_proto)
            .chain(usable)
            .collect()
    }

    fn make_plan(&mut self, turn: &Turn<'_>, config: &Config) -> Plan {
        self.failures.retain(|id, (device, _)| turn.kernel.device(*id) == Some(device));
        let (in_use, failure) =
            (self.in_use(turn), |id| self.failures.get(&id).map(|(_, why)| why.clone()));
        plan(config, (turn.kernel.devices(), &self.overlays), |id| in_use.contains(&id), failure)
    }

    /// Queues the interfaces on which a new plan differs from the old one.
    fn adopt(&mut self, turn: &mut Turn<'_>, routing: &mut Routing, new_plan: Plan) {
        let in_use = self.in_use(turn);
        let is_usable =
            |plan: &Plan, id| plan.get(&id).is_some_and(|planned| planned.setup().is_some());
        let config_is_new = std::mem::take(&mut self.config_is_new);
        let ids = BTreeSet::from_iter(self.plan.keys().chain(new_plan.keys()).copied());
        if config_is_new {
            self.unconfigured.extend(&ids);
        }
        for id in ids {
            let (old, new) = (self.plan.get(&id), new_plan.get(&id));
            if !config_is_new && old == new && !self.has_failed_to_start(id) {
                continue;
            }
            self.due.insert(id);
            let is_running =
                |planned: Option<&PlannedInterface>| planned.is_some_and(|p| p.device.running);
            if in_use.contains(&id) && !is_usable(&new_plan, id) {
                self.stops.push_back((id, Stop::Remove));
            } else if is_usable(&self.plan, id) && is_running(old) && !is_running(new) {
                self.stops.push_back((id, Stop::Suspend));
            }
            if let Some(new) = new {
                let waiting = || status_of(new, InterfaceState::Waiting);
                self.statuses.entry(id).or_insert_with(waiting);
            }
        }
        self.plan = new_plan;
        routing.name_devices(self.plan.iter().map(|(&id, planned)| (id, &planned.device)));
        // No plan names a trunk without VLANs, yet its program could make it drop large frames.
        turn.dataplane.release_idle_trunks(&DeviceStack::of(turn.kernel.devices()));
    }

    /// Whether an interface's sockets could not be opened. Each new plan tries that again.
    fn has_failed_to_start(&self, id: InterfaceId) -> bool {
        let state = self.statuses.get(&id).map(|status| &status.state);
        matches!(state, Some(InterfaceState::Error(_)))
            && self.plan.get(&id).is_some_and(|planned| planned.setup().is_some())
    }

    fn stop(&mut self, turn: &mut Turn<'_>, routing: &mut Routing, id: InterfaceId, stop: Stop) {
        match stop {
            Stop::Suspend => {
                routing.suspend_interface(turn, id);
                self.set_state(turn.dataplane, id, InterfaceState::Down);
            }
            Stop::Remove => {
                routing.remove_interface(turn, id);
                // At once, since a new interface may need this one's place in the maps.
                self.request_setup(turn.dataplane, id, None);
            }
        }
    }

    /// Takes an interface as far toward its plan as it can go without waiting.
    fn apply(
        &mut self,
        turn: &mut Turn<'_>,
        config: &Config,
        routing: &mut Routing,
        id: InterfaceId,
    ) -> Poll<()> {
        let setup = self.plan.get(&id).and_then(|planned| planned.setup().cloned());
        let is_usable = setup.is_some();
        if is_usable && self.failures.contains_key(&id) {
            // The next plan takes the failure into account.
            return Poll::Pending;
        }
        let is_first_attachment =
            is_usable && turn.dataplane.interfaces().setup(id.to_plane()).is_none();
        if is_first_attachment && !self.attaching.contains(&id) && !self.has_room_to_attach() {
            self.awaiting_room.insert(id);
        } else {
            self.request_setup(turn.dataplane, id, setup);
        }
        if is_first_attachment {
            self.set_state(turn.dataplane, id, InterfaceState::Waiting);
            return Poll::Pending;
        }
        // An interface that forwards already does not wait for the worker to change its programs.
        let is_attaching = self.attaching.contains(&id);
        if is_attaching && !is_usable {
            return Poll::Pending;
        }
        let Some(planned) = self.plan.get(&id) else {
            if let Some(gone) = self.statuses.remove(&id) {
                info!("{}: removed", printable(&gone.name));
                turn.drop_log.forget(id);
                turn.journal.forget(id);
            }
            return Poll::Ready(());
        };
        let state = match (&planned.error, config.section(planned.section)) {
            (Some(why), _) => InterfaceState::Error(why.clone()),
            (None, Some(section)) if planned.device.running => {
                let PlannedInterface { device, addresses, overlay, .. } = planned;
                let spec = InterfaceSpec {
                    section,
                    config,
                    device,
                    addresses,
                    overlay: overlay.as_deref(),
                };
                if !self.protocols_may_run {
                    // An error comes up again when the protocols start.
                    return routing.open_sockets(id, spec).map(drop);
                }
                match ready!(routing.set_interface(turn, id, spec)) {
                    Ok(()) => InterfaceState::Up,
                    Err(error) => {
                        routing.remove_interface(turn, id);
                        InterfaceState::Error(format!("{error:#}"))
                    }
                }
            }
            (None, _) => InterfaceState::Down,
        };
        // Until the worker has finished, it is not known on which datapath the interface receives.
        if !is_attaching || self.statuses.get(&id).is_none_or(|status| status.state != state) {
            self.set_state(turn.dataplane, id, state);
        }
        if is_attaching { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Has the forwarding plane attach to an interface or change its setup, or with `None` detach.
    fn request_setup(
        &mut self,
        dataplane: &mut DataPlane,
        id: InterfaceId,
        setup: Option<InterfaceSetup>,
    ) {
        if dataplane.interfaces().setup(id.to_plane()) != setup.as_ref() {
            self.attaching.insert(id);
        }
        dataplane.request_interface(id.to_plane(), setup);
    }

    /// Takes in how a change in the forwarding plane has ended.
    pub fn handle_attachment(&mut self, id: InterfaceId, outcome: Result<()>) {
        self.attaching.remove(&id);
        self.due.insert(id);
        if let (Err(error), Some(planned)) = (outcome, self.plan.get(&id)) {
            self.failures.insert(id, (planned.device.clone(), format!("{error:#}")));
            self.plan_is_stale = true;
        }
    }

    fn set_state(&mut self, dataplane: &DataPlane, id: InterfaceId, state: InterfaceState) {
        let Some(planned) = self.plan.get(&id) else { return };
        let (mut status, attached) = (status_of(planned, state), dataplane.interfaces());
        status.receives_on_xdp = attached.receives_on_xdp(id.to_plane());
        status.datapath = planned.forwarding.datapath_in_force(id.to_plane(), attached);
        status.since = self.statuses.get(&id).map_or(status.since, |old| old.since);
        status.log_change(self.statuses.get(&id));
        self.statuses.insert(id, status);
    }
}

fn status_of(planned: &PlannedInterface, state: InterfaceState) -> InterfaceStatus {
    InterfaceStatus {
        name: planned.device.name.clone(),
        state,
        datapath: planned.forwarding.datapath.clone(),
        receives_on_xdp: false,
        addresses: planned.addresses.clone(),
        address_warning: planned.address_warning(),
        since: Instant::now(),
    }
}
