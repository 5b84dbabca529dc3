//! The protocol's three kinds of sequence number.

/// Counts the restarts of an interface's SN space. It outranks every [`Sn`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BootTime(pub u32);

/// Orders an interface's messages and snapshots: an SN, a SnapshotSN or a CheckpointSN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sn(pub u32);

/// Numbers the rounds of one synchronization. It has 30 bits on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SyncSn(pub u32);

impl BootTime {
    /// The next higher one. The highest stays as it is.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Sn {
    /// Below the first SN in use. In a Sync it stands for "not known yet".
    pub const NONE: Self = Self(0);

    /// Uses up the next SN.
    pub(crate) fn advance(&mut self) -> Self {
        self.0 = self.0.saturating_add(1);
        *self
    }

    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// The margin lets one event take all the SNs it needs before the space restarts.
    pub(crate) fn is_nearly_exhausted(self) -> bool {
        self.0 >= u32::MAX - (1 << 16)
    }
}

impl SyncSn {
    /// That of the opening round.
    pub const FIRST: Self = Self(0);

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}
