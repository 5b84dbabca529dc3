//! Which peers of an overlay get a flow.
//!
//! To a tree, an overlay is one link. But each peer needs a copy of its own, so only those that ask get one.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::{Address, Alarms, Forwarding, Instant, InterfaceId, Sg, earliest};
use crate::hpim::Claim;
use crate::interface::Interface;
use crate::router::environment::Environment;

/// What a peer may take to answer an offer, beyond its round trip.
const TIME_TO_ANSWER: Duration = Duration::from_millis(100);
/// A forwarding plane holds a new flow's packets for half a second.
const LONGEST_WAIT: Duration = Duration::from_millis(450);

/// The peers of one overlay that get a flow.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Audience<A> {
    /// It is among the flow's outputs. Or it is the input, if a program on the router sends there.
    pub overlay: InterfaceId,
    /// In ascending order. There may be none.
    pub peers: Vec<A>,
    /// These are all the listed peers, since the group is static.
    pub is_everyone: bool,
}

impl<A> Audience<A> {
    /// For [`Router::adopt_audiences`](crate::Router::adopt_audiences).
    pub fn new(overlay: InterfaceId, peers: Vec<A>) -> Self {
        Self { overlay, peers, is_everyone: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Entry<A> {
    audiences: Vec<Audience<A>>,
    /// A new flow is not installed until the peers have answered, or until then. So its first packets
    /// are held, and reach just those that want them.
    withheld_until: Option<Instant>,
    /// After a restart, a peer keeps the flow until it has spoken, or until then.
    restored_until: Option<Instant>,
    alarm: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    None,
    Changed,
    /// The forwarding plane must not have the flow yet.
    Withheld,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Audiences<A> {
    entries: BTreeMap<Sg<A>, Entry<A>>,
    alarms: Alarms<Sg<A>>,
}

impl<A: Address> Audiences<A> {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), alarms: Alarms::new() }
    }

    pub fn get(&self, sg: Sg<A>) -> &[Audience<A>] {
        self.entries.get(&sg).map_or(&[], |entry| &entry.audiences)
    }

    pub fn adopt(&mut self, sg: Sg<A>, audiences: Vec<Audience<A>>, until: Instant) {
        let restored_until = Some(until);
        self.entries
            .insert(sg, Entry { audiences, withheld_until: None, restored_until, alarm: None });
    }

    pub fn next_alarm(&self) -> Option<Instant> {
        self.alarms.next()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Sg<A>> {
        self.alarms.pop_due(now)
    }

    /// Follows a derivation that has found `flow`, which `is_new` if none was installed before.
    pub fn update(
        &mut self,
        env: &Environment<A>,
        now: Instant,
        sg: Sg<A>,
        (flow, is_new): (Option<&Forwarding>, bool),
    ) -> News {
        let mut old = self.entries.remove(&sg);
        old.iter_mut().for_each(|old| self.alarms.set(sg, &mut old.alarm, None));
        let is_served = |&(id, overlay): &(InterfaceId, &Interface<A>)| {
            flow.is_some_and(|flow| {
                flow.outputs.contains(&id) || sends_back(env, sg, flow, (id, overlay))
            })
        };
        let overlays = Vec::from_iter(env.interfaces.overlays().filter(is_served));
        let awaits_neighbors =
            overlays.iter().any(|it| it.1.link.as_ref().is_some_and(|it| it.awaits_neighbors()));
        let restored = old
            .as_ref()
            .filter(|it| it.restored_until.is_some_and(|end| now < end || awaits_neighbors));
        let audiences = Vec::from_iter(overlays.iter().map(|&(id, overlay)| {
            let before = restored.and_then(|old| old.audiences.iter().find(|it| it.overlay == id));
            audience(sg, (id, overlay), before.map_or(&[], |it| &it.peers))
        }));
        let is_offered = flow.is_some_and(|flow| flow.advertised.is_some());
        let answers =
            overlays.iter().filter_map(|(_, overlay)| time_for_answers(sg, overlay)).max();
        let withheld_until = answers.filter(|_| is_offered).and_then(|wait| match is_new {
            true => Some(now + wait),
            false => old.as_ref()?.withheld_until.filter(|&end| now < end),
        });
        let is_same = old.as_ref().map_or(audiences.is_empty(), |old| {
            old.audiences == audiences && old.withheld_until.is_none()
        });
        if !audiences.is_empty() {
            let restored_until = restored.and_then(|old| old.restored_until);
            let mut entry = Entry { audiences, withheld_until, restored_until, alarm: None };
            let due = earliest([withheld_until, restored_until.filter(|&end| now < end)]);
            self.alarms.set(sg, &mut entry.alarm, due);
            self.entries.insert(sg, entry);
        }
        match (withheld_until, is_same) {
            (Some(_), _) => News::Withheld,
            (None, true) => News::None,
            (None, false) => News::Changed,
        }
    }
}

/// Whether the flow is that of a program on the router, which has sent it to the overlay.
fn sends_back<A: Address>(
    env: &Environment<A>,
    sg: Sg<A>,
    flow: &Forwarding,
    (id, overlay): (InterfaceId, &Interface<A>),
) -> bool {
    flow.input == Some(id)
        && flow.refusal.is_none()
        && overlay.settings.owns(sg.source)
        && env.rules.matching(sg, Some(id)).denial_to(id).is_none()
}

fn audience<A: Address>(
    sg: Sg<A>,
    (id, overlay): (InterfaceId, &Interface<A>),
    restored: &[A],
) -> Audience<A> {
    let is_everyone = overlay.is_static(sg);
    let wants = |peer: &A| match overlay.peer(*peer).and_then(|it| it.claims.get(sg)) {
        // The forwarder that is handing over stops when it sees our packets.
        Some(claim) => {
            claim.is_interested() || matches!(claim, Claim::Standby { is_forwarding: true, .. })
        }
        None => restored.binary_search(peer).is_ok(),
    };
    let listed = overlay.options.peers.iter().flatten().copied();
    Audience {
        overlay: id,
        peers: listed.filter(|it| is_everyone || wants(it)).collect(),
        is_everyone,
    }
}

/// For how long to wait, if some peer has yet to say whether it wants the flow.
fn time_for_answers<A: Address>(sg: Sg<A>, overlay: &Interface<A>) -> Option<Duration> {
    let awaits = overlay.settings.initial_flood && !overlay.is_static(sg);
    let silent = overlay.peers().filter(|(_, peer)| awaits && peer.claims.get(sg).is_none());
    let slowest = silent.map(|(_, peer)| peer.round_trip()).max()?;
    Some(LONGEST_WAIT.min(slowest + slowest / 4 + TIME_TO_ANSWER))
}
