//! Choosing the input: the route's while that delivers, and otherwise any that does.

use super::memory::{Memory, WayOut};
use super::periods::PATIENCE;
use super::survey::{Root, Survey, Way};
use crate::base::{Address, Detour, InterfaceId, Rpc};
use crate::interface::{Presence, Summary};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice<A> {
    pub root: Option<Root<A>>,
    /// Whether a parent or the source surely feeds the root.
    pub is_fed: bool,
    /// Another link on which the router asks for the flow, to move there once it arrives.
    pub candidate: Option<InterfaceId>,
    /// Whether the packets could show a better input.
    pub is_seeking: bool,
    pub way_out: Option<WayOut>,
}

impl<A> Choice<A> {
    fn unfed(root: Option<Root<A>>) -> Self {
        Self { root, is_fed: false, candidate: None, is_seeking: false, way_out: None }
    }

    pub(super) fn fed(root: Root<A>, candidate: Option<InterfaceId>) -> Self {
        Self { is_fed: true, candidate, ..Self::unfed(Some(root)) }
    }
}

pub struct Chooser<'a, A> {
    pub survey: &'a Survey<'a, A>,
    pub memory: &'a Memory<A>,
    /// The input until now.
    pub input: Option<InterfaceId>,
}

impl<A: Address> Chooser<'_, A> {
    pub fn choose(&self) -> Choice<A> {
        let (watch, is_interested) = (&self.memory.watch, self.memory.was_interested);
        let current = self.current();
        let is_missed = is_interested || self.memory.stand_in() >= Some(Rpc::IN_DOUBT);
        // After a restart the offers come in any order, so the old input stays until all are in.
        if let Some(root) = current.filter(|&root| self.is_restored(root))
            && self.link(root).is_some_and(|Summary { routers, .. }| {
                routers.are_joining || (routers.are_missing && (watch.is_running || !is_missed))
            })
            && !root.is_originator()
        {
            return Choice::fed(root, None);
        }
        let working = current.filter(|&root| self.feeds(root));
        if let Some(choice) = working.and_then(|root| self.leave_drained(root)) {
            return choice;
        }
        // A new flow's first packets are on their way by the preferred next hop.
        let ranked = self.survey.routed.iter().copied().enumerate();
        let ranked = ranked.filter(|&(rank, it)| rank == 0 || it.is_originator() || !self.is_new());
        // Equal next hops are no reason to leave a working one for an offer that may stem from ours.
        let is_routed = working.is_some_and(|root| self.survey.routed.contains(&root));
        let is_eligible = |root| !is_routed || Some(root) == working || !self.may_be_below(root);
        let is_worse =
            |root| self.is_drained(root) && working.is_some_and(|it| !self.is_drained(it));
        let mut ranked = ranked.map(|(_, it)| it);
        match (ranked.find(|&it| self.feeds(it) && is_eligible(it) && !is_worse(it)), working) {
            (Some(better), Some(root)) if better != root && self.awaits_proof(better) => {
                Choice::fed(root, Some(better.interface))
            }
            (Some(root), _) | (None, Some(root)) => Choice::fed(root, None),
            (None, None) => self.promote_second().unwrap_or_else(|| self.seek(current)),
        }
    }

    /// Whether a working input must stay until the flow has been seen on a better one.
    fn awaits_proof(&self, better: Root<A>) -> bool {
        let Memory { watch, detour, past, was_interested, .. } = self.memory;
        // A neighbor that has yet to hear of our detour may be offering us our own packets.
        let may_be_ours = detour.is_some()
            && self.survey.has_news_pending()
            && past.is_none_or(|past| self.offer(better).is_none_or(|rpc| rpc > past.lowest));
        (*was_interested || !self.is_nearer(better))
            && (watch.is_running || (watch.has_data && detour.is_some()))
            && (may_be_ours || !watch.has_arrived(better.interface))
    }

    /// No input is sure. The route's stays, until the packets or the lack of them speak for another.
    fn seek(&self, current: Option<Root<A>>) -> Choice<A> {
        let (Survey { now, routed, .. }, Memory { watch, unfed_since, past, .. }) =
            (self.survey, self.memory);
        let is_alive = |root| self.has_parent(root) || self.memory.originates();
        let is_home = |&it: &Root<A>| {
            is_alive(it) || self.is_restored(it) || (it.is_originator() && routed.contains(&it))
        };
        let with_parent = routed.iter().copied().find(|&root| self.has_parent(root));
        let home = current.filter(is_home).or(with_parent).or(routed.first().copied());
        let mut choice = Choice::unfed(home);
        let is_dead_end = self.is_dead_end(home);
        if home.is_some_and(|root| !self.admits(root.interface)) || (self.is_new() && !is_dead_end)
        {
            return choice;
        }
        let spares = self.spares(home);
        let is_overdue = self.memory.is_overdue(*now);
        let has_data = watch.has_data && unfed_since.is_some();
        let delivers = |root: &&Root<A>| {
            watch.has_arrived(root.interface) && (watch.misses_input() || home.is_none())
        };
        let offered = spares.iter().find(|root| root.way == Way::Spare);
        // Every offer beats a doubt, even that of a router below us which has yet to hear of it.
        let is_in_doubt = past.is_some_and(|past| past.rpc >= Rpc::IN_DOUBT);
        let may_trust = (is_dead_end || is_overdue) && !has_data && !is_in_doubt;
        let safe = offered.filter(|root| may_trust && self.has_parent(**root));
        if let Some(&root) = spares.iter().find(delivers).or(safe) {
            return Choice { root: Some(root), is_fed: true, ..choice };
        }
        // An offer that may stem from our own is believed once a packet has come.
        let doubted = home.filter(|&root| self.is_sure(root) && !root.is_originator());
        let asked = offered.copied().or(doubted).filter(|_| !(has_data && is_overdue));
        choice.candidate = asked.map(|root| root.interface).filter(|&id| self.may_be_wanted(id));
        choice.is_seeking = asked.is_some() || spares.iter().any(Root::is_originator);
        choice
    }

    /// The ways off the route, the most promising first.
    pub(super) fn spares(&self, home: Option<Root<A>>) -> Vec<Root<A>> {
        let Survey { sg, rib, links, .. } = self.survey;
        let others = links.iter().filter(|link| Some(link.id) != home.map(|root| root.interface));
        let others = others.filter(|link| link.is_provider || link.best().is_some());
        let roots = others.filter_map(|link| self.root_on(link.id));
        let originators = self.survey.routed.iter().copied().filter(Root::is_originator);
        let mut spares = Vec::from_iter(roots.chain(originators).filter(|&it| Some(it) != home));
        spares.retain(|&it| (it.is_originator() || self.is_sure(it)) && self.admits(it.interface));
        spares.iter_mut().filter(|root| !root.is_originator()).for_each(|it| it.way = Way::Spare);
        let backups = if spares.len() > 1 { rib.backups(sg.source) } else { Default::default() };
        spares.sort_by_key(|&root| {
            let rank = backups.iter().position(|&id| id == root.interface).unwrap_or(usize::MAX);
            // A rank that followed the packets would change with each, and begin the look anew.
            (!self.is_believable(root), rank, self.offer(root))
        });
        spares
    }

    fn current(&self) -> Option<Root<A>> {
        self.root_on(self.input?)
    }

    /// The way by an interface, if the flow may come there.
    pub(super) fn root_on(&self, interface: InterfaceId) -> Option<Root<A>> {
        let Survey { sg, rib, routed, cost, allows_providers, .. } = self.survey;
        if let Some(&root) = routed.iter().find(|root| root.interface == interface) {
            return Some(root);
        }
        let (cost, link) = ((*cost)?, self.survey.link(interface)?);
        let is_refused = routed.first().is_some_and(|root| !self.admits(root.interface));
        let way = match link.is_provider {
            true => (*allows_providers || rib.is_default(sg.source)).then_some(Way::Originated),
            false => link.has_extensions.then_some(Way::Spare),
        };
        way.filter(|_| !is_refused).map(|way| Root { interface, cost, way })
    }

    pub(super) fn link(&self, root: Root<A>) -> Option<&Summary<A>> {
        self.survey.link(root.interface)
    }

    pub(super) fn offer(&self, root: Root<A>) -> Option<Rpc> {
        Some(self.link(root)?.best()?.rpc)
    }

    pub(super) fn admits(&self, id: InterfaceId) -> bool {
        let Survey { sg, rules, .. } = self.survey;
        self.survey.link(id).is_some_and(|link| link.refusal.is_none())
            && rules.matching(*sg, Some(id)).denial().is_none()
    }

    fn feeds(&self, root: Root<A>) -> bool {
        let (Memory { watch, doubt, .. }, originates) = (self.memory, self.memory.originates());
        let is_admitted = match self.survey.routed.as_slice() {
            [only] if *only == root => self.link(root).is_some_and(|it| it.refusal.is_none()),
            _ => self.admits(root.interface),
        };
        let has_arrived = watch.has_arrived(root.interface);
        let is_routed = || self.current().is_some_and(|it| self.survey.routed.contains(&it));
        let delivers = match (root.is_originator(), self.input == Some(root.interface)) {
            (false, _) => self.is_sure(root) && self.has_parent(root),
            (true, true) => (originates && !doubt.lacks_data()) || has_arrived,
            // Among equals, such as two providers, only silence moves a flow.
            (true, false) => has_arrived && !(originates && is_routed()),
        };
        is_admitted && delivers
    }

    /// Whether the best offer there is no better than our own.
    fn may_be_below(&self, root: Root<A>) -> bool {
        !root.is_originator() && self.memory.past.is_some_and(|it| self.offer(root) >= Some(it.rpc))
    }

    /// Whether the route's own cost shows that the flow does not get there by way of this router.
    fn is_nearer(&self, root: Root<A>) -> bool {
        root.is_originator() || self.offer(root).is_some_and(|rpc| rpc < root.cost)
    }

    fn is_sure(&self, root: Root<A>) -> bool {
        self.offer(root).is_some_and(|rpc| rpc < Rpc::IN_DOUBT)
    }

    pub fn has_parent(&self, root: Root<A>) -> bool {
        let Memory { unfed_since, watch, lift, .. } = self.memory;
        let delivers = match self.input == Some(root.interface) {
            true => watch.has_data,
            false => unfed_since.is_some() && watch.has_arrived(root.interface),
        };
        let needs_lift = self.offer(root) >= Some(root.cost);
        self.is_believable(root) && !(lift.is_held_down() && needs_lift && !delivers)
    }

    /// Whether the best offer there can be believed. One that stems from ours would keep a tree
    /// alive without its source, and be no way to the flow.
    fn is_believable(&self, root: Root<A>) -> bool {
        let Memory { past, unfed_since, watch, .. } = self.memory;
        let link = self.link(root).filter(|_| !root.is_originator());
        let Some((link, best)) = link.and_then(|link| Some((link, link.best()?))) else {
            return false;
        };
        let is_feasible = past.is_some_and(|past| best.rpc < past.rpc);
        let is_proven = self.input == Some(link.id) && unfed_since.is_some() && watch.has_data;
        let here = past.filter(|past| past.input == link.id);
        let keeps_parent = here.is_some_and(|past| link.offer_of(past.parent).is_some());
        let is_named = |hop: Option<A>| link.offer_of(hop).is_some() || best.rpc < root.cost;
        is_feasible
            || is_proven
            || match root.way {
                Way::Routed(hop) if here.is_some() => keeps_parent || is_named(hop),
                Way::Routed(hop) => {
                    (hop.is_none() || is_named(hop)) && (past.is_none() || best.rpc < Rpc::DETOUR)
                }
                // One that withdrew and offers again may have the tree from us by now.
                _ if keeps_parent => {
                    unfed_since.is_none() || past.is_some_and(|it| it.rpc >= Rpc::IN_DOUBT)
                }
                _ => past.is_none(),
            }
    }

    /// Whether this input stands in from before a restart, and no route has changed since.
    fn is_restored(&self, root: Root<A>) -> bool {
        let was_detour = self.memory.past.is_some_and(|past| past.rpc >= Rpc::DETOUR);
        self.memory.stand_in().is_some() && (root.way != Way::Spare || was_detour)
    }

    /// Whether the route has yet to have its chance to bring a new flow.
    fn is_new(&self) -> bool {
        let Memory { past, unfed_since, .. } = self.memory;
        past.is_none() && unfed_since.is_none_or(|since| self.survey.now < since + PATIENCE / 4)
    }

    /// Whether no router is there that could send the flow by the route.
    fn is_dead_end(&self, home: Option<Root<A>>) -> bool {
        let Some((root, link)) = home.and_then(|root| Some((root, self.link(root)?))) else {
            return true;
        };
        let routers = link.routers;
        root.way == Way::Routed(None)
            && !(routers.are_joining || routers.are_missing)
            && (self.memory.past.is_some() || routers.presence == Presence::Nobody)
            && link.best().is_none()
    }

    /// Whether anybody but those on `input` wants the flow, or might once it is offered.
    fn may_be_wanted(&self, input: InterfaceId) -> bool {
        let wants = |link: &Summary<A>| link.demand.is_wanted || link.routers.lack_the_flow;
        self.survey.link(input).is_some_and(|link| link.has_extensions)
            && self.survey.links.iter().any(|link| link.id != input && wants(link))
    }

    /// Why the flow does not come by the route, for a `root` that the route does not name.
    pub fn detour(&self) -> Detour {
        let Some(&root) = self.survey.routed.first() else { return Detour::LinkDown };
        match (root.way, self.offer(root)) {
            (Way::Source | Way::Originated, _) => Detour::Silent,
            (_, Some(rpc)) if rpc >= Rpc::IN_DOUBT => Detour::Silent,
            (_, Some(rpc)) if rpc.is_drained() => Detour::Drained,
            (Way::Routed(None), None) => Detour::NoNeighbor,
            _ => Detour::NoOffer,
        }
    }
}
