//! Choosing the input: the route's while that delivers, and otherwise any that does.

use super::periods::PATIENCE;
use super::survey::{Root, Survey, Way};
use super::watch::Watch;
use crate::base::{Address, Detour, Instant, InterfaceId, MatchingRules, Rpc};
use crate::interface::{Presence, Summary};

/// Where the flow came from when the tree was last ACTIVE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Past<A> {
    pub input: InterfaceId,
    pub parent: Option<A>,
    /// What we advertised. A neighbor that has the flow from us offers more.
    pub rpc: Rpc,
}

/// What the choice depends on, besides the survey.
pub struct Situation<'a, A> {
    pub input: Option<InterfaceId>,
    pub past: Option<Past<A>>,
    /// Since when the router has had no input that it is sure of.
    pub unfed_since: Option<Instant>,
    pub watch: &'a Watch,
    /// It is an originator on `input`, with a running Source Active Timer.
    pub originates: bool,
    pub is_in_doubt: bool,
    /// Its RPC stands in from before a restart.
    pub is_restored: bool,
    /// Somebody would miss a packet.
    pub is_interested: bool,
    /// Its RPC has been counting up, so an offer that it would lift above needs a packet.
    pub is_held_down: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice<A> {
    pub root: Option<Root<A>>,
    /// Whether a parent or the source surely feeds the root.
    pub is_fed: bool,
    /// Another link on which the router asks for the flow, to move there once it arrives.
    pub candidate: Option<InterfaceId>,
    /// Whether the packets could show a better input.
    pub is_seeking: bool,
}

pub struct Chooser<'a, A> {
    pub survey: &'a Survey<'a, A>,
    pub situation: Situation<'a, A>,
}

impl<A: Address> Chooser<'_, A> {
    pub fn choose(&self) -> Choice<A> {
        let Situation { watch, is_interested, is_restored, .. } = self.situation;
        let fed = |root, candidate| Choice {
            root: Some(root),
            is_fed: true,
            candidate,
            is_seeking: false,
        };
        let current = self.current();
        // After a restart the offers come in any order, so the old input stays until all are in.
        if let Some(root) = current.filter(|&root| is_restored && self.was_chosen(root))
            && self.link(root).is_some_and(|Summary { routers, .. }| {
                routers.are_joining || (routers.are_missing && (watch.is_running || !is_interested))
            })
            && !root.is_originator()
        {
            return fed(root, None);
        }
        let working = current.filter(|&root| self.feeds(root));
        let ranked = self.survey.routed.iter().copied();
        // A new flow's first packets are on their way by the preferred next hop.
        let mut ranked = ranked
            .enumerate()
            .filter(|&(rank, root)| rank == 0 || root.is_originator() || !self.is_new());
        // Equal next hops are no reason to leave a working one for an offer that may stem from ours.
        let is_routed = working.is_some_and(|root| self.survey.routed.contains(&root));
        let is_eligible = |root| !is_routed || Some(root) == working || !self.may_be_below(root);
        match (ranked.find(|&(_, it)| self.feeds(it) && is_eligible(it)).map(|(_, it)| it), working)
        {
            (Some(better), Some(root))
                if better != root
                    && (is_interested || !self.is_nearer(better))
                    && watch.is_running
                    && !watch.has_arrived(better.interface) =>
            {
                fed(root, Some(better.interface))
            }
            (Some(root), _) | (None, Some(root)) => fed(root, None),
            (None, None) => self.seek(current),
        }
    }

    /// No input is sure. The route's stays, until the packets or the lack of them speak for another.
    fn seek(&self, current: Option<Root<A>>) -> Choice<A> {
        let (Survey { now, routed, .. }, watch) = (self.survey, self.situation.watch);
        let is_alive = |root: &Root<A>| self.has_parent(*root) || self.situation.originates;
        let is_home = |root: &Root<A>| {
            is_alive(root)
                || (self.situation.is_restored && self.was_chosen(*root))
                || (root.is_originator() && routed.contains(root))
        };
        let with_parent = routed.iter().copied().find(|&root| self.has_parent(root));
        let home = current.filter(is_home).or(with_parent).or(routed.first().copied());
        let mut choice = Choice { root: home, is_fed: false, candidate: None, is_seeking: false };
        let is_dead_end = self.is_dead_end(home);
        if home.is_some_and(|root| !self.admits(root.interface)) || (self.is_new() && !is_dead_end)
        {
            return choice;
        }
        let spares = Vec::from_iter(self.spares(home));
        let is_overdue = self.situation.unfed_since.is_some_and(|since| since + PATIENCE <= *now);
        let has_data = watch.has_data && self.situation.unfed_since.is_some();
        let delivers = |root: &&Root<A>| {
            watch.has_arrived(root.interface) && (watch.misses_input() || home.is_none())
        };
        let offered = spares.iter().find(|root| root.way == Way::Spare);
        let safe = offered
            .filter(|root| (is_dead_end || is_overdue) && !has_data && self.has_parent(**root));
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
    fn spares(&self, home: Option<Root<A>>) -> impl Iterator<Item = Root<A>> {
        let Survey { sg, rib, links, .. } = self.survey;
        let others = links.iter().filter(|link| Some(link.id) != home.map(|root| root.interface));
        let others = others.filter(|link| link.is_provider || link.best().is_some());
        let roots = others.filter_map(|link| self.root_on(link.id));
        let originators = self.survey.routed.iter().copied().filter(Root::is_originator);
        let mut spares =
            Vec::from_iter(roots.chain(originators).filter(|&root| {
                Some(root) != home && (root.is_originator() || self.is_sure(root))
            }));
        spares.retain(|root| self.admits(root.interface));
        spares.iter_mut().filter(|root| !root.is_originator()).for_each(|it| it.way = Way::Spare);
        let backups = if spares.len() > 1 { rib.backups(sg.source) } else { Default::default() };
        spares.sort_by_key(|&root| {
            let rank = backups.iter().position(|&id| id == root.interface).unwrap_or(usize::MAX);
            let rpc = self.link(root).and_then(Summary::best).map(|best| best.rpc);
            (!self.has_parent(root), rank, rpc)
        });
        spares.into_iter()
    }

    fn current(&self) -> Option<Root<A>> {
        self.root_on(self.situation.input?)
    }

    /// The way by an interface, if the flow may come there.
    fn root_on(&self, interface: InterfaceId) -> Option<Root<A>> {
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

    fn link(&self, root: Root<A>) -> Option<&Summary<A>> {
        self.survey.link(root.interface)
    }

    fn admits(&self, id: InterfaceId) -> bool {
        let Survey { sg, rules, .. } = self.survey;
        self.survey.link(id).is_some_and(|link| link.refusal.is_none())
            && MatchingRules::new(rules, *sg, Some(id)).denial().is_none()
    }

    fn feeds(&self, root: Root<A>) -> bool {
        let Situation { input, watch, originates, is_in_doubt, .. } = self.situation;
        let is_admitted = match self.survey.routed.as_slice() {
            [only] if *only == root => self.link(root).is_some_and(|it| it.refusal.is_none()),
            _ => self.admits(root.interface),
        };
        let has_arrived = watch.has_arrived(root.interface);
        is_admitted
            && match root.is_originator() {
                false => self.is_sure(root) && self.has_parent(root),
                true if input == Some(root.interface) => {
                    (originates && !is_in_doubt) || has_arrived
                }
                // Among equals, such as two providers, only silence moves a flow.
                true => {
                    has_arrived
                        && !(originates
                            && self.current().is_some_and(|it| self.survey.routed.contains(&it)))
                }
            }
    }

    /// Whether the best offer there is no better than our own.
    fn may_be_below(&self, root: Root<A>) -> bool {
        let best = self.link(root).and_then(Summary::best).filter(|_| !root.is_originator());
        best.zip(self.situation.past).is_some_and(|(best, past)| best.rpc >= past.rpc)
    }

    /// Whether the route's own cost shows that the flow does not get there by way of this router.
    fn is_nearer(&self, root: Root<A>) -> bool {
        let best = self.link(root).and_then(Summary::best);
        root.is_originator() || best.is_some_and(|best| best.rpc < root.cost)
    }

    fn is_sure(&self, root: Root<A>) -> bool {
        self.link(root).and_then(Summary::best).is_some_and(|best| best.rpc < Rpc::IN_DOUBT)
    }

    /// Whether the best offer there can be believed. One that stems from ours would keep a tree
    /// alive without its source, and be no way to the flow.
    pub fn has_parent(&self, root: Root<A>) -> bool {
        let Situation { input, past, unfed_since, watch, is_held_down, .. } = self.situation;
        let Some((link, best)) = self.link(root).and_then(|link| Some((link, link.best()?))) else {
            return false;
        };
        let delivers = match input == Some(link.id) {
            true => watch.has_data,
            false => unfed_since.is_some() && watch.has_arrived(link.id),
        };
        if root.is_originator() || (is_held_down && best.rpc >= root.cost && !delivers) {
            return false;
        }
        let is_feasible = past.is_some_and(|past| best.rpc < past.rpc);
        let is_proven = input == Some(link.id) && unfed_since.is_some() && delivers;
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

    /// Whether the controller before this one cannot have left this input because of its route.
    fn was_chosen(&self, root: Root<A>) -> bool {
        root.way != Way::Spare || self.situation.past.is_some_and(|past| past.rpc >= Rpc::DETOUR)
    }

    /// Whether the route has yet to have its chance to bring a new flow.
    fn is_new(&self) -> bool {
        let Situation { past, unfed_since, .. } = self.situation;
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
            && (self.situation.past.is_some() || routers.presence == Presence::Nobody)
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
        let Some((root, link)) =
            self.survey.routed.first().and_then(|&it| Some((it, self.link(it)?)))
        else {
            return Detour::LinkDown;
        };
        match (root.way, link.best()) {
            (Way::Source | Way::Originated, _) => Detour::Silent,
            (_, Some(best)) if best.rpc >= Rpc::IN_DOUBT => Detour::Silent,
            (Way::Routed(None), None) => Detour::NoNeighbor,
            _ => Detour::NoOffer,
        }
    }
}
