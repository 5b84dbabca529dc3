//! The seven messages.

use std::time::Duration;

use crate::{BootTime, Rpc, Sg, Sn, SyncSn};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Message<A> {
    pub boot_time: BootTime,
    pub body: Body<A>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Body<A> {
    Hello(Options),
    Sync(Sync<A>),
    Statement { sg: Sg<A>, sn: Sn, statement: Statement },
    Ack(Ack<A>),
}

/// The four messages about one tree, which are sequenced and acknowledged alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Statement {
    IamUpstream(Rpc),
    IamNoLongerUpstream,
    Interest,
    NoInterest,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Options {
    /// Whole seconds. Zero says goodbye.
    pub hold_time: Option<Duration>,
    pub checkpoint_sn: Option<Sn>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sync<A> {
    pub my_snapshot_sn: Sn,
    pub neighbor_snapshot_sn: Sn,
    pub neighbor_boot_time: BootTime,
    pub master: bool,
    pub sync_sn: SyncSn,
    /// The More flag is set exactly when there are entries.
    pub entries: Vec<SyncEntry<A>>,
    /// Sent only by a message without entries.
    pub options: Options,
}

/// A tree for which the sender is UPSTREAM.
pub type SyncEntry<A> = (Sg<A>, Rpc);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ack<A> {
    pub sg: Sg<A>,
    pub neighbor_boot_time: BootTime,
    pub neighbor_snapshot_sn: Sn,
    pub my_snapshot_sn: Sn,
    pub sn: Sn,
}
