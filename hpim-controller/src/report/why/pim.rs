//! What `hpim why` finds on the links to PIM networks.

use hpim_proto::pim::{FlowStatus, Obstacle, RegisterState};
use hpim_proto::{Address, InterfaceId, Join, Router};

use super::finding::finding;
use crate::control::Finding;
use crate::report::view::View;

/// A reason, its text, and what to change.
type Words = (&'static str, String, Option<String>);

/// Without a source it is about the group. `is_running` says whether the packets come.
pub fn about<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    join: Join<A>,
    is_running: bool,
) -> Vec<Finding> {
    let routes = view.kernel.routes();
    let ids = router.interface_ids().into_iter();
    let links =
        Vec::from_iter(ids.filter_map(|id| Some((id, router.pim_status(id, join, &routes)?))));
    // One link that is asked, or that registers, is enough.
    let is_asked = links.iter().any(|(_, it)| matches!(it.upstream, Some(Ok(_))));
    let is_registered = links.iter().any(|(_, it)| matches!(it.registration, Some(Ok(_))));
    let mut findings = Vec::new();
    for (id, status) in &links {
        let inward = status.upstream.map(|upstream| match upstream {
            Ok(neighbor) => joined(status, neighbor, is_running),
            Err(obstacle) => {
                hindered(view, join, obstacle, "is not asked for here", is_asked || is_running)
            }
        });
        let outward = status.registration.map(|registration| match registration {
            Ok(state) => registered(status, state),
            Err(obstacle) => {
                let is_fine = is_registered || status.is_joined_by_neighbor;
                hindered(view, join, obstacle, "is not registered here", is_fine)
            }
        });
        let all = inward.into_iter().chain(outward).chain(left_to_dr(router, *id, join, status));
        let name = || Some(view.kernel.name(*id));
        findings.extend(all.map(|(reason, text, advice)| finding(name(), reason, text, advice)));
    }
    findings
}

fn joined<A: Address>(status: &FlowStatus<A>, neighbor: A, is_running: bool) -> Words {
    let (tree, advice) = match status.rendezvous_point.filter(|_| status.is_shared) {
        Some(point) => (
            format!("for any source, through the rendezvous point {point}"),
            format!(
                "check that {neighbor} has {point} as the group's rendezvous point too, since it ignores the Join otherwise, and that the source is sending"
            ),
        ),
        None => (
            "naming the source".into(),
            format!(
                "check that {neighbor} has a route to the source, and that the source is sending"
            ),
        ),
    };
    ("pim_joined", format!("joined at {neighbor}, {tree}"), Some(advice).filter(|_| !is_running))
}

fn registered<A: Address>(status: &FlowStatus<A>, state: RegisterState) -> Words {
    let point = status.rendezvous_point.map(|it| it.to_string()).unwrap_or_default();
    match state {
        RegisterState::Join => (
            "registering",
            format!("registered with {point}, which has sent no Register-Stop"),
            Some(format!(
                "if this lasts, check that {point} is the rendezvous point, and has routes back to this router and to the source"
            )),
        ),
        _ => ("registered", format!("registered with the rendezvous point {point}"), None),
    }
}

/// It is only a fact if the flow `is_fine` without this link.
fn hindered<A: Address>(
    view: &View<'_>,
    join: Join<A>,
    obstacle: Obstacle<A>,
    outcome: &str,
    is_fine: bool,
) -> Words {
    let (reason, cause, advice): (_, String, String) = match obstacle {
        Obstacle::NoRendezvousPoint => (
            "no_rendezvous_point",
            format!("{} has no rendezvous point", join.group),
            "add a [[rendezvous-point]] for it, with the address that the PIM network uses".into(),
        ),
        Obstacle::RouteElsewhere(target, other) => (
            "route_elsewhere",
            format!("the route to {target} leaves by {}", view.kernel.name(other)),
            format!("point the route to {target} at the PIM router on this link"),
        ),
        Obstacle::NoRoute(target) => (
            "route_elsewhere",
            format!("no route to {target} leaves by this link"),
            format!("add a route to {target} by the PIM router on this link"),
        ),
        Obstacle::NoAddress => (
            "no_address",
            "this router has no routable address to send Registers from".into(),
            "give this interface one".into(),
        ),
        _ => (
            "no_pim_neighbor",
            "no PIM router is heard".into(),
            "check that the router there runs PIM-SM on this link, in this family and subnet"
                .into(),
        ),
    };
    (reason, format!("it {outcome}, since {cause}"), Some(advice).filter(|_| !is_fine))
}

fn left_to_dr<A: Address>(
    router: &Router<A>,
    id: InterfaceId,
    join: Join<A>,
    status: &FlowStatus<A>,
) -> Option<Words> {
    let (origin, dr) = router.group_origin(id, join.group).zip(status.other_dr)?;
    let text = format!(
        "{} has joined, and it is for the designated router {dr} to serve it",
        origin.reporter
    );
    Some((
        "not_dr",
        text,
        Some(format!("look at {dr}, or give this interface a higher dr-priority")),
    ))
}

/// For a PIM link by which a flow could leave. None leaves the words to the caller.
pub fn about_output<A: Address>(
    status: &FlowStatus<A>,
    is_forwarding: bool,
    is_wanted: bool,
) -> Option<Words> {
    match status.assert_winner {
        Some(winner) if is_wanted => Some(("assert_lost", format!("lost the PIM assert to {winner}"), None)),
        _ if is_forwarding && status.is_joined_by_neighbor => {
            Some(("forwarding", "forwarding, since a PIM router has joined".into(), None))
        }
        _ if is_forwarding || is_wanted => None,
        _ => Some((
            "no_member",
            "no PIM router has joined the flow here".into(),
            Some("join it on a host in the PIM network, and check that the routes to the source there lead to this router".into()),
        )),
    }
}
