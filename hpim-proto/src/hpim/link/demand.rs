//! Sending and acknowledging Demands.

use super::Link;
use crate::base::{Address, BootTime, Context, Sn};
use crate::hpim::demand::DemandChannel;
use crate::hpim::neighbor::Neighbor;
use crate::hpim::wire::{self, DemandEntry, DemandHeader, Packet};

impl<A: Address> Link<A> {
    /// Those of the neighbors that take Demands now.
    pub fn demand_channels(&self) -> impl Iterator<Item = (A, &DemandChannel<A>)> {
        let neighbors = self.neighbors.iter().filter(|(_, neighbor)| neighbor.takes_demands());
        neighbors.map(|(&address, neighbor)| (address, &neighbor.demand))
    }

    pub fn demand_channels_mut(&mut self) -> impl Iterator<Item = (A, &mut DemandChannel<A>)> {
        let neighbors = self.neighbors.iter_mut().filter(|(_, neighbor)| neighbor.takes_demands());
        neighbors.map(|(&address, neighbor)| (address, &mut neighbor.demand))
    }

    /// Sends what is new, and what is due again.
    pub(super) fn send_demands(&mut self, cx: &mut Context<'_, A>) {
        let room = wire::room_for_demand::<A>(cx.interface.mtu, cx.interface.keys.first());
        let mut demands = Vec::new();
        for (&address, neighbor) in &mut self.neighbors {
            if let Some((sn, entries)) = neighbor.demand.poll(cx.now, room) {
                demands
                    .push((address, Packet::Demand(self.boot_time, header(neighbor, sn), entries)));
            }
        }
        demands.iter().for_each(|(to, demand)| self.send_packet(cx, Some(*to), demand));
    }

    /// Handles an authentic Demand, or without `entries` its acknowledgment.
    pub fn handle_demand(
        &mut self,
        cx: &mut Context<'_, A>,
        (from, boot_time): (A, BootTime),
        theirs: DemandHeader,
        entries: Option<Vec<DemandEntry<A>>>,
    ) {
        let Some(neighbor) = self.neighbors.get_mut(&from) else { return };
        let ours = header(neighbor, theirs.sn);
        let is_current = neighbor.takes_demands()
            && (boot_time, theirs.neighbor_boot_time) == (neighbor.boot_time, self.boot_time)
            && theirs.my_snapshot_sn == ours.neighbor_snapshot_sn
            && theirs.neighbor_snapshot_sn == ours.my_snapshot_sn;
        if !is_current {
            return;
        }
        let Some(entries) = entries else { return neighbor.demand.acknowledge(theirs.sn) };
        let received = neighbor.demand.receive((theirs.sn, entries), &cx.settings.limits, cx.out);
        let Some(outcome) = received else { return };
        if let Err(why) = outcome {
            // Only another synchronization makes the neighbor say it again.
            neighbor.claims.overflowed = true;
            cx.reject(from, why);
        }
        self.send_packet(cx, Some(from), &Packet::DemandAck(self.boot_time, ours));
    }
}

fn header<A: Address>(neighbor: &Neighbor<A>, sn: Sn) -> DemandHeader {
    DemandHeader {
        neighbor_boot_time: neighbor.boot_time,
        neighbor_snapshot_sn: neighbor.exchange.neighbor_snapshot_sn,
        my_snapshot_sn: neighbor.exchange.my_snapshot_sn,
        sn,
    }
}
