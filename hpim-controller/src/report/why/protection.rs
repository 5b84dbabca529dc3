//! What `hpim why` finds on a protected flow's two inputs.

use hpim_proto::{Address, Router, RuleNumber, TreeStatus};

use super::finding::finding;
use crate::control::Finding;
use crate::convert::{ToPlane, ToProto};
use crate::report::protection::{inputs_in_words, shared_routers};
use crate::report::view::View;

/// So many packets on each input without one twin are no accident.
const MANY_PACKETS: u64 = 1000;

/// What the line about a healthy flow goes on with.
pub fn in_brief(findings: &[Finding]) -> String {
    let told = findings.iter().filter(|it| ["protected", "shared_router"].contains(&&*it.reason));
    told.map(|finding| format!("; {}", finding.text)).collect()
}

pub fn about<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    tree: &TreeStatus<A>,
) -> Vec<Finding> {
    let rules = router.matching_rules(tree.sg, tree.root);
    let sg = tree.sg.to_ip();
    let is_wanted = tree.interested && view.dataplane.flow(sg.to_plane()).is_some();
    let Some((RuleNumber(rule), protection)) = rules.protection().filter(|_| is_wanted) else {
        return Vec::new();
    };
    let fault = |reason, text, advice: &str| finding(None, reason, text, Some(advice.into()));
    let Some(status) = view.dataplane.protection(sg.to_plane()) else {
        let text = format!("rule {rule} protects the flow, but there is no room for that");
        return vec![fault("one_input", text, "protect at most 4,095 flows")];
    };
    let words = format!("the protected flow {}", inputs_in_words(view.kernel, &status));
    let mut findings = vec![match status.inputs.as_slice() {
        [_] => fault(
            "one_input",
            words,
            "it needs a second provider, or a neighbor on another link whose RPC is below this \
             router's; raising the metric of the route to the source raises ours",
        ),
        [first, second] if first.is_working != second.is_working => {
            fault("one_input", words, "check that input's link, and the routers behind it")
        }
        _ => finding(None, "protected", words, None),
    }];
    let advice = "raise that rule's max-skew";
    for input in status.inputs.iter().filter(|input| input.is_working) {
        if let Some(skew) = input.skew.filter(|&skew| skew > protection.max_skew) {
            let name = view.kernel.name(input.interface.to_proto());
            let text =
                format!("{name} is {skew:.1?} behind, which is more than rule {rule} allows");
            findings.push(fault("skew_exceeded", text, advice));
        }
    }
    if let [first, second] = status.inputs.as_slice()
        && status.merges
        && first.lost.is_none()
        && first.accepted.min(second.accepted) > MANY_PACKETS
    {
        let text = "no packet has come by both inputs in time, so those of both are passed on";
        findings.push(fault("skew_exceeded", text.into(), advice));
    }
    if let Some(names) = shared_routers(view, sg.source, &status).filter(|it| !it.is_empty()) {
        let text = format!("both inputs have the flow from {}", names.join(", "));
        findings.push(finding(None, "shared_router", text, None));
    }
    findings
}
