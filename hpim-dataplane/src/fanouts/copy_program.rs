//! Whether the output sets run a program on each copy.
//!
//! Where all XDP outputs have one MAC and no tags, the input writes the address, and the sets can be
//! bare. But the kernel queues frames by device, and runs the first frame's program on the whole
//! queue. So no bare set may be in use together with a fanout that needs the program.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::fanout_id::FanoutId;

/// Far longer than a frame waits in a device's queue.
const DRAIN: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filling {
    WithProgram,
    Bare,
}

pub struct CopyProgram {
    filling: Filling,
    /// The fanouts on XDP that have a bare set.
    bare: BTreeSet<FanoutId>,
    /// The fanouts on XDP whose copies differ.
    dependent: BTreeSet<FanoutId>,
    /// Until then, frames of the last bare set may still be queued.
    draining_until: Option<Instant>,
}

impl CopyProgram {
    pub fn new() -> Self {
        let (bare, dependent) = Default::default();
        Self { filling: Filling::WithProgram, bare, dependent, draining_until: None }
    }

    /// Returns whether all sets have to be filled again.
    pub fn choose(&mut self, are_outputs_alike: bool) -> bool {
        let is_bare = are_outputs_alike && self.dependent.is_empty();
        let filling = if is_bare { Filling::Bare } else { Filling::WithProgram };
        std::mem::replace(&mut self.filling, filling) != filling
    }

    /// None if the fanout must stay off XDP until the bare sets have gone.
    pub fn filling_for(&self, copies_differ: bool) -> Option<Filling> {
        let is_safe = self.filling == Filling::WithProgram
            && self.bare.is_empty()
            && self.draining_until.is_none();
        (is_safe || !copies_differ).then_some(self.filling)
    }

    /// Notes what a fanout has on XDP now. None means that XDP makes no copies for it.
    pub fn note(&mut self, id: FanoutId, filling: Option<Filling>, copies_differ: bool) {
        if filling == Some(Filling::Bare) {
            self.bare.insert(id);
        } else if self.bare.remove(&id) && self.filling == Filling::WithProgram {
            self.draining_until = Some(Instant::now() + DRAIN);
        }
        if filling.is_some() && copies_differ {
            self.dependent.insert(id);
        } else {
            self.dependent.remove(&id);
        }
    }

    /// Returns whether fanouts that had to wait may try again.
    pub fn has_drained(&mut self, now: Instant) -> bool {
        self.draining_until.take_if(|end| *end <= now).is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.draining_until
    }
}
