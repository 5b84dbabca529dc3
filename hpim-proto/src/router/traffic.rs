//! What the forwarding plane reports of a flow's packets.

use super::Router;
use crate::base::{Address, Instant, InterfaceId, Interfaces, Sg};

/// How data arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// It could be forwarded, and so makes an originator's tree ACTIVE.
    Forwardable,
    /// Such as with a TTL of 1. This keeps the flow known, but builds no tree.
    Unforwardable,
}

/// What a flow's counters show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Traffic {
    /// Packets come in by its input at least once a second.
    Running,
    /// They have stopped for much longer than the flow's usual gap.
    Silent,
    /// The same has happened to those that came in by other interfaces.
    SilentElsewhere,
}

impl<A: Address> Router<A> {
    /// Notes that a packet has just arrived. Returns false if there is no room for its flow.
    ///
    /// Report every packet of an unknown flow. After each [`Event::Flow`](crate::Event::Flow), report
    /// the next packet on each interface but the input, and on the input too if the flow
    /// [awaits data](crate::Forwarding::awaits_data).
    pub fn handle_data(&mut self, now: Instant, id: InterfaceId, sg: Sg<A>, how: Arrival) -> bool {
        let Some(tree) = self.forest.get_mut(sg) else {
            let admitted =
                sg.is_routable() && self.interfaces.contains_key(&id) && self.admit(sg, id);
            return admitted && self.handle_data(now, id, sg, how);
        };
        let (flow, is_forwardable) = (tree.installed.as_ref(), how == Arrival::Forwardable);
        let is_input = flow.is_some_and(|flow| flow.input == Some(id));
        tree.memory.note_data(now, &self.settings.timers, is_forwardable && is_input);
        // Otherwise only timers move, and an alarm that rings early is set again.
        if !is_input || flow.is_some_and(|flow| flow.awaits_data) {
            self.out.touched.insert(sg);
            if is_forwardable {
                tree.memory.note_arrival(id, is_input);
            }
        }
        true
    }

    /// Like [`Self::handle_data`], for data that the flow's counters show. Once for each part of the
    /// Source Active Timer is enough. It may be old, and so only keeps alive what is there.
    pub fn handle_counted_data(&mut self, now: Instant, id: InterfaceId, sg: Sg<A>, how: Arrival) {
        match self.forest.get_mut(sg) {
            Some(tree) if tree.installed.is_some() => {
                tree.memory.note_data(now, &self.settings.timers, how == Arrival::Forwardable)
            }
            _ => _ = self.handle_data(now, id, sg, how),
        }
    }

    /// Notes that a flow has begun to run on its input, or has fallen silent. A running flow
    /// moves only to where it arrives, and a silent one looks for another way.
    pub fn handle_traffic(&mut self, now: Instant, sg: Sg<A>, traffic: Traffic) {
        let Some(tree) = self.forest.get_mut(sg) else { return };
        let input = tree.installed.as_ref().and_then(|flow| flow.input);
        let suspects = match traffic {
            Traffic::Running => return tree.memory.set_running(true),
            Traffic::Silent => {
                tree.memory.set_running(false);
                self.out.bulk.insert(sg);
                Interfaces::from_iter(input.filter(|_| tree.memory.is_interested()))
            }
            Traffic::SilentElsewhere => tree.memory.lost_links().collect(),
        };
        // A neighbor that has failed, or our own port, would explain it.
        for id in suspects {
            self.link_mut(id).into_iter().for_each(|link| link.suspect_all(now));
        }
    }
}
