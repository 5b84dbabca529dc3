//! Counting what the controller itself drops, and logging it without flooding the log.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_dataplane::{SlowPathDrop, SourceGroup};
use hpim_proto::pim::{PimNotice, REGISTERS_PER_SECOND};
use hpim_proto::{Address, InterfaceId, Rejection};
use tracing::warn;

/// Each cause is logged at most once in this time for each interface.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const PIM_ROUTERS_NAMED: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DropCause {
    Rejected(Rejection),
    SendFailed,
    ReleaseFailed,
    FragmentFailed,
    HeldTooLong,
    MapWriteFailed,
    PimUnsupported,
    PimNoHello,
    RegisterLimit,
}

impl DropCause {
    /// Its kind, name and meaning in `hpim show drops`.
    pub fn describe(self) -> (&'static str, &'static str, String) {
        match self {
            Self::Rejected(why) => ("control", why.name(), why.to_string()),
            Self::SendFailed => {
                ("control", "send_failed", "a control message could not be sent".into())
            }
            Self::ReleaseFailed => {
                ("data", "release_failed", "a held packet could not be handed back".into())
            }
            Self::FragmentFailed => {
                ("data", "fragment_failed", "a fragment could not be sent".into())
            }
            Self::HeldTooLong => {
                ("data", "held_too_long", "the packet waited over 1 s for the controller".into())
            }
            Self::PimUnsupported => {
                ("control", "pim_unsupported", "it is a part of PIM that hpim leaves out".into())
            }
            Self::PimNoHello => {
                ("control", "pim_no_hello", "its sender has said no PIM Hello".into())
            }
            Self::RegisterLimit => (
                "data",
                "register_limit",
                format!("over {REGISTERS_PER_SECOND} packets a second were to go in PIM Registers"),
            ),
            Self::MapWriteFailed => (
                "control",
                "map_write_failed",
                "a flow could not be written, and was tried again".into(),
            ),
        }
    }
}

pub struct Tally {
    count: u64,
    last: Instant,
    last_sender: Option<IpAddr>,
    logged: Option<Instant>,
}

#[derive(Default)]
pub struct DropLog {
    tallies: BTreeMap<(Option<InterfaceId>, DropCause), Tally>,
    pim_routers: BTreeSet<(InterfaceId, IpAddr)>,
}

impl DropLog {
    fn tally(&mut self, now: Instant, id: Option<InterfaceId>, cause: DropCause) -> &mut Tally {
        let tally = self.tallies.entry((id, cause)).or_insert(Tally {
            count: 0,
            last: now,
            last_sender: None,
            logged: None,
        });
        (tally.count, tally.last) = (tally.count + 1, now);
        tally
    }

    /// Counts without logging.
    pub fn count(&mut self, now: Instant, id: Option<InterfaceId>, cause: DropCause) {
        self.tally(now, id, cause);
    }

    pub fn failed(
        &mut self,
        now: Instant,
        id: Option<InterfaceId>,
        cause: DropCause,
        message: impl Display,
    ) {
        self.tally(now, id, cause).log(now, message);
    }

    pub fn lost_on_slow_path(
        &mut self,
        now: Instant,
        (id, name): (InterfaceId, impl Display),
        flow: SourceGroup,
        why: SlowPathDrop,
    ) {
        let (cause, action, error) = match why {
            SlowPathDrop::ReleaseFailed(error) => {
                (DropCause::ReleaseFailed, "hand back a packet", error)
            }
            SlowPathDrop::FragmentFailed(error) => {
                (DropCause::FragmentFailed, "send a fragment", error)
            }
            _ => return self.count(now, Some(id), DropCause::HeldTooLong),
        };
        self.failed(
            now,
            Some(id),
            cause,
            format_args!("{name}: cannot {action} of {flow}: {error}"),
        );
    }

    pub fn rejected(
        &mut self,
        now: Instant,
        (id, name): (InterfaceId, impl Display),
        sender: IpAddr,
        why: Rejection,
    ) {
        let message = format_args!("{name}: ignoring input from {sender}: {why}");
        // A PIM router never stops sending, and once is enough to say so.
        let is_pim = why == Rejection::PimRouter;
        if is_pim
            && self.pim_routers.len() < PIM_ROUTERS_NAMED
            && self.pim_routers.insert((id, sender))
        {
            warn!("{message}");
        }
        let tally = self.tally(now, Some(id), DropCause::Rejected(why));
        tally.last_sender = Some(sender);
        if !is_pim {
            tally.log(now, message);
        }
    }

    pub fn passed_over<A: Address>(
        &mut self,
        now: Instant,
        (id, name): (InterfaceId, impl Display),
        notice: PimNotice<A>,
    ) {
        let (cause, sender) = match notice {
            PimNotice::Unsupported(sender) => (DropCause::PimUnsupported, sender),
            PimNotice::NoHello(sender) => (DropCause::PimNoHello, sender),
            PimNotice::RegisterLimit(source) => (DropCause::RegisterLimit, source),
            _ => return,
        };
        let tally = self.tally(now, Some(id), cause);
        tally.last_sender = Some(sender.into());
        // A network with Bootstrap messages never stops sending them, and once is enough to say so.
        if cause != DropCause::PimUnsupported || tally.count == 1 {
            let meaning = std::fmt::from_fn(|f| f.write_str(&cause.describe().2));
            tally.log(now, format_args!("{name}: ignoring input from {sender}: {meaning}"));
        }
    }

    pub fn forget(&mut self, id: InterfaceId) {
        self.tallies.retain(|&(of, _), _| of != Some(id));
        self.pim_routers.retain(|&(of, _)| of != id);
    }

    pub fn tallies(&self) -> impl Iterator<Item = (Option<InterfaceId>, DropCause, &Tally)> {
        self.tallies.iter().map(|(&(id, cause), tally)| (id, cause, tally))
    }
}

impl Tally {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn last(&self) -> Instant {
        self.last
    }

    pub fn last_sender(&self) -> Option<IpAddr> {
        self.last_sender
    }

    fn log(&mut self, now: Instant, message: impl Display) {
        match self.logged {
            None => warn!("{message}"),
            Some(logged) if now >= logged + LOG_INTERVAL => {
                warn!("{message} ({} times so far)", self.count)
            }
            Some(_) => return,
        }
        self.logged = Some(now);
    }
}
