//! A flow's rates and the times of its last packets, from reading its counters now and then.

use std::time::Duration;

use super::Counters;
use crate::report::Traffic;

/// Rates are taken over one or two of these.
const RATE_PERIOD: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(100);
/// A flow runs if its packets are at most so many ticks apart, and is never silent sooner.
const SILENT_TICKS: u32 = 10;
/// A slower one is silent after so many of its usual gaps.
const SILENT_GAPS: u32 = 3;

/// There is one for each flow, so it keeps only the low bits of what it compares.
#[derive(Clone, Copy, Default)]
pub struct TrafficMeter {
    /// The older and the newer.
    readings: [Reading; 2],
    /// In the order of [`kinds`].
    counts: [u32; 4],
    /// For each of those, the tick in which it was last seen to rise, counted from 1.
    risen: [u32; 4],
    /// For the accepted packets, and for those on a wrong input.
    cadences: [Cadence; 2],
}

#[derive(Clone, Copy, Default)]
struct Cadence {
    /// The ticks between two packets lately. Zero while that is not known, or they have stopped.
    gap: u16,
    is_running: bool,
    has_stopped: bool,
}

impl Cadence {
    /// `packets` have come since the last reading, and `ticks` have passed since the packet before
    /// them. With `is_first` there was no such packet, so there is one gap fewer.
    fn update(&mut self, packets: u32, ticks: u32, is_first: bool) -> Option<Traffic> {
        if packets == 0 {
            let limit = SILENT_TICKS.max(SILENT_GAPS * u32::from(self.gap));
            let has_stopped = self.gap != 0 && ticks >= limit;
            return has_stopped.then(|| {
                *self = Self { has_stopped: true, ..Self::default() };
                Traffic::Silent
            });
        }
        let gap = ticks.checked_div(packets - u32::from(is_first))?.max(1);
        let was_running = self.is_running;
        (self.gap, self.is_running) = (gap.try_into().unwrap_or(u16::MAX), gap <= SILENT_TICKS);
        (self.is_running && !was_running).then_some(Traffic::Running)
    }
}

#[derive(Clone, Copy, Default)]
struct Reading {
    milliseconds: u32,
    packets: u32,
    bytes: u64,
}

/// What a flow has done lately.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Activity {
    /// The accepted packets, over the last 2 to 4 s.
    pub packets_per_second: f64,
    /// The same by their IP lengths.
    pub bits_per_second: f64,
    /// Since a packet was last accepted, if one ever was.
    pub idle: Option<Duration>,
    /// Since one last came in by another interface.
    pub since_rpf_failure: Option<Duration>,
    /// Since one last came with too low a TTL.
    pub since_ttl_expired: Option<Duration>,
    /// Since one was last refused, or was over the rate limit.
    pub since_refused: Option<Duration>,
}

fn kinds(counters: Counters) -> [u64; 4] {
    [counters.packets, counters.rpf_failures, counters.ttl_expired, counters.refused]
}

impl Reading {
    fn of(age: Duration, counters: Counters) -> Self {
        let (milliseconds, packets) = (age.as_millis() as u32, counters.packets as u32);
        Self { milliseconds, packets, bytes: counters.bytes }
    }

    fn time_since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.milliseconds.wrapping_sub(earlier.milliseconds).into())
    }
}

/// Each `age` is the time since the meter was made.
impl TrafficMeter {
    /// For a flow that is taken over, nothing tells when its last packet came. It counts as just now.
    pub fn beginning_at(counters: Counters) -> Self {
        let (counts, readings) = (kinds(counters), [Reading::of(Duration::ZERO, counters); 2]);
        let risen = counts.map(|count| (count != 0).into());
        let cadence = |count: u64| Cadence { gap: (count != 0).into(), ..Cadence::default() };
        let cadences = [counters.packets, counters.rpf_failures].map(cadence);
        Self { readings, counts: counts.map(|count| count as u32), risen, cadences }
    }

    /// Returns whether packets were accepted since the last call, and tells of a change in traffic.
    pub fn update(
        &mut self,
        age: Duration,
        counters: Counters,
        mut tell: impl FnMut(Traffic),
    ) -> bool {
        let ([_, newer], now) = (self.readings, Reading::of(age, counters));
        if now.time_since(newer) >= RATE_PERIOD {
            self.readings = [newer, now];
        }
        let [packets, ..] = self.counts;
        if packets != now.packets && std::mem::take(&mut self.cadences[0].has_stopped) {
            tell(Traffic::Resumed);
        }
        let tick = (age.as_millis() / TICK.as_millis()) as u32 + 1;
        let before = self.counts.into_iter().zip(self.risen).zip(kinds(counters));
        for (is_input, (cadence, ((known, risen), count))) in
            [true, false].into_iter().zip(self.cadences.iter_mut().zip(before))
        {
            match cadence.update(
                (count as u32).wrapping_sub(known),
                tick.saturating_sub(risen),
                risen == 0,
            ) {
                Some(traffic) if is_input => tell(traffic),
                Some(Traffic::Silent) => tell(Traffic::SilentElsewhere),
                _ => {}
            }
        }
        for ((known, risen), count) in
            self.counts.iter_mut().zip(&mut self.risen).zip(kinds(counters))
        {
            if std::mem::replace(known, count as u32) != count as u32 {
                *risen = tick;
            }
        }
        packets != now.packets
    }

    pub fn activity(mut self, age: Duration, counters: Counters) -> Activity {
        let ([older, _], now) = (self.readings, Reading::of(age, counters));
        let seconds = now.time_since(older).max(TICK).as_secs_f64();
        self.update(age, counters, drop);
        // The tick's end, so that a flow that has just sent is idle for no time at all.
        let [idle, since_rpf_failure, since_ttl_expired, since_refused] =
            self.risen.map(|tick| (tick != 0).then(|| age.saturating_sub(TICK * tick)));
        Activity {
            packets_per_second: f64::from(now.packets.wrapping_sub(older.packets)) / seconds,
            bits_per_second: 8.0 * now.bytes.wrapping_sub(older.bytes) as f64 / seconds,
            idle,
            since_rpf_failure,
            since_ttl_expired,
            since_refused,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_follow_the_last_seconds_and_a_stopped_flow_grows_idle() {
        // The packet count passes 2^32 on the way.
        let counters = |second: u64| {
            let packets = u64::from(u32::MAX) - 300 + 100 * second.min(10);
            Counters { packets, bytes: 1000 * packets, ..Counters::default() }
        };
        let mut meter = TrafficMeter::beginning_at(counters(0));
        let seen = Vec::from_iter((1..=20).map(|second| {
            let age = Duration::from_secs(second);
            meter.update(age, counters(second), drop);
            let activity = meter.activity(age, counters(second));
            assert_eq!(activity.since_ttl_expired, None);
            (activity.packets_per_second, activity.bits_per_second, activity.idle.unwrap())
        }));
        assert_eq!(seen[..10], [(100.0, 800_000.0, Duration::ZERO); 10]);
        assert_eq!(seen[17], (0.0, 0.0, Duration::from_millis(7900)));
    }

    /// What is told, with the time in milliseconds, of a flow that has had `packets` by each time.
    fn traffic(packets: impl Fn(u64) -> u64) -> Vec<(u64, Traffic)> {
        let (mut meter, mut told) = (TrafficMeter::default(), Vec::new());
        for time in (250..60_000).step_by(250) {
            let counters = Counters { packets: packets(time), ..Counters::default() };
            meter.update(Duration::from_millis(time), counters, |it| told.push((time, it)));
        }
        told
    }

    #[test]
    fn a_flow_is_silent_after_a_second_or_three_of_its_gaps() {
        use Traffic::{Resumed, Running, Silent};
        let with_outage = |time: u64| time.min(5000) + time.clamp(40_000, 45_000) - 40_000;
        assert_eq!(
            traffic(with_outage),
            [
                (250, Running),
                (6000, Silent),
                (40_250, Resumed),
                (40_250, Running),
                (46_000, Silent)
            ]
        );
        assert_eq!(traffic(|time| time.min(20_000) / 5000), [(35_000, Silent)]);
        assert_eq!(traffic(|_| 1), []);
    }
}
