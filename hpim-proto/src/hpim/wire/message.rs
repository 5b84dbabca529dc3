//! The seven messages.

use std::time::Duration;

use crate::base::{BootTime, Rpc, Sg, Sn, SyncSn};

/// One HPIM-DM message, without its MAC.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Message<A> {
    /// The sender's.
    pub boot_time: BootTime,
    /// What it says.
    pub body: Body<A>,
}

/// The kinds of message.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Body<A> {
    /// Says that the sender is there.
    Hello(Options),
    /// One round of a synchronization.
    Sync(Sync<A>),
    /// News about one tree, which must be acknowledged.
    Statement {
        /// The tree.
        sg: Sg<A>,
        /// Orders it among the sender's messages.
        sn: Sn,
        /// The news.
        statement: Statement,
    },
    /// Confirms a statement.
    Ack(Ack<A>),
}

/// The four messages about one tree, which are sequenced and acknowledged alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Statement {
    /// The sender can forward the tree to this link, at this cost.
    IamUpstream(Rpc),
    /// It no longer can.
    IamNoLongerUpstream,
    /// The sender wants the tree's data.
    Interest,
    /// It does not.
    NoInterest,
}

/// The options of a Hello or a Sync that every implementation knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Options {
    /// Whole seconds. Zero says goodbye.
    pub hold_time: Option<Duration>,
    /// The sender's messages up to this SN have reached every neighbor.
    pub checkpoint_sn: Option<Sn>,
}

/// One message of the exchange by which two neighbors learn each other's trees.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sync<A> {
    /// The SN of the sender's snapshot.
    pub my_snapshot_sn: Sn,
    /// That of the receiver's, or [`Sn::NONE`] if it is not known yet.
    pub neighbor_snapshot_sn: Sn,
    /// The receiver's BootTime.
    pub neighbor_boot_time: BootTime,
    /// Whether the sender leads the exchange.
    pub master: bool,
    /// The round.
    pub sync_sn: SyncSn,
    /// The More flag is set exactly when there are entries.
    pub entries: Vec<SyncEntry<A>>,
    /// Sent only by a message without entries.
    pub options: Options,
}

/// A tree for which the sender is UPSTREAM.
pub type SyncEntry<A> = (Sg<A>, Rpc);

/// An acknowledgment. It names the synchronization, so that an old one settles nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ack<A> {
    /// The tree of the statement.
    pub sg: Sg<A>,
    /// The BootTime of the statement's sender.
    pub neighbor_boot_time: BootTime,
    /// The SnapshotSN of the statement's sender.
    pub neighbor_snapshot_sn: Sn,
    /// The SnapshotSN of the router that acknowledges.
    pub my_snapshot_sn: Sn,
    /// The SN of the statement.
    pub sn: Sn,
}
