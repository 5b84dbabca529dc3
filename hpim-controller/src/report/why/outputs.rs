//! What `hpim why` finds on the interfaces by which a flow could leave.

use hpim_dataplane::{FlowDetails, FlowStatus, Output};
use hpim_proto::{
    Address, Assert, Branch, InterfaceId, Join, Role, Router, RuleNumber, Sg, TreeState, TreeStatus,
};

use super::finding::{HOW_TO_ALLOW, NOW, finding, how_to_admit, is_upstream};
use super::pim;
use super::service::is_overheard;
use crate::control::Finding;
use crate::convert::ToPlane;
use crate::report::view::View;

const HOST_CHECKS: &str = "if a host there gets nothing, check on it: that its socket has joined on that link's interface, that its firewall lets the group in, and that rp_filter finds a route back to the source";

pub fn about<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    tree: &TreeStatus<A>,
    flow: Option<&FlowStatus<'_>>,
    details: &FlowDetails,
) -> Vec<Finding> {
    let is_running = flow.and_then(|flow| flow.activity.idle).is_some_and(|idle| idle < NOW);
    let mut findings = Vec::new();
    for branch in &tree.branches {
        let (id, name) = (branch.interface, || Some(view.kernel.name(branch.interface)));
        findings.extend(about_branch(view, router, tree, branch, is_overheard(flow, branch)));
        let drops = details.drops(tree.sg.to_ip().to_plane(), Output::Interface(id.to_plane()));
        let drops = drops.filter(|drops| branch.forwarding && drops.idle < NOW);
        if let Some(drops) = drops {
            let mtu = view.kernel.device(id).map_or(0, |device| device.mtu);
            let advice = match drops.reason {
                "too_big" => format!("send packets that fit the MTU of {mtu}, or raise it"),
                "ttl_threshold" => {
                    "raise the sender's TTL, or lower this interface's ttl-threshold".into()
                }
                _ => "see the queue of this interface, with `tc -s qdisc`".into(),
            };
            let text = format!("copies are dropped, {} so far: {}", drops.packets, drops.meaning);
            findings.push(finding(name(), drops.reason, text, Some(advice)));
        } else if is_running && branch.forwarding {
            let text = "the stream leaves here, and this router finds no fault";
            let (reason, advice) = match branch.member {
                true => ("check_the_host", HOST_CHECKS),
                false => ("check_downstream", "run `hpim why` on the receiver's own router"),
            };
            findings.push(finding(name(), reason, text.into(), Some(advice.into())));
        }
    }
    findings
}

fn about_branch<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    tree: &TreeStatus<A>,
    branch: &Branch<A>,
    is_overheard: bool,
) -> Option<Finding> {
    let Sg { source, group } = tree.sg;
    let pim = router.pim_status(
        branch.interface,
        Join { group, source: Some(source) },
        &view.kernel.routes(),
    );
    let of_pim = pim
        .as_ref()
        .and_then(|it| pim::about_output(it, branch.forwarding, branch.downstream_interested));
    let (reason, text, advice) = match (branch.role, branch.best) {
        (Role::NonRoot, _) if let Some(words) = of_pim => words,
        (Role::Root, _) => return None,
        (Role::SourceLink, _) => {
            ("source_link", "on the source's subnet, which has the packets already".into(), None)
        }
        (Role::Boundary, _) => match router
            .matching_rules(tree.sg, tree.root)
            .denial_to(branch.interface)
        {
            Some(RuleNumber(number)) => {
                ("denied", format!("rule {number} denies this output"), Some(HOW_TO_ALLOW.into()))
            }
            None if pim.is_some() && router.admits(branch.interface, group) => {
                ("upstream", "the flow's route leads into this PIM network, so it is not sent back there".into(), None)
            }
            None if pim.is_none() && is_upstream(router, Some(branch.interface)) => {
                ("upstream", "a provider's link, which gets only its static-groups".into(), Some("to send the group there, add it to those".into()))
            }
            None => {
                let advice = how_to_admit(router, Some(branch.interface), group);
                ("boundary", format!("{group} may not go out here"), Some(advice))
            }
        },
        _ if branch.forwarding => {
            let who = match (branch.member, tree.state) {
                (true, _) => "a member has joined",
                (false, TreeState::Active) => "a router is interested",
                (false, _) => "initial-flood offers a new flow to the routers there",
            };
            (
                "forwarding",
                format!("forwarding, since {who}{}", threshold_note(view, branch.interface)),
                None,
            )
        }
        (_, Some((winner, rpc))) if branch.assert == Some(Assert::Loser) => (
            "assert_lost",
            format!(
                "lost the assert to {winner}, which has preference {} and metric {}",
                rpc.preference.0, rpc.metric.0
            ),
            (branch.member && !is_overheard).then(|| format!("the members there depend on it: run `hpim why` on {winner}")),
        ),
        _ if branch.downstream_interested && tree.refusal.is_none() => (
            "other_forwarder",
            "wanted here, but something else may still be sending the flow to this link".into(),
            Some("if this lasts, find that sender: a router that is no neighbor, or a host with the source's address".into()),
        ),
        _ if branch.downstream_interested => {
            ("input_refused", "wanted here, but the flow is not accepted".into(), None)
        }
        _ => {
            let wish = if view.config.is_source_specific(group) {
                format!("{source},{group}")
            } else {
                group.to_string()
            };
            let how = if view.config.is_source_specific(group) {
                " naming the source, as this range requires"
            } else {
                ""
            };
            let advice =
                format!(r#"join the group on a host there{how}, or add "{wish}" to static-groups"#);
            let section = view.interfaces.section(view.config, branch.interface);
            let text = match section.map(|section| (section.hpim.0, section.membership.0)) {
                _ if view.interfaces.overlay(branch.interface).is_some() => "no peer wants it",
                Some((false, false)) => {
                    "nobody is heard here, because of hpim = false and membership = false"
                }
                Some((false, true)) => {
                    "no member, and no router is heard here, because of hpim = false"
                }
                Some((true, false)) => {
                    "no interested router, and no host is heard here, because of membership = false"
                }
                _ => "no member, and no interested router",
            };
            let advice = match section.is_some_and(|section| !section.hpim.0) {
                true => format!("{advice}; if a router is there, set hpim = true"),
                false => advice,
            };
            ("no_member", text.into(), Some(advice))
        }
    };
    Some(finding(Some(view.kernel.name(branch.interface)), reason, text, advice))
}

fn threshold_note(view: &View<'_>, id: InterfaceId) -> String {
    let threshold = view
        .dataplane
        .interfaces()
        .setup(id.to_plane())
        .map(|setup| setup.ttl_threshold())
        .filter(|&ttl| ttl > 1);
    threshold
        .map(|ttl| format!(", but only packets with a TTL above its ttl-threshold of {ttl}"))
        .unwrap_or_default()
}
