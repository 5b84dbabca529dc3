//! Lifting the RPC above the parent's, so that it grows along the path even where unicast metrics
//! do not. `docs/protocol.md` has the argument.

use std::time::Duration;

use crate::{Instant, Rpc};

/// Rises of the lifted RPC, each to a new peak, that only a routing loop explains.
const RISES_IN_A_LOOP: u8 = 16;
/// Rises this far apart are unrelated. It exceeds the time for which a message is retransmitted.
const MEMORY: Duration = Duration::from_secs(15);
const HOLD_DOWN: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Lift {
    #[default]
    Calm,
    Rising {
        peak: Rpc,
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
            *self = Self::Calm;
        }
    }

    /// The router's RPC, given its route's and that of the UPSTREAM neighbor it depends on.
    pub fn apply(&mut self, now: Instant, route: Rpc, above: Option<Rpc>) -> Rpc {
        let Some(lifted) = above.map(Rpc::successor).filter(|&lifted| lifted > route) else {
            return route;
        };
        let rises = match *self {
            Self::HeldDown { .. } => return route,
            Self::Rising { peak, .. } if lifted <= peak => return lifted,
            Self::Rising { rises, .. } => rises + 1,
            Self::Calm => 0,
        };
        if rises == RISES_IN_A_LOOP {
            *self = Self::HeldDown { until: now + HOLD_DOWN };
            return route;
        }
        *self = Self::Rising { peak: lifted, rises, forget_at: now + MEMORY };
        lifted
    }

    /// Until then the tree must be remembered even if INACTIVE, since an IamUpstream with an
    /// IamNoLongerUpstream behind it can circle a loop as well.
    pub fn deadline(&self) -> Option<Instant> {
        match *self {
            Self::Calm => None,
            Self::Rising { forget_at: deadline, .. } | Self::HeldDown { until: deadline } => {
                Some(deadline)
            }
        }
    }
}
