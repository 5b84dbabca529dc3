//! What the operator and the system tell a router: settings, interfaces, and its past before a restart.

use std::collections::{BTreeMap, BTreeSet};

use super::environment::Environment;
use super::{Audience, NEIGHBORS_RETURN, Router};
use crate::base::{
    Address, BootTime, Forwarding, Instant, InterfaceId, InterfaceOptions, InterfaceSettings, Join,
    Prefix, Rib, RuleBook, Settings, Sg, Sn, SourceFilter, Treatment,
};
use crate::hpim::Identity;
use crate::interface::Interface;
use crate::membership::Membership;

impl<A: Address> Router<A> {
    /// Changes the timers and limits. What is over a lowered limit stays until it ends.
    pub fn set_settings(&mut self, now: Instant, settings: Settings) {
        let old = std::mem::replace(&mut self.env.settings, settings);
        let Settings { timers, limits } = &self.env.settings;
        // What a limit has turned away speaks up again when it is asked.
        let has_new_limits = old.limits != *limits;
        let says_hello = has_new_limits || old.timers.hello != timers.hello;
        let queries = has_new_limits || old.timers.query_interval != timers.query_interval;
        if has_new_limits {
            self.forest.note_room();
        }
        for id in self.interface_ids() {
            self.env.with_interface(now, id, |interface, call| {
                says_hello.then(|| interface.with_link(call, |link, cx| link.send_hello(cx)));
                says_hello.then(|| interface.with_pim(call, |pim, cx| pim.reconfigure(cx, false)));
                queries.then(|| interface.with_membership(call, Membership::reconfigure));
            });
        }
    }

    /// Replaces the rules.
    pub fn set_rule_book(&mut self, rules: RuleBook<A>) {
        if rules != self.env.rules {
            self.env.rules = rules;
            self.env.out.touch_all();
        }
    }

    /// Has the other routers take every flow that has another way off this one, or ends that.
    pub fn set_drained(&mut self, is_drained: bool) {
        if std::mem::replace(&mut self.env.is_drained, is_drained) != is_drained {
            self.env.out.touch_all();
        }
    }

    /// What [`Self::set_drained`] was last told.
    pub fn is_drained(&self) -> bool {
        self.env.is_drained
    }

    /// Says how many routers the path to `source` by each of some [second inputs](Self::second_inputs)
    /// shares with that by the first. Its protected flows take the one with the fewest.
    pub fn set_shared_routers(&mut self, source: A, counts: &[(InterfaceId, usize)]) {
        let new = BTreeMap::from_iter(counts.iter().map(|&(id, count)| ((source, id), count)));
        let of_source = (source, InterfaceId(0))..=(source, InterfaceId(u32::MAX));
        if BTreeMap::from_iter(self.env.shared_routers.extract_if(of_source, |_, _| true)) != new {
            self.env.out.trees.add_sources(Prefix::new(source, 8 * A::LEN as u8), false);
        }
        self.env.shared_routers.extend(new);
    }

    /// The interfaces that could be a flow's second input.
    pub fn second_inputs(&self, now: Instant, sg: Sg<A>, rib: &dyn Rib<A>) -> Vec<InterfaceId> {
        self.forest.second_inputs(&self.env, now, sg, rib)
    }

    /// Adds an interface or changes one, keeping all the state that stays true.
    ///
    /// `boot_time` is called if HPIM-DM or PIM starts. It must give a value that is stored, and higher
    /// than any this interface has used.
    pub fn configure_interface(
        &mut self,
        now: Instant,
        id: InterfaceId,
        mut settings: InterfaceSettings<A>,
        options: InterfaceOptions<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        settings.hpim &= !options.has_provider();
        // A report would reach every peer, and draw the flow to all of them.
        settings.membership &= !options.upstream && options.peers.is_none();
        let env = &mut self.env;
        if env.interfaces.get(id).is_some_and(|it| it.settings == settings && it.options == options)
        {
            return;
        }
        let new = || (Interface::new(settings.clone(), options.clone()), false);
        let (mut interface, was_suspended) = env.interfaces.remove(id).unwrap_or_else(new);
        interface.configure(&mut env.call(now, id), (settings, options), was_suspended, boot_time);
        env.interfaces.insert(id, interface);
        env.out.touch_all();
    }

    pub(crate) fn known_options(&self, id: InterfaceId) -> Option<&InterfaceOptions<A>> {
        Some(&self.env.interfaces.get_any(id)?.options)
    }

    /// Takes an interface out of all trees because it has lost its carrier. Its hosts may not have
    /// noticed, so their memberships stay for [`Self::configure_interface`] to take up again.
    pub fn suspend_interface(&mut self, now: Instant, id: InterfaceId) {
        let Some((mut interface, was_suspended)) = self.env.interfaces.remove(id) else { return };
        if !was_suspended {
            interface.suspend(&mut self.env.call(now, id));
            self.env.out.touch_all();
        }
        self.env.interfaces.insert_suspended(id, interface);
    }

    /// Removes an interface, after a goodbye on it.
    pub fn remove_interface(&mut self, now: Instant, id: InterfaceId) {
        self.forest.stop_before_goodbye(&mut self.env, id);
        let Some((mut interface, was_suspended)) = self.env.interfaces.remove(id) else { return };
        let call = &mut self.env.call(now, id);
        if !was_suspended {
            interface.leave_groups(call);
            interface.suspend(call);
        }
        interface.discard(call);
        self.env.out.touch_all();
    }

    /// Says what programs on the router itself have joined on an interface.
    pub fn set_listeners(&mut self, id: InterfaceId, listeners: BTreeSet<Join<A>>) {
        let Environment { interfaces, out, .. } = &mut self.env;
        if interfaces.get(id).is_some_and(|interface| interface.listeners != listeners) {
            let changed = interfaces.change(id, |it| it.set_listeners(listeners));
            changed.into_iter().flatten().for_each(|group| out.touch_group(group, id));
        }
    }

    /// Adopts a flow from before a restart. It goes on as it was until neighbors and members have
    /// had time to speak again.
    pub fn adopt_flow(
        &mut self,
        now: Instant,
        sg: Sg<A>,
        forwarding: Forwarding,
        treatment: Treatment,
    ) {
        // PIM neighbors can prune what goes to them, so their links keep that themselves.
        let (pim_links, others): (Vec<_>, Vec<_>) =
            forwarding.outputs.iter().partition(|&&id| self.pim(id).is_some());
        for id in pim_links {
            self.env.with_pim(now, id, |pim, cx| pim.adopt(cx, sg));
        }
        let (timers, table) = (&self.env.settings.timers, &self.env.interfaces);
        let until = now + timers.query_response() + NEIGHBORS_RETURN;
        let outputs = Vec::from_iter(others.into_iter().map(|id| {
            let with_hosts = table.get(id).filter(|interface| interface.membership.is_some());
            let recovered = with_hosts.map(|it| now + it.options.membership.recovery(timers));
            (id, recovered.map_or(until, |recovered| recovered.max(until)))
        }));
        let input = forwarding.input.and_then(|id| table.get(id));
        if input.is_some_and(|it| it.has_provider() || !it.settings.is_attached_to(sg.source))
            && let Some(until) = outputs.iter().map(|&(_, until)| until).max()
        {
            self.demand.linger(&mut self.env, sg.group, &SourceFilter::include([sg.source]), until);
        }
        if self.forest.len() == 0 {
            for id in self.interface_ids() {
                self.env.with_link(now, id, |link, cx| link.expect_neighbors(cx, usize::MAX));
            }
        }
        self.forest.adopt(sg, (forwarding, treatment), outputs, until);
        self.env.out.trees.add_bulk([sg]);
    }

    /// Adds to [`Self::adopt_flow`] which peers were getting the flow. Each keeps it until it has spoken.
    pub fn adopt_audiences(&mut self, now: Instant, sg: Sg<A>, audiences: Vec<Audience<A>>) {
        let until = now + self.env.settings.timers.query_response() + NEIGHBORS_RETURN;
        self.forest.adopt_audiences(sg, audiences, until);
    }

    /// Says how many neighbors an interface had before a restart, as [`Self::neighbors_to_await`]
    /// gave it. Their controllers may be away too, so what they were sent goes on `until` then.
    pub fn await_neighbors(&mut self, id: InterfaceId, count: usize, until: Instant) {
        if let Some(link) = self.env.interfaces.link_mut(id) {
            link.await_neighbors(count, until);
        }
    }

    /// Says goodbye from the address that an interface had before a restart, unless it still has it.
    pub fn replace_identity(&mut self, now: Instant, id: InterfaceId, former: Identity<A>) {
        self.env.with_link(now, id, |link, cx| link.replace(cx, former));
    }

    /// Has an interface go on above the BootTime that a neighbor has `stored` for it, as
    /// [`Notice::OwnBootTimeBehind`](crate::Notice::OwnBootTimeBehind) tells. Forwarding goes on.
    pub fn raise_boot_time(&mut self, now: Instant, id: InterfaceId, stored: BootTime) {
        self.with_link(now, id, |link, cx, trees| link.raise_boot_time(cx, stored, trees));
    }

    /// Has a neighbor and this router tell each other everything again. Forwarding goes on meanwhile.
    pub fn resynchronize(&mut self, now: Instant, id: InterfaceId, neighbor: A) {
        self.with_link(now, id, |link, cx, trees| link.resync(cx, neighbor, trees));
    }

    /// Moves an interface's SN forward, as years of traffic would. For tests of SN overflow.
    pub fn skip_to_sn(&mut self, now: Instant, id: InterfaceId, sn: Sn) {
        self.env.with_link(now, id, |link, _| link.skip_to(sn));
    }
}
