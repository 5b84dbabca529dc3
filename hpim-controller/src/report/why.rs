//! `hpim why`: where a flow goes, why it goes nowhere else, and what to change.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hpim_proto::{
    Address, Assert, Branch, InterfaceId, Refusal, Rejection, Role, Router, RuleNumber, Sg,
    TreeState, TreeStatus,
};

use super::show::interface_rows;
use super::trees::flow_row;
use super::view::View;
use crate::config::Rate;
use crate::control::{Explanation, Finding, FlowRow};
use crate::monitor::DropCause;
use crate::routing::each_family;

/// A rejection older than this no longer explains anything. Hellos come more often.
const RECENT: Duration = Duration::from_secs(60);
const HOW_TO_ALLOW: &str = "change that rule, or put one with action = \"allow\" before it";

fn finding(
    interface: Option<String>,
    reason: &str,
    text: String,
    advice: Option<String>,
) -> Finding {
    Finding { interface, reason: reason.into(), text, advice }
}

pub fn why(view: &View<'_>, sg: Sg<IpAddr>) -> Result<Explanation> {
    ensure!(
        sg.group.is_multicast(),
        "{} is not a multicast group; the source comes first",
        sg.group
    );
    let explanations = each_family!(view.routing.routers(), |router| explain(view, router, sg));
    explanations
        .into_iter()
        .flatten()
        .next()
        .context("the source and the group are of different families")
}

/// Gives `None` for a flow that is not of the router's family.
fn explain<A: Address>(view: &View<'_>, router: &Router<A>, ip: Sg<IpAddr>) -> Option<Explanation> {
    let sg = Sg::<A>::from_ip(ip)?;
    let tree = router.tree(view.clock.protocol_now(), sg, &view.kernel.routes());
    let findings = if sg.is_routable() {
        let branches =
            tree.branches.iter().filter_map(|branch| about_branch(view, router, &tree, branch));
        let input = about_input(view, router, &tree, flow_row(view, ip).as_ref());
        input
            .into_iter()
            .chain(about_rejections(view))
            .chain(branches)
            .chain(about_idle_interfaces(view))
            .collect()
    } else {
        let (text, advice) = (
            "the source or the group is valid on one link only",
            "use routable addresses, such as a group in 239.0.0.0/8 or ff05::/16",
        );
        vec![finding(None, "link_local", text.into(), Some(advice.into()))]
    };
    Some(Explanation {
        source: ip.source,
        group: ip.group,
        state: tree.state.to_string(),
        findings,
    })
}

fn about_input<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    tree: &TreeStatus<A>,
    flow: Option<&FlowRow>,
) -> Vec<Finding> {
    let Sg { source, group } = tree.sg;
    let mut findings = Vec::new();
    let mut add = |reason: &str, text: String, advice: Option<String>| {
        findings.push(finding(tree.root.map(|id| view.kernel.name(id)), reason, text, advice));
    };
    if let Some(refusal) = tree.refusal {
        let table = view.config.route_table.0;
        let (text, advice) = match refusal {
            Refusal::NoRoute => (
                format!(
                    "no route to {source} in table {table} leaves by an interface that hpim runs on"
                ),
                format!(
                    "add a route to {source}, or an [[interface]] for the one that it leaves by"
                ),
            ),
            Refusal::Boundary => {
                (format!("{group} may not come in here"), how_to_admit(router, tree.root, group))
            }
            Refusal::SourceNotAllowed => (
                format!("{source} may not send here"),
                "add it to this interface's allowed-sources".into(),
            ),
        };
        add(&refusal.to_string(), text, Some(advice));
        return findings;
    }
    let rules = router.matching_rules(tree.sg, tree.root);
    if let Some(RuleNumber(number)) = rules.denial() {
        add("denied", format!("rule {number} denies the flow"), Some(HOW_TO_ALLOW.into()));
        return findings;
    }
    if let Some((RuleNumber(number), rate)) = rules.max_rate() {
        let (dropped, rate) = (flow.map_or(0, |flow| flow.refused), Rate(rate));
        let text =
            format!("rule {number} limits the flow to {rate}; {dropped} packets were dropped");
        add("rate_limited", text, (dropped > 0).then(|| "raise that rule's max-rate".into()));
    }
    if let Some((RuleNumber(number), ttl)) = rules.set_ttl() {
        add("set_ttl", format!("rule {number} gives the packets a TTL of {ttl}"), None);
    }
    let (packets, expired, elsewhere) =
        flow.map_or((0, 0, 0), |flow| (flow.packets, flow.ttl_expired, flow.rpf_failures));
    if let Some(flow) = flow.filter(|_| packets > 0) {
        add(
            "input",
            format!(
                "the input, since the route to {source} leaves here; {packets} packets accepted, on {}{}",
                flow.path,
                flow.path_reason.as_ref().map(|why| format!(" ({why})")).unwrap_or_default()
            ),
            None,
        );
    }
    if expired > 0 {
        let advice = "raise the sender's multicast TTL, or give this interface set-ttl";
        add(
            "ttl_expired",
            format!("{expired} packets came with a TTL of 1, which no router may forward"),
            Some(advice.into()),
        );
    }
    if elsewhere > 0 {
        // Next to accepted packets, these are what a flood or a shared link brings.
        let advice = (packets == 0).then(|| format!("point the route to {source} at the interface that `hpim show drops` names for rpf_failure"));
        add(
            "wrong_input",
            format!("{elsewhere} packets came in by another interface than this one"),
            advice,
        );
    }
    if packets == 0 && expired == 0 && elsewhere == 0 {
        let advice = match tree.state {
                _ if is_upstream(router, tree.root) => "see in `hpim show groups` whether it is joined here, and check that the provider sends it".into(),
                _ if tree.originator => "check that the source is sending to this group on this link, and that no switch filters it".into(),
                TreeState::Active if !tree.interested => "the branch is pruned because nothing here wants the flow; join the group".into(),
                TreeState::Active => format!("run `hpim why` on the parent, {}", tree.parent.unwrap_or(A::UNSPECIFIED)),
                _ => "no neighbor here offers the tree; see `hpim show neighbors`, and run `hpim why` nearer the source".into(),
            };
        add(
            "no_packets",
            format!("the route to {source} leaves here, and no such packets have been seen"),
            Some(advice),
        );
    }
    findings
}

fn about_rejections(view: &View<'_>) -> impl Iterator<Item = Finding> {
    view.drop_log.tallies().filter_map(|(id, cause, tally)| {
        let DropCause::Rejected(why) = cause else { return None };
        let (reason, advice) = match why {
            _ if tally.last() + RECENT < view.clock.now() => return None,
            Rejection::KeyMissing | Rejection::KeyUnknown | Rejection::KeyMismatch => {
                ("key_mismatch", "give both routers a key with the same id, algorithm and secret")
            }
            Rejection::FlowLimit
            | Rejection::GroupLimit
            | Rejection::SourceLimit
            | Rejection::NeighborLimit => (why.name(), "raise the limit, or find what fills it"),
            Rejection::PimRouter => (
                why.name(),
                "for sources behind it, add their prefix to this interface's originate",
            ),
            Rejection::OffLink => {
                (why.name(), "give the sender an address in this interface's subnet")
            }
            Rejection::MalformedMessage | Rejection::SourceRequired => return None,
        };
        let text = format!("input from {} is ignored: {why}", tally.last_sender()?);
        Some(finding(id.map(|id| view.kernel.name(id)), reason, text, Some(advice.into())))
    })
}

fn about_branch<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    tree: &TreeStatus<A>,
    branch: &Branch<A>,
) -> Option<Finding> {
    let Sg { source, group } = tree.sg;
    let (reason, text, advice) = match (branch.role, branch.best) {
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
            None if is_upstream(router, Some(branch.interface)) => {
                ("upstream", "a provider's link, which gets only its static-groups".into(), None)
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
            Some(format!(
                "run `hpim why` on {winner}, or give this router a better route to {source}"
            )),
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
            ("no_member", "no member, and no interested router".into(), Some(advice))
        }
    };
    Some(finding(Some(view.kernel.name(branch.interface)), reason, text, advice))
}

fn is_upstream<A: Address>(router: &Router<A>, id: Option<InterfaceId>) -> bool {
    id.and_then(|id| router.options(id)).is_some_and(|options| options.upstream)
}

fn how_to_admit<A: Address>(router: &Router<A>, id: Option<InterfaceId>, group: A) -> String {
    match id.and_then(|id| router.options(id)?.allowed_groups.as_ref()) {
        Some(allowed) if !allowed.iter().any(|prefix| prefix.contains(group)) => {
            "add it to this interface's allowed-groups".into()
        }
        _ => "take it out of this interface's boundary".into(),
    }
}

fn threshold_note(view: &View<'_>, id: InterfaceId) -> String {
    let threshold =
        view.dataplane.links().setup(id).map(|setup| setup.ttl_threshold).filter(|&ttl| ttl > 1);
    threshold
        .map(|ttl| format!(", but only packets with a TTL above its ttl-threshold of {ttl}"))
        .unwrap_or_default()
}

fn about_idle_interfaces(view: &View<'_>) -> impl Iterator<Item = Finding> {
    interface_rows(view).into_iter().filter(|row| row.state != "up").map(|row| {
        let text = format!("{}: {}", row.state, row.state_reason.unwrap_or_default());
        finding(Some(row.name), "interface_not_up", text, Some("bring the interface up".into()))
    })
}
