//! The stop-and-wait exchange of Sync messages with one neighbor.
//!
//! The snapshot is not copied. Each fragment is read from the live trees, past the last one sent:
//! whatever changes meanwhile is also sent as a message with an SN above the SnapshotSN, and that
//! outranks any Sync entry.

use std::time::Duration;

use super::backoff::{Backoff, PATIENCE};
use crate::wire::{Options, Sync, SyncEntry};
use crate::{Address, BootTime, Instant, Sg, Sn, SyncSn};

/// No honest exchange lasts this long, however slow the neighbor.
const LONGEST_EXCHANGE: Duration = Duration::from_secs(600);

/// Gives the fragment of our snapshot that follows a tree, or the first.
pub type Snapshot<'a, A> = &'a dyn Fn(Option<Sg<A>>) -> Vec<SyncEntry<A>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Exchange<A> {
    pub my_snapshot_sn: Sn,
    pub neighbor_snapshot_sn: Sn,
    pub we_are_master: bool,
    /// That of the last message we sent.
    sync_sn: SyncSn,
    /// The entries of that message.
    fragment: Vec<SyncEntry<A>>,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Running { retry: Backoff, progressed: Instant, started: Instant },
    Finished,
}

/// What a received Sync calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Ignore,
    /// Send our last message again.
    Repeat,
    /// The neighbor has begun another synchronization, so begin one too.
    Restart,
    /// Store the entries. Those of a `first` message replace any stored before.
    Accept {
        first: bool,
        reply: bool,
    },
}

impl<A: Address> Exchange<A> {
    pub fn start(now: Instant, my_snapshot_sn: Sn, snapshot: Snapshot<'_, A>) -> Self {
        Self {
            my_snapshot_sn,
            neighbor_snapshot_sn: Sn::NONE,
            we_are_master: true,
            sync_sn: SyncSn::FIRST,
            fragment: snapshot(None),
            phase: Phase::Running { retry: Backoff::start(now), progressed: now, started: now },
        }
    }

    /// Past SyncSN 0 each side knows that the other has its BootTime and SnapshotSN.
    pub fn is_confirmed(&self) -> bool {
        self.sync_sn > SyncSn::FIRST
    }

    pub fn is_finished(&self) -> bool {
        self.phase == Phase::Finished
    }

    pub fn message(&self, neighbor_boot_time: BootTime, hold_time: Duration) -> Sync<A> {
        Sync {
            my_snapshot_sn: self.my_snapshot_sn,
            neighbor_snapshot_sn: self.neighbor_snapshot_sn,
            neighbor_boot_time,
            master: self.we_are_master,
            sync_sn: self.sync_sn,
            entries: self.fragment.clone(),
            options: Options { hold_time: Some(hold_time), checkpoint_sn: None },
        }
    }

    /// `we_outrank` says who stays master if both sides claim the role.
    pub fn handle(
        &mut self,
        now: Instant,
        sync: &Sync<A>,
        we_outrank: bool,
        snapshot: Snapshot<'_, A>,
    ) -> Step {
        if sync.my_snapshot_sn < self.neighbor_snapshot_sn {
            return Step::Ignore;
        }
        if !self.is_confirmed() && sync.sync_sn == SyncSn::FIRST {
            return self.handle_opening(now, sync, we_outrank, snapshot);
        }
        if sync.my_snapshot_sn > self.neighbor_snapshot_sn {
            return if self.is_confirmed() { Step::Restart } else { Step::Ignore };
        }
        if sync.neighbor_snapshot_sn != self.my_snapshot_sn || sync.master == self.we_are_master {
            return Step::Ignore;
        }
        let answers_ours = sync.sync_sn == self.sync_sn;
        if !self.we_are_master && answers_ours {
            return Step::Repeat;
        }
        let expected =
            if self.we_are_master { answers_ours } else { sync.sync_sn == self.sync_sn.next() };
        if !expected || self.is_finished() {
            return Step::Ignore;
        }
        let closing = |fragment: &[SyncEntry<A>]| fragment.is_empty() && sync.entries.is_empty();
        if self.we_are_master && closing(&self.fragment) {
            self.phase = Phase::Finished;
            return Step::Accept { first: false, reply: false };
        }
        self.advance(now, snapshot);
        if !self.we_are_master && closing(&self.fragment) {
            self.phase = Phase::Finished;
        }
        Step::Accept { first: false, reply: true }
    }

    /// Nothing is acknowledged at SyncSN 0, so a newer snapshot of the neighbor's needs no new one
    /// of ours. That keeps two routers from restarting each other for ever.
    fn handle_opening(
        &mut self,
        now: Instant,
        sync: &Sync<A>,
        we_outrank: bool,
        snapshot: Snapshot<'_, A>,
    ) -> Step {
        if sync.master {
            self.neighbor_snapshot_sn = sync.my_snapshot_sn;
            if self.we_are_master && we_outrank {
                return Step::Repeat;
            }
            self.we_are_master = false;
        } else if sync.neighbor_snapshot_sn == self.my_snapshot_sn {
            self.neighbor_snapshot_sn = sync.my_snapshot_sn;
            self.we_are_master = true;
            self.advance(now, snapshot);
        } else {
            return Step::Ignore;
        }
        Step::Accept { first: true, reply: true }
    }

    fn advance(&mut self, now: Instant, snapshot: Snapshot<'_, A>) {
        self.sync_sn = self.sync_sn.next();
        if let Some(&(last, _)) = self.fragment.last() {
            self.fragment = snapshot(Some(last));
        }
        if let Phase::Running { retry, progressed, .. } = &mut self.phase {
            (*retry, *progressed) = (Backoff::start(now), now);
        }
    }

    pub fn fails_at(&self) -> Option<Instant> {
        let Phase::Running { progressed, started, .. } = self.phase else { return None };
        Some((progressed + PATIENCE).min(started + LONGEST_EXCHANGE))
    }

    /// The master repeats itself. So does a slave at SyncSN 0, whose master may be a mere replay:
    /// the real neighbor then learns of the new snapshot.
    fn repeats(&self) -> bool {
        self.we_are_master || !self.is_confirmed()
    }

    pub fn retry_at(&self) -> Option<Instant> {
        match self.phase {
            Phase::Running { retry, .. } if self.repeats() => Some(retry.due),
            _ => None,
        }
    }

    pub fn fire_retry(&mut self, now: Instant) -> bool {
        let repeats = self.repeats();
        match &mut self.phase {
            Phase::Running { retry, .. } => repeats && retry.fire(now),
            Phase::Finished => false,
        }
    }
}
