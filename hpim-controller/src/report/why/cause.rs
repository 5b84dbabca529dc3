//! Choosing the finding to lead with.

use crate::control::Finding;

/// What is amiss even if the stream reaches somebody, the likeliest first. [`Situation::rank`] gives some
/// findings another place than their own reason's.
const FAULTS: [&str; 35] = [
    "link_local",
    "input_down",
    "no_route",
    "source_not_allowed",
    "input_barred",
    "ttl_expired",
    "key_mismatch",
    "hpim_off",
    "wrong_input",
    "flow_limit",
    "neighbor_limit",
    "source_required",
    "member_cut_off",
    "member_barred",
    "no_pim_neighbor",
    "no_rendezvous_point",
    "route_elsewhere",
    "no_address",
    "pim_joined",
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
    "assert_lost",
    "registering",
    "asked_about",
    "skew_exceeded",
    "one_input",
];

/// What may explain a stream that reaches nobody.
const EXCUSES: [&str; 8] = [
    "off_link",
    "pim_router",
    "not_dr",
    "interface_not_up",
    "denied",
    "boundary",
    "no_member",
    "unwanted",
];

/// What makes one finding weigh more than another.
#[derive(Default)]
pub struct Situation {
    pub input: Option<String>,
    /// The interfaces by which the flow would come, if they were up.
    pub toward_source: Vec<String>,
    /// The interfaces on which somebody has joined, or that were asked about.
    pub with_members: Vec<String>,
    /// That puts the outputs first, since a flow that is wanted nowhere does not come either.
    pub nobody_wants: bool,
    /// The stream reaches somebody who wants it.
    pub is_served: bool,
}

/// Where to look if this router finds no fault. Scripts expect it in the place of a cause.
pub fn next_step(findings: &[Finding]) -> Option<Finding> {
    let with = |reason| findings.iter().find(|finding| finding.reason == reason);
    with("check_the_host").or(with("check_downstream")).cloned()
}

impl Situation {
    pub fn likeliest(&self, findings: &[Finding]) -> Option<Finding> {
        let ranked = findings.iter().filter_map(|finding| Some((self.rank(finding)?, finding)));
        ranked.min_by_key(|&(rank, _)| rank).map(|(_, finding)| finding.clone())
    }

    /// A finding without advice is only a fact.
    fn rank(&self, finding: &Finding) -> Option<usize> {
        let place = &finding.interface;
        let is_among = |names: &[String]| place.as_ref().is_some_and(|name| names.contains(name));
        let is_output = self.input.is_some() && place.is_some() && *place != self.input;
        let has_member = is_among(&self.with_members) && *place != self.input;
        let reason = match finding.reason.as_str() {
            "interface_not_up" if is_among(&self.toward_source) && !self.is_served => "input_down",
            "interface_not_up" if has_member => "member_cut_off",
            "boundary" | "denied" if has_member => "member_barred",
            "boundary" | "denied" if !is_output => "input_barred",
            "no_member" | "upstream" if has_member => "asked_about",
            "key_mismatch" | "neighbor_limit" | "flow_limit" | "source_required" if is_output => {
                "ignored_on_an_output"
            }
            "idle" | "no_packets" if self.nobody_wants => "unwanted",
            // A source need not be registered for the receivers inside the domain.
            "no_pim_neighbor"
            | "no_rendezvous_point"
            | "route_elsewhere"
            | "no_address"
            | "registering"
                if self.is_served =>
            {
                return None;
            }
            // Gaps explain nothing where the stream does not leave at all.
            "stream_loss" if !self.is_served => return None,
            reason => reason,
        };
        let mut causes = FAULTS.iter().chain(EXCUSES.iter().filter(|_| !self.is_served));
        causes.position(|&cause| cause == reason).filter(|_| finding.advice.is_some())
    }
}
