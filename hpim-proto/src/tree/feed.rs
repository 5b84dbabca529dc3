//! Whether the data really comes in on the root, where the neighbors' words cannot show it.

use std::time::Duration;

use crate::base::{Forwarding, Instant, Rpc};

/// A flow that brings no packet for this long is taken to have stopped.
const GRACE: Duration = Duration::from_millis(50);
/// By then a neighbor that has lost the assert has stopped, also after the default `assert-hold`.
const LOSER_STOPS: Duration = Duration::from_millis(250);

/// An originator's doubt that it is still on the source's link, or ever was.
///
/// It cannot tell a slow source from none, so it keeps the tree and its outputs. It only advertises
/// [`Rpc::IN_DOUBT`], and any router that is sure of its data then wins against it and all below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Doubt {
    phase: Phase,
    /// The last silent loss of a neighbor that has been looked into.
    loss: Option<Instant>,
    had_stranger: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Phase {
    #[default]
    Sure,
    Due {
        at: Instant,
    },
    Watching {
        until: Instant,
    },
    Missed,
    /// The data came back once a stranger was allowed to forward it.
    Relayed,
}

/// What an ACTIVE originator knows of its root.
pub struct Evidence {
    /// When a neighbor there last fell silent. It may be this router that was cut off.
    pub loss: Option<Instant>,
    /// The RPC of a neighbor that would forward to the link, and that this router may be silencing.
    pub stranger: Option<Rpc>,
    /// Neighbors there have yet to be heard.
    pub is_joining: bool,
    pub has_data: bool,
}

impl Doubt {
    /// What a flow from before a restart shows of it.
    pub fn restored(flow: &Forwarding) -> Self {
        let phase = match flow.advertised {
            Some(_) if flow.awaits_data => Phase::Missed,
            Some(Rpc::IN_DOUBT) => Phase::Relayed,
            _ => Phase::Sure,
        };
        Self { phase, ..Self::default() }
    }

    pub fn update(&mut self, now: Instant, evidence: Evidence) {
        let Evidence { loss, stranger, is_joining, has_data } = evidence;
        let may_be_relayed = stranger.is_some_and(|rpc| rpc < Rpc::IN_DOUBT);
        let watching = Phase::Watching { until: now + GRACE };
        self.phase = match self.phase {
            Phase::Missed if has_data && may_be_relayed => Phase::Relayed,
            Phase::Relayed if may_be_relayed || is_joining => Phase::Relayed,
            Phase::Watching { .. } | Phase::Missed if has_data => Phase::Sure,
            Phase::Watching { until } if until <= now => Phase::Missed,
            Phase::Sure | Phase::Due { .. } | Phase::Relayed if loss > self.loss && !has_data => {
                watching
            }
            Phase::Due { at } if at <= now => watching,
            Phase::Relayed => Phase::Sure,
            phase => phase,
        };
        // A stranger that turns up during a watch is looked into after it.
        if self.phase == Phase::Sure && stranger.is_some() && !self.had_stranger {
            self.phase = Phase::Due { at: now + LOSER_STOPS };
        }
        self.had_stranger = stranger.is_some() && (self.had_stranger || !self.awaits_data());
        self.loss = loss;
    }

    pub fn awaits_data(self) -> bool {
        matches!(self.phase, Phase::Watching { .. } | Phase::Missed)
    }

    pub fn is_raised(self) -> bool {
        matches!(self.phase, Phase::Missed | Phase::Relayed)
    }

    pub fn deadline(self) -> Option<Instant> {
        match self.phase {
            Phase::Due { at: deadline } | Phase::Watching { until: deadline } => Some(deadline),
            Phase::Sure | Phase::Missed | Phase::Relayed => None,
        }
    }
}

/// Whether a router that has lost its parent may take a shared link over.
///
/// Routers without a tree could close a ring, in which packets circle as soon as anybody feeds it.
/// No data comes round such a ring. So each waits for data, and then for the announcement that
/// follows the data if there is a tree again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Orphan {
    #[default]
    Free,
    /// What is still on its way proves nothing.
    Draining {
        until: Instant,
    },
    Watching,
    Fed {
        until: Instant,
    },
}

impl Orphan {
    pub fn bereft(now: Instant) -> Self {
        Self::Draining { until: now + GRACE }
    }

    pub fn update(&mut self, now: Instant, has_data: bool) {
        *self = match *self {
            Self::Draining { until } if until <= now => Self::Watching,
            Self::Watching if has_data => Self::Fed { until: now + GRACE },
            Self::Fed { until } if until <= now => Self::Free,
            same => same,
        };
    }

    pub fn deadline(self) -> Option<Instant> {
        match self {
            Self::Draining { until } | Self::Fed { until } => Some(until),
            Self::Free | Self::Watching => None,
        }
    }
}
