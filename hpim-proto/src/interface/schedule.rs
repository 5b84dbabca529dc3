//! Which interfaces have work, so that an idle one costs a turn nothing.
//!
//! An interface that has had input, or whose deadline has come, first runs its timers. Then it sends
//! what waits, and sleeps until its next deadline.

use std::collections::BTreeMap;

use crate::base::{Alarms, Instant, InterfaceId, Rota};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Schedule {
    awake: Rota<InterfaceId>,
    sending: Rota<InterfaceId>,
    alarms: Alarms<InterfaceId>,
    deadlines: BTreeMap<InterfaceId, Instant>,
}

impl Schedule {
    pub fn new() -> Self {
        let (alarms, deadlines) = (Alarms::new(), BTreeMap::new());
        Self { awake: Rota::new(), sending: Rota::new(), alarms, deadlines }
    }

    pub fn wake(&mut self, id: InterfaceId) {
        self.awake.insert(id);
        self.sending.insert(id);
    }

    pub fn wake_due(&mut self, now: Instant) {
        while let Some(id) = self.alarms.pop_due(now) {
            self.awake.insert(id);
        }
    }

    /// The next one that is to run its timers.
    pub fn pop_awake(&mut self) -> Option<InterfaceId> {
        self.awake.pop().inspect(|&id| self.sending.insert(id))
    }

    pub fn add_sending(&mut self, id: InterfaceId) {
        self.sending.insert(id);
    }

    /// The next one that is to send. [`Self::sleep`] must follow.
    pub fn pop_sending(&mut self) -> Option<InterfaceId> {
        self.sending.pop()
    }

    pub fn sleep(&mut self, id: InterfaceId, until: Option<Instant>) {
        self.alarms.set(id, &mut self.deadlines.remove(&id), until);
        self.deadlines.extend(until.map(|until| (id, until)));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let is_idle = self.awake.is_empty() && self.sending.is_empty();
        if is_idle { self.alarms.next() } else { Some(Instant::START) }
    }
}
