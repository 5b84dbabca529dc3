//! What the operator can set about IGMP or MLD on one interface.

use std::time::Duration;

use super::{Family, Timers};

/// An IGMPv1 query carries no Max Response Time, and an IGMPv1 host always takes this one.
pub const IGMPV1_RESPONSE: Duration = Duration::from_secs(10);

/// A protocol generation. MLD began at the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    /// IGMPv1: no leaving.
    Joins,
    /// IGMPv2 and MLDv1.
    Leaves,
    /// IGMPv3 and MLDv2.
    SourceFilters,
}

impl Version {
    /// What IGMP or MLD calls this generation, as the 3 of IGMPv3.
    pub fn number(self, family: Family) -> u8 {
        self as u8 + u8::from(family == Family::V4)
    }
}

/// How IGMP or MLD runs on one interface. The defaults are those of the RFCs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct MembershipOptions {
    /// Whether this router may send queries. If not, it only listens.
    pub querier: bool,
    /// The newest version that this router speaks.
    pub version: Version,
    /// Stop at once when the last known host leaves.
    pub fast_leave: bool,
    /// The Query Response Interval. Without one it is 10 s, or half of a short Query Interval.
    pub query_response: Option<Duration>,
    /// The Last Member Query Interval.
    pub last_member: Duration,
    /// The Robustness Variable: one more than the number of lost messages that does no harm.
    pub robustness: u8,
}

impl Default for MembershipOptions {
    fn default() -> Self {
        Self {
            querier: true,
            version: Version::SourceFilters,
            fast_leave: false,
            query_response: None,
            last_member: Duration::from_secs(1),
            robustness: 2,
        }
    }
}

impl MembershipOptions {
    pub(crate) fn query_response(&self, timers: &Timers) -> Duration {
        self.query_response.unwrap_or(timers.query_response())
    }

    /// How long a restarted router needs to hear from every member again.
    pub(crate) fn recovery(&self, timers: &Timers) -> Duration {
        // A router that only listens must wait for another's next query.
        let query = if self.querier { Duration::ZERO } else { timers.query_interval };
        let least = if self.version == Version::Joins { IGMPV1_RESPONSE } else { Duration::ZERO };
        query + self.query_response(timers).max(least) + Duration::from_secs(5)
    }
}
