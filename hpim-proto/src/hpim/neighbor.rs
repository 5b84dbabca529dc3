//! One neighbor on a link.

use std::collections::BTreeMap;
use std::time::Duration;

use super::backoff::PATIENCE;
use super::claims::Claims;
use super::demand::DemandChannel;
use super::liveness::Prober;
use super::sync::Exchange;
use crate::base::{Address, BootTime, Instant, Sg, Sn};
use crate::hpim::wire::{Extension, KeyId, Offer};

/// By then a backlog has either been read, or been noted again.
const BACKLOG_GRACE: Duration = Duration::from_millis(100);

/// The neighbor's role in the synchronization with this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum NeighborState {
    /// It leads the running synchronization.
    Master,
    /// It follows ours.
    Slave,
    /// The synchronization has finished.
    Synced,
}

/// What is known of one neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborStatus<A> {
    /// The source of its messages.
    pub address: A,
    /// How far the synchronization with it has come.
    pub state: NeighborState,
    /// Its current BootTime.
    pub boot_time: BootTime,
    /// The SN of its last snapshot for us.
    pub snapshot_sn: Sn,
    /// Its messages up to this SN have reached every neighbor.
    pub checkpoint_sn: Sn,
    /// Our own BootTime on this link.
    pub my_boot_time: BootTime,
    /// The SN of our last snapshot for it.
    pub my_snapshot_sn: Sn,
    /// The last SN that we have used on this link.
    pub my_sn: Sn,
    /// When it is dropped, unless it is heard again.
    pub expires: Instant,
}

/// Tells one finished synchronization with a neighbor from the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Session(pub BootTime, pub Sn);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Neighbor<A> {
    pub boot_time: BootTime,
    pub exchange: Exchange<A>,
    pub claims: Claims<A>,
    /// The last synchronization that finished. Without one the neighbor counts for no tree.
    pub session: Option<Session>,
    /// The Neighbor Liveness Timer, which runs once it is SYNCED.
    pub alive_until: Instant,
    /// Its Hold Time counts from its last Hello, so a controller that restarts has this much less.
    /// That is made up for while its forwarding plane answers.
    pub overtime: Duration,
    /// When messages last lay unread on its link.
    pub last_backlog: Option<Instant>,
    /// When we first heard its current BootTime. It knows nothing that hosts said before that.
    pub since: Instant,
    /// It knows nothing of the reports before this.
    pub hears_hosts_since: Instant,
    pub offer: Option<Offer<A>>,
    /// That of its last message, on a link with keys.
    pub key_id: Option<KeyId>,
    /// Whether the last message in its name was ignored.
    pub is_rejected: bool,
    /// Only for a neighbor that has been SYNCED and answers probes.
    pub prober: Option<Prober>,
    pub demand: DemandChannel<A>,
    /// Its Overlap statements, whose acknowledgments wait until the routers below have been warned.
    pub withheld: BTreeMap<Sg<A>, Sn>,
    /// The SNs of those that may now be acknowledged.
    pub released: Vec<Sn>,
}

impl<A: Address> Neighbor<A> {
    pub fn state(&self) -> NeighborState {
        match (self.exchange.is_finished(), self.exchange.we_are_master) {
            (true, _) => NeighborState::Synced,
            (false, true) => NeighborState::Slave,
            (false, false) => NeighborState::Master,
        }
    }

    pub fn takes_bundles(&self) -> bool {
        self.lists(Extension::Bundles)
    }

    pub fn hands_over(&self) -> bool {
        self.lists(Extension::Handover)
    }

    pub fn takes_demands(&self) -> bool {
        self.exchange.is_finished() && self.lists(Extension::Demand)
    }

    fn lists(&self, extension: Extension) -> bool {
        self.offer.as_ref().is_some_and(|offer| offer.extensions.contains(extension))
    }

    /// The shortest that its echoes have taken, or zero.
    pub fn round_trip(&self) -> Duration {
        self.prober.as_ref().and_then(Prober::round_trip).unwrap_or_default()
    }

    pub fn answers_probes(&self) -> bool {
        self.prober.as_ref().is_some_and(Prober::has_had_an_echo)
    }

    pub fn suspect(&mut self, now: Instant) {
        if let Some(prober) = &mut self.prober {
            prober.suspect(now);
        }
    }

    pub fn hold_for(&mut self, now: Instant, hold_time: Duration) {
        (self.alive_until, self.overtime) = (now + hold_time, hold_time / 4);
    }

    /// Begins the overtime, if the Hold Time has just run out.
    pub fn review_hold(&mut self, now: Instant) {
        if self.alive_until <= now && self.answers_probes() && !self.overtime.is_zero() {
            self.alive_until = self.alive_until + std::mem::take(&mut self.overtime);
            self.suspect(now);
        }
    }

    pub fn excuse_silence(&mut self, now: Instant) {
        self.last_backlog = Some(now);
        if let Some(prober) = &mut self.prober {
            prober.excuse();
        }
    }

    /// Its Hello may lie in a backlog. But a flood must not keep a dead neighbor for ever.
    pub fn expires(&self) -> Instant {
        let excused = self.last_backlog.map_or(self.alive_until, |at| at + BACKLOG_GRACE);
        let alive_until = excused.clamp(self.alive_until, self.alive_until + PATIENCE);
        self.exchange.fails_at().unwrap_or(alive_until)
    }
}
