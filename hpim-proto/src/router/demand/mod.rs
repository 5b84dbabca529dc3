//! Drawing streams from providers.
//!
//! A provider sends nothing until it is asked, so no tree exists to carry interest. Instead each router
//! merges what its hosts and the routers behind it want, and passes that toward every *border router*:
//! one with an upstream interface, on which it joins the sum as a host.

mod borders;
mod lingering;
mod wishes;

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use borders::Borders;
use lingering::Lingering;
use wishes::Wishes;

use super::routes::Routes;
use super::{NEIGHBORS_RETURN, Router};
use crate::base::{Address, Event, Instant, InterfaceId, Prefix, Rejection, Rib, Sg, SourceFilter};
use crate::hpim::wire::{BorderId, Hops};

/// A group takes time for each interface.
const WISHES_PER_CALL: usize = 4096;
const GROUPS_PER_CALL: usize = 256;
/// With more groups waiting, their list is dropped, and all groups are looked at instead.
const MOST_TOUCHED: usize = 1 << 17;
const SPARE_SOURCES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Demand<A> {
    own: Option<BorderId>,
    borders: Borders<A>,
    /// Some interface joins groups as a host.
    has_hosts: bool,
    lingering: Lingering<A>,
    /// While all groups are being looked at again, the one that is next.
    review_from: Option<A>,
    is_review_due: bool,
    /// Has every source whose route has decided where it is joined, and may have more.
    routed_sources: BTreeSet<A>,
    /// Past this many, a review sorts out those that nobody names any more.
    most_routed_sources: usize,
}

impl<A: Address> Demand<A> {
    pub fn new() -> Self {
        Self {
            own: None,
            borders: Borders::new(),
            has_hosts: false,
            lingering: Lingering::new(),
            review_from: None,
            is_review_due: false,
            routed_sources: BTreeSet::new(),
            most_routed_sources: SPARE_SOURCES,
        }
    }

    fn is_in_use(&self) -> bool {
        self.has_hosts || !self.borders.is_empty()
    }

    pub fn handle_route_change(&mut self, sources: Prefix<A>) {
        self.is_review_due |= self.routed_sources.range(sources.addresses()).next().is_some();
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lingering.deadline()
    }
}

impl<A: Address> Router<A> {
    /// For each border router, how far off it is and which neighbor is next, unless it is this router.
    pub fn borders(&self) -> impl Iterator<Item = (Hops, Option<(InterfaceId, A)>)> {
        self.demand.borders.values().map(|border| (border.hops, border.next))
    }

    pub(super) fn has_wishes_to_derive(&self) -> bool {
        let (out, demand) = (&self.out, &self.demand);
        out.touched_borders
            || demand.is_review_due
            || demand.review_from.is_some()
            || !(out.touched_wishes.is_empty() && out.abandoned_wishes.is_empty())
    }

    /// Keeps a flow from before a restart joined, until those who want it have spoken again.
    pub(super) fn restore_wish(&mut self, sg: Sg<A>, until: Instant) {
        let most = self.settings.limits.groups_per_interface;
        self.demand.lingering.add(sg.group, &SourceFilter::include([sg.source]), until, most);
        self.out.touched_wishes.insert(sg.group);
    }

    /// Must come before the trees take `touched_all` and `touched_groups` for themselves.
    pub(super) fn derive_wishes(&mut self, now: Instant, rib: &dyn Rib<A>) {
        if std::mem::take(&mut self.out.touched_borders) || self.out.touched_all {
            self.review_borders(now);
        }
        let (until, most) =
            (now + self.time_to_linger(), self.settings.limits.groups_per_interface);
        for (group, wish) in std::mem::take(&mut self.out.abandoned_wishes) {
            self.demand.lingering.add(group, &wish, until, most);
            self.out.touched_wishes.insert(group);
        }
        let allowance = (WISHES_PER_CALL / self.interfaces.len().max(1)).clamp(1, GROUPS_PER_CALL);
        let expired = std::iter::from_fn(|| self.demand.lingering.expire(now));
        self.out.touched_wishes.extend(expired.take(allowance));
        if !self.demand.is_in_use() {
            (self.demand.is_review_due, self.demand.review_from) = (false, None);
            return self.out.touched_wishes.clear();
        }
        self.out.touched_wishes.extend(&self.out.touched_groups);
        if self.out.touched_wishes.len() > MOST_TOUCHED {
            self.out.touched_wishes.clear();
            self.demand.is_review_due = true;
        }
        for _ in 0..allowance {
            let Some(group) = self.out.touched_wishes.pop_first() else { break };
            self.derive_wish(now, group, rib);
        }
        self.review_groups(now, allowance, rib);
    }

    /// Goes on with looking at all groups again, or begins that if it is due.
    fn review_groups(&mut self, now: Instant, allowance: usize, rib: &dyn Rib<A>) {
        let demand = &mut self.demand;
        if demand.review_from.is_none() {
            let has_grown = demand.routed_sources.len() > demand.most_routed_sources;
            if !(std::mem::take(&mut demand.is_review_due) || has_grown) {
                return;
            }
            (demand.review_from, demand.routed_sources) = (Some(A::UNSPECIFIED), BTreeSet::new());
        }
        for _ in 0..allowance {
            let next = self.demand.review_from.take().and_then(|first| self.group_from(first));
            let Some(group) = next else { break };
            self.demand.review_from = (group < A::MAX).then(|| A::from_u128(group.to_u128() + 1));
            self.derive_wish(now, group, rib);
        }
        self.demand.most_routed_sources = 2 * self.demand.routed_sources.len() + SPARE_SOURCES;
    }

    /// As long as a neighbor that has restarted takes to hear from its hosts, if its timers are ours.
    fn time_to_linger(&self) -> Duration {
        let set = self.interfaces.values().filter_map(|i| i.options.membership.query_response);
        set.max().unwrap_or(self.settings.timers.query_response()) + NEIGHBORS_RETURN
    }

    fn review_borders(&mut self, now: Instant) {
        let all = || self.interfaces.values().chain(self.suspended.values());
        let new_id = || {
            let mut hasher = DefaultHasher::new();
            all().for_each(|interface| (now, &interface.settings.subnets).hash(&mut hasher));
            BorderId(hasher.finish())
        };
        let demand = &mut self.demand;
        demand.own = all().any(|i| i.options.upstream).then(|| demand.own.unwrap_or_else(new_id));
        demand.has_hosts = all().any(|interface| interface.host.is_some());
        let chosen = borders::choose(demand.own, &demand.borders, &self.interfaces);
        demand.is_review_due |= self.out.touched_all || chosen != demand.borders;
        demand.borders = chosen;
        borders::announce(&demand.borders, &mut self.interfaces);
    }

    fn group_from(&self, first: A) -> Option<A> {
        let of_interfaces = self.interfaces.values().filter_map(|i| i.group_from(first));
        of_interfaces.chain(self.demand.lingering.group_from(first)).min()
    }

    fn derive_wish(&mut self, now: Instant, group: A, rib: &dyn Rib<A>) {
        let inputs = Routes { interfaces: &self.interfaces, rib, rules: &self.rules };
        let wishes = Wishes { group, lingering: self.demand.lingering.get(group), inputs: &inputs };
        let (mut asked, mut joined) = (Vec::new(), Vec::new());
        for (&border, way) in &self.demand.borders {
            match way.next {
                Some(next) => asked.push((border, next, wishes.for_border(border))),
                None => self.demand.routed_sources.extend(wishes.named_sources(border)),
            }
        }
        for (&id, interface) in self.interfaces.iter().filter(|(_, i)| i.host.is_some()) {
            let own = self.demand.own.filter(|_| interface.options.upstream);
            let mut wish = own.map(|own| wishes.for_provider(id, own)).unwrap_or_default();
            wish.merge(&SourceFilter::of_joins(&interface.options.join_groups, group));
            joined.push((id, wish));
        }
        for (id, wish) in joined {
            self.with_host(now, id, |host, cx| host.set(cx, group, wish));
        }
        for (border, (id, neighbor), mut wish) in asked {
            let Some(interface) = self.interfaces.get_mut(&id) else { continue };
            let is_source_specific = interface.options.is_source_specific(group);
            let mut channels = interface.link.iter_mut().flat_map(|it| it.demand_channels_mut());
            let Some((_, channel)) = channels.find(|&(address, _)| address == neighbor) else {
                continue;
            };
            if !wishes::shorten(&mut wish, channel.told_wish(border, group), is_source_specific) {
                self.out.events.push_back(Event::Rejected(id, group, Rejection::SourceLimit));
            }
            channel.post_wish(border, group, wish);
        }
    }
}
