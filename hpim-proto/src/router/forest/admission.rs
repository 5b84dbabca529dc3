//! Taking up the trees that `limits.flows` turned away, once there is room. Neighbors say a thing
//! only once, so nothing else would bring them back.

use std::time::Duration;

use super::Forest;
use crate::base::{Address, Event, Instant, InterfaceId, Rejection, Sg};
use crate::router::environment::Environment;

/// A retry looks at every claim and may synchronize, so its pause grows with the limit.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const PAUSE_PER_TREE: Duration = Duration::from_micros(50);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Admission {
    /// A tree or a claim has been turned away since the last retry.
    has_refused: bool,
    /// A tree has come or gone, or the limit has changed, so a retry may end otherwise.
    may_have_room: bool,
    not_before: Instant,
}

impl Admission {
    pub fn next_retry(&self) -> Option<Instant> {
        self.may_have_room.then_some(self.not_before)
    }
}

impl<A: Address> Forest<A> {
    /// Plants a tree if `id` has room for it.
    pub(super) fn admit(&mut self, env: &mut Environment<A>, sg: Sg<A>, id: InterfaceId) -> bool {
        let interfaces = &env.interfaces;
        if !self.trees.has_room(id, interfaces.running().len(), env.settings.limits.flows) {
            self.note_refusal();
            env.report(Event::Rejected(id, sg.source, Rejection::FlowLimit));
            return false;
        }
        self.trees.plant(sg, id);
        let mut links = interfaces.prominent().filter_map(|(_, it)| it.link.as_ref());
        self.admission.may_have_room |=
            self.admission.has_refused && links.any(|it| it.has_overflowed());
        true
    }

    pub fn note_refusal(&mut self) {
        self.admission.has_refused = true;
    }

    pub fn note_room(&mut self) {
        self.admission.may_have_room |= self.admission.has_refused;
    }

    pub(super) fn retry_refused(&mut self, env: &mut Environment<A>, now: Instant) {
        if self.admission.next_retry().is_none_or(|due| now < due) {
            return;
        }
        let limit = env.settings.limits.flows;
        let pause = SHORTEST_PAUSE.max(PAUSE_PER_TREE * limit.try_into().unwrap_or(u32::MAX));
        self.admission = Admission { not_before: now + pause, ..Admission::default() };
        for id in Vec::from_iter(env.interfaces.prominent().map(|(id, _)| id)) {
            env.with_link(now, id, |link, cx| {
                let claimed = link.peers().flat_map(|(_, peer)| peer.claims.trees());
                cx.out.trees.add_bulk(claimed.filter(|&sg| self.trees.get(sg).is_none()));
                link.resync_overflowed(cx, &self.seen_from(id, cx.interface));
            });
        }
    }
}
