//! The way to each border router.
//!
//! Each router takes the neighbor with the fewest hops, and tells the others its own number. Unicast
//! routes play no part, so a border router needs no address that the whole domain can reach.

use std::collections::BTreeMap;

use crate::base::{Address, InterfaceId};
use crate::hpim::MOST_BORDERS;
use crate::hpim::wire::{BorderId, Hops, Way};
use crate::interface::InterfaceTable;

/// In a ring, the hops to a border router that has gone count up until they pass this.
const MOST_HOPS: Hops = Hops(32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Border<A> {
    pub hops: Hops,
    /// The neighbor that gets our wishes. None on the border router itself.
    pub next: Option<(InterfaceId, A)>,
}

pub type Borders<A> = BTreeMap<BorderId, Border<A>>;

/// Among equals the old neighbor stays, since a new one has to be told every wish.
pub fn choose<A: Address>(
    own: Option<BorderId>,
    old: &Borders<A>,
    interfaces: &InterfaceTable<A>,
) -> Borders<A> {
    let mut borders = Borders::new();
    for (id, interface) in interfaces.prominent() {
        for (neighbor, channel) in interface.demand_channels() {
            for (border, way) in channel.their_ways() {
                let Way::Offers(hops) = way else { continue };
                let former = old.get(&border).and_then(|old| old.next);
                let rank = |way: &Border<A>| (way.hops, way.next != former);
                let offered = Border { hops, next: Some((id, neighbor)) };
                let is_best = borders.get(&border).is_none_or(|best| rank(&offered) < rank(best));
                if hops <= MOST_HOPS && is_best {
                    borders.insert(border, offered);
                }
            }
        }
    }
    borders.retain(|&border, _| Some(border) != own);
    let own = own.map(|own| (own, Border { hops: Hops(0), next: None }));
    // One too many must not push out one that is in use.
    let (known, new): (Vec<_>, Vec<_>) =
        borders.into_iter().partition(|it| old.contains_key(&it.0));
    own.into_iter().chain(known).chain(new).take(MOST_BORDERS).collect()
}

/// Tells every neighbor what it has yet to hear of `borders`.
pub fn announce<A: Address>(borders: &Borders<A>, interfaces: &mut InterfaceTable<A>) {
    interfaces.for_each_link(|id, link| {
        for (neighbor, channel) in link.demand_channels_mut() {
            let way = |border: &Border<A>| match border.next == Some((id, neighbor)) {
                true => Way::Follows,
                false => Way::Offers(Hops(border.hops.0 + 1)),
            };
            channel.post_ways(&borders.iter().map(|(&id, border)| (id, way(border))).collect());
        }
    });
}
