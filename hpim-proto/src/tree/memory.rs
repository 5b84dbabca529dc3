//! The part of a tree's state that depends on its past, and so cannot be derived.

use super::doubt::Doubt;
use super::handover::Handover;
use super::lift::Lift;
use super::periods::PATIENCE;
use super::survey::Survey;
use super::watch::Watch;
use crate::base::{Address, Detour, Forwarding, Instant, InterfaceId, Rpc, Timers, earliest};

/// Where the flow came from when the tree was last ACTIVE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Past<A> {
    pub input: InterfaceId,
    pub parent: Option<A>,
    /// What we advertised. A neighbor that has the flow from us offers more.
    pub rpc: Rpc,
    /// The lowest RPC of ours that a neighbor may still believe in.
    pub lowest: Rpc,
}

/// A link with an offer that does not stem from a drained router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WayOut {
    pub interface: InterfaceId,
    /// Until then the offer may be an old one, or the link still be changing hands.
    pub ripe_at: Instant,
}

/// What the forwarding plane was doing when this router restarted. Each part stands in until its
/// time, and for as long as a neighbor from before is awaited there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Restored {
    pub outputs: Vec<(InterfaceId, Instant)>,
    pub advertised: Option<(Rpc, Instant)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Memory<A> {
    /// When the tree was first derived. None for one from before a restart.
    pub(super) planted: Option<Instant>,
    /// The Source Active Timer. It runs only on an originator.
    pub(super) source_active_until: Option<Instant>,
    /// Data on any interface keeps the flow installed, even without a tree.
    pub(super) data_until: Option<Instant>,
    pub(super) watch: Watch,
    pub(super) lift: Lift,
    pub(super) doubt: Doubt,
    pub(super) restored: Option<Box<Restored>>,
    pub(super) handovers: Vec<(InterfaceId, Handover<A>)>,
    pub(super) past: Option<Past<A>>,
    pub(super) parent_rpc: Option<Rpc>,
    /// Since when the router has had no input that it is sure of.
    pub(super) unfed_since: Option<Instant>,
    pub(super) detour: Option<Detour>,
    /// Where a protected flow is asked for besides its input.
    pub(super) second_input: Option<InterfaceId>,
    pub(super) way_out: Option<WayOut>,
    pub(super) was_originator: bool,
    pub(super) has_had_a_provider: bool,
    pub(super) was_interested: bool,
}

impl<A: Address> Memory<A> {
    pub fn new() -> Self {
        Self {
            planted: None,
            source_active_until: None,
            data_until: None,
            watch: Watch::default(),
            lift: Lift::default(),
            doubt: Doubt::default(),
            restored: None,
            handovers: Vec::new(),
            past: None,
            parent_rpc: None,
            unfed_since: None,
            detour: None,
            second_input: None,
            way_out: None,
            was_originator: false,
            has_had_a_provider: false,
            was_interested: false,
        }
    }

    /// For a flow from before a restart, whose RPC stands in `until` then.
    pub fn restored(
        (flow, second_input): (&Forwarding, Option<InterfaceId>),
        outputs: Vec<(InterfaceId, Instant)>,
        until: Instant,
    ) -> Self {
        let advertised = flow.advertised.map(|rpc| (rpc, until));
        let past = |(input, rpc)| Past { input, parent: None, rpc, lowest: rpc };
        Self {
            restored: Some(Box::new(Restored { outputs, advertised })),
            second_input,
            doubt: Doubt::restored(flow),
            watch: Watch::restored(flow),
            past: flow.input.zip(flow.advertised).map(past),
            has_had_a_provider: flow.advertised >= Some(Rpc::DETOUR),
            was_interested: !flow.outputs.is_empty(),
            ..Self::new()
        }
    }

    /// Keeps the flow known, and with `is_accepted` its source active.
    pub fn note_data(&mut self, now: Instant, timers: &Timers, is_accepted: bool) {
        self.data_until = Some(now + timers.source_active);
        if is_accepted {
            self.source_active_until = self.source_active_until.and(self.data_until);
        }
    }

    pub fn note_arrival(&mut self, id: InterfaceId, is_input: bool) {
        self.watch.note_arrival(id, is_input);
    }

    pub fn set_running(&mut self, is_running: bool) {
        self.watch.set_running(is_running);
    }

    /// The links that another router forwards to.
    pub fn lost_links(&self) -> impl Iterator<Item = InterfaceId> {
        self.handovers.iter().map(|&(id, _)| id)
    }

    /// Every interface of which anything is remembered.
    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceId> {
        let restored = self.restored.iter().flat_map(|it| &it.outputs).map(|&(id, _)| id);
        self.lost_links()
            .chain(restored)
            .chain(self.second_input)
            .chain(self.watch.arrivals.iter().copied())
    }

    pub fn note_route_change(&mut self) {
        self.lift.end_hold_down();
    }

    pub fn planted(&self) -> Option<Instant> {
        self.planted
    }

    pub fn detour(&self) -> Option<Detour> {
        self.detour
    }

    pub fn has_had_a_provider(&self) -> bool {
        self.has_had_a_provider
    }

    pub fn is_interested(&self) -> bool {
        self.was_interested
    }

    pub fn is_in_use(&self) -> bool {
        self.data_until.is_some() || self.restored.is_some()
    }

    /// Whether the router has gone without a sure input for longer than news takes.
    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.unfed_since.is_some_and(|since| since + PATIENCE <= now)
    }

    pub(super) fn originates(&self) -> bool {
        self.source_active_until.is_some()
    }

    pub(super) fn stand_in(&self) -> Option<Rpc> {
        Some(self.restored.as_ref()?.advertised?.0)
    }

    /// Neither a parent nor a packet backs it any more, so the routers below must look elsewhere.
    pub(super) fn doubt_stand_in(&mut self) {
        if let Some((rpc, _)) = self.restored.as_mut().and_then(|it| it.advertised.as_mut()) {
            *rpc = Rpc::IN_DOUBT.max(*rpc);
        }
    }

    pub(super) fn end_stand_in(&mut self) {
        self.restored.iter_mut().for_each(|restored| restored.advertised = None);
        self.restored.take_if(|restored| restored.outputs.is_empty());
    }

    /// Runs the timers.
    pub(super) fn expire(&mut self, survey: &Survey<'_, A>, installed: Option<&Forwarding>) {
        let now = survey.now;
        self.lift.expire(now);
        self.data_until.take_if(|until| *until <= now);
        self.source_active_until.take_if(|until| *until <= now);
        let stands = |id: Option<InterfaceId>, until: Instant| {
            let link = id.and_then(|id| survey.link(id));
            now < until || link.is_some_and(|link| link.routers.are_awaited)
        };
        if let Some(Restored { outputs, advertised }) = self.restored.as_deref_mut() {
            outputs.retain(|&(id, until)| stands(Some(id), until));
            advertised.take_if(|(_, until)| !stands(installed.and_then(|it| it.input), *until));
        }
        self.restored.take_if(|it| it.advertised.is_none() && it.outputs.is_empty());
        let is_active = installed.is_some_and(|flow| flow.advertised.is_some());
        if !is_active && self.is_overdue(now) {
            self.past = None;
        }
    }

    /// The next of the memory's own timers.
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let restored = self.restored.iter().flat_map(|restored| {
            let ends = restored.outputs.iter().map(|&(_, until)| until);
            ends.chain(restored.advertised.map(|(_, until)| until))
        });
        let waits = self.unfed_since.into_iter().flat_map(|it| [it + PATIENCE / 4, it + PATIENCE]);
        let future = restored
            .chain(waits)
            .chain(self.way_out.map(|it| it.ripe_at))
            .filter(|&at| now < at)
            .min();
        let parts = [self.lift.deadline(), self.doubt.deadline(now), self.watch.deadline()];
        earliest([self.source_active_until, self.data_until, future].into_iter().chain(parts))
    }

    /// Whether an INACTIVE tree must be remembered all the same.
    pub fn lingers(&self) -> bool {
        self.is_in_use() || self.lift.deadline().is_some()
    }
}
