//! What a router asks for of one group, worked out from all that it has heard.

use crate::base::{Address, InterfaceId, Sg, SourceFilter};
use crate::hpim::wire::{BorderId, MOST_SOURCES};
use crate::interface::Interface;
use crate::router::routes::Routes;

pub struct Wishes<'a, A: Address> {
    pub group: A,
    pub lingering: SourceFilter<A>,
    pub inputs: &'a Routes<'a, A>,
}

impl<A: Address> Wishes<'_, A> {
    /// What to ask of the next neighbor toward a border router. This router's rules do not bind its
    /// neighbors' wishes, since their data may take a way round it.
    pub fn for_border(&self, border: BorderId) -> SourceFilter<A> {
        let mut wish = self.of_members(None);
        wish.merge(&self.of_neighbors(border));
        wish
    }

    /// What to join on an upstream interface of this router, which is `own` among the border routers.
    pub fn for_provider(&self, id: InterfaceId, own: BorderId) -> SourceFilter<A> {
        let mut wish = self.by_way_of(id, own);
        if !wish.excludes {
            wish.sources.retain(|&source| self.comes_by(source, id));
        }
        wish
    }

    /// The same for a PIM link, whose neighbors go by routes of their own.
    pub fn for_pim(&self, id: InterfaceId, own: BorderId) -> SourceFilter<A> {
        let (mut wish, group) = (self.by_way_of(id, own), self.group);
        if !wish.excludes {
            wish.sources
                .retain(|&source| self.inputs.providers(Sg { source, group }).any(|it| it == id));
        }
        wish
    }

    /// All that could be sent on if it came in by `id`.
    fn by_way_of(&self, id: InterfaceId, own: BorderId) -> SourceFilter<A> {
        let is_open =
            |i: &&Interface<A>| i.admits(self.group) && !i.settings.allowed_sources.is_empty();
        if self.inputs.interfaces.get(id).filter(is_open).is_none() {
            return SourceFilter::default();
        }
        let (mut wish, of_neighbors) = (self.of_members(Some(id)), self.of_neighbors(own));
        // The data follows the unicast routes, and so may leave by another link than the wish came by.
        for (output, interface) in self.inputs.interfaces.prominent().filter(|(_, i)| i.has_peers())
        {
            wish.merge(&self.let_out(of_neighbors.clone(), Some(id), (output, interface)));
        }
        wish
    }

    /// Every source that anybody has named.
    pub fn named_sources(&self, own: BorderId) -> Vec<A> {
        let of_members = self
            .inputs
            .interfaces
            .with_members(self.group)
            .map(|(_, interface)| interface.wish(self.group));
        let all = of_members.chain([self.lingering.clone(), self.of_neighbors(own)]);
        all.filter(|wish| !wish.excludes).flat_map(|wish| wish.sources).collect()
    }

    fn of_members(&self, input: Option<InterfaceId>) -> SourceFilter<A> {
        let mut wish = self.lingering.clone();
        for (id, interface) in self.inputs.interfaces.with_members(self.group) {
            // To ask a PIM neighbor for what it has asked of us would keep both Joins alive for ever.
            let theirs = match input == Some(id) {
                true => interface.wish_of_hosts(self.group),
                false => interface.wish(self.group),
            };
            wish.merge(&self.let_out(theirs, input, (id, interface)));
        }
        wish
    }

    fn of_neighbors(&self, border: BorderId) -> SourceFilter<A> {
        let mut wish = SourceFilter::default();
        for (_, channel) in
            self.inputs.interfaces.prominent().flat_map(|(_, it)| it.demand_channels())
        {
            if let Some(theirs) = channel.their_wish(border, self.group) {
                wish.merge(theirs);
            }
        }
        wish
    }

    /// The part of a wish that could be sent out of `output`.
    fn let_out(
        &self,
        mut wish: SourceFilter<A>,
        input: Option<InterfaceId>,
        (output, interface): (InterfaceId, &Interface<A>),
    ) -> SourceFilter<A> {
        let is_denied =
            |source| self.inputs.rules.surely_denies((source, self.group), input, output);
        if wish.is_empty()
            || interface.options.upstream
            || !interface.admits(self.group)
            || is_denied(None)
        {
            return SourceFilter::default();
        }
        if !wish.excludes {
            wish.sources.retain(|&source| !is_denied(Some(source)));
        }
        wish
    }

    fn comes_by(&self, source: A, provider: InterfaceId) -> bool {
        let (sg, route) = (Sg { source, group: self.group }, self.inputs.rib.route(source));
        let hops = route.iter().flat_map(|route| self.inputs.usable_hops(sg, route));
        let routed = Vec::from_iter(hops.map(|(hop, _)| hop.interface()));
        let is_provider =
            |&id: &InterfaceId| self.inputs.interfaces.get(id).is_some_and(Interface::has_provider);
        let is_protected = || self.inputs.rules.may_protect((Some(source), self.group));
        let is_second = || routed.iter().any(is_provider) && is_protected();
        (routed.is_empty() || routed.contains(&provider) || is_second())
            && self.inputs.providers(sg).any(|id| id == provider)
    }
}

/// Makes a wish fit a Demand. Returns false if it then asks for less than before. The sources that
/// were `told` last time go first, so that a new one never pushes a running stream out.
pub fn shorten<A: Address>(
    wish: &mut SourceFilter<A>,
    told: Option<&SourceFilter<A>>,
    is_source_specific: bool,
) -> bool {
    if wish.sources.len() <= MOST_SOURCES {
        return true;
    }
    if wish.excludes || is_source_specific {
        let mut sources = Vec::from_iter(wish.sources.iter().copied());
        sources.sort_by_key(|source| !told.is_some_and(|told| told.sources.contains(source)));
        wish.sources = sources.into_iter().take(MOST_SOURCES).collect();
    } else {
        *wish = SourceFilter::exclude([]);
    }
    wish.excludes
}
