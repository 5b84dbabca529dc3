//! What IGMP and MLD have to tell the operator.

use std::fmt;

use super::Version;
use crate::Address;

/// Something on a link that the operator should know of. `Display` explains it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MembershipNotice<A> {
    /// A router with this address sends queries of another version than ours.
    OtherVersion(A, Version),
}

impl<A: Address> fmt::Display for MembershipNotice<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::OtherVersion(router, version) = self;
        write!(f, "{router} sends queries of version {}", version.number(A::FAMILY))
    }
}
