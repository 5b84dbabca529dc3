//! What IGMP and MLD have to tell the operator.

use std::fmt;

use super::Version;
use super::{Address, Family};

/// Something on a link that the operator should know of. `Display` explains it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MembershipNotice<A> {
    /// This sender's queries are of an older version than the configured one. We follow it.
    OlderQuerier(A, Version),
    /// This sender's queries are of a newer version than the configured one.
    NewerQuerier(A, Version),
    /// This router only listens, and hears no other that queries.
    NoQuerier,
}

impl<A: Address> fmt::Display for MembershipNotice<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (protocol, key) = match A::FAMILY {
            Family::V4 => ("IGMP", "igmp-version"),
            Family::V6 => ("MLD", "mld-version"),
        };
        match *self {
            Self::OlderQuerier(sender, version) => {
                let number = version.number(A::FAMILY);
                write!(
                    f,
                    "{sender} sends {protocol}v{number} queries, so hpim does too while it hears \
                     them, and hosts cannot name sources; upgrade it, or set `{key} = {number}`"
                )
            }
            Self::NewerQuerier(sender, version) => write!(
                f,
                "{sender} sends {protocol}v{} queries, which is newer than `{key}`; give all \
                 routers of the link one version",
                version.number(A::FAMILY)
            ),
            Self::NoQuerier => write!(
                f,
                "no {protocol} querier is heard and `querier` is false, so memberships expire; \
                 let a router or a switch query"
            ),
        }
    }
}
