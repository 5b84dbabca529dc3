//! Making findings.

use std::time::Duration;

use hpim_proto::{Address, InterfaceId, Router, TreeState, TreeStatus};

use crate::control::Finding;

/// Packets that came longer ago than this are not what is going on now.
pub const NOW: Duration = Duration::from_secs(3);
/// A rejection or a gap that is older than this no longer explains anything. Hellos come more often.
pub const RECENT: Duration = Duration::from_secs(60);
pub const HOW_TO_ALLOW: &str = "change that rule, or put one with action = \"allow\" before it";

pub fn finding(
    interface: Option<String>,
    reason: &str,
    text: String,
    advice: Option<String>,
) -> Finding {
    Finding { interface, reason: reason.into(), text, advice }
}

/// Whether the router has told its parent that it does not want the flow.
pub fn is_pruned<A>(tree: &TreeStatus<A>) -> bool {
    tree.state == TreeState::Active && !tree.interested && !tree.originator
}

/// A PIM link is upstream too, for all that it brings.
pub fn is_upstream<A: Address>(router: &Router<A>, id: Option<InterfaceId>) -> bool {
    id.and_then(|id| router.options(id)).is_some_and(|options| options.has_provider())
}

pub fn how_to_admit<A: Address>(router: &Router<A>, id: Option<InterfaceId>, group: A) -> String {
    match id.and_then(|id| router.options(id)?.allowed_groups.as_ref()) {
        Some(allowed) if !allowed.iter().any(|prefix| prefix.contains(group)) => {
            "add it to this interface's allowed-groups".into()
        }
        _ => "take it out of this interface's boundary".into(),
    }
}
