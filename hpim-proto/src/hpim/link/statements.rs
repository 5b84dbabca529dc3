//! Statements and their acknowledgments, one to a message or in bundles.

use std::collections::BTreeMap;

use super::{Link, News};
use crate::base::{Address, BootTime, Context, Sg, Sn};
use crate::hpim::Trees;
use crate::hpim::claims::Freshness;
use crate::hpim::neighbor::Neighbor;
use crate::hpim::outbox::Letter;
use crate::hpim::wire::{self, Ack, AnyEntry, AnyStatement, Body, BundleAck, Message, Packet};

impl<A: Address> Link<A> {
    /// Whether all who read a letter pass `test`.
    fn all_readers(&self, to: Option<A>, test: fn(&Neighbor<A>) -> bool) -> bool {
        match to {
            Some(neighbor) => self.neighbors.get(&neighbor).is_some_and(test),
            None => self.neighbors.values().all(test),
        }
    }

    /// Whether every router here has the handover extension.
    pub fn hands_over(&self) -> bool {
        self.all_readers(None, Neighbor::hands_over)
    }

    pub(super) fn review_bundling(&mut self) {
        self.outbox.set_bundled(self.all_readers(None, Neighbor::takes_bundles));
    }

    /// Lets the acknowledgments of a tree's Overlap statements go with the next flush.
    pub fn release_acks(&mut self, sg: Sg<A>) {
        for neighbor in self.neighbors.values_mut() {
            neighbor.released.extend(neighbor.withheld.remove(&sg));
        }
    }

    pub(super) fn send_released_acks(&mut self, cx: &mut Context<'_, A>) {
        let mut acks = Vec::new();
        for (&address, neighbor) in &mut self.neighbors {
            for part in std::mem::take(&mut neighbor.released).chunks(wire::MOST_ENTRIES) {
                let mut ack = empty_ack(neighbor);
                part.iter().for_each(|&sn| ack.add(sn));
                acks.push((address, ack));
            }
        }
        for (address, ack) in acks {
            self.send_packet(cx, Some(address), &Packet::BundleAck(self.boot_time, ack));
        }
    }

    pub(super) fn send_letters(&self, cx: &mut Context<'_, A>, letters: Vec<(Sn, Letter<A>)>) {
        self.send_within(cx, letters, cx.interface.mtu);
    }

    /// The first bundles may have been too large for a neighbor with a smaller MTU.
    pub(super) fn resend_letters(&self, cx: &mut Context<'_, A>, letters: Vec<(Sn, Letter<A>)>) {
        self.send_within(cx, letters, cx.interface.mtu.min(A::FAMILY.smallest_mtu()));
    }

    /// Nothing waits for a bundle to fill, and a statement that is alone goes as the paper has it.
    fn send_within(&self, cx: &mut Context<'_, A>, letters: Vec<(Sn, Letter<A>)>, mtu: usize) {
        // Those to all sort first, as they must: one about the same tree to one neighbor is newer.
        let mut by_destination = BTreeMap::<Option<A>, Vec<AnyEntry<A>>>::new();
        for (sn, Letter { to, sg, statement }) in letters {
            by_destination.entry(to).or_default().push((sg, sn, statement));
        }
        let most = wire::entries_per_bundle::<A>(mtu, cx.interface.keys.first());
        for (to, mut entries) in by_destination {
            if !self.all_readers(to, Neighbor::hands_over) {
                entries.iter_mut().for_each(|(.., it)| *it = AnyStatement::Plain(it.plain()));
            }
            let most = if self.all_readers(to, Neighbor::takes_bundles) { most } else { 1 };
            for part in entries.chunks(most) {
                match *part {
                    [(sg, sn, AnyStatement::Plain(statement))] => {
                        self.send(cx, to, Body::Statement { sg, sn, statement })
                    }
                    _ => self.send_packet(cx, to, &Packet::bundle(self.boot_time, part.to_vec())),
                }
            }
        }
    }

    /// Returns whether the statement was fresh.
    pub(super) fn handle_statement(
        &mut self,
        cx: &mut Context<'_, A>,
        from: A,
        entry @ (sg, sn, _): AnyEntry<A>,
        trees: &dyn Trees<A>,
    ) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&from) else { return false };
        let Some(fresh) = take_in(cx, (from, neighbor), entry, trees) else { return false };
        let BundleAck { neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, .. } =
            empty_ack(neighbor);
        let ack = Ack { sg, neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, sn };
        self.send(cx, Some(from), Body::Ack(ack));
        fresh
    }

    /// Handles an authentic bundle.
    pub fn handle_bundle(
        &mut self,
        cx: &mut Context<'_, A>,
        (from, boot_time): (A, BootTime),
        entries: &[AnyEntry<A>],
        trees: &dyn Trees<A>,
    ) -> Vec<News<A>> {
        let Some(neighbor) = self.neighbors.get_mut(&from).filter(|n| n.boot_time == boot_time)
        else {
            return self.handle_unsynchronized(cx, (from, boot_time), entries, trees);
        };
        let (mut news, mut ack) = (Vec::new(), empty_ack(neighbor));
        for &entry @ (sg, sn, statement) in entries {
            if let Some(fresh) = take_in(cx, (from, neighbor), entry, trees) {
                if let AnyStatement::Overlap(_) = statement
                    && neighbor.withheld.len() < cx.settings.limits.flows
                {
                    neighbor.withheld.insert(sg, sn);
                    cx.out.trees.add_urgent(sg);
                } else {
                    ack.add(sn);
                }
                news.extend(fresh.then_some(News::Statement(sg, statement)));
            }
        }
        self.note_offer(cx, from, None);
        if !ack.sns.is_empty() {
            self.send_packet(cx, Some(from), &Packet::BundleAck(self.boot_time, ack));
        }
        news
    }

    /// Any statement from an unknown router, or with a new BootTime, only starts a synchronization.
    fn handle_unsynchronized(
        &mut self,
        cx: &mut Context<'_, A>,
        (from, boot_time): (A, BootTime),
        entries: &[AnyEntry<A>],
        trees: &dyn Trees<A>,
    ) -> Vec<News<A>> {
        let Some(&(sg, sn, statement)) = entries.first() else { return Vec::new() };
        let body = Body::Statement { sg, sn, statement: statement.plain() };
        let message = Message { boot_time, body };
        Vec::from_iter(self.handle_message(cx, from, message, None, trees))
    }

    pub(super) fn handle_ack(&mut self, cx: &mut Context<'_, A>, from: A, ack: Ack<A>) {
        let Ack { sg, neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, sn } = ack;
        if self.is_current(from, neighbor_boot_time, [neighbor_snapshot_sn, my_snapshot_sn]) {
            self.acknowledge(cx, from, &[(sg, sn)]);
        }
    }

    /// Handles an authentic acknowledgment of a bundle.
    pub fn handle_bundle_ack(
        &mut self,
        cx: &mut Context<'_, A>,
        (from, boot_time): (A, BootTime),
        ack: &BundleAck,
    ) -> Vec<News<A>> {
        if self.neighbors.get(&from).is_none_or(|neighbor| neighbor.boot_time != boot_time) {
            return Vec::new();
        }
        self.note_offer(cx, from, None);
        if !self.is_current(
            from,
            ack.neighbor_boot_time,
            [ack.neighbor_snapshot_sn, ack.my_snapshot_sn],
        ) {
            return Vec::new();
        }
        let statements = self.outbox.owed_among(from, &ack.sns);
        self.acknowledge(cx, from, &statements);
        statements.into_iter().map(|(sg, _)| News::Acknowledged(sg)).collect()
    }

    /// An ACK from another synchronization vouches for state that has since been discarded.
    fn is_current(&self, from: A, our_boot_time: BootTime, ours_and_theirs: [Sn; 2]) -> bool {
        self.neighbors.get(&from).is_some_and(|Neighbor { exchange, .. }| {
            exchange.is_confirmed()
                && our_boot_time == self.boot_time
                && ours_and_theirs == [exchange.my_snapshot_sn, exchange.neighbor_snapshot_sn]
        })
    }

    fn acknowledge(&mut self, cx: &mut Context<'_, A>, from: A, statements: &[(Sg<A>, Sn)]) {
        let again = self.outbox.acknowledge(cx.now, from, statements);
        self.resend_letters(cx, again);
    }
}

/// Gives whether the statement was fresh, or None if it is not to be acknowledged.
fn take_in<A: Address>(
    cx: &mut Context<'_, A>,
    (from, neighbor): (A, &mut Neighbor<A>),
    (sg, sn, statement): AnyEntry<A>,
    trees: &dyn Trees<A>,
) -> Option<bool> {
    let limit = cx.settings.limits.flows;
    if !neighbor.exchange.is_confirmed() || sn <= neighbor.exchange.neighbor_snapshot_sn {
        return None;
    }
    let stored = match neighbor.claims.sequence(sg, sn, limit) {
        Ok(Freshness::Stale) => return None,
        Ok(Freshness::Repeated) => Ok(false),
        Ok(Freshness::Fresh) => {
            neighbor.withheld.remove(&sg);
            neighbor.claims.store(sg, statement, limit, trees).map(|()| true)
        }
        Err(why) => Err(why),
    };
    // A refused tree is still acknowledged, or the neighbor would drop us with all the others.
    Some(stored.map_err(|why| cx.reject(from, why)).unwrap_or(false))
}

fn empty_ack<A: Address>(neighbor: &Neighbor<A>) -> BundleAck {
    BundleAck {
        neighbor_boot_time: neighbor.boot_time,
        neighbor_snapshot_sn: neighbor.exchange.neighbor_snapshot_sn,
        my_snapshot_sn: neighbor.exchange.my_snapshot_sn,
        sns: Vec::new(),
    }
}
