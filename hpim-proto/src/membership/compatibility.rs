//! Which version to speak beside older routers (RFC 9776, 6.6.2 and 7.3.1; RFC 9777, 8.3.1).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{MembershipNotice, Version};
use crate::base::{Address, Context, Family, Instant, Notice};

const WARNING_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Compatibility<A> {
    /// For each older version, who last queried in it, and until when that counts.
    older_queriers: BTreeMap<Version, (A, Instant)>,
    next_warning: Instant,
}

impl<A: Address> Compatibility<A> {
    pub fn new() -> Self {
        Self { older_queriers: BTreeMap::new(), next_warning: Instant::START }
    }

    /// The oldest of the configured version and those of the queriers that are present.
    pub fn version(&self, cx: &Context<'_, A>) -> Version {
        let present = self.older_queriers.iter().filter(|(_, (_, until))| *until > cx.now);
        present.map(|(&version, _)| version).fold(configured(cx), Version::min)
    }

    /// Notes a General Query, whose sender counts as present `until` then.
    pub fn handle_query(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        version: Version,
        until: Instant,
    ) {
        self.older_queriers.retain(|_, (querier, _)| *querier != from);
        if version < Version::SourceFilters {
            self.older_queriers.insert(version, (from, until));
        }
        if version != configured(cx) && self.next_warning <= cx.now {
            self.next_warning = cx.now + WARNING_INTERVAL;
            cx.notify(Notice::Membership(if version < configured(cx) {
                MembershipNotice::OlderQuerier(from, version)
            } else {
                MembershipNotice::NewerQuerier(from, version)
            }));
        }
    }
}

fn configured<A: Address>(cx: &Context<'_, A>) -> Version {
    match A::FAMILY {
        Family::V4 => cx.options.membership.version,
        Family::V6 => cx.options.membership.version.max(Version::Leaves),
    }
}
