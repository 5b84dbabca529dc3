//! Taking up the trees that `limits.flows` turned away, once there is room. Neighbors say a thing
//! only once, so nothing else would bring them back.

use std::time::Duration;

use super::Router;
use crate::base::{Address, Event, Instant, InterfaceId, Rejection, Sg};

/// A retry looks at every claim and may synchronize, so its pause grows with the limit.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const PAUSE_PER_TREE: Duration = Duration::from_micros(50);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Refusals {
    /// A tree or a claim has been turned away since the last retry.
    pub any: bool,
    /// A tree has come or gone, or the limit has changed, so a retry may end otherwise.
    changed: bool,
    not_before: Instant,
}

impl<A: Address> Router<A> {
    /// Plants a tree if `id` has room for it.
    pub(super) fn admit(&mut self, sg: Sg<A>, id: InterfaceId) -> bool {
        let admitted = self.forest.has_room(id, self.interfaces.len(), self.settings.limits.flows);
        if admitted {
            self.forest.plant(sg, id);
            self.refusals.changed |= self.has_overflowed();
        } else {
            self.refusals.any = true;
            self.out.events.push_back(Event::Rejected(id, sg.source, Rejection::FlowLimit));
        }
        admitted
    }

    pub(super) fn note_room(&mut self) {
        self.refusals.changed |= self.refusals.any;
    }

    fn has_overflowed(&self) -> bool {
        self.refusals.any
            && self
                .interfaces
                .values()
                .filter_map(|i| i.link.as_ref())
                .any(|link| link.has_overflowed())
    }

    pub(super) fn next_retry(&self) -> Option<Instant> {
        self.refusals.changed.then_some(self.refusals.not_before)
    }

    pub(super) fn retry_refused(&mut self, now: Instant) {
        if self.next_retry().is_none_or(|due| now < due) {
            return;
        }
        let limit = self.settings.limits.flows;
        let pause = SHORTEST_PAUSE.max(PAUSE_PER_TREE * limit.try_into().unwrap_or(u32::MAX));
        self.refusals = Refusals { any: false, changed: false, not_before: now + pause };
        for id in self.interface_ids() {
            let Some(interface) = self.interfaces.get(&id) else { continue };
            let claimed = interface.peers().flat_map(|(_, peer)| peer.claims.trees());
            self.out.bulk.extend(claimed.filter(|&sg| self.forest.get(sg).is_none()));
            self.with_link(now, id, |link, cx, trees| link.resync_overflowed(cx, trees));
        }
    }
}
