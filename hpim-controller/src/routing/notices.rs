//! Logging what the protocols want the operator to know.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use hpim_proto::{Address, InterfaceId, Notice};
use tracing::warn;

/// Forged Hellos make any number of neighbors that never synchronize, so only so many of those are
/// logged for an interface in each period.
const SYNC_FAILURES_PER_PERIOD: u32 = 4;
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct NoticeLog {
    /// When each interface's period ends, and its failures so far.
    sync_failures: BTreeMap<InterfaceId, (Instant, u32)>,
}

impl NoticeLog {
    pub fn log<A: Address>(
        &mut self,
        now: Instant,
        (id, name): (InterfaceId, impl Display),
        notice: Notice<A>,
    ) {
        match notice {
            Notice::SyncFailed(address) if self.admit_sync_failure(now, id) => warn!(
                "{name}: cannot synchronize with {address}; check that both ends have the same MTU and keys, and that unicast passes both ways"
            ),
            Notice::ProbesUnanswered(address) => {
                warn!("{name}: neighbor {address} answers no probe")
            }
            Notice::Membership(notice) => warn!("{name}: {notice}"),
            _ => {}
        }
    }

    fn admit_sync_failure(&mut self, now: Instant, id: InterfaceId) -> bool {
        self.sync_failures.retain(|_, (until, _)| now < *until);
        let (_, count) = self.sync_failures.entry(id).or_insert((now + PERIOD, 0));
        *count = count.saturating_add(1);
        *count <= SYNC_FAILURES_PER_PERIOD
    }
}
