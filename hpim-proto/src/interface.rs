//! One interface of the router, in one address family.

use std::collections::BTreeSet;
use std::fmt;

use smallvec::SmallVec;

use crate::link::Link;
use crate::membership::Membership;
use crate::{Address, InterfaceOptions, InterfaceSettings, Join, Sg};

/// Names an interface. The controller uses the kernel's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u32);

impl fmt::Display for InterfaceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Interfaces in ascending order.
pub type Interfaces = SmallVec<[InterfaceId; 4]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Interface<A: Address> {
    pub settings: InterfaceSettings<A>,
    pub options: InterfaceOptions,
    /// HPIM-DM, if it runs here.
    pub link: Option<Link<A>>,
    /// IGMP or MLD, if it runs here.
    pub membership: Option<Membership<A>>,
    /// What programs on the router itself have joined here.
    pub listeners: BTreeSet<Join<A>>,
}

impl<A: Address> Interface<A> {
    pub fn new(settings: InterfaceSettings<A>, options: InterfaceOptions) -> Self {
        Self { settings, options, link: None, membership: None, listeners: BTreeSet::new() }
    }

    pub fn has_listener(&self, sg: Sg<A>) -> bool {
        is_joined(&self.listeners, sg)
    }

    pub fn has_member(&self, sg: Sg<A>) -> bool {
        self.membership.as_ref().is_some_and(|membership| membership.wants(sg))
            || is_joined(&self.settings.static_groups, sg)
            || self.has_listener(sg)
    }

    pub fn has_neighbor(&self, address: A) -> bool {
        self.link.as_ref().is_some_and(|link| link.peers().any(|(peer, _)| peer == address))
    }
}

fn is_joined<A: Address>(joins: &BTreeSet<Join<A>>, sg: Sg<A>) -> bool {
    [None, Some(sg.source)].iter().any(|&source| joins.contains(&Join { group: sg.group, source }))
}
