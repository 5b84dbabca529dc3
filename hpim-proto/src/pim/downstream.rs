//! The flows that neighbors have joined at this router (RFC 7761, 4.5.2).

use std::collections::BTreeMap;
use std::time::Duration;

use super::neighbors::FOR_EVER;
use crate::base::{Address, Alarms, Context, Instant, Sg, earliest};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Joined {
    /// The Expiry Timer. None for a Join that holds for ever.
    expires: Option<Instant>,
    /// The Prune-Pending Timer.
    pruned_at: Option<Instant>,
    alarm: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Downstream<A> {
    /// By group, then source.
    flows: BTreeMap<(A, A), Joined>,
    alarms: Alarms<(A, A)>,
}

impl<A: Address> Downstream<A> {
    pub fn new() -> Self {
        Self { flows: BTreeMap::new(), alarms: Alarms::new() }
    }

    pub fn contains(&self, sg: Sg<A>) -> bool {
        self.flows.contains_key(&(sg.group, sg.source))
    }

    pub fn sources(&self, group: A) -> impl Iterator<Item = A> {
        self.flows.range((group, A::UNSPECIFIED)..=(group, A::MAX)).map(|(&(_, source), _)| source)
    }

    pub fn group_after(&self, last: Option<A>) -> Option<A> {
        let first = last.map_or((A::UNSPECIFIED, A::UNSPECIFIED), |last| (last, A::MAX));
        self.flows.range(first..).next().map(|(&(group, _), _)| group)
    }

    /// Returns false if there is no room.
    pub fn join(&mut self, cx: &mut Context<'_, A>, sg: Sg<A>, hold_time: Duration) -> bool {
        if !self.contains(sg) {
            if self.flows.len() >= cx.settings.limits.sources_per_interface {
                return false;
            }
            cx.out.touch_group(sg.group, cx.id);
        }
        let (key, asked) =
            ((sg.group, sg.source), (hold_time < FOR_EVER).then(|| cx.now + hold_time));
        let new = Joined { expires: asked, pruned_at: None, alarm: None };
        let joined = self.flows.entry(key).or_insert(new);
        // Another neighbor's Join may hold for longer.
        joined.expires = joined.expires.zip(asked).map(|(old, asked)| old.max(asked));
        joined.pruned_at = None;
        self.alarms.set(key, &mut joined.alarm, joined.expires);
        true
    }

    /// Ends a flow `at` that time, unless a Join overrides this.
    pub fn prune(&mut self, sg: Sg<A>, at: Instant) {
        let key = (sg.group, sg.source);
        let Some(joined) = self.flows.get_mut(&key) else { return };
        joined.pruned_at.get_or_insert(at);
        self.alarms.set(key, &mut joined.alarm, earliest([joined.expires, joined.pruned_at]));
    }

    /// Ends one flow whose time is over. Gives it, and whether it was pruned.
    pub fn expire(&mut self, cx: &mut Context<'_, A>) -> Option<(Sg<A>, bool)> {
        let key @ (group, source) = self.alarms.pop_due(cx.now)?;
        cx.out.touch_group(group, cx.id);
        Some((Sg { source, group }, self.flows.remove(&key)?.pruned_at.is_some()))
    }

    /// For a link that stops.
    pub fn clear(self, cx: &mut Context<'_, A>) {
        self.flows.into_keys().for_each(|(group, _)| cx.out.touch_group(group, cx.id));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.alarms.next()
    }
}
