//! One neighbor on a link.

use super::claims::Claims;
use super::liveness::Prober;
use super::sync::Exchange;
use crate::wire::Offer;
use crate::{Address, BootTime, Instant, Sn};

/// The neighbor's role in the synchronization with this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum NeighborState {
    Master,
    Slave,
    Synced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborStatus<A> {
    pub address: A,
    pub state: NeighborState,
    pub boot_time: BootTime,
    pub snapshot_sn: Sn,
    pub checkpoint_sn: Sn,
    pub my_boot_time: BootTime,
    pub my_snapshot_sn: Sn,
    pub my_sn: Sn,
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
    /// When we first heard its current BootTime. It knows nothing that hosts said before that.
    pub since: Instant,
    pub offer: Option<Offer<A>>,
    /// Only for a neighbor that has been SYNCED and answers probes.
    pub prober: Option<Prober>,
}

impl<A: Address> Neighbor<A> {
    pub fn state(&self) -> NeighborState {
        match (self.exchange.is_finished(), self.exchange.we_are_master) {
            (true, _) => NeighborState::Synced,
            (false, true) => NeighborState::Slave,
            (false, false) => NeighborState::Master,
        }
    }

    pub fn answers_probes(&self) -> bool {
        self.prober.as_ref().is_some_and(Prober::has_had_an_echo)
    }

    pub fn suspect(&mut self, now: Instant) {
        if let Some(prober) = &mut self.prober {
            prober.suspect(now);
        }
    }

    pub fn expires(&self) -> Instant {
        self.exchange.fails_at().unwrap_or(self.alive_until)
    }
}
