//! IGMP and MLD messages, in terms that fit both.

use std::time::Duration;

use crate::Family;

/// A protocol generation. MLD began at the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    /// IGMPv1: no leaving.
    Joins,
    /// IGMPv2 and MLDv1.
    Leaves,
    /// IGMPv3 and MLDv2.
    SourceFilters,
}

impl Version {
    pub fn number(self, family: Family) -> u8 {
        self as u8 + u8::from(family == Family::V4)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Message<A> {
    Query(Query<A>),
    /// An older report reads as IS_EX({}) and a leave as TO_IN({}) (RFC 9776, 7.3.2).
    Report(Version, Vec<Record<A>>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query<A> {
    pub version: Version,
    /// None in a General Query.
    pub group: Option<A>,
    pub sources: Vec<A>,
    pub max_response: Duration,
    /// The S flag: other routers leave their timers alone.
    pub suppress: bool,
    /// Zero if not given.
    pub robustness: u8,
    /// Zero if not given.
    pub interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record<A> {
    pub kind: RecordKind,
    pub group: A,
    pub sources: Vec<A>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::FromRepr)]
#[repr(u8)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}
