//! The state of one (S,G) tree.

mod assert;
mod branch;
mod damping;
mod derive;
mod feed;
mod handover;
mod inputs;
mod lift;
mod memory;
mod root;
mod said;

pub use branch::{Assert, Branch, Role};
pub use damping::Damping;
pub use derive::TreeState;
pub(crate) use derive::derive;
pub(crate) use feed::{Doubt, Orphan};
pub(crate) use inputs::Inputs;
pub(crate) use memory::{Memory, Restored};
pub(crate) use root::{providers, usable_hops};
use said::Said;

use crate::base::{Address, Forwarding, Instant, InterfaceId, Treatment};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tree<A> {
    pub memory: Memory<A>,
    pub said: Said<A>,
    pub damping: Damping,
    pub state: TreeState,
    /// What the forwarding plane was last told.
    pub installed: Option<Forwarding>,
    /// The same for the rules. Few flows have any, so it takes no room in the others.
    pub treatment: Option<Box<Treatment>>,
    pub alarm: Option<Instant>,
    /// The interface whose share of the limit this tree takes.
    pub charged_to: InterfaceId,
}

impl<A: Address> Tree<A> {
    pub fn new(charged_to: InterfaceId) -> Self {
        Self {
            memory: Memory::new(),
            said: Said::nothing(),
            damping: Damping::default(),
            state: TreeState::Inactive,
            installed: None,
            treatment: None,
            alarm: None,
            charged_to,
        }
    }

    pub fn treatment(&self) -> Treatment {
        self.treatment.as_deref().copied().unwrap_or_default()
    }

    pub fn set_treatment(&mut self, treatment: Treatment) {
        self.treatment = (treatment != Treatment::default()).then(|| Box::new(treatment));
    }
}
