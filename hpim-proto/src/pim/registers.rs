//! Telling the rendezvous point of the domain's sources (RFC 7761, 4.4.1).

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use crate::base::{Address, Alarms, Context, Envelope, Instant, Sg};

/// Packets that one link sends in Registers, and so many at once after a pause. Null-Registers have the
/// same rate to themselves, so that one fast flow keeps no other from being known.
pub const REGISTERS_PER_SECOND: u32 = 1000;
const SECOND: Duration = Duration::from_secs(1);
const SPACING: Duration = Duration::from_micros(1_000_000 / REGISTERS_PER_SECOND as u64);
const SUPPRESSION_TIME: Duration = Duration::from_secs(60);
const PROBE_TIME: Duration = Duration::from_secs(5);

/// Where a flow stands with its rendezvous point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RegisterState {
    /// No Register-Stop has come, so the packets go there in Registers.
    Join,
    /// A Null-Register has gone out, and the packets follow unless it is answered.
    JoinPending,
    /// It has sent a Register-Stop: it gets the flow by a Join, or nobody wants it.
    Prune,
}

/// What a flow is registered with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Registration<A> {
    /// From a routable address of ours to the rendezvous point.
    pub ip: Envelope<A>,
    /// Otherwise another border router may send the packets, and the two would double them.
    pub sends_packets: bool,
    /// The source is sending.
    pub is_active: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Flow<A> {
    registration: Registration<A>,
    state: RegisterState,
    alarm: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Registers<A> {
    /// By group, then source.
    flows: BTreeMap<(A, A), Flow<A>>,
    alarms: Alarms<(A, A)>,
    next_probe: Instant,
    /// When the packets that have been sent would all have left at the steady rate.
    busy_until: Instant,
}

impl<A: Address> Registers<A> {
    pub fn new() -> Self {
        let (next_probe, busy_until) = (Instant::START, Instant::START);
        Self { flows: BTreeMap::new(), alarms: Alarms::new(), next_probe, busy_until }
    }

    pub fn get(&self, sg: Sg<A>) -> Option<(Registration<A>, RegisterState)> {
        self.flows.get(&(sg.group, sg.source)).map(|flow| (flow.registration, flow.state))
    }

    /// Whether the flow's packets are to go in Registers.
    pub fn takes_packets(&self, sg: Sg<A>) -> bool {
        self.get(sg).is_some_and(|(it, state)| it.sends_packets && state == RegisterState::Join)
    }

    /// A flow is ready for its first packet while it is not active. One that is running already
    /// begins with a Null-Register, so that a restart or a new neighbor sets off no flood.
    pub fn set(&mut self, now: Instant, sg: Sg<A>, new: Option<Registration<A>>) {
        let key = (sg.group, sg.source);
        let old = self.flows.remove(&key);
        let mut alarm = old.and_then(|old| old.alarm);
        let Some(registration) = new else { return self.alarms.set(key, &mut alarm, None) };
        let (state, due) = match old.filter(|old| old.registration.ip == registration.ip) {
            _ if !registration.is_active => (RegisterState::Join, None),
            Some(old) if old.registration.is_active => (old.state, old.alarm),
            // In case no packet comes, or its Register is lost.
            Some(_) if registration.sends_packets => (RegisterState::Join, Some(now + SECOND)),
            _ => (RegisterState::Prune, Some(now)),
        };
        self.alarms.set(key, &mut alarm, due);
        self.flows.insert(key, Flow { registration, state, alarm });
    }

    pub fn handle_stop(&mut self, cx: &mut Context<'_, A>, from: A, sg: Sg<A>) {
        let last = if sg.source == A::UNSPECIFIED { A::MAX } else { sg.source };
        let named = self.flows.range_mut((sg.group, sg.source)..=(sg.group, last));
        for (&key, flow) in named.filter(|(_, flow)| flow.registration.ip.destination == from) {
            if flow.state != RegisterState::Prune && flow.registration.is_active {
                flow.state = RegisterState::Prune;
                self.alarms.set(key, &mut flow.alarm, Some(cx.now + suppression(cx.now, key)));
                cx.out.trees.add_urgent(Sg { source: key.1, group: key.0 });
            }
        }
    }

    /// Whether the rate allows one more packet, which then counts.
    pub fn admit_packet(&mut self, now: Instant) -> bool {
        let is_admitted = self.busy_until < now + SECOND;
        if is_admitted {
            self.busy_until = self.busy_until.max(now) + SPACING;
        }
        is_admitted
    }

    /// Runs the timers, up to the next Null-Register that is due.
    pub fn poll_probe(&mut self, cx: &mut Context<'_, A>) -> Option<(Sg<A>, Envelope<A>)> {
        if cx.now < self.next_probe {
            return None;
        }
        let key @ (group, source) = self.alarms.pop_due(cx.now)?;
        let (flow, sg) = (self.flows.get_mut(&key)?, Sg { source, group });
        let (state, pause) = match flow.state {
            RegisterState::Prune => (RegisterState::JoinPending, PROBE_TIME),
            _ => (RegisterState::Join, SUPPRESSION_TIME / 2),
        };
        if std::mem::replace(&mut flow.state, state) == RegisterState::JoinPending {
            cx.out.trees.add_bulk([sg]);
        }
        self.alarms.set(key, &mut flow.alarm, Some(cx.now + pause));
        self.next_probe = cx.now + SPACING;
        Some((sg, flow.registration.ip))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.alarms.next().map(|due| due.max(self.next_probe))
    }
}

/// A half to one and a half of Register_Suppression_Time, less the time for the probe.
fn suppression(now: Instant, flow: impl Hash) -> Duration {
    let mut hasher = DefaultHasher::new();
    (now, flow).hash(&mut hasher);
    SUPPRESSION_TIME / 2 + SUPPRESSION_TIME * (hasher.finish() % 1024) as u32 / 1024 - PROBE_TIME
}
