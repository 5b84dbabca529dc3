//! Drawing streams from providers.
//!
//! A provider sends nothing until it is asked, so no tree exists to carry interest. Instead each router
//! merges what its hosts and the routers behind it want, and passes that toward every *border router*:
//! one with an upstream interface or a PIM link, on which it joins the sum.

mod borders;
mod lingering;
mod wishes;

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use borders::Borders;
use lingering::Lingering;
use wishes::Wishes;

use super::environment::Environment;
use super::{NEIGHBORS_RETURN, border};
use crate::base::{Address, Event, Instant, InterfaceId, Prefix, Rejection, Rib, SourceFilter};
use crate::hpim::wire::{BorderId, Hops};

/// A group takes time for each interface that has a neighbor or a provider.
const WISHES_PER_CALL: usize = 4096;
const GROUPS_PER_CALL: usize = 256;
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

    pub fn is_reviewing(&self) -> bool {
        self.is_review_due || self.review_from.is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lingering.deadline()
    }

    pub fn borders(&self) -> impl Iterator<Item = (Hops, Option<(InterfaceId, A)>)> {
        self.borders.values().map(|border| (border.hops, border.next))
    }

    /// Goes on asking for something `until` then, so that those who want it can speak again.
    pub fn linger(
        &mut self,
        env: &mut Environment<A>,
        group: A,
        wish: &SourceFilter<A>,
        until: Instant,
    ) {
        self.lingering.add(group, wish, until, env.settings.limits.groups_per_interface);
        env.out.wishes.add_group(group);
    }

    /// Works out some of the wishes that are due, and passes them on.
    pub fn advance(&mut self, env: &mut Environment<A>, now: Instant, rib: &dyn Rib<A>) {
        if env.out.wishes.take_borders() {
            self.review_borders(env, now);
        }
        let mut until = None;
        for (group, wish) in env.out.wishes.take_abandoned() {
            let until = *until.get_or_insert_with(|| now + time_to_linger(env));
            self.linger(env, group, &wish, until);
        }
        let allowance = WISHES_PER_CALL / env.interfaces.prominent_count().max(1);
        let allowance = allowance.clamp(1, GROUPS_PER_CALL);
        let expired = std::iter::from_fn(|| self.lingering.expire(now));
        expired.take(allowance).for_each(|group| env.out.wishes.add_group(group));
        if !self.is_in_use() {
            (self.is_review_due, self.review_from) = (false, None);
            return env.out.wishes.drop_groups();
        }
        self.is_review_due |= env.out.wishes.take_all_groups();
        for _ in 0..allowance {
            let Some(group) = env.out.wishes.pop_group() else { break };
            self.derive_wish(env, now, group, rib);
        }
        self.review_groups(env, now, allowance, rib);
    }

    /// Goes on with looking at all groups again, or begins that if it is due.
    fn review_groups(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        allowance: usize,
        rib: &dyn Rib<A>,
    ) {
        if self.review_from.is_none() {
            let has_grown = self.routed_sources.len() > self.most_routed_sources;
            if !(std::mem::take(&mut self.is_review_due) || has_grown) {
                return;
            }
            (self.review_from, self.routed_sources) = (Some(A::UNSPECIFIED), BTreeSet::new());
        }
        for _ in 0..allowance {
            let Some(first) = self.review_from.take() else { break };
            let next = [env.interfaces.group_from(first), self.lingering.group_from(first)];
            let Some(group) = next.into_iter().flatten().min() else { break };
            self.review_from = (group < A::MAX).then(|| A::from_u128(group.to_u128() + 1));
            self.derive_wish(env, now, group, rib);
        }
        self.most_routed_sources = 2 * self.routed_sources.len() + SPARE_SOURCES;
    }

    fn review_borders(&mut self, env: &mut Environment<A>, now: Instant) {
        let all = || env.interfaces.running_and_suspended();
        let has_pim = all().any(|it| it.options.pim.is_some());
        let new_id = || {
            let mut hasher = DefaultHasher::new();
            all().for_each(|interface| (now, &interface.settings.subnets).hash(&mut hasher));
            BorderId::new(hasher.finish(), has_pim)
        };
        let kept = self.own.filter(|own| own.has_pim() == has_pim);
        self.own = all().any(|it| it.has_provider()).then(|| kept.unwrap_or_else(new_id));
        self.has_hosts = all().any(|interface| interface.host.is_some());
        let chosen = borders::choose(self.own, &self.borders, &env.interfaces);
        self.is_review_due |= chosen != self.borders;
        self.borders = chosen;
        borders::announce(&self.borders, &mut env.interfaces);
        let is_first =
            self.borders.keys().next().is_none_or(|&it| !it.has_pim() || Some(it) == self.own);
        if std::mem::replace(&mut env.is_first_registrar, is_first) != is_first
            && env.interfaces.has_pim()
        {
            env.out.trees.add_sources(Prefix::ALL, false);
        }
    }

    fn join_by_pim(&mut self, env: &mut Environment<A>, now: Instant, group: A, rib: &dyn Rib<A>) {
        let (inputs, mut changes) = (env.routes(rib), Vec::new());
        for (id, interface, pim) in env.interfaces.pim_links() {
            // A Join from before a restart holds by itself. To repeat it for a source could move the flow.
            let lingering = pim.upstream.wish(group).map(|_| self.lingering.get(group));
            let wishes =
                Wishes { group, lingering: lingering.unwrap_or_default(), inputs: &inputs };
            let mut wish = self.own.map(|own| wishes.for_pim(id, own)).unwrap_or_default();
            wish.merge(&SourceFilter::of_joins(&interface.options.join_groups, group));
            let joins = border::joins(inputs, (id, pim), group, &wish);
            let joined = joins.iter().filter_map(|(_, entry)| entry.source());
            self.routed_sources.extend(joined.chain(wish.sources.iter().copied()));
            if pim.upstream.group_from(group) == Some(group) || !wish.is_empty() {
                changes.push((id, wish, joins));
            }
        }
        for (id, wish, joins) in changes {
            env.with_pim(now, id, |pim, cx| pim.upstream.set(cx, group, wish, joins));
        }
    }

    fn derive_wish(&mut self, env: &mut Environment<A>, now: Instant, group: A, rib: &dyn Rib<A>) {
        self.join_by_pim(env, now, group, rib);
        let inputs = env.routes(rib);
        let wishes = Wishes { group, lingering: self.lingering.get(group), inputs: &inputs };
        let (mut asked, mut joined) = (Vec::new(), Vec::new());
        for (&border, way) in &self.borders {
            match way.next {
                Some(next) => asked.push((border, next, wishes.for_border(border))),
                None => self.routed_sources.extend(wishes.named_sources(border)),
            }
        }
        for (id, interface) in env.interfaces.prominent().filter(|(_, i)| i.host.is_some()) {
            let own = self.own.filter(|_| interface.options.upstream);
            let mut wish = own.map(|own| wishes.for_provider(id, own)).unwrap_or_default();
            wish.merge(&SourceFilter::of_joins(&interface.options.join_groups, group));
            // A provider sees one host in this router and its stack, so our reports speak for both.
            if interface.options.upstream {
                wish.merge(&SourceFilter::of_joins(&interface.listeners, group));
            }
            joined.push((id, wish));
        }
        for (id, wish) in joined {
            env.with_interface(now, id, |it, call| {
                it.with_host(call, |host, cx| host.set(cx, group, wish))
            });
        }
        for (border, next, wish) in asked {
            ask(env, next, (border, group), wish);
        }
    }
}

/// Tells a neighbor what is wanted of a border router.
fn ask<A: Address>(
    env: &mut Environment<A>,
    (id, neighbor): (InterfaceId, A),
    (border, group): (BorderId, A),
    mut wish: SourceFilter<A>,
) {
    let is_source_specific =
        env.interfaces.get(id).is_some_and(|it| it.options.is_source_specific(group));
    let Some(link) = env.interfaces.link_mut(id) else { return };
    let Some((_, channel)) = link.demand_channels_mut().find(|&(it, _)| it == neighbor) else {
        return;
    };
    let fits = wishes::shorten(&mut wish, channel.told_wish(border, group), is_source_specific);
    channel.post_wish(border, group, wish);
    if !fits {
        env.report(Event::Rejected(id, group, Rejection::SourceLimit));
    }
}

/// As long as a neighbor that has restarted takes to hear from its hosts, if its timers are ours.
fn time_to_linger<A: Address>(env: &Environment<A>) -> Duration {
    let set = env.interfaces.running().filter_map(|(_, it)| it.options.membership.query_response);
    set.max().unwrap_or(env.settings.timers.query_response()) + NEIGHBORS_RETURN
}
