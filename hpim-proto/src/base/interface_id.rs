//! The names of interfaces.

use std::fmt;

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
