//! Leaving an input that a drained router feeds.
//!
//! A drained router advertises [`Rpc::DRAINED`], and lifting carries that to all below it. So a
//! better offer is a way round it, once the news has had time to get everywhere.

use super::memory::WayOut;
use super::periods::PATIENCE;
use super::root::{Choice, Chooser};
use super::survey::{Root, Way};
use crate::base::{Address, Rpc};

impl<A: Address> Chooser<'_, A> {
    /// Whether the router that would send the flow there is drained, or below one that is.
    pub(super) fn is_drained(&self, root: Root<A>) -> bool {
        !root.is_originator() && self.offer(root).is_some_and(|rpc| rpc >= Rpc::DRAINED)
    }

    /// The choice for a `working` input that has to do with a drain, if there is a way out of that.
    pub(super) fn leave_drained(&self, working: Root<A>) -> Option<Choice<A>> {
        if !self.is_drained(working) {
            let way_out = self.is_hop_replaced(working)?.then(|| self.way_out(working))?;
            return Some(Choice { way_out: Some(way_out), ..Choice::fed(working, None) });
        }
        let watch = &self.memory.watch;
        let mut spares = self.spares(Some(working));
        spares.retain(|&spare| !self.is_drained(spare));
        // Nothing but a packet shows that a provider has the flow.
        let sure = spares.iter().find(|it| !it.is_originator() || watch.has_arrived(it.interface));
        let &spare = sure.or(spares.first())?;
        let way_out = self.way_out(spare);
        let is_ripe = spare.is_originator() || way_out.ripe_at <= self.survey.now;
        let needs_packet = watch.is_running || spare.is_originator();
        let choice = if !is_ripe {
            Choice::fed(working, None)
        } else if needs_packet && !watch.has_arrived(spare.interface) {
            Choice::fed(working, Some(spare.interface))
        } else {
            return Some(Choice::fed(spare, None));
        };
        Some(Choice { way_out: Some(way_out), ..choice })
    }

    /// Whether a router that could be below us has taken the link from our next hop, which is drained,
    /// in doubt or on a detour.
    fn is_hop_replaced(&self, working: Root<A>) -> Option<bool> {
        let (Way::Routed(hop), link) = (working.way, self.link(working)?) else { return None };
        let (hop, best) = (link.offer_of(hop)?.rpc, link.best()?.rpc);
        let is_preferred = self.survey.routed.first() == Some(&working);
        Some(is_preferred && hop >= Rpc::DETOUR && working.cost < best && best < hop)
    }

    fn way_out(&self, root: Root<A>) -> WayOut {
        // Routers that have to turn round do so one after the other, each on a detour.
        let wait = if self.offer(root) >= Some(Rpc::DETOUR) { PATIENCE / 4 } else { PATIENCE };
        let slowest = self.survey.links.iter().map(|link| link.routers.round_trip).max();
        let ripe_at = self.survey.now + wait + 4 * slowest.unwrap_or_default();
        let known = self.memory.way_out.filter(|known| known.interface == root.interface);
        known.unwrap_or(WayOut { interface: root.interface, ripe_at })
    }
}
