//! IGMP and MLD messages, in terms that fit both.

use std::time::Duration;

use crate::base::Version;

/// A message that concerns a router.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Message<A> {
    /// Asks hosts what they want.
    Query(Query<A>),
    /// An older report reads as IS_EX({}) and a leave as TO_IN({}) (RFC 9776, 7.3.2).
    Report(Version, Vec<Record<A>>),
}

/// A General Query, or one about a group or some of its sources.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query<A> {
    /// The generation whose format it has.
    pub version: Version,
    /// None in a General Query.
    pub group: Option<A>,
    /// The sources that are asked about, if only some are.
    pub sources: Vec<A>,
    /// How long hosts may take to answer.
    pub max_response: Duration,
    /// The S flag: other routers leave their timers alone.
    pub suppress: bool,
    /// Zero if not given.
    pub robustness: u8,
    /// Zero if not given.
    pub interval: Duration,
}

/// What a report says about one group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record<A> {
    /// How `sources` is meant.
    pub kind: RecordKind,
    /// The multicast address.
    pub group: A,
    /// May be empty.
    pub sources: Vec<A>,
}

/// The record types of RFC 9776 and RFC 9777, by their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::FromRepr)]
#[repr(u8)]
pub enum RecordKind {
    /// The host wants only these sources. This answers a query.
    IsInclude = 1,
    /// The host wants all but these sources. This answers a query.
    IsExclude = 2,
    /// The host now wants only these sources. With none, it leaves.
    ToInclude = 3,
    /// The host now wants all but these sources. With none, it joins.
    ToExclude = 4,
    /// The host now wants these sources too.
    Allow = 5,
    /// The host no longer wants these sources.
    Block = 6,
}
