//! The intervals of IGMP and MLD (RFC 9776, 8; RFC 9777, 9).

use std::time::Duration;

use crate::base::{IGMPV1_RESPONSE, Version};

/// The version and the timing in force on a link.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub version: Version,
    pub robustness: u8,
    pub query_interval: Duration,
    pub query_response: Duration,
    pub last_member: Duration,
}

impl Timing {
    /// The timing to expect of a host of this version.
    pub fn for_hosts(mut self, version: Version) -> Self {
        if version == Version::Joins {
            self.query_response = self.query_response.max(IGMPV1_RESPONSE);
        }
        self
    }

    pub fn membership_interval(&self) -> Duration {
        self.query_interval * self.robustness.into() + 2 * self.query_response
    }

    pub fn older_host_present(&self) -> Duration {
        self.query_interval * self.robustness.into() + self.query_response
    }

    pub fn other_querier_present(&self) -> Duration {
        self.query_interval * self.robustness.into() + self.query_response / 2
    }

    pub fn last_member_query_time(&self) -> Duration {
        self.last_member * self.robustness.into()
    }
}
