//! What a protected flow's record says of its inputs.

use std::time::Duration;

use hpim_ebpf_common::{Leg, ProtectionRecord};
use hpim_linux::InterfaceIndex;

use super::legs::{input_of, legs};

/// A flow runs if it has had a packet within so many ticks, about 2 s.
const RECENT: u64 = 2_000_000;
/// More than any packet spends between reading the clock and being counted.
const COUNTING: u64 = 50_000;

/// How a protected flow's inputs fare.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProtectionStatus {
    /// See [`Protection::merges`](crate::Protection::merges).
    pub merges: bool,
    /// The first, and then the second if it has one.
    pub inputs: Vec<InputStatus>,
    /// Some input has had a packet in the last 2 s.
    pub is_running: bool,
}

/// One input of a protected flow, since it became that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InputStatus {
    /// Which one.
    pub interface: InterfaceIndex,
    /// All that have come by it.
    pub packets: u64,
    /// Those of them that were passed on.
    pub accepted: u64,
    /// Those that came only by the other input. A loss shows within `max_skew` and a second. None
    /// until the two have brought the same packet.
    pub lost: Option<u64>,
    /// How far it was behind the other, at the last packet that both brought.
    pub skew: Option<Duration>,
    /// It has had packets, and has not fallen silent while the other went on.
    pub is_working: bool,
    /// The packets that are not merged are taken from it.
    pub is_active: bool,
}

/// Each leg's [`missing`](Leg::missing), as it last stood when no more twins could come.
#[derive(Clone, Copy, Default)]
pub struct Losses([[i64; Leg::PERIODS]; 2]);

impl Losses {
    pub fn forget(&mut self, leg: usize) {
        self.0.get_mut(leg).into_iter().for_each(|periods| periods.fill(0));
    }

    fn update(&mut self, leg: usize, counts: &Leg, now: u64, window: u64) -> u64 {
        let [oldest, newest] = [now.saturating_sub(window + COUNTING), now + COUNTING];
        let open = oldest >> Leg::PERIOD_SHIFT..=newest >> Leg::PERIOD_SHIFT;
        let is_open =
            |period| open.clone().any(|it| Leg::period(it << Leg::PERIOD_SHIFT) == period);
        let Some(periods) = self.0.get_mut(leg) else { return 0 };
        for (period, (known, missing)) in periods.iter_mut().zip(counts.missing).enumerate() {
            *known = if is_open(period) { *known } else { missing as i64 };
        }
        periods.iter().map(|&missing| missing.max(0) as u64).sum()
    }
}

impl ProtectionStatus {
    /// `now` is in ticks.
    pub(super) fn read(record: &ProtectionRecord, now: u64, losses: &mut Losses) -> Self {
        let last_twin = record.legs.iter().map(|leg| leg.late_at).max().filter(|&at| at != 0);
        let is_alone = legs(record).count() == 1;
        let inputs = legs(record).map(|(number, _, leg)| {
            let lost = losses.update(number, leg, now, record.plan.window());
            let lateness = Duration::from_nanos(leg.lateness << ProtectionRecord::TICK_SHIFT);
            let skew =
                last_twin.map(|at| if at == leg.late_at { lateness } else { Duration::ZERO });
            InputStatus {
                interface: input_of(leg),
                packets: leg.packets,
                accepted: leg.accepted,
                lost: last_twin.map(|_| lost),
                skew: skew.filter(|_| !is_alone),
                is_working: leg.last_seen >= leg.behind_at,
                is_active: is_alone || record.active == number as u64,
            }
        });
        let is_running = record.legs.iter().any(|leg| now < leg.last_seen + RECENT);
        Self { merges: record.plan.merges(), inputs: inputs.collect(), is_running }
    }
}
