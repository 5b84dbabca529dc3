//! All that the forwarding plane is told of a flow.

use hpim_proto::{Forwarding, Treatment};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flow {
    pub forwarding: Forwarding,
    pub treatment: Treatment,
}

/// For a flow that matches no rule.
#[cfg(test)]
impl From<Forwarding> for Flow {
    fn from(forwarding: Forwarding) -> Self {
        Self { forwarding, treatment: Treatment::default() }
    }
}
