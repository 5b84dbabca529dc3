//! One interface's part in a tree: its role, its assert, and who wants the data there.

use std::cmp::Reverse;

use crate::base::{Address, InterfaceId, Prefix, Rpc, Sg};
use crate::hpim::{Claim, Link, Session};
use crate::interface::Interface;

/// The outcome of the election of a link's one forwarder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Assert {
    /// This router is the forwarder.
    Winner,
    /// A neighbor is.
    Loser,
}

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

/// One interface's part in a tree.
#[derive(Clone, Copy, Debug)]
pub struct Branch<A> {
    /// Which one it is.
    pub interface: InterfaceId,
    /// What it is to the tree.
    pub role: Role,
    /// The UPSTREAM neighbor with the lowest RPC, then the highest address.
    pub best: Option<(A, Rpc)>,
    pub(crate) best_session: Option<Session>,
    /// The RPC with which the router is UPSTREAM here.
    pub(crate) advertised: Option<Rpc>,
    /// What the best neighbor must be told: Interest, NoInterest or nothing.
    pub(crate) interest: Option<bool>,
    /// Only for [`Role::NonRoot`].
    pub assert: Option<Assert>,
    /// Whether a host, a static group or a program on the router wants the data here.
    pub member: bool,
    /// Whether a member or a neighbor wants the data here.
    pub downstream_interested: bool,
    /// Whether the data goes out here.
    pub forwarding: bool,
}

impl<A: Address> Branch<A> {
    /// Sums up the neighbors and members on one interface.
    pub(super) fn survey(
        sg: Sg<A>,
        id: InterfaceId,
        interface: &Interface<A>,
        root: Option<(InterfaceId, &Interface<A>)>,
        is_denied: bool,
    ) -> Self {
        let settings = &interface.settings;
        // An address that several links share does not tell on which of them a source is.
        let is_shared = |own: A| root.is_some_and(|(_, root)| root.settings.owns(own));
        let has_source = |&(own, subnet): &(A, Prefix<A>)| {
            (own == sg.source || subnet.contains(sg.source)) && !is_shared(own)
        };
        let is_closed = interface.options.upstream && !interface.is_static(sg);
        let role = if root.is_some_and(|(root, _)| root == id) {
            Role::Root
        } else if settings.subnets.iter().any(has_source) {
            Role::SourceLink
        } else if is_denied || is_closed || !interface.admits(sg.group) {
            Role::Boundary
        } else {
            Role::NonRoot
        };
        let member = interface.has_member(sg);
        let mut branch = Self {
            interface: id,
            role,
            best: None,
            best_session: None,
            advertised: None,
            interest: None,
            assert: None,
            member,
            downstream_interested: member
                || (settings.initial_flood
                    && interface.link.as_ref().is_some_and(Link::awaits_a_sync)),
            forwarding: false,
        };
        for (address, neighbor) in interface.peers() {
            match neighbor.claims.get(sg) {
                Some(Claim::Upstream(rpc)) if branch.is_won_by(rpc, address) => {
                    (branch.best, branch.best_session) = (Some((address, rpc)), neighbor.session);
                }
                Some(Claim::Upstream(_) | Claim::NotInterested) => {}
                Some(Claim::Interested) => branch.downstream_interested = true,
                None => branch.downstream_interested |= settings.initial_flood,
            }
        }
        branch
    }

    /// Whether a router with this RPC and address beats the best neighbor.
    pub(super) fn is_won_by(&self, rpc: Rpc, address: A) -> bool {
        self.best.is_none_or(|(best, best_rpc)| (rpc, Reverse(address)) < (best_rpc, Reverse(best)))
    }

    /// Whether we know of a receiver here that the best neighbor, which forwards, cannot know of.
    pub(super) fn has_unknown_member(&self, sg: Sg<A>, interface: &Interface<A>) -> bool {
        self.member && self.best.is_some_and(|(best, _)| interface.has_member_unknown_to(best, sg))
    }
}
