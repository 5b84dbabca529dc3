//! Lifting the RPC above the parent's, so that it grows along the path even where unicast metrics
//! do not. `docs/protocol.md` has the argument.

use std::time::Duration;

use crate::base::{Instant, Rpc};

/// Rises of the lifted RPC, each to a new peak, that only a routing loop explains.
const RISES_IN_A_LOOP: u8 = 16;
/// Rises this far apart are unrelated. It exceeds the time for which a message is retransmitted.
const MEMORY: Duration = Duration::from_secs(15);
const HOLD_DOWN: Duration = Duration::from_secs(3);
const BANDS: [Rpc; 3] = [Rpc::DETOUR, Rpc::DRAINED, Rpc::IN_DOUBT];

/// Zero for an RPC that stems from routes alone.
fn band(rpc: Rpc) -> usize {
    BANDS.partition_point(|&least| least <= rpc)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Lift {
    /// The last lifted RPC. While it stays the same, nothing needs remembering.
    current: Option<Rpc>,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Phase {
    #[default]
    Calm,
    Rising {
        /// One for each [`band`]. An RPC can count up in one while a higher one comes and goes.
        peaks: [Rpc; BANDS.len() + 1],
        rises: u8,
        forget_at: Instant,
    },
    HeldDown {
        until: Instant,
    },
}

impl Lift {
    pub fn expire(&mut self, now: Instant) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.phase = Phase::Calm;
        }
    }

    pub fn is_held_down(&self) -> bool {
        matches!(self.phase, Phase::HeldDown { .. })
    }

    /// The route has changed, and the new one may not be in the loop.
    pub fn end_hold_down(&mut self) {
        if let Phase::HeldDown { .. } = self.phase {
            self.phase = Phase::Calm;
        }
    }

    /// The router's RPC, given its route's and that of the UPSTREAM neighbor it depends on.
    pub fn apply(&mut self, now: Instant, route: Rpc, above: Option<Rpc>) -> Rpc {
        let lifted = above.map(Rpc::successor).filter(|&lifted| lifted > route);
        let before = std::mem::replace(&mut self.current, lifted);
        let Some(lifted) = lifted else { return route };
        let (mut peaks, rises) = match self.phase {
            Phase::HeldDown { .. } => return lifted,
            Phase::Calm if before == Some(lifted) => return lifted,
            Phase::Rising { peaks, rises, .. } => (peaks, rises + 1),
            Phase::Calm => (Default::default(), 0),
        };
        let Some(peak) = peaks.get_mut(band(lifted)).filter(|peak| **peak < lifted) else {
            return lifted;
        };
        *peak = lifted;
        if rises == RISES_IN_A_LOOP {
            self.phase = Phase::HeldDown { until: now + HOLD_DOWN };
            return route;
        }
        self.phase = Phase::Rising { peaks, rises, forget_at: now + MEMORY };
        lifted
    }

    /// Until then the tree must be remembered even if it is INACTIVE. In a loop, an IamUpstream and
    /// the IamNoLongerUpstream that follows it can chase each other round, and each lap must count.
    pub fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Calm => None,
            Phase::Rising { forget_at: deadline, .. } | Phase::HeldDown { until: deadline } => {
                Some(deadline)
            }
        }
    }
}
