//! What `hpim why` finds for a group that has no flow.

use hpim_proto::{Address, Router};

use super::finding::{HOW_TO_ALLOW, finding, how_to_admit, is_upstream};
use crate::control::Finding;
use crate::report::view::View;

pub fn about<A: Address>(view: &View<'_>, router: &Router<A>, group: A) -> Vec<Finding> {
    let (mut findings, ids) = (Vec::new(), router.interface_ids());
    let mut add = |id, reason, text: String, advice: Option<String>| {
        findings.push(finding(Some(view.kernel.name(id)), reason, text, advice));
    };
    let before = Some(A::from_u128(group.to_u128().saturating_sub(1)));
    let (mut has_member, mut is_joined) = (false, false);
    for &id in &ids {
        if let Some(origin) = router.group_origin(id, group) {
            has_member = true;
            add(id, "member", format!("{} has joined", origin.reporter), None);
            if !router.admits(id, group) {
                let advice = how_to_admit(router, Some(id), group);
                add(id, "boundary", format!("{group} may not go out here"), Some(advice));
            } else if router.denies_group(id, group) {
                add(id, "denied", "a rule denies this output".into(), Some(HOW_TO_ALLOW.into()));
            }
        }
        if router.joined_after(id, before).next().is_some_and(|joined| joined.group == group) {
            is_joined = true;
            add(id, "joined", "this router has joined as a host".into(), None);
        }
    }
    let providers = Vec::from_iter(ids.into_iter().filter(|&id| is_upstream(router, Some(id))));
    if providers.iter().all(|&id| !router.admits(id, group)) {
        for id in providers {
            let text = format!("{group} may not come in here, so the provider is not asked for it");
            add(id, "boundary", text, Some(how_to_admit(router, Some(id), group)));
        }
    }
    let advice = if is_joined {
        "check that the provider sends it, and that no switch filters it"
    } else if !has_member && router.borders().next().is_some() {
        "if it comes from a provider, join it on a host first, since a provider sends only what is joined"
    } else {
        "check that the source is sending, with a TTL above 1, and run `hpim why` on its router"
    };
    let text = "no packet for the group has come, and no neighbor has announced a source";
    findings.insert(0, finding(None, "no_packets", text.into(), Some(advice.into())));
    findings
}
