//! The part of a tree's state that depends on its past, and so cannot be derived.

use std::time::Duration;

use super::assert::Contested;
use super::feed::{Doubt, Orphan};
use super::lift::Lift;
use crate::base::{Address, Forwarding, Instant, InterfaceId, Interfaces, Rpc, Timers, earliest};

/// A next hop that has not offered the tree for this long has its own parent on the same link.
const STRANDED_AFTER: Duration = Duration::from_secs(5);

/// A neighbor that still offers the tree this long after we withdrew does not have it from us.
const WITHDRAWAL_SPREADS: Duration = Duration::from_millis(100);

/// A path to the source that has not changed for this long does not lead over a link that we won.
const STEADY_AFTER: Duration = Duration::from_secs(1);

/// The root, with the parent and its RPC.
pub type Path<A> = (InterfaceId, (A, Rpc));

/// What the forwarding plane was doing when this router restarted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Restored {
    pub input: Option<InterfaceId>,
    /// Each stands in until its neighbors and members have had time to speak again.
    pub outputs: Vec<(InterfaceId, Instant)>,
    pub advertised: Option<Rpc>,
    /// When the input and the RPC stop standing in.
    pub until: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Memory<A> {
    /// When the tree was first derived. None for one from before a restart.
    pub planted: Option<Instant>,
    /// The Source Active Timer. It runs only on an originator.
    pub source_active_until: Option<Instant>,
    /// Data on any interface keeps the flow installed, even without a tree.
    pub data_until: Option<Instant>,
    /// Where forwardable data has arrived since the last derivation.
    pub arrivals: Interfaces,
    pub lift: Lift,
    pub doubt: Doubt,
    pub orphan: Orphan,
    /// The root has moved since the data last came by a steady path.
    pub has_moved: bool,
    pub restored: Option<Box<Restored>>,
    /// Only the interfaces on which another router forwards, or lately did.
    pub contested: Vec<Contested<A>>,
    /// The way that the data comes, and when it comes to count as steady.
    path: Option<(Path<A>, Instant)>,
    /// The RPC when the tree was last ACTIVE. No router below us can have a lower one.
    last_advertised: Option<Rpc>,
    was_originator: bool,
    next_hop: NextHop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum NextHop {
    Trusted,
    Awaited { until: Instant },
    GivenUp,
}

impl<A: Address> Memory<A> {
    pub fn new() -> Self {
        Self {
            planted: None,
            source_active_until: None,
            data_until: None,
            arrivals: Interfaces::new(),
            lift: Lift::default(),
            doubt: Doubt::default(),
            orphan: Orphan::Free,
            has_moved: false,
            restored: None,
            contested: Vec::new(),
            path: None,
            last_advertised: None,
            was_originator: false,
            next_hop: NextHop::Trusted,
        }
    }

    /// Runs the timers up to `now`.
    pub fn update(
        &mut self,
        now: Instant,
        root: Option<InterfaceId>,
        originator: bool,
        installed: Option<&Forwarding>,
        timers: &Timers,
    ) {
        if installed.is_none() {
            self.planted = Some(now);
        }
        self.lift.expire(now);
        self.data_until.take_if(|until| *until <= now);
        self.source_active_until.take_if(|until| *until <= now || !originator);
        if let Some(restored) = &mut self.restored {
            restored.outputs.retain(|&(_, until)| now < until);
            if restored.until.is_none_or(|until| until <= now) || restored.input != root {
                (restored.input, restored.advertised, restored.until) = (None, None, None);
            }
        }
        self.restored.take_if(|restored| restored.until.is_none() && restored.outputs.is_empty());
        self.last_advertised = installed.and_then(|old| old.advertised).or(self.last_advertised);

        let data_on_root = root.is_some_and(|root| self.arrivals.contains(&root));
        let was_active = installed.is_some_and(|old| old.advertised.is_some())
            || self.restored.as_ref().is_some_and(|restored| restored.advertised.is_some());
        if originator && (data_on_root || (was_active && !self.was_originator)) {
            self.source_active_until = Some(now + timers.source_active);
        }
        self.was_originator = originator;

        let moves = installed.is_some_and(|old| old.input != root);
        let was_steady = self.path.is_some_and(|(_, steady_from)| steady_from <= now);
        self.has_moved = moves || (self.has_moved && !was_steady);
        self.orphan.update(now, data_on_root);
        if moves || was_active {
            self.orphan = Orphan::bereft(now);
        }
    }

    /// Whether to stop waiting for the next hop. `stand_in` is the RPC of the best UPSTREAM neighbor
    /// on the root, if the next hop is not one.
    pub fn is_stranded(&mut self, now: Instant, stand_in: Option<Rpc>) -> bool {
        self.next_hop = match self.next_hop {
            _ if stand_in.is_none() => NextHop::Trusted,
            _ if stand_in < self.last_advertised => NextHop::GivenUp,
            // Until we have a parent, no assert keeps us from doubling that router's data.
            NextHop::Trusted if self.contested.iter().any(Contested::has_incumbent) => {
                NextHop::Awaited { until: now + WITHDRAWAL_SPREADS }
            }
            NextHop::Trusted => NextHop::Awaited { until: now + STRANDED_AFTER },
            NextHop::Awaited { until } if until > now => self.next_hop,
            _ => NextHop::GivenUp,
        };
        self.next_hop == NextHop::GivenUp
    }

    /// Notes the way that the data comes, and returns whether that has long been the same.
    pub fn is_steady(&mut self, now: Instant, path: Option<Path<A>>) -> bool {
        self.path = path.map(|path| match self.path {
            Some(same @ (old, _)) if old == path => same,
            _ => (path, now + STEADY_AFTER),
        });
        self.path.is_some_and(|(_, steady_from)| steady_from <= now)
    }

    /// A neighbor has acknowledged something that we said of the tree. Returns whether a link was
    /// waiting for that.
    pub fn note_acknowledgment(&mut self, now: Instant, interface: InterfaceId) -> bool {
        let link = self.contested.iter_mut().find(|link| link.interface == interface);
        let handover = link.and_then(|link| link.handover.as_mut());
        handover.is_some_and(|handover| handover.note_acknowledgment(now))
    }

    pub fn deadline(&self) -> Option<Instant> {
        let restored = self.restored.as_deref().and_then(|restored| {
            earliest(restored.outputs.iter().map(|&(_, until)| Some(until)).chain([restored.until]))
        });
        let awaited =
            if let NextHop::Awaited { until } = self.next_hop { Some(until) } else { None };
        let timers = [self.source_active_until, self.data_until, restored, awaited];
        let of_parts = [self.lift.deadline(), self.doubt.deadline(), self.orphan.deadline()];
        let of_links = self.contested.iter().map(Contested::deadline);
        earliest(timers.into_iter().chain(of_parts).chain(of_links))
    }
}
