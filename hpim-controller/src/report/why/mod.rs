//! `hpim why`: where a flow goes, why it goes nowhere else, and what to change.

mod cause;
mod finding;
mod input;
mod outputs;
mod pim;
mod protection;
mod service;
mod silence;

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use cause::Situation;
use finding::{NOW, RECENT, finding, is_pruned};
use hpim_proto::{
    Address, InterfaceId, Join, Refusal, Rejection, Rib, Router, Sg, TreeState, TreeStatus,
};

use super::interfaces::idle_interface_rows;
use super::view::View;
use crate::control::{Explanation, Finding};
use crate::convert::ToPlane;
use crate::interfaces::InterfaceState;
use crate::monitor::DropCause;
use crate::routing::each_family;

/// Without a source, it tells why the group has no flow. With an interface, it leaves the other outputs out.
pub fn why(
    view: &View<'_>,
    source: Option<IpAddr>,
    group: IpAddr,
    interface: Option<&str>,
) -> Result<Explanation> {
    ensure!(group.is_multicast(), "{group} is not a multicast group; the source comes first");
    if let Some(name) = interface {
        let is_known = view.interfaces.statuses().values().any(|status| status.name == name)
            || view.config.interfaces().any(|section| section.name.as_str() == name);
        ensure!(is_known, "{name} is none of hpim's interfaces; see `hpim show interfaces`");
    }
    let found = each_family!(view.routing.routers(), |router| match source {
        Some(source) => explain(view, router, Sg { source, group }, interface),
        None => explain_silence(view, router, group, interface),
    });
    let found = found.into_iter().flatten().next();
    let Evidence { state, mut findings, mut situation, service } =
        found.context("the source and the group are of different families")?;
    if let Some(asked) = interface {
        let is_input = |name: &String| {
            situation.input.iter().chain(&situation.toward_source).any(|it| it == name)
        };
        findings
            .retain(|it| it.interface.as_ref().is_none_or(|name| name == asked || is_input(name)));
        situation.with_members = vec![asked.into()];
    }
    let cause = situation.likeliest(&findings);
    let summary =
        service.filter(|_| cause.is_none()).map(|it| it + &protection::in_brief(&findings));
    let cause = cause.or_else(|| cause::next_step(&findings));
    let (state, interface, healthy) =
        (state.to_string(), interface.map(Into::into), summary.is_some());
    Ok(Explanation { source, group, state, cause, findings, healthy, interface, summary })
}

struct Evidence {
    state: TreeState,
    findings: Vec<Finding>,
    situation: Situation,
    /// Whom the stream reaches, if anybody.
    service: Option<String>,
}

fn link_local() -> Finding {
    let advice = "use routable addresses, such as a group in 239.0.0.0/8 or ff05::/16";
    let text = "the source or the group is valid on one link only";
    finding(None, "link_local", text.into(), Some(advice.into()))
}

/// Gives `None` for a flow that is not of the router's family.
fn explain<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    ip: Sg<IpAddr>,
    interface: Option<&str>,
) -> Option<Evidence> {
    let sg = Sg::<A>::from_ip(ip)?;
    let mut tree = router.tree(view.clock.protocol_now(), sg, &view.kernel.routes());
    let name = |id| view.kernel.name(id);
    let is_asked_about = |id| interface.is_none_or(|asked| name(id) == asked);
    tree.branches.retain(|branch| is_asked_about(branch.interface));
    let (flow, details) = (view.dataplane.flow(ip.to_plane()), view.dataplane.flow_details());
    let findings = if sg.is_routable() {
        let input = input::about(view, router, &tree, flow.as_ref(), &details);
        let outputs = outputs::about(view, router, &tree, flow.as_ref(), &details);
        let others =
            about_rejections(view, sg.group).chain(outputs).chain(about_idle_interfaces(view));
        let is_running =
            flow.as_ref().and_then(|it| it.activity.idle).is_some_and(|idle| idle < NOW);
        let of_pim =
            pim::about(view, router, Join { group: sg.group, source: Some(sg.source) }, is_running);
        let first = input.into_iter().chain(protection::about(view, router, &tree));
        first.chain(of_pim).chain(others).collect()
    } else {
        vec![link_local()]
    };
    let service = flow.and_then(|flow| service::of(view, &tree, &flow, interface.is_some()));
    let with_members = tree.branches.iter().filter(|branch| branch.member).map(|it| it.interface);
    let situation = Situation {
        input: tree.root.map(name),
        toward_source: toward_source(view, &tree).into_iter().map(name).collect(),
        with_members: with_members
            .chain(down(view).filter(|&id| router.has_members(id)))
            .map(name)
            .collect(),
        nobody_wants: is_pruned(&tree),
        is_served: service.is_some(),
    };
    Some(Evidence { state: tree.state, findings, situation, service })
}

fn down(view: &View<'_>) -> impl Iterator<Item = InterfaceId> {
    let statuses = view.interfaces.statuses().iter();
    statuses.filter(|(_, status)| status.state == InterfaceState::Down).map(|(&id, _)| id)
}

fn toward_source<A: Address>(view: &View<'_>, tree: &TreeStatus<A>) -> Vec<InterfaceId> {
    let (routes, source) = (view.kernel.routes(), tree.sg.source);
    let hops = routes.dead_route(source).or(routes.route(source)).map(|route| route.next_hops);
    // Linux drops the routes of an interface that is shut down, so any such may have had the one.
    let is_shut = |&id: &InterfaceId| {
        tree.refusal == Some(Refusal::NoRoute) && view.kernel.device(id).is_some_and(|it| !it.up)
    };
    hops.iter().flatten().map(|hop| hop.interface()).chain(down(view).filter(is_shut)).collect()
}

fn explain_silence<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    ip: IpAddr,
    interface: Option<&str>,
) -> Option<Evidence> {
    let group = A::from_ip(ip)?;
    let mut findings = if group.is_routable_group() {
        let of_pim = pim::about(view, router, Join { group, source: None }, false);
        silence::about(view, router, group).into_iter().chain(of_pim).collect()
    } else {
        vec![link_local()]
    };
    findings.extend(about_rejections(view, group).chain(about_idle_interfaces(view)));
    // The stream could come by any link but the one asked about, and is sure to need a provider's.
    let may_be_input = |id: InterfaceId| match interface {
        Some(asked) => view.kernel.name(id) != asked && router.group_origin(id, group).is_none(),
        None => {
            view.interfaces.section(view.config, id).is_some_and(|it| it.upstream.0 || it.pim.0)
        }
    };
    let inputs = view.interfaces.planned_ids().filter(|&id| may_be_input(id));
    let situation = Situation {
        toward_source: inputs.map(|id| view.kernel.name(id)).collect(),
        ..Situation::default()
    };
    Some(Evidence { state: TreeState::Inactive, findings, situation, service: None })
}

fn about_rejections<A: Address>(view: &View<'_>, group: A) -> impl Iterator<Item = Finding> {
    view.drop_log.tallies().filter_map(move |(id, cause, tally)| {
        let DropCause::Rejected(why) = cause else { return None };
        let (reason, advice) = match why {
            _ if tally.last() + RECENT < view.clock.now() => return None,
            Rejection::KeyMissing | Rejection::KeyUnknown | Rejection::KeyMismatch => {
                let (id, sender) = (id?, tally.last_sender()?);
                let is_mended = each_family!(view.routing.routers(), |router| {
                    Address::from_ip(sender).is_some_and(|sender| router.hears(id, sender))
                });
                if is_mended.contains(&true) {
                    return None;
                }
                ("key_mismatch", "give both routers a key with the same id, algorithm and secret")
            }
            Rejection::FlowLimit
            | Rejection::GroupLimit
            | Rejection::SourceLimit
            | Rejection::NeighborLimit => (why.name(), "raise the limit, or find what fills it"),
            Rejection::PimRouter => {
                (why.name(), "to exchange streams with it, give this interface pim = true")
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
    idle_interface_rows(view).into_iter().map(|row| {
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

    #[test]
    fn only_an_interface_that_does_not_exist_has_its_name_doubted() {
        let advice = |exists| advice_for_idle(InterfaceState::Waiting.into(), exists);
        assert_eq!(advice(true), "ask again in a moment");
        assert!(advice(false).contains("check its name"));
    }
}
