//! Asking the packets where the flow is.
//!
//! Each time a flow is installed, the forwarding plane reports its next packet on each other
//! interface, and on the input if asked to. Installing it again is therefore a new *look*.

use std::time::Duration;

use crate::base::{Forwarding, Instant, InterfaceId, Interfaces, earliest};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Watch {
    /// Where packets have been reported since the last derivation.
    pub arrivals: Interfaces,
    /// The interfaces on which a decision waits for a packet, or for the lack of one.
    watched: Interfaces,
    next_look: Option<Instant>,
    /// The forwarding plane has reported the input's one packet, and reports no more until a new look.
    is_spent: bool,
    /// What the running look has found so far.
    found_on_input: bool,
    found_elsewhere: bool,
    /// The look before found the flow elsewhere, and not on the input.
    was_missed: bool,
    /// A packet has come in since there was last a reason to doubt that.
    pub has_data: bool,
    pub is_running: bool,
    /// Until the next derivation.
    pub has_fallen_silent: bool,
}

impl Watch {
    /// A flow that was being forwarded counts as running until its counters say otherwise.
    pub fn restored(flow: &Forwarding) -> Self {
        Self { is_running: !flow.outputs.is_empty(), ..Self::default() }
    }

    pub fn note_arrival(&mut self, id: InterfaceId, is_input: bool) {
        if !self.arrivals.contains(&id) {
            self.arrivals.push(id);
        }
        self.found_elsewhere |= !is_input;
        if is_input {
            self.is_spent = true;
            (self.has_data, self.found_on_input, self.has_fallen_silent) = (true, true, false);
        }
    }

    pub fn set_running(&mut self, is_running: bool) {
        (self.is_running, self.has_data, self.has_fallen_silent) =
            (is_running, is_running, !is_running);
    }

    pub fn has_arrived(&self, id: InterfaceId) -> bool {
        self.arrivals.contains(&id)
    }

    /// Whether two looks in a row have found the flow elsewhere and not on the input. One could
    /// merely have caught a packet between its two ways.
    pub fn misses_input(&self) -> bool {
        self.was_missed && !self.found_on_input
    }

    /// What was known of the input no longer counts, since that has changed or lost its feed.
    pub fn start_over(&mut self, input: Option<InterfaceId>) {
        self.has_data = input.is_some_and(|id| self.has_arrived(id));
        (self.found_on_input, self.found_elsewhere) = (self.has_data, false);
        self.was_missed = false;
        self.watched.clear();
    }

    /// Ends a derivation that wants to know about `watched`, and returns whether to look again now.
    /// A look that has found something is followed by the next after `pause`.
    pub fn plan(
        &mut self,
        now: Instant,
        (watched, awaits_data): (Interfaces, bool),
        pause: Duration,
    ) -> bool {
        let is_due = self.next_look.take_if(|due| *due <= now).is_some();
        let is_new = watched.iter().any(|id| !self.watched.contains(id));
        // With nothing to compare, no later look is planned that would bring the awaited packet.
        let looks =
            if watched.is_empty() { awaits_data && self.is_spent } else { is_new || is_due };
        self.is_spent &= awaits_data && !looks;
        if looks || watched.is_empty() {
            self.was_missed = is_due && self.found_elsewhere && !self.found_on_input;
            (self.found_on_input, self.found_elsewhere, self.next_look) = (false, false, None);
        } else if !self.arrivals.is_empty() || self.next_look.is_some() {
            self.next_look = earliest([self.next_look, Some(now + pause)]);
        }
        (self.watched, self.has_fallen_silent) = (watched, false);
        self.arrivals.clear();
        looks
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_look
    }
}
