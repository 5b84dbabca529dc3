//! The stop-and-wait exchange of Sync messages with one neighbor.
//!
//! The snapshot is not copied. Each fragment is read from the live trees, past the last one sent:
//! whatever changes meanwhile is also sent as a message with an SN above the SnapshotSN, and that
//! outranks any Sync entry.

use std::time::Duration;

use super::backoff::{Backoff, PATIENCE};
use crate::base::{Address, BootTime, Instant, Sg, Sn, SyncSn};
use crate::hpim::wire::{Options, Sync, SyncEntry};

/// No honest exchange lasts this long, however slow the neighbor.
const LONGEST_EXCHANGE: Duration = Duration::from_secs(600);

/// After so many copies of one fragment, the neighbor may have a smaller MTU than ours.
const COPIES_AT_FULL_SIZE: u8 = 2;

/// What a link needs to know of the router's trees.
pub trait Trees<A> {
    /// Up to `most` entries of our snapshot: those that follow a tree, or the first.
    fn fragment(&self, after: Option<Sg<A>>, most: usize) -> Vec<SyncEntry<A>>;
    /// How many entries fit our MTU, and how many fit any.
    fn entries_per_sync(&self) -> (usize, usize);
    fn contains(&self, sg: Sg<A>) -> bool;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Exchange<A> {
    pub my_snapshot_sn: Sn,
    pub neighbor_snapshot_sn: Sn,
    pub we_are_master: bool,
    /// That of the last message we sent.
    sync_sn: SyncSn,
    /// The entries of that message.
    fragment: Vec<SyncEntry<A>>,
    /// How many a message may have, and how often this one was sent with more than fit any MTU.
    most_entries: usize,
    copies: u8,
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
    pub fn start(now: Instant, my_snapshot_sn: Sn, trees: &dyn Trees<A>) -> Self {
        let (most_entries, _) = trees.entries_per_sync();
        Self {
            my_snapshot_sn,
            neighbor_snapshot_sn: Sn::NONE,
            we_are_master: true,
            sync_sn: SyncSn::FIRST,
            fragment: trees.fragment(None, most_entries),
            most_entries,
            copies: 0,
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

    /// Our current message. One that goes unanswered is cut short. That is safe even if the long
    /// one did arrive, since the next fragment goes on from the shorter end.
    pub fn message(
        &mut self,
        neighbor_boot_time: BootTime,
        hold_time: Duration,
        trees: &dyn Trees<A>,
    ) -> Sync<A> {
        let (_, always_fit) = trees.entries_per_sync();
        if self.fragment.len() > always_fit {
            self.copies += 1;
            if self.copies > COPIES_AT_FULL_SIZE {
                self.most_entries = always_fit;
                self.fragment.truncate(always_fit);
            }
        }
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
        trees: &dyn Trees<A>,
    ) -> Step {
        if sync.my_snapshot_sn < self.neighbor_snapshot_sn {
            return Step::Ignore;
        }
        if !self.is_confirmed() && sync.sync_sn == SyncSn::FIRST {
            return self.handle_opening(now, sync, we_outrank, trees);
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
        self.advance(now, trees);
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
        trees: &dyn Trees<A>,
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
            self.advance(now, trees);
        } else {
            return Step::Ignore;
        }
        Step::Accept { first: true, reply: true }
    }

    fn advance(&mut self, now: Instant, trees: &dyn Trees<A>) {
        self.sync_sn = self.sync_sn.next();
        if let Some(&(last, _)) = self.fragment.last() {
            (self.fragment, self.copies) = (trees.fragment(Some(last), self.most_entries), 0);
        }
        if let Phase::Running { retry, progressed, .. } = &mut self.phase {
            (*retry, *progressed) = (Backoff::start(now), now);
        }
    }

    /// When it last got a step further, if it is running.
    pub fn progressed(&self) -> Option<Instant> {
        let Phase::Running { progressed, .. } = self.phase else { return None };
        Some(progressed)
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
