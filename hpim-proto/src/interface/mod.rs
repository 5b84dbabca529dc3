//! One interface of the router, in one address family.

mod lifecycle;
mod protocols;
mod schedule;
mod summarize;
mod summary;
mod table;

use std::collections::BTreeSet;

pub(crate) use protocols::Call;
pub(crate) use summarize::{Subject, summarize};
pub use summary::Role;
pub(crate) use summary::{Announcement, Offer, Presence, Stance, Summary};
pub(crate) use table::InterfaceTable;

use crate::base::{Address, InterfaceOptions, InterfaceSettings, Join, Sg, SourceFilter, covers};
use crate::hpim::{DemandChannel, Identity, Link, Neighbor};
use crate::membership::{Advertiser, Host, Membership};
use crate::pim::PimLink;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Interface<A: Address> {
    pub settings: InterfaceSettings<A>,
    pub options: InterfaceOptions<A>,
    /// HPIM-DM, if it runs here.
    pub link: Option<Link<A>>,
    /// PIM-SM, if it runs here instead.
    pub pim: Option<Box<PimLink<A>>>,
    /// How many neighbors it had when it lost its carrier.
    former_peers: usize,
    /// What the neighbors knew the router by when HPIM-DM last stopped here.
    former_identity: Option<Identity<A>>,
    /// IGMP or MLD, if it runs here.
    pub membership: Option<Membership<A>>,
    /// Runs in their place.
    advertiser: Option<Advertiser>,
    /// Their host side, if the router joins groups here.
    pub host: Option<Host<A>>,
    /// What programs on the router itself have joined here.
    pub listeners: BTreeSet<Join<A>>,
}

impl<A: Address> Interface<A> {
    pub fn new(settings: InterfaceSettings<A>, options: InterfaceOptions<A>) -> Self {
        Self {
            settings,
            options,
            link: None,
            pim: None,
            former_peers: 0,
            former_identity: None,
            membership: None,
            advertiser: None,
            host: None,
            listeners: BTreeSet::new(),
        }
    }

    pub fn is_overlay(&self) -> bool {
        self.options.peers.is_some()
    }

    pub fn has_provider(&self) -> bool {
        self.options.has_provider()
    }

    /// Whether it is for this router to serve the link's hosts. On a PIM link only the DR does.
    pub fn is_designated(&self) -> bool {
        self.pim.as_ref().is_none_or(|pim| pim.neighbors.designated() == self.settings.address)
    }

    pub fn rendezvous_points(&self) -> impl Iterator<Item = A> {
        self.options.pim.iter().flat_map(|it| &it.rendezvous_points).map(|it| it.address)
    }

    /// Whether a member or a PIM neighbor wants the flow here.
    pub fn is_asked_for(&self, sg: Sg<A>) -> bool {
        self.has_member(sg) || self.pim.as_ref().is_some_and(|pim| pim.downstream.contains(sg))
    }

    pub fn has_listener(&self, sg: Sg<A>) -> bool {
        is_joined(&self.listeners, sg)
    }

    pub fn has_member(&self, sg: Sg<A>) -> bool {
        let serves_hosts =
            || self.is_designated() || self.pim.as_ref().is_some_and(|pim| pim.asserts.has_won(sg));
        (self.membership.as_ref().is_some_and(|membership| membership.wants(sg)) && serves_hosts())
            || self.is_static(sg)
            || self.has_listener(sg)
    }

    pub fn is_static(&self, sg: Sg<A>) -> bool {
        is_joined(&self.settings.static_groups, sg)
            || self.options.static_ranges.iter().any(|range| range.contains(sg))
    }

    /// Whether the group may cross, either way.
    pub fn admits(&self, group: A) -> bool {
        !covers(&self.settings.boundary, group)
            && self.options.allowed_groups.as_ref().is_none_or(|allowed| covers(allowed, group))
    }

    /// Whether the flow may come in here.
    pub fn accepts(&self, sg: Sg<A>) -> bool {
        self.admits(sg.group) && covers(&self.settings.allowed_sources, sg.source)
    }

    /// What hosts and programs on the router want here, however it gets to the link.
    pub fn wish_of_hosts(&self, group: A) -> SourceFilter<A> {
        let membership = self.membership.as_ref().filter(|_| self.is_designated());
        let mut wish = membership.map(|it| it.filter(group)).unwrap_or_default();
        wish.merge(&SourceFilter::of_joins(&self.listeners, group));
        wish
    }

    /// The same, with what static groups and PIM neighbors want this router to send here.
    pub fn wish(&self, group: A) -> SourceFilter<A> {
        let mut wish = self.wish_of_hosts(group);
        wish.merge(&SourceFilter::of_joins(&self.settings.static_groups, group));
        if let Some(pim) = &self.pim {
            // The winner of an assert serves the hosts in place of the DR.
            let won = pim.asserts.won_sources(group).filter(|_| !self.is_designated());
            let won = won.filter(|&source| self.has_member(Sg { source, group }));
            wish.merge(&SourceFilter::include(pim.downstream.sources(group).chain(won)));
        }
        wish
    }

    pub fn demand_channels(&self) -> impl Iterator<Item = (A, &DemandChannel<A>)> {
        self.link.iter().flat_map(Link::demand_channels)
    }

    /// Whether anybody here but an HPIM-DM neighbor wants some source of the group.
    fn has_group(&self, group: A) -> bool {
        let joins = [&self.settings.static_groups, &self.listeners];
        self.membership.as_ref().is_some_and(|membership| membership.has_group(group))
            || joins.into_iter().any(|joins| first_group(joins, group) == Some(group))
            || self.pim.as_ref().is_some_and(|pim| pim.downstream.sources(group).next().is_some())
    }

    /// The lowest group from `first` on that the router has asked for here, or has been asked for.
    fn asked_group_from(&self, first: A) -> Option<A> {
        let reported = self.host.as_ref().and_then(|host| host.group_from(first));
        let joined = self.pim.as_ref().and_then(|pim| pim.upstream.group_from(first));
        let own = [reported, joined, first_group(&self.options.join_groups, first)];
        let demanded = self.demand_channels().map(|(_, channel)| channel.group_from(first));
        demanded.chain(own).flatten().min()
    }

    /// Whether it can matter to a tree that has no member here, and no packet. A link with a
    /// boundary does even without a neighbor: the Sync to its first one must leave trees out.
    fn concerns_all_trees(&self) -> bool {
        let has_boundary =
            !self.settings.boundary.is_empty() || self.options.allowed_groups.is_some();
        self.host.is_some()
            || self.is_overlay()
            || self.options.pim.is_some()
            || !self.options.static_ranges.is_empty()
            || self
                .link
                .as_ref()
                .is_some_and(|link| has_boundary || link.routers().next().is_some())
    }

    /// Whether the data is wanted here for a reason that this neighbor cannot know.
    pub fn has_member_unknown_to(&self, neighbor: A, sg: Sg<A>) -> bool {
        let unheard = |(membership, peer): (&Membership<A>, &Neighbor<A>)| {
            let ignores_hosts = peer.offer.as_ref().is_some_and(|offer| offer.ignores_hosts);
            membership.wants(sg)
                && (ignores_hosts || !membership.has_reported_since(sg, peer.hears_hosts_since))
        };
        self.is_static(sg)
            || self.has_listener(sg)
            || self.membership.as_ref().zip(self.peer(neighbor)).is_some_and(unheard)
    }

    /// The neighbors that count for trees.
    pub fn peers(&self) -> impl Iterator<Item = (A, &Neighbor<A>)> {
        self.link.iter().flat_map(Link::peers)
    }

    pub fn has_peers(&self) -> bool {
        self.peers().next().is_some()
    }

    pub fn peer(&self, address: A) -> Option<&Neighbor<A>> {
        self.link.as_ref()?.peer(address)
    }
}

fn is_joined<A: Address>(joins: &BTreeSet<Join<A>>, sg: Sg<A>) -> bool {
    [None, Some(sg.source)].iter().any(|&source| joins.contains(&Join { group: sg.group, source }))
}

fn first_group<A: Address>(joins: &BTreeSet<Join<A>>, from: A) -> Option<A> {
    joins.range(Join { group: from, source: None }..).next().map(|join| join.group)
}
