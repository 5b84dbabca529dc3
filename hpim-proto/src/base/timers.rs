//! The protocol's periods.

use std::time::Duration;

/// The periods that the operator can set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Timers {
    /// Between two Hellos. The Hold Time is four of these.
    pub hello: Duration,
    /// How long a tree outlives its source's last packet.
    pub source_active: Duration,
    /// How long an interface goes on forwarding after it has lost the assert.
    pub assert_hold: Duration,
    /// Between two General Queries.
    pub query_interval: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            hello: Duration::from_secs(10),
            source_active: Duration::from_secs(210),
            assert_hold: Duration::from_millis(200),
            query_interval: Duration::from_secs(125),
        }
    }
}

impl Timers {
    /// Four Hello periods, rounded up to the whole seconds that the wire carries.
    pub(crate) fn hold_time(&self) -> Duration {
        let seconds = (self.hello.as_millis() * 4).div_ceil(1000).clamp(1, u16::MAX.into());
        Duration::from_secs(seconds as u64)
    }

    /// The Query Response Interval, which must stay below the Query Interval.
    pub(crate) fn query_response(&self) -> Duration {
        Duration::from_secs(10).min(self.query_interval / 2)
    }
}
