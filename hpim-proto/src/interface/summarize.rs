//! Summing up an interface's members and neighbors for one tree.

use std::cmp::Reverse;
use std::time::Duration;

use super::Interface;
use super::summary::{Announcement, Offer, Presence, Role, Routers, Stance, Summary};
use crate::base::{Address, Instant, InterfaceId, Prefix, Refusal, Rpc, Sg};
use crate::hpim::{Claim, Link, Neighbor};

/// The tree for which an interface is summed up.
pub struct Subject<'a, A: Address> {
    pub sg: Sg<A>,
    pub now: Instant,
    pub hold_time: Duration,
    /// None for a tree from before a restart.
    pub planted: Option<Instant>,
    /// The interface by which its route leaves.
    pub root: Option<&'a Interface<A>>,
    /// What has been said of it to all neighbors here, and which one has had a reply since.
    pub said: (Option<Announcement>, Option<A>),
}

pub fn summarize<A: Address>(
    id: InterfaceId,
    interface: &Interface<A>,
    tree: &Subject<'_, A>,
) -> Summary<A> {
    let sg = tree.sg;
    let mut summary = Summary {
        role: role(sg, interface, tree.root),
        refusal: refusal(sg, interface),
        is_provider: interface.has_provider(),
        has_extensions: interface.options.extensions,
        ..Summary::quiet(id, interface.settings.address)
    };
    let has_member = interface.has_member(sg);
    (summary.demand.has_member, summary.demand.is_wanted) = (has_member, has_member);
    summary.demand.has_listener = has_member && interface.has_listener(sg);
    if let Some(pim) = &interface.pim {
        let is_ours = interface.is_asked_for(sg) && pim.asserts.winner(sg).is_none();
        summary.demand.is_wanted = is_ours || pim.registers.takes_packets(sg);
    }
    let Some(link) = &interface.link else { return summary };
    summary.routers = routers(link, tree);
    summary.demand.is_wanted |= interface.settings.initial_flood && link.awaits_a_sync();
    link.routers().for_each(|neighbor| add_neighbor(&mut summary, sg, interface, neighbor));
    summary.offers.sort_unstable_by_key(|offer| (offer.rpc, Reverse(offer.neighbor)));
    let (best, told) = (summary.best().map(|best| best.neighbor), &mut summary.told);
    summary.demand.has_hidden_member =
        has_member && best.is_some_and(|best| interface.has_member_unknown_to(best, sg));
    told.announcement = tree.said.0;
    told.stands_by = tree.said.1.is_some_and(|neighbor| link.neighbor(neighbor).is_some());
    for debtor in link.debtors(sg) {
        told.is_pending = true;
        told.is_pending_at_best |= Some(debtor) == best;
    }
    summary
}

/// What holds for a link's routers, whatever they have said of the tree.
fn routers<A: Address>(link: &Link<A>, tree: &Subject<'_, A>) -> Routers {
    let presence = match link.peers().next() {
        Some(_) if link.hands_over() => Presence::HandOver,
        Some(_) => Presence::Mixed,
        None if link.may_be_shared(tree.now, tree.hold_time) => Presence::Unheard,
        None => Presence::Nobody,
    };
    Routers {
        presence,
        are_joining: link.is_joining() || link.is_rejoining(tree.planted),
        are_missing: link.awaits_neighbors() && link.peers().count() < link.neighbors_to_await(),
        are_awaited: link.awaits_neighbors(),
        last_silent_loss: link.last_silent_loss(),
        ..Routers::default()
    }
}

fn role<A: Address>(sg: Sg<A>, interface: &Interface<A>, root: Option<&Interface<A>>) -> Role {
    // An address that several links share does not tell on which of them a source is.
    let is_shared =
        |own: A| root.is_some_and(|root| !std::ptr::eq(root, interface) && root.settings.owns(own));
    let has_source = |&(own, subnet): &(A, Prefix<A>)| {
        (own == sg.source || subnet.contains(sg.source)) && !is_shared(own)
    };
    // What belongs to a PIM network must not go back into it when it comes by a detour.
    let is_its_own = interface.pim.is_some() && root.is_some_and(|it| std::ptr::eq(it, interface));
    if interface.settings.subnets.iter().any(has_source) {
        Role::SourceLink
    } else if !interface.admits(sg.group)
        || is_its_own
        || (interface.options.upstream && !interface.is_static(sg))
    {
        Role::Boundary
    } else {
        Role::NonRoot
    }
}

fn refusal<A: Address>(sg: Sg<A>, interface: &Interface<A>) -> Option<Refusal> {
    match interface.accepts(sg) {
        true => None,
        false if interface.admits(sg.group) => Some(Refusal::SourceNotAllowed),
        false => Some(Refusal::Boundary),
    }
}

fn add_neighbor<A: Address>(
    summary: &mut Summary<A>,
    sg: Sg<A>,
    interface: &Interface<A>,
    (address, neighbor): (A, &Neighbor<A>),
) {
    let (routers, claim) = (&mut summary.routers, neighbor.claims.get(sg));
    if let Some(offer) = &neighbor.offer {
        let subnets = || interface.settings.subnets.iter();
        // A subnet that takes in one of our own may just be too wide.
        routers.have_the_source |= offer.subnets.iter().any(|theirs| {
            theirs.contains(sg.source) && !subnets().any(|&(own, _)| theirs.contains(own))
        });
        let lacks_source = !offer.has_subnet_of(sg.source);
        routers.miss_the_source |= lacks_source;
        routers.masks_differ |= lacks_source
            && subnets().any(|(_, ours)| {
                ours.contains(sg.source) && offer.subnets.iter().any(|it| ours.contains(it.first()))
            });
    }
    routers.round_trip = routers.round_trip.max(neighbor.round_trip());
    let is_claiming = |claim| matches!(claim, Some(Claim::Upstream(_) | Claim::Overlap(_)));
    routers.have_unsynced_offer |= neighbor.hands_over() && is_claiming(neighbor.claims.staged(sg));
    summary.told.owes_ack |= neighbor.withheld.contains_key(&sg);
    if neighbor.session.is_none() {
        return;
    }
    routers.miss_the_source |= claim.is_some_and(|claim| claim != Claim::Upstream(Rpc::ON_LINK));
    routers.have_yielded |= matches!(claim, Some(Claim::Yielded { .. }));
    summary.demand.is_wanted |=
        claim.map_or(interface.settings.initial_flood, Claim::is_interested);
    let Some((claim, rpc)) = claim.and_then(|claim| Some((claim, claim.rpc()?))) else {
        return routers.lack_the_flow = true;
    };
    routers.lack_the_flow |= rpc >= Rpc::IN_DOUBT;
    let stance = match claim {
        _ if !neighbor.hands_over() => Stance::Untold,
        Claim::Overlap(_) => Stance::Warns,
        Claim::Standby { is_forwarding: true, .. } => Stance::Overlaps,
        Claim::Standby { .. } => Stance::StandsBy,
        _ => Stance::Claims,
    };
    summary.offers.push(Offer { neighbor: address, rpc, stance, session: neighbor.session });
}
