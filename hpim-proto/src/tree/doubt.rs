//! An originator's doubt that it still gets the flow, or ever got it from the source itself.
//!
//! It cannot tell a slow source from none, so it keeps the tree and its outputs. It only advertises
//! [`Rpc::IN_DOUBT`], and any router that is sure of its data then wins against it and all below it.

use super::periods::{GRACE, LOOK};
use super::survey::{Root, Way};
use super::watch::Watch;
use crate::base::{Address, Forwarding, Instant, Rpc};
use crate::interface::Summary;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Doubt {
    phase: Phase,
    /// The last silent loss of a neighbor that has been looked into.
    loss: Option<Instant>,
    had_rival: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Phase {
    #[default]
    Sure,
    /// A packet must come within the grace after this time.
    Checking(Instant),
    Missed,
    /// The data came back once a neighbor was allowed to forward it.
    Relayed,
}

/// The RPC of a neighbor that would forward to the source's link. If our mask is too wide, that is
/// what feeds us.
pub fn rival_on_source_link<A: Address>(root: Root<A>, link: &Summary<A>) -> Option<Rpc> {
    let rpc = link.best().map(|best| best.rpc);
    rpc.filter(|&rpc| root.way == Way::Source && rpc != Rpc::ON_LINK)
}

impl Doubt {
    /// For a router that has just seen the flow on this link.
    pub fn none<A>(link: &Summary<A>) -> Self {
        Self { loss: link.routers.last_silent_loss, ..Self::default() }
    }

    /// What a flow from before a restart shows of it.
    pub fn restored(flow: &Forwarding) -> Self {
        let phase = match flow.advertised {
            Some(Rpc::IN_DOUBT) if flow.awaits_data => Phase::Missed,
            Some(Rpc::IN_DOUBT) => Phase::Relayed,
            _ => Phase::Sure,
        };
        Self { phase, ..Self::default() }
    }

    pub fn update<A: Address>(
        &mut self,
        now: Instant,
        (root, link): (Root<A>, &Summary<A>),
        watch: &Watch,
    ) {
        let rival = rival_on_source_link(root, link).filter(|&rpc| rpc > root.cost);
        let may_be_relayed = rival.is_some_and(|rpc| rpc < Rpc::IN_DOUBT);
        let (has_data, loss) = (watch.has_arrived(link.id), link.routers.last_silent_loss);
        // On the source's own link every router hears the same, so silence there favors nobody.
        let is_cut_off = watch.has_fallen_silent && (root.way != Way::Source || may_be_relayed);
        self.phase = match self.phase {
            Phase::Missed if has_data && may_be_relayed => Phase::Relayed,
            Phase::Relayed if may_be_relayed || link.routers.are_joining => Phase::Relayed,
            Phase::Missed if has_data => Phase::Sure,
            Phase::Checking(from) if has_data && from <= now => Phase::Sure,
            Phase::Checking(from) if from + GRACE <= now => Phase::Missed,
            Phase::Missed => Phase::Missed,
            _ if is_cut_off => Phase::Missed,
            // It may be this router that was cut off from the link.
            _ if loss > self.loss && !has_data => Phase::Checking(now),
            Phase::Relayed => Phase::Sure,
            phase => phase,
        };
        // Our assert silences the rival. Does the flow go on?
        if self.phase == Phase::Sure && rival.is_some() && !self.had_rival {
            self.phase = Phase::Checking(now + LOOK + link.routers.round_trip);
        }
        self.had_rival = rival.is_some() && (self.had_rival || !self.awaits_data(now));
        self.loss = loss;
    }

    pub fn awaits_data(self, now: Instant) -> bool {
        self.lacks_data() || matches!(self.phase, Phase::Checking(from) if from <= now)
    }

    pub fn lacks_data(self) -> bool {
        self.phase == Phase::Missed
    }

    pub fn is_raised(self) -> bool {
        matches!(self.phase, Phase::Missed | Phase::Relayed)
    }

    pub fn deadline(self, now: Instant) -> Option<Instant> {
        let Phase::Checking(from) = self.phase else { return None };
        Some(if now < from { from } else { from + GRACE })
    }
}
