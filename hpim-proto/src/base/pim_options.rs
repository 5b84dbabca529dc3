//! What the operator sets for a PIM link, and what such a link tells the operator.

use super::{Address, Prefix};

/// The highest on a link makes its router the designated one, and then the highest address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DrPriority(pub u32);

impl Default for DrPriority {
    fn default() -> Self {
        Self(1)
    }
}

/// The router at the root of some groups' shared trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RendezvousPoint<A> {
    /// As the PIM network's own routers know it.
    pub address: A,
    /// The longest prefix that has a group decides.
    pub groups: Prefix<A>,
}

/// How PIM-SM runs on a link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct PimOptions<A> {
    /// This router's.
    pub dr_priority: DrPriority,
    /// A group without one can be joined only for named sources.
    pub rendezvous_points: Vec<RendezvousPoint<A>>,
}

impl<A> Default for PimOptions<A> {
    fn default() -> Self {
        Self { dr_priority: DrPriority::default(), rendezvous_points: Vec::new() }
    }
}

impl<A: Address> PimOptions<A> {
    pub(crate) fn rendezvous_point(&self, group: A) -> Option<A> {
        let serving = self.rendezvous_points.iter().filter(|it| it.groups.contains(group));
        serving.max_by_key(|it| (it.groups.length(), it.address)).map(|it| it.address)
    }
}

/// What a PIM link has passed over. Each is to be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PimNotice<A> {
    /// This sender has used a part of PIM that is left out.
    Unsupported(A),
    /// This sender's Join/Prune or Assert has come before any Hello.
    NoHello(A),
    /// A packet of this source was one Register too many.
    RegisterLimit(A),
}
