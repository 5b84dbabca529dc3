//! What the forwarding plane reports of a flow's packets.

use super::Forest;
use crate::base::{Address, Instant, InterfaceId, Interfaces, Sg};
use crate::router::environment::Environment;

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

impl<A: Address> Forest<A> {
    pub fn handle_data(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        id: InterfaceId,
        sg: Sg<A>,
        how: Arrival,
    ) -> bool {
        let Some(tree) = self.trees.get_mut(sg) else {
            let admitted =
                sg.is_routable() && env.interfaces.get(id).is_some() && self.admit(env, sg, id);
            return admitted && self.handle_data(env, now, id, sg, how);
        };
        let (flow, is_forwardable) = (tree.installed.as_ref(), how == Arrival::Forwardable);
        let is_input = flow.is_some_and(|flow| flow.input == Some(id));
        // What the second input brings is passed on as if it had come by the first.
        let first =
            flow.filter(|_| tree.treatment().second_input == Some(id)).and_then(|it| it.input);
        let is_accepted = is_forwardable && (is_input || first.is_some());
        tree.memory.note_data(now, &env.settings.timers, is_accepted);
        // Otherwise only timers move, and an alarm that rings early is set again.
        if !is_input || flow.is_some_and(|flow| flow.awaits_data) {
            env.out.trees.add_urgent(sg);
            if is_forwardable {
                tree.memory.note_arrival(id, is_input);
                first.into_iter().for_each(|first| tree.memory.note_arrival(first, true));
            }
        }
        true
    }

    pub fn handle_counted_data(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        id: InterfaceId,
        sg: Sg<A>,
        how: Arrival,
    ) {
        match self.trees.get_mut(sg) {
            Some(tree) if tree.installed.is_some() => {
                tree.memory.note_data(now, &env.settings.timers, how == Arrival::Forwardable)
            }
            _ => _ = self.handle_data(env, now, id, sg, how),
        }
    }

    pub fn handle_traffic(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        sg: Sg<A>,
        traffic: Traffic,
    ) {
        let Some(tree) = self.trees.get_mut(sg) else { return };
        let input = tree.installed.as_ref().and_then(|flow| flow.input);
        let suspects = match traffic {
            Traffic::Running => return tree.memory.set_running(true),
            Traffic::Silent => {
                tree.memory.set_running(false);
                env.out.trees.add_bulk([sg]);
                Interfaces::from_iter(input.filter(|_| tree.memory.is_interested()))
            }
            Traffic::SilentElsewhere => tree.memory.lost_links().collect(),
        };
        // A neighbor that has failed, or our own port, would explain it.
        for id in suspects {
            env.interfaces.link_mut(id).into_iter().for_each(|link| link.suspect_all(now));
        }
    }
}
