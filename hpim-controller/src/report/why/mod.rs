//! `hpim why`: where a flow goes, why it goes nowhere else, and what to change.

mod finding;
mod input;
mod outputs;
mod silence;

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use finding::{RECENT, Situation, finding, is_pruned, likeliest};
use hpim_proto::{Address, Rejection, Router, Sg, TreeState};

use super::show::interface_rows;
use super::view::View;
use crate::control::{Explanation, Finding};
use crate::convert::ToPlane;
use crate::monitor::DropCause;
use crate::routing::each_family;

/// Without a source, it tells why the group has no flow.
pub fn why(view: &View<'_>, source: Option<IpAddr>, group: IpAddr) -> Result<Explanation> {
    ensure!(group.is_multicast(), "{group} is not a multicast group; the source comes first");
    let explanations = each_family!(view.routing.routers(), |router| match source {
        Some(source) => explain(view, router, Sg { source, group }),
        None => explain_silence(view, router, group),
    });
    let found = explanations.into_iter().flatten().next();
    found.context("the source and the group are of different families")
}

fn link_local() -> Finding {
    let advice = "use routable addresses, such as a group in 239.0.0.0/8 or ff05::/16";
    let text = "the source or the group is valid on one link only";
    finding(None, "link_local", text.into(), Some(advice.into()))
}

/// Gives `None` for a flow that is not of the router's family.
fn explain<A: Address>(view: &View<'_>, router: &Router<A>, ip: Sg<IpAddr>) -> Option<Explanation> {
    let sg = Sg::<A>::from_ip(ip)?;
    let tree = router.tree(view.clock.protocol_now(), sg, &view.kernel.routes());
    let (flow, details) = (view.dataplane.flow(ip.to_plane()), view.dataplane.flow_details());
    let findings = if sg.is_routable() {
        let input = input::about(view, router, &tree, flow.as_ref(), &details);
        let outputs = outputs::about(view, router, &tree, flow.as_ref(), &details);
        let others =
            about_rejections(view, sg.group).chain(outputs).chain(about_idle_interfaces(view));
        input.into_iter().chain(others).collect()
    } else {
        vec![link_local()]
    };
    let with_members = tree.branches.iter().filter(|branch| branch.member);
    let situation = Situation {
        input: tree.root.map(|id| view.kernel.name(id)),
        with_members: with_members.map(|branch| view.kernel.name(branch.interface)).collect(),
        nobody_wants: is_pruned(&tree),
    };
    let cause = likeliest(&findings, &situation);
    let state = tree.state.to_string();
    Some(Explanation { source: Some(ip.source), group: ip.group, state, cause, findings })
}

fn explain_silence<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    ip: IpAddr,
) -> Option<Explanation> {
    let group = A::from_ip(ip)?;
    let mut findings = if group.is_routable_group() {
        silence::about(view, router, group)
    } else {
        vec![link_local()]
    };
    findings.extend(about_rejections(view, group).chain(about_idle_interfaces(view)));
    let situation = Situation { input: None, with_members: Vec::new(), nobody_wants: false };
    let (state, cause) = (TreeState::Inactive.to_string(), likeliest(&findings, &situation));
    Some(Explanation { source: None, group: ip, state, cause, findings })
}

fn about_rejections<A: Address>(view: &View<'_>, group: A) -> impl Iterator<Item = Finding> {
    view.drop_log.tallies().filter_map(move |(id, cause, tally)| {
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
            Rejection::PimRouter => {
                (why.name(), "to draw streams from it, make this interface upstream")
            }
            Rejection::OffLink => {
                (why.name(), "give the sender an address in this interface's subnet")
            }
            Rejection::SourceRequired if view.config.is_source_specific(group) => {
                (why.name(), "have the host name the source when it joins, or change ssm-ranges")
            }
            Rejection::MalformedMessage | Rejection::SourceRequired => return None,
        };
        let text = format!("input from {} is ignored: {why}", tally.last_sender()?);
        Some(finding(id.map(|id| view.kernel.name(id)), reason, text, Some(advice.into())))
    })
}

fn about_idle_interfaces(view: &View<'_>) -> impl Iterator<Item = Finding> {
    interface_rows(view).into_iter().filter(|row| row.state != "up").map(|row| {
        let advice = advice_for_idle(&row.state, row.index.is_some());
        let text = format!("{}: {}", row.state, row.state_reason.unwrap_or_default());
        finding(Some(row.name), "interface_not_up", text, Some(advice.into()))
    })
}

fn advice_for_idle(state: &str, exists: bool) -> &'static str {
    match state {
        "down" => "bring the interface up, and check its cable",
        "waiting" if exists => "ask again in a moment",
        "waiting" => "check its name against `ip link`",
        _ => "name another interface, or remove the cause",
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interfaces::InterfaceState;

    #[test]
    fn only_an_interface_that_does_not_exist_has_its_name_doubted() {
        let advice = |exists| advice_for_idle(InterfaceState::Waiting.into(), exists);
        assert_eq!(advice(true), "ask again in a moment");
        assert!(advice(false).contains("check its name"));
    }
}
