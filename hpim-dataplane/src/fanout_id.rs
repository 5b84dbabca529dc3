//! How a flow names its fanout.

/// A position in the array of fanouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FanoutId(pub u32);
