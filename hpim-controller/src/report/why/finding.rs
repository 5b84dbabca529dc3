//! Making findings, and choosing the one to lead with.

use std::time::Duration;

use hpim_proto::{Address, InterfaceId, Router, TreeState, TreeStatus};

use crate::control::Finding;

/// Packets that came longer ago than this are not what is going on now.
pub const NOW: Duration = Duration::from_secs(3);
/// A rejection or a gap that is older than this no longer explains anything. Hellos come more often.
pub const RECENT: Duration = Duration::from_secs(60);
pub const HOW_TO_ALLOW: &str = "change that rule, or put one with action = \"allow\" before it";

/// Reasons for which a stream may not arrive, the likeliest first. [`likeliest`] gives some findings
/// another place than their own reason's.
const CAUSES: [&str; 31] = [
    "link_local",
    "no_route",
    "source_not_allowed",
    "input_barred",
    "ttl_expired",
    "wrong_input",
    "key_mismatch",
    "flow_limit",
    "neighbor_limit",
    "source_required",
    "hpim_off",
    "member_barred",
    "idle",
    "no_packets",
    "other_forwarder",
    "too_big",
    "ttl_threshold",
    "output_failed",
    "rate_limited",
    "group_limit",
    "source_limit",
    "stream_loss",
    "ignored_on_an_output",
    "check_the_host",
    "check_downstream",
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

/// What makes one finding weigh more than another.
pub struct Situation {
    pub input: Option<String>,
    /// The interfaces on which somebody has joined.
    pub with_members: Vec<String>,
    /// That puts the outputs first, since a flow that is wanted nowhere does not come either.
    pub nobody_wants: bool,
}

/// A finding without advice is only a fact.
pub fn likeliest(findings: &[Finding], situation: &Situation) -> Option<Finding> {
    let Situation { input, with_members, nobody_wants } = situation;
    let rank = |finding: &Finding| {
        let place = &finding.interface;
        let is_output = input.is_some() && place.is_some() && place != input;
        let has_member = place.as_ref().is_some_and(|name| with_members.contains(name));
        let reason = match finding.reason.as_str() {
            "boundary" | "denied" if has_member && place != input => "member_barred",
            "boundary" | "denied" if !is_output => "input_barred",
            "key_mismatch" | "neighbor_limit" | "flow_limit" | "source_required" if is_output => {
                "ignored_on_an_output"
            }
            "idle" | "no_packets" if *nobody_wants => return Some(CAUSES.len()),
            // Gaps explain nothing where the stream does not leave at all.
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
