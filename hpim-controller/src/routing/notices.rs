//! Logging what the protocols want the operator to know.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use hpim_proto::{Address, BootTime, InterfaceId, Notice};
use tracing::warn;

use crate::kernel::BootTimes;

/// Forged or replayed messages make any number of failed synchronizations, so only so many of those
/// are logged for an interface in each period.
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
        boot_times: &BootTimes,
    ) {
        match notice {
            Notice::SyncFailed(address) if self.admit_sync_failure(now, id) => {
                let advice = match boot_times.is_guessed() {
                    true => {
                        "the BootTime file is unusable, so it may know a higher BootTime of this router, and ignore it until the Hold Time has run out; if this goes on, check"
                    }
                    false => "check",
                };
                warn!(
                    "{name}: cannot synchronize with {address}; {advice} that both ends have the same MTU and keys, and that unicast passes both ways"
                )
            }
            Notice::NeighborBootTimeBehind(address) if self.admit_sync_failure(now, id) => warn!(
                "{name}: neighbor {address} sends a lower BootTime than before, and is ignored until that rises or its Hold Time runs out; check its state folder and its clock"
            ),
            Notice::OwnBootTimeBehind(address, stored @ BootTime(value))
                if self.admit_sync_failure(now, id) =>
            {
                let outcome = match boot_times.is_credible(stored) {
                    true => "so it goes on from there",
                    false => "which is too far ahead to go on from",
                };
                warn!(
                    "{name}: neighbor {address} knows this router by the higher BootTime {value}, {outcome}; check the state folder and the clock"
                )
            }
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
