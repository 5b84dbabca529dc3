//! The part of a tree's state that depends on its past, and so cannot be derived.

use std::time::Duration;

use super::lift::Lift;
use crate::time::earliest;
use crate::{Forwarding, Instant, InterfaceId, Interfaces, Rpc, Timers};

/// A next hop that has not offered the tree for this long has its own parent on the same link.
const STRANDED_AFTER: Duration = Duration::from_secs(5);

/// What the forwarding plane was doing when this router restarted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Restored {
    pub input: Option<InterfaceId>,
    pub outputs: Interfaces,
    pub advertised: Option<Rpc>,
    pub until: Instant,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Memory {
    /// The Source Active Timer. It runs only on an originator.
    pub source_active_until: Option<Instant>,
    /// Data on any interface keeps the flow installed, even without a tree.
    pub data_until: Option<Instant>,
    /// Where forwardable data has arrived since the last derivation.
    pub arrivals: Interfaces,
    pub lift: Lift,
    pub restored: Option<Box<Restored>>,
    /// Interfaces that lost the assert, and when they stop forwarding.
    assert_holds: Vec<(InterfaceId, Instant)>,
    was_originator: bool,
    next_hop: NextHop,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum NextHop {
    #[default]
    Trusted,
    Awaited {
        until: Instant,
    },
    GivenUp,
}

impl Memory {
    /// Runs the timers up to `now`.
    pub fn update(
        &mut self,
        now: Instant,
        root: Option<InterfaceId>,
        originator: bool,
        installed: Option<&Forwarding>,
        timers: &Timers,
    ) {
        self.lift.expire(now);
        self.data_until.take_if(|until| *until <= now);
        self.source_active_until.take_if(|until| *until <= now || !originator);
        self.restored.take_if(|restored| restored.until <= now || restored.input != root);

        let data_on_root = root.is_some_and(|root| self.arrivals.contains(&root));
        self.arrivals.clear();
        let was_active = installed.is_some_and(|old| old.advertised.is_some())
            || self.restored.as_ref().is_some_and(|restored| restored.advertised.is_some());
        if originator && (data_on_root || (was_active && !self.was_originator)) {
            self.source_active_until = Some(now + timers.source_active);
        }
        self.was_originator = originator;
    }

    /// Whether to stop waiting for the next hop. `passed_over` says that it is not UPSTREAM on the
    /// root, and that another neighbor there is.
    pub fn is_stranded(&mut self, now: Instant, passed_over: bool) -> bool {
        self.next_hop = match self.next_hop {
            _ if !passed_over => NextHop::Trusted,
            NextHop::Trusted => NextHop::Awaited { until: now + STRANDED_AFTER },
            NextHop::Awaited { until } if until > now => self.next_hop,
            _ => NextHop::GivenUp,
        };
        self.next_hop == NextHop::GivenUp
    }

    /// Whether an interface may still forward. `lost` says that it would, but for the assert.
    pub fn hold(&mut self, id: InterfaceId, lost: bool, now: Instant, timers: &Timers) -> bool {
        let running = self.assert_holds.extract_if(.., |(held, _)| *held == id).next();
        let until = running.map_or(now + timers.assert_hold, |(_, until)| until);
        let holds = lost && now < until;
        if holds {
            self.assert_holds.push((id, until));
        }
        holds
    }

    /// Drops the holds of interfaces that stopped forwarding for another reason.
    pub fn keep_holds_of(&mut self, outputs: &[InterfaceId]) {
        self.assert_holds.retain(|(interface, _)| outputs.contains(interface));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let restored = self.restored.as_ref().map(|restored| restored.until);
        let awaited =
            if let NextHop::Awaited { until } = self.next_hop { Some(until) } else { None };
        let timers =
            [self.source_active_until, self.data_until, self.lift.deadline(), restored, awaited];
        earliest(timers.into_iter().chain(self.assert_holds.iter().map(|&(_, until)| Some(until))))
    }
}
