//! What one neighbor has said about trees, and the sequence numbers that guard it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::sync::Trees;
use crate::base::{Address, Instant, Rejection, Rpc, Sg, Sn};
use crate::hpim::wire::{AnyStatement, Standby, Statement, SyncEntry};

/// How long interest from before a resynchronization stands in for the restatement on its way.
const CARRY_OVER: Duration = Duration::from_secs(10);

/// However low `limits.flows` is, so many claims are kept for trees that have no room yet.
const FEWEST_KEPT: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Claim {
    Upstream(Rpc),
    Overlap(Rpc),
    Standby {
        rpc: Rpc,
        is_interested: bool,
        is_forwarding: bool,
    },
    /// It was forwarding without a tree, and has stopped.
    Yielded {
        is_interested: bool,
    },
    Interested,
    NotInterested,
}

impl Claim {
    /// That of a neighbor that is UPSTREAM.
    pub fn rpc(self) -> Option<Rpc> {
        match self {
            Self::Upstream(rpc) | Self::Overlap(rpc) | Self::Standby { rpc, .. } => Some(rpc),
            Self::Yielded { .. } | Self::Interested | Self::NotInterested => None,
        }
    }

    pub fn is_interested(self) -> bool {
        match self {
            Self::Standby { is_interested, .. } | Self::Yielded { is_interested } => is_interested,
            _ => self == Self::Interested,
        }
    }

    fn of(said: AnyStatement) -> Option<Self> {
        Some(match said {
            AnyStatement::Plain(Statement::IamNoLongerUpstream) => return None,
            AnyStatement::Plain(Statement::IamUpstream(rpc)) => Self::Upstream(rpc),
            AnyStatement::Plain(Statement::Interest) => Self::Interested,
            AnyStatement::Plain(Statement::NoInterest) => Self::NotInterested,
            AnyStatement::Overlap(rpc) => Self::Overlap(rpc),
            AnyStatement::Standby(Standby { rpc: Some(rpc), is_interested, is_forwarding }) => {
                Self::Standby { rpc, is_interested, is_forwarding }
            }
            AnyStatement::Standby(Standby { is_interested, .. }) => Self::Yielded { is_interested },
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Stale,
    Repeated,
    Fresh,
}

type ByTree<A> = BTreeMap<Sg<A>, Claim>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Claims<A> {
    /// What trees are derived from. It stays as it is while the neighbor resynchronizes.
    effective: ByTree<A>,
    /// What the neighbor has said since the running synchronization began.
    staged: Option<ByTree<A>>,
    carried: Option<(Instant, ByTree<A>)>,
    last_sn: BTreeMap<Sg<A>, Sn>,
    pub checkpoint_sn: Sn,
    /// Something was not stored, and only a synchronization can bring it back.
    pub overflowed: bool,
}

impl<A: Address> Claims<A> {
    pub fn new() -> Self {
        Self {
            effective: ByTree::new(),
            staged: None,
            carried: None,
            last_sn: BTreeMap::new(),
            checkpoint_sn: Sn::NONE,
            overflowed: false,
        }
    }

    pub fn get(&self, sg: Sg<A>) -> Option<Claim> {
        self.effective.get(&sg).or_else(|| self.carried.as_ref()?.1.get(&sg)).copied()
    }

    /// What it has said since the running synchronization began, which counts for nothing else yet.
    pub fn staged(&self, sg: Sg<A>) -> Option<Claim> {
        self.staged.as_ref()?.get(&sg).copied()
    }

    pub fn has_upstream(&self) -> bool {
        self.effective.values().any(|claim| claim.rpc().is_some())
    }

    pub fn trees(&self) -> impl Iterator<Item = Sg<A>> {
        self.effective.keys().copied()
    }

    pub fn forget(&mut self, sg: Sg<A>) {
        self.effective.remove(&sg);
        if let Some((_, carried)) = &mut self.carried {
            carried.remove(&sg);
        }
    }

    pub fn begin_sync(&mut self) {
        self.staged = Some(ByTree::new());
        self.last_sn.clear();
        self.overflowed = false;
        self.checkpoint_sn = Sn::NONE;
    }

    /// Puts the staged claims into effect, and gives the trees that they name.
    pub fn finish_sync(&mut self, now: Instant) -> impl Iterator<Item = Sg<A>> {
        let staged = self.staged.take().unwrap_or_default();
        let mut interest = std::mem::replace(&mut self.effective, staged);
        // An originator asserts on the source's link only once it has heard who is there.
        interest.retain(|_, claim| {
            if claim.is_interested() {
                *claim = Claim::Interested;
            }
            claim.rpc().is_none_or(|rpc| rpc == Rpc::ON_LINK)
        });
        self.carried = (!interest.is_empty()).then_some((now + CARRY_OVER, interest));
        self.effective.keys().copied()
    }

    pub fn carried_until(&self) -> Option<Instant> {
        self.carried.as_ref().map(|&(until, _)| until)
    }

    /// Ends the carry-over when it is due, and gives the trees that it still spoke for.
    pub fn expire_carried(&mut self, now: Instant) -> impl Iterator<Item = Sg<A>> {
        let expired = self.carried.take_if(|(until, _)| *until <= now);
        expired.into_iter().flat_map(|(_, carried)| carried.into_keys())
    }

    pub fn checkpoint(&mut self, sn: Sn) {
        if sn > self.checkpoint_sn {
            self.checkpoint_sn = sn;
            self.last_sn.retain(|_, last| *last > sn);
        }
    }

    /// Judges an SN that is above the neighbor's SnapshotSN, and stores it if it is fresh.
    pub fn sequence(&mut self, sg: Sg<A>, sn: Sn, limit: usize) -> Result<Freshness, Rejection> {
        let last = self.last_sn.get(&sg).copied();
        if sn <= self.checkpoint_sn || Some(sn) < last {
            return Ok(Freshness::Stale);
        }
        if Some(sn) == last {
            return Ok(Freshness::Repeated);
        }
        // Between two checkpoints every tree may come and go more than once.
        let most = limit.max(FEWEST_KEPT).saturating_mul(4);
        if last.is_none() && self.last_sn.len() >= most && self.get(sg).is_none() {
            self.overflowed = true;
            return Err(Rejection::FlowLimit);
        }
        self.last_sn.insert(sg, sn);
        Ok(Freshness::Fresh)
    }

    pub fn store(
        &mut self,
        sg: Sg<A>,
        said: AnyStatement,
        limit: usize,
        trees: &dyn Trees<A>,
    ) -> Result<(), Rejection> {
        if !sg.is_routable() {
            return Err(Rejection::MalformedMessage);
        }
        if let Some((_, carried)) = &mut self.carried {
            carried.remove(&sg);
        }
        let claims = self.staged.as_mut().unwrap_or(&mut self.effective);
        let Some(claim) = Claim::of(said) else {
            claims.remove(&sg);
            return Ok(());
        };
        // A tree that the router holds must know of all its neighbors, or two would forward it.
        if claims.len() >= limit.max(FEWEST_KEPT)
            && !claims.contains_key(&sg)
            && !trees.contains(sg)
        {
            self.overflowed = true;
            return Err(Rejection::FlowLimit);
        }
        claims.insert(sg, claim);
        Ok(())
    }

    /// Stores Sync entries, except where a later message has overtaken one.
    pub fn store_entries(
        &mut self,
        entries: &[SyncEntry<A>],
        limit: usize,
        trees: &dyn Trees<A>,
    ) -> Result<(), Rejection> {
        let mut outcome = Ok(());
        for &(sg, rpc) in entries {
            if !self.last_sn.contains_key(&sg) {
                let said = AnyStatement::Plain(Statement::IamUpstream(rpc));
                outcome = outcome.and(self.store(sg, said, limit, trees));
            }
        }
        outcome
    }
}
