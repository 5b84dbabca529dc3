//! One interface's part in a tree.

use crate::base::{InterfaceId, Rpc};
use crate::hpim::wire::AnyStatement;
use crate::interface::{Announcement, Role};

/// The outcome of the election of a link's one forwarder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Assert {
    /// This router is the forwarder.
    Winner,
    /// A neighbor is.
    Loser,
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
    /// What all neighbors here must be told.
    pub(crate) announcement: Option<Announcement>,
    /// What the best one must be told.
    pub(crate) reply: Option<AnyStatement>,
    /// Only for [`Role::NonRoot`].
    pub assert: Option<Assert>,
    /// Whether a host, a static group or a program on the router wants the data here.
    pub member: bool,
    /// Whether a member or a neighbor wants the data here.
    pub downstream_interested: bool,
    /// Whether the data goes out here.
    pub forwarding: bool,
}
