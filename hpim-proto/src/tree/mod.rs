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
use said::Said;

use crate::base::{Address, Forwarding, Instant, InterfaceId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tree<A> {
    pub memory: Memory<A>,
    pub said: Said<A>,
    pub damping: Damping,
    /// What the forwarding plane was last told.
    pub installed: Option<Forwarding>,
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
            installed: None,
            alarm: None,
            charged_to,
        }
    }
}
