//! The names of interfaces.

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

/// Names an interface. The controller uses the kernel's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u32);

impl fmt::Display for InterfaceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Interfaces in ascending order.
pub type Interfaces = SmallVec<[InterfaceId; 4]>;

/// A set of interfaces whose clones share their memory, since thousands of rules may name the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct InterfaceSet(Arc<[InterfaceId]>);

impl InterfaceSet {
    /// Whether the interface is one of them.
    pub fn contains(&self, id: InterfaceId) -> bool {
        self.0.binary_search(&id).is_ok()
    }
}

impl FromIterator<InterfaceId> for InterfaceSet {
    fn from_iter<I: IntoIterator<Item = InterfaceId>>(ids: I) -> Self {
        let mut ids = Vec::from_iter(ids);
        ids.sort_unstable();
        ids.dedup();
        Self(ids.into())
    }
}
