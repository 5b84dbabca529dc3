//! Finding out quickly whether a neighbor is still there.
//!
//! The neighbor's forwarding plane answers the probes, so a router whose controller is restarting
//! counts as alive. Probes are counted, not timed, so a stall of our own blames nobody. A full
//! queue can hold up probes and echoes for any time, so other signs of life count too.

use std::time::Duration;

use crate::base::{BootTime, Instant};
use crate::hpim::wire::ProbeNumber;

/// The period on suspicion, unless `liveness` is shorter.
const SUSPICION_PERIOD: Duration = Duration::from_millis(150);
/// A neighbor is given up after three periods without an echo. The first has one probe, and the
/// others so many each, so that a congested link need let only one of them through.
const REPEATS_PER_PERIOD: u32 = 8;
const PROBES_TO_GIVE_UP: u32 = 1 + 2 * REPEATS_PER_PERIOD;

/// A neighbor that was given up is probed this often, so that a link that heals is used at once.
const MISSING_PERIOD: Duration = Duration::from_millis(200);
const MISSING_FOR: Duration = Duration::from_secs(600);

/// The probing of one neighbor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Prober {
    due: Option<Instant>,
    last: ProbeNumber,
    /// The latest probe that has come back.
    echoed: ProbeNumber,
    /// How many probes the running round has sent, and when it began. The echo of any ends it.
    sent: u32,
    began: Instant,
    /// How many of them count against the neighbor, having gone out since it was last heard.
    unanswered: u32,
    /// The shortest one seen. Until an echo has shown that probes work, silence proves nothing.
    round_trip: Option<Duration>,
    /// Whether the running round began on suspicion, or has met one since.
    suspected: bool,
}

pub enum Verdict {
    Wait,
    Send(ProbeNumber),
    GiveUp,
}

impl Prober {
    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    pub fn has_had_an_echo(&self) -> bool {
        self.round_trip.is_some()
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        self.unanswered > 0 && self.has_had_an_echo() && self.due.is_some_and(|due| due <= now)
    }

    /// Probes soon. However many causes there are, a neighbor that answers gets one in a period.
    pub fn suspect(&mut self, now: Instant) {
        self.suspected = true;
        // Repeats keep their pace, or many causes at once would use them up before an echo is back.
        if self.unanswered > 1 {
            return;
        }
        let soon = (self.began + self.period(None)).max(now);
        self.due = Some(self.due.map_or(soon, |due| due.min(soon)));
    }

    /// Starts the probing that `liveness` asks for, or the first probe that shows whether any work.
    pub fn start(&mut self, now: Instant, liveness: Option<Duration>) {
        if self.unanswered == 0 && (liveness.is_some() || self.round_trip.is_none()) {
            self.due = Some(now);
        }
    }

    pub fn handle_echo(&mut self, now: Instant, number: ProbeNumber, liveness: Option<Duration>) {
        let probes_since = |number: ProbeNumber| self.last.0.wrapping_sub(number.0);
        let later_probes = probes_since(number);
        if later_probes >= probes_since(self.echoed) {
            return;
        }
        self.echoed = number;
        if later_probes >= self.sent {
            // It is from an earlier round, and has stood in a queue.
            return self.excuse();
        }
        let round_trip = now - self.began;
        // The first probes may have been lost, and a round trip that is too long slows every verdict.
        let is_doubtful = self.unanswered > 1 && self.round_trip.is_none();
        self.round_trip = Some(self.round_trip.map_or(round_trip, |best| best.min(round_trip)));
        self.abandon_round();
        self.due = is_doubtful.then_some(now).or(liveness.map(|period| self.began + period));
    }

    /// Forgets the probes that are out.
    pub fn abandon_round(&mut self) {
        (self.sent, self.unanswered, self.suspected) = (0, 0, false);
    }

    /// The silence so far proves nothing: the neighbor has spoken, or we are behind with reading.
    pub fn excuse(&mut self) {
        if self.round_trip.is_some() {
            self.unanswered = self.unanswered.min(1);
        }
    }

    /// Counts the three periods from a sign of life that came `age` ago. Returns whether that is in
    /// the last period.
    pub fn handle_sign_of_life(&mut self, age: Duration, liveness: Option<Duration>) -> bool {
        let period = self.period(liveness);
        if self.has_had_an_echo() {
            let repeats = age.saturating_sub(period).div_duration_f32(period / REPEATS_PER_PERIOD);
            self.unanswered = self.unanswered.min((repeats as u32).saturating_add(1));
        }
        age < period
    }

    fn period(&self, liveness: Option<Duration>) -> Duration {
        let period = match (liveness, self.suspected) {
            (Some(period), false) => period,
            (Some(period), true) => period.min(SUSPICION_PERIOD),
            (None, _) => SUSPICION_PERIOD,
        };
        period.max(2 * self.round_trip.unwrap_or_default())
    }

    pub fn poll(&mut self, now: Instant, liveness: Option<Duration>) -> Verdict {
        let Some(due) = self.due.take_if(|due| *due <= now) else { return Verdict::Wait };
        if self.unanswered >= PROBES_TO_GIVE_UP {
            if self.round_trip.is_some() {
                return Verdict::GiveUp;
            }
            // The echoes may just be slow, so they still count. The neighbor's next Hello tries again.
            return Verdict::Wait;
        }
        if self.unanswered == 0 {
            (self.began, self.sent) = (now, 0);
        }
        let period = self.period(liveness);
        let pause = if self.unanswered == 0 { period } else { period / REPEATS_PER_PERIOD };
        // A timer that fires a little late must not add up, and after a stall no burst may follow.
        self.due = Some((due + pause).max(now + pause / 2));
        (self.sent, self.unanswered) = (self.sent.saturating_add(1), self.unanswered + 1);
        self.last.0 = self.last.0.wrapping_add(1);
        Verdict::Send(self.last)
    }

    /// Tries afresh if no probe has been answered yet.
    pub fn retry(&mut self, now: Instant) {
        if self.round_trip.is_none() && self.due.is_none() {
            (self.unanswered, self.due) = (0, Some(now));
        }
    }
}

/// A neighbor that stopped answering. It may not know that we gave it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Missing {
    pub boot_time: BootTime,
    pub due: Instant,
    until: Instant,
}

impl Missing {
    pub fn new(now: Instant, boot_time: BootTime) -> Self {
        Self { boot_time, due: now + MISSING_PERIOD, until: now + MISSING_FOR }
    }

    pub fn is_forgotten(&self, now: Instant) -> bool {
        self.until <= now
    }

    /// Whether a probe is due. If so, the next one is set.
    pub fn fire(&mut self, now: Instant) -> bool {
        let due = self.due <= now;
        if due {
            self.due = now + MISSING_PERIOD;
        }
        due
    }
}
