//! What one interface has to say about one tree.

use std::time::Duration;

use smallvec::SmallVec;

use crate::base::{Address, Instant, InterfaceId, Refusal, Rpc};
use crate::hpim::Session;

/// What an interface is to a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    /// The data comes in here.
    Root,
    /// The data may go out here.
    NonRoot,
    /// Non-root, but on the source's subnet, where it must stay silent.
    SourceLink,
    /// Non-root, and the flow may not leave by it.
    Boundary,
}

/// One interface, as it concerns one tree.
#[derive(Clone, Debug)]
pub struct Summary<A> {
    pub id: InterfaceId,
    pub address: Option<A>,
    /// What it is unless it is the root, and before the rules have their say.
    pub role: Role,
    /// Why the flow may not come in here.
    pub refusal: Option<Refusal>,
    pub is_provider: bool,
    /// Without them the router keeps to the paper, and takes a flow only by its route.
    pub has_extensions: bool,
    pub demand: Demand,
    pub routers: Routers,
    /// The best first.
    pub offers: SmallVec<[Offer<A>; 1]>,
    pub told: Told,
}

/// Who wants the flow on a link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    pub has_member: bool,
    /// A program on the router is among the members.
    pub has_listener: bool,
    /// The neighbor with the best offer cannot know of some member.
    pub has_hidden_member: bool,
    /// By a member or by a neighbor.
    pub is_wanted: bool,
}

/// The other routers on a link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Routers {
    pub presence: Presence,
    /// The link has just started, and they have yet to synchronize.
    pub are_joining: bool,
    /// One from before our restart has not come back yet.
    pub are_missing: bool,
    /// The same, or it has had no time to say what it wants.
    pub are_awaited: bool,
    /// One has no offer of its own that it is sure of, and so might want the flow.
    pub lack_the_flow: bool,
    /// One has the source in its subnets here.
    pub have_the_source: bool,
    /// One takes the source to be elsewhere, though it is in our subnet here.
    pub miss_the_source: bool,
    /// One has only a part of our subnet, and not the source's. One of the two masks is wrong.
    pub masks_differ: bool,
    /// One that is still synchronizing has an offer.
    pub have_unsynced_offer: bool,
    /// One that was forwarding without a tree has said that it stopped.
    pub have_yielded: bool,
    /// When one last fell silent, without a goodbye.
    pub last_silent_loss: Option<Instant>,
    pub round_trip: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    #[default]
    Nobody,
    /// None is known, but one could have gone unheard.
    Unheard,
    /// Some lack the handover extension.
    Mixed,
    HandOver,
}

/// An UPSTREAM neighbor.
#[derive(Clone, Copy, Debug)]
pub struct Offer<A> {
    pub neighbor: A,
    pub rpc: Rpc,
    pub stance: Stance,
    pub session: Option<Session>,
}

/// What is known of an UPSTREAM neighbor's forwarding to the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stance {
    /// Nothing, since it lacks the handover extension.
    Untold,
    /// It may be forwarding.
    Claims,
    /// The same, with a warning of an overlap here or above.
    Warns,
    /// It is forwarding, and lets us begin.
    Overlaps,
    /// It has stopped, and lets us begin.
    StandsBy,
}

/// What the neighbors on a link know of this router.
#[derive(Clone, Copy, Debug, Default)]
pub struct Told {
    pub announcement: Option<Announcement>,
    /// A neighbor has since been told that we stand by, or are not UPSTREAM.
    pub stands_by: bool,
    /// Some neighbor has yet to acknowledge the last of it.
    pub is_pending: bool,
    /// The one with the best offer is among those.
    pub is_pending_at_best: bool,
    /// We in turn owe a neighbor the acknowledgment of its warning.
    pub owes_ack: bool,
}

/// An IamUpstream, or an Overlap if it `warns`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Announcement {
    pub rpc: Rpc,
    pub warns: bool,
}

impl<A: Address> Summary<A> {
    /// An interface on which nobody has said anything.
    pub fn quiet(id: InterfaceId, address: Option<A>) -> Self {
        Self {
            id,
            address,
            role: Role::NonRoot,
            refusal: None,
            is_provider: false,
            has_extensions: true,
            demand: Demand::default(),
            routers: Routers::default(),
            offers: SmallVec::new(),
            told: Told::default(),
        }
    }

    pub fn best(&self) -> Option<Offer<A>> {
        self.offers.first().copied()
    }

    pub fn offer_of(&self, neighbor: Option<A>) -> Option<Offer<A>> {
        self.offers.iter().copied().find(|offer| Some(offer.neighbor) == neighbor)
    }

    pub fn has_stance(&self, stances: &[Stance]) -> bool {
        self.offers.iter().any(|offer| stances.contains(&offer.stance))
    }

    /// Whether two routers may be forwarding here or above.
    pub fn has_overlap(&self) -> bool {
        self.has_stance(&[Stance::Warns, Stance::Overlaps])
    }

    pub fn has_routers(&self) -> bool {
        self.routers.presence >= Presence::Mixed
    }

    /// Our announcement, once all neighbors have acknowledged it.
    pub fn acknowledged(&self) -> Option<Announcement> {
        self.told.announcement.filter(|_| !self.told.is_pending)
    }
}
