//! What `hpim why` finds on a flow's input.

use std::time::Duration;

use hpim_dataplane::{Activity, FlowDetails, FlowStatus};
use hpim_proto::{Address, Dscp, Refusal, Rib, Router, RuleNumber, Sg, TreeState, TreeStatus};

use super::finding::{HOW_TO_ALLOW, NOW, RECENT, finding, how_to_admit, is_upstream};
use crate::config::Rate;
use crate::control::Finding;
use crate::convert::ToProto;
use crate::report::trees::{health_of, path_reason};
use crate::report::view::View;

pub fn about<A: Address>(
    view: &View<'_>,
    router: &Router<A>,
    tree: &TreeStatus<A>,
    flow: Option<&FlowStatus<'_>>,
    details: &FlowDetails,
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
    let (counters, activity) = flow.map(|it| (it.counters, it.activity)).unwrap_or_default();
    let Activity { idle, since_rpf_failure, since_ttl_expired, since_refused, .. } = activity;
    // A sender that is heard only now and then is judged by what it did last.
    let latest =
        [idle, since_rpf_failure, since_ttl_expired, since_refused].into_iter().flatten().min();
    let goes_on = |since: Option<Duration>| {
        since.zip(latest).is_some_and(|(since, latest)| since < latest + NOW)
    };
    let is_running = idle.is_some_and(|idle| idle < NOW);

    if let Some((RuleNumber(number), rate)) = rules.max_rate() {
        let (dropped, rate) = (counters.refused, Rate(rate));
        let text =
            format!("rule {number} limits the flow to {rate}; {dropped} packets were dropped");
        add(
            "rate_limited",
            text,
            goes_on(since_refused).then(|| "raise that rule's max-rate".into()),
        );
    }
    if let Some((RuleNumber(number), ttl)) = rules.set_ttl() {
        add("set_ttl", format!("rule {number} gives the packets a TTL of {ttl}"), None);
    }
    if let Some((RuleNumber(number), Dscp(dscp))) = rules.set_dscp() {
        add("set_dscp", format!("rule {number} gives the packets the DSCP {dscp}"), None);
    }
    let route = route_in_words(view, router, tree);
    if let Some(why) = router.detour(tree.sg) {
        let text = format!("the flow is off its route, since {why}; it returns once that delivers");
        add("off_route", text, None);
    }
    let candidate = router.candidate(view.clock.protocol_now(), tree.sg, &view.kernel.routes());
    if let Some(name) = candidate.map(|id| view.kernel.name(id)) {
        let text =
            format!("the flow is asked for on {name} too, and may move there once it arrives");
        add("moving", text, None);
    }
    if let Some(flow) = flow.filter(|_| is_running) {
        let path = path_reason(view.kernel, view.interfaces, flow.path)
            .map_or("XDP".into(), |why| format!("TC ({why})"));
        let rate = activity.packets_per_second;
        add(
            "input",
            format!("the input, since {route}; {rate:.0} packets a second come in, on {path}"),
            None,
        );
    }
    let health = flow.and_then(|flow| health_of(details, tree.sg.to_ip(), flow)).map(|it| it.1);
    if health.is_some_and(|health| health.checked == 0 && health.unchecked > 0) {
        add(
            "not_checked",
            "its monitor cannot read these packets, so any loss goes unnoticed".into(),
            None,
        );
    }
    if let Some((health, since)) = health.and_then(|health| Some((health, health.since_gap?))) {
        let (lost, seconds) = (health.lost, since.as_secs());
        let text = format!(
            "{lost} of the stream's packets were lost before they got here, the last {seconds} s ago"
        );
        let advice = format!("`hpim path {source} {group}` shows whether that goes on, and where");
        add("stream_loss", text, Some(advice).filter(|_| since < RECENT));
    }
    if goes_on(since_ttl_expired) {
        let advice = match tree.originator {
            true => "raise the sender's multicast TTL, or give this interface set-ttl",
            false => "raise the multicast TTL at the source, since it runs out on the way",
        };
        let text = format!(
            "packets come with a TTL of 1, which no router may forward; {} so far",
            counters.ttl_expired
        );
        add("ttl_expired", text, Some(advice.into()));
    }
    if goes_on(since_rpf_failure) {
        let other = flow
            .and_then(|flow| flow.wrong_input)
            .map_or("another interface".into(), |index| view.kernel.name(index.to_proto()));
        // Next to accepted packets, or where the route has a parent, these are what a shared link brings.
        let advice = (!goes_on(idle) && tree.parent.is_none())
            .then(|| format!("point the route to {source} at {other}"));
        add(
            "wrong_input",
            format!("packets come in by {other} and are dropped, since {route}"),
            advice,
        );
    }
    // Without a route the flow is expected from a provider, even if it is a neighbor that has it.
    let is_unrouted = !is_running
        && is_upstream(router, tree.root)
        && view.kernel.routes().route(source).is_none();
    if let Some(branch) = tree.branches.iter().find(|it| is_unrouted && it.best.is_some()) {
        let name = view.kernel.name(branch.interface);
        let text = format!("a neighbor on {name} offers the flow, but {source} has no route");
        add("no_route", text, Some(format!("add a route to {source} by {name}")));
    }
    let is_host_link = tree
        .root
        .and_then(|id| view.interfaces.section(view.config, id))
        .is_some_and(|it| !it.hpim.0 && !it.pim.0);
    if is_host_link && !tree.originator && !is_running {
        let advice =
            "set hpim = true here, or for a provider's router upstream = true or pim = true";
        add(
            "hpim_off",
            "a router lies between here and the source, but this interface has hpim = false".into(),
            Some(advice.into()),
        );
    }
    match idle {
        Some(idle) if !is_running => {
            let text = format!("nothing has come for {} s; {route}", idle.as_secs());
            add("idle", text, Some(where_to_look(router, tree)));
        }
        None if let Some(latest) = latest.filter(|&latest| latest >= NOW) => {
            add("idle", format!("nothing has come for {} s", latest.as_secs()), None);
        }
        None if latest.is_none() => {
            add(
                "no_packets",
                format!("no such packets have been seen; {route}"),
                Some(where_to_look(router, tree)),
            );
        }
        _ => {}
    }
    findings
}

fn is_overlay<A>(view: &View<'_>, tree: &TreeStatus<A>) -> bool {
    tree.root.is_some_and(|id| view.interfaces.overlay(id).is_some())
}

fn route_in_words<A: Address>(view: &View<'_>, router: &Router<A>, tree: &TreeStatus<A>) -> String {
    let source = tree.sg.source;
    let hops = view.kernel.routes().route(source).map(|route| route.next_hops).unwrap_or_default();
    let name = tree.root.map(|id| view.kernel.name(id)).unwrap_or_default();
    match hops.iter().find(|hop| Some(hop.interface()) == tree.root).map(|hop| hop.gateway()) {
        Some(Some(gateway)) => format!("the route to {source} leaves by {name}, via {gateway}"),
        Some(None) => format!("the route to {source} leaves by {name}"),
        None if router.detour(tree.sg).is_some() => {
            format!("{name} has it, and the route to {source} does not")
        }
        None if !tree.originator && is_overlay(view, tree) => {
            format!("{name} is an overlay, which needs no route")
        }
        None if !tree.originator => format!("the route to {source} left by {name} until now"),
        None if is_upstream(router, tree.root) => {
            format!("{source} has no route here, and {name} is upstream")
        }
        None => format!("{source} is this router's address on {name}"),
    }
}

fn where_to_look<A: Address>(router: &Router<A>, tree: &TreeStatus<A>) -> String {
    let Sg { source, group } = tree.sg;
    match tree.state {
        _ if is_upstream(router, tree.root) => {
            "see in `hpim show groups` whether it is joined here, and check that the provider sends it".into()
        }
        _ if tree.originator => {
            "check that the source is sending to this group on this link, and that no switch filters it".into()
        }
        TreeState::Active if !tree.interested => "nothing here wants the flow, so it is not asked for; join the group".into(),
        TreeState::Active => format!("`hpim path {source} {group}` shows where it stops"),
        _ if tree.root.and_then(|id| router.options(id)).is_some_and(|it| it.peers.is_some()) => {
            "no peer offers the flow; see in `hpim show neighbors` whether the source's router is there, and run `hpim why` on it".into()
        }
        _ => "no neighbor there offers the flow; check that route, and see `hpim show neighbors`".into(),
    }
}
