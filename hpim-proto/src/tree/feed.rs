//! The first half of a derivation: where the flow comes from, and at what cost.

use super::doubt::Doubt;
use super::memory::Memory;
use super::memory::Past;
use super::root::{Choice, Chooser};
use super::survey::{Root, Survey, Way};
use crate::base::{Address, Forwarding, InterfaceId, Refusal, Rpc};
use crate::interface::{Offer, Summary};

pub struct Input<A> {
    pub choice: Choice<A>,
    pub refusal: Option<Refusal>,
    pub parent: Option<Offer<A>>,
    /// After lifting.
    pub rpc: Option<Rpc>,
    pub is_active: bool,
    pub has_moved: bool,
    is_drained: bool,
}

impl<A: Address> Input<A> {
    pub fn interface(&self) -> Option<InterfaceId> {
        self.choice.root.map(|root| root.interface)
    }

    pub fn is_originator(&self) -> bool {
        self.choice.root.is_some_and(|root| root.is_originator())
    }

    pub fn advertised(&self) -> Option<Rpc> {
        let rpc = self.rpc.filter(|_| self.is_active)?;
        Some(if self.is_drained { rpc.max(Rpc::DRAINED) } else { rpc })
    }
}

impl<A: Address> Memory<A> {
    pub(super) fn find_input(
        &mut self,
        survey: &Survey<'_, A>,
        installed: Option<&Forwarding>,
    ) -> Input<A> {
        let old = installed.and_then(|flow| flow.input);
        self.review_source(survey, installed);
        let (choice, is_believed) = self.choose(survey, old);
        let has_moved = choice.root.map(|root| root.interface) != old;
        let way = choice.root.and_then(|root| Some((root, survey.link(root.interface)?)));
        let refusal = way.map_or(Some(Refusal::NoRoute), |(_, link)| link.refusal);
        let mut input = Input {
            choice,
            refusal,
            parent: None,
            rpc: None,
            is_active: false,
            has_moved,
            is_drained: survey.is_drained,
        };
        if has_moved {
            // The second input's packets have been passing, and are not reported each time.
            let second = self.second_input.filter(|&id| Some(id) == input.interface());
            if let Some(id) = second.filter(|_| self.watch.is_running) {
                self.watch.note_arrival(id, true);
            }
            self.watch.start_over(input.interface());
            self.end_stand_in();
        }
        self.run_source_active_timer(survey, &input);
        if let Some((root, link)) = way {
            let rpc = self.cost(survey, (root, link), is_believed);
            input.parent =
                link.best().filter(|best| is_believed && refusal.is_none() && best.rpc < rpc);
            let originates = refusal.is_none() && self.originates();
            (input.rpc, input.is_active) = (Some(rpc), input.parent.is_some() || originates);
            self.has_had_a_provider |= originates && link.is_provider;
            // The RPC from before a restart stands in until no better parent can turn up.
            let is_complete = !(link.routers.are_joining || link.routers.are_missing);
            if refusal.is_some() || originates || (input.is_active && is_complete) {
                self.end_stand_in();
            }
        }
        if self.watch.has_fallen_silent
            && input.parent.is_none_or(|it| Some(it.rpc) >= self.stand_in())
        {
            self.doubt_stand_in();
        }
        let is_fed = choice.is_fed && (input.is_active || self.stand_in().is_some());
        if let Some(rpc) = self.stand_in() {
            (input.rpc, input.is_active) = (Some(rpc), true);
        }
        self.remember(survey, &input, is_fed);
        input
    }

    /// Brings an originator's timer and doubt up to date, for the input that it has had until now.
    fn review_source(&mut self, survey: &Survey<'_, A>, installed: Option<&Forwarding>) {
        let Some((flow, link)) = installed.and_then(|it| Some((it, survey.link(it.input?)?)))
        else {
            return;
        };
        let routed = survey.routed.iter().copied().find(|root| root.interface == link.id);
        let by_provider = Root { interface: link.id, cost: Rpc::CONNECTED, way: Way::Originated };
        let root = routed.or(link.is_provider.then_some(by_provider)).filter(Root::is_originator);
        // A tree stays ACTIVE when its router restarts, or becomes the originator on the same link.
        if root.is_some() && flow.advertised.is_some() && !self.was_originator {
            self.source_active_until = Some(survey.now + survey.timers.source_active);
        }
        match root.filter(|_| self.originates()) {
            Some(root) => self.doubt.update(survey.now, (root, link), &self.watch),
            None => self.stop_originating(),
        }
    }

    /// Also gives whether the best offer on the chosen root is to be believed.
    fn choose(&mut self, survey: &Survey<'_, A>, input: Option<InterfaceId>) -> (Choice<A>, bool) {
        let chooser = Chooser { survey, memory: self, input };
        let choice = chooser.choose();
        let Some(root) = choice.root else {
            (self.detour, self.way_out) = (None, None);
            return (choice, false);
        };
        let is_believed = !root.is_originator() && (choice.is_fed || chooser.has_parent(root));
        self.detour = if survey.routed.iter().any(|it| it.interface == root.interface) {
            None
        } else if choice.is_fed && choice.candidate.is_some() {
            // The route has an offer, so this is only a move that waits for its first packet.
            self.detour
        } else {
            Some(chooser.detour())
        };
        self.way_out = choice.way_out;
        (choice, is_believed)
    }

    /// An originator counts as one only where it has seen the flow.
    fn run_source_active_timer(&mut self, survey: &Survey<'_, A>, input: &Input<A>) {
        if input.has_moved || !input.is_originator() {
            self.stop_originating();
        }
        let link =
            input.interface().and_then(|id| survey.link(id)).filter(|_| input.is_originator());
        if let Some(link) = link.filter(|link| self.watch.has_arrived(link.id)) {
            if !self.originates() {
                self.doubt = Doubt::none(link);
            }
            self.source_active_until = Some(survey.now + survey.timers.source_active);
        }
        self.was_originator = input.is_originator();
    }

    /// The router's RPC: its route's, lifted above that of the neighbor on which it depends.
    fn cost(
        &mut self,
        survey: &Survey<'_, A>,
        (root, link): (Root<A>, &Summary<A>),
        is_believed: bool,
    ) -> Rpc {
        let best = link.best().map(|best| best.rpc);
        let hop = if let Way::Routed(hop) = root.way { link.offer_of(hop) } else { None };
        // A next hop's detour or doubt is not ours if another router feeds the link, and cannot be below
        // us. Going without the hop counts as a detour, since it may come to have the flow from us.
        let is_ripe =
            self.way_out.is_some_and(|it| it.interface == link.id && it.ripe_at <= survey.now);
        let is_replaced = hop.is_some_and(|hop| hop.rpc >= Rpc::DETOUR && best < Some(hop.rpc))
            && (is_ripe || best <= Some(root.cost));
        let hop = hop.map(|hop| hop.rpc).filter(|_| !self.lift.is_held_down() && !is_replaced);
        let lifted = self.lift.apply(survey.now, root.cost, hop.or(best).filter(|_| is_believed));
        if self.doubt.is_raised() || (root.way == Way::Source && link.routers.masks_differ) {
            lifted.max(Rpc::IN_DOUBT)
        } else if self.detour.is_some() || is_replaced {
            lifted.max(Rpc::DETOUR)
        } else {
            lifted
        }
    }

    fn remember(&mut self, survey: &Survey<'_, A>, input: &Input<A>, is_fed: bool) {
        let was_active = self.past.is_some();
        if let Some((interface, rpc)) = input.interface().zip(input.advertised()) {
            let parent = input.parent.map(|parent| parent.neighbor);
            let known =
                self.past.map(|it| if survey.has_news_pending() { it.lowest } else { it.rpc });
            let lowest = known.map_or(rpc, |known| known.min(rpc));
            self.past = Some(Past { input: interface, parent, rpc, lowest });
        }
        if is_fed {
            self.unfed_since = None;
        } else if self.unfed_since.is_none() {
            self.unfed_since = Some(survey.now);
            if was_active {
                self.watch.start_over(None);
            }
        }
    }

    fn stop_originating(&mut self) {
        (self.source_active_until, self.doubt) = (None, Doubt::default());
    }
}
