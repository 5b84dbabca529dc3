//! Making findings, and choosing the one to lead with.

use std::time::Duration;

use hpim_proto::{Address, InterfaceId, Router, TreeState, TreeStatus};

use crate::control::Finding;

/// Packets that came longer ago than this are not what is going on now.
pub const NOW: Duration = Duration::from_secs(3);
pub const HOW_TO_ALLOW: &str = "change that rule, or put one with action = \"allow\" before it";

/// Reasons for which a stream may not arrive, the likeliest first.
const CAUSES: [&str; 26] = [
    "link_local",
    "no_route",
    "source_not_allowed",
    "input_barred",
    "ttl_expired",
    "wrong_input",
    "key_mismatch",
    "flow_limit",
    "neighbor_limit",
    "hpim_off",
    "idle",
    "no_packets",
    "too_big",
    "ttl_threshold",
    "output_failed",
    "rate_limited",
    "group_limit",
    "source_limit",
    "stream_loss",
    "check_the_host",
    "off_link",
    "pim_router",
    "assert_lost",
    "denied",
    "boundary",
    "no_member",
];

pub fn finding(
    interface: Option<String>,
    reason: &str,
    text: String,
    advice: Option<String>,
) -> Finding {
    Finding { interface, reason: reason.into(), text, advice }
}

/// A finding without advice is only a fact. `nobody_wants` puts the outputs first, since a flow that is
/// wanted nowhere does not come either.
pub fn likeliest(findings: &[Finding], input: Option<&str>, nobody_wants: bool) -> Option<Finding> {
    let rank = |finding: &Finding| {
        let is_input = finding.interface.as_deref() == input;
        let reason = match finding.reason.as_str() {
            "boundary" | "denied" if is_input => "input_barred",
            "idle" | "no_packets" if nobody_wants => return Some(CAUSES.len()),
            // The loss may be long past, so it explains nothing where the stream does not leave at all.
            "stream_loss" if !findings.iter().any(|it| it.reason == "forwarding") => return None,
            reason => reason,
        };
        CAUSES.iter().position(|&cause| cause == reason).filter(|_| finding.advice.is_some())
    };
    let ranked = findings.iter().filter_map(|finding| Some((rank(finding)?, finding)));
    ranked.min_by_key(|&(rank, _)| rank).map(|(_, finding)| finding.clone())
}

/// Whether the router has told its parent that it does not want the flow.
pub fn is_pruned<A>(tree: &TreeStatus<A>) -> bool {
    tree.state == TreeState::Active && !tree.interested && !tree.originator
}

pub fn is_upstream<A: Address>(router: &Router<A>, id: Option<InterfaceId>) -> bool {
    id.and_then(|id| router.options(id)).is_some_and(|options| options.upstream)
}

pub fn how_to_admit<A: Address>(router: &Router<A>, id: Option<InterfaceId>, group: A) -> String {
    match id.and_then(|id| router.options(id)?.allowed_groups.as_ref()) {
        Some(allowed) if !allowed.iter().any(|prefix| prefix.contains(group)) => {
            "add it to this interface's allowed-groups".into()
        }
        _ => "take it out of this interface's boundary".into(),
    }
}
