//! The loop's view of the links on which the programs run, and of the changes under way.

use std::collections::{BTreeMap, BTreeSet};

use hpim_ebpf_common::{BondSlaves, DropReason};
use hpim_proto::InterfaceId;
use tracing::warn;

use super::setup::{ABSENT, LinkSetup};
use crate::dataplane::maps::{DropTable, HashTable};
use crate::kernel::netlink::Features;

/// How XDP stands on a link's device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub has_xdp: bool,
    /// Why the program could not be attached.
    pub refusal: Option<String>,
    /// Each with the features that hpim has changed on it.
    pub changed_nics: Vec<(InterfaceId, Features)>,
}

/// The last request for a link, and how many the worker has yet to finish.
struct Pending {
    wanted: Option<LinkSetup>,
    jobs: usize,
}

pub struct AttachedLinks {
    in_use: BTreeMap<InterfaceId, (LinkSetup, Attachment)>,
    /// An earlier controller's links that this one has neither set nor removed.
    inherited: BTreeSet<InterfaceId>,
    pending: BTreeMap<InterfaceId, Pending>,
    /// The links whose fanouts have to be written again.
    changed: BTreeSet<InterfaceId>,
    drops: DropTable,
    bonds: HashTable<u32, BondSlaves>,
}

impl AttachedLinks {
    pub(in crate::dataplane) fn new(
        inherited: BTreeSet<InterfaceId>,
        drops: DropTable,
        bonds: HashTable<u32, BondSlaves>,
    ) -> Self {
        let (in_use, pending, changed) = Default::default();
        Self { in_use, inherited, pending, changed, drops, bonds }
    }

    /// Some while the link forwards: from the outcome of its first request until its removal is
    /// asked for.
    pub fn setup(&self, id: InterfaceId) -> Option<&LinkSetup> {
        self.in_use.get(&id).map(|(setup, _)| setup)
    }

    /// The links that are in use, asked for, or left by an earlier controller.
    pub fn ids(&self) -> Vec<InterfaceId> {
        let asked_for = self.pending.keys().filter(|&&id| self.wanted(id).is_some());
        let all = self.in_use.keys().chain(&self.inherited).chain(asked_for);
        Vec::from_iter(BTreeSet::from_iter(all.copied()))
    }

    pub(in crate::dataplane) fn setup_or_absent(&self, id: InterfaceId) -> &LinkSetup {
        self.setup(id).unwrap_or(&ABSENT)
    }

    pub fn receives_on_xdp(&self, id: InterfaceId) -> bool {
        self.in_use
            .get(&id)
            .is_some_and(|(setup, attachment)| setup.xdp_input && attachment.has_xdp)
    }

    pub fn sends_on_xdp(&self, id: InterfaceId) -> bool {
        self.in_use.get(&id).is_some_and(|(setup, attachment)| {
            setup.xdp_output && (attachment.has_xdp || !setup.device.needs_program)
        })
    }

    pub fn attachment(&self, id: InterfaceId) -> Option<&Attachment> {
        self.in_use.get(&id).map(|(_, attachment)| attachment)
    }

    /// Each reason's name and meaning, with its count on this interface.
    pub fn drops(
        &self,
        id: InterfaceId,
    ) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        let counted = DropReason::ALL.into_iter().zip(self.drops.totals(id));
        counted.map(|((_, name, meaning), count)| (name, meaning, count))
    }

    /// What the link will have once the worker has caught up.
    pub(in crate::dataplane) fn wanted(&self, id: InterfaceId) -> Option<&LinkSetup> {
        self.pending.get(&id).map_or(self.setup(id), |pending| pending.wanted.as_ref())
    }

    pub(in crate::dataplane) fn are_xdp_outputs_alike(&self) -> bool {
        let outputs = self.in_use.keys().filter(|&&id| self.sends_on_xdp(id));
        let outputs = outputs.map(|&id| self.setup_or_absent(id));
        !self.has_inherited() && LinkSetup::shared_header(outputs).is_some()
    }

    pub(in crate::dataplane) fn has_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub(in crate::dataplane) fn is_inherited(&self, id: InterfaceId) -> bool {
        self.inherited.contains(&id)
    }

    /// Notes that the worker was given a change. What needs no attaching holds at once, since a
    /// flow would lose packets by an old MTU, or on an output that can no longer send XDP frames.
    pub(in crate::dataplane) fn begin(&mut self, id: InterfaceId, wanted: Option<LinkSetup>) {
        let jobs = self.pending.get(&id).map_or(0, |pending| pending.jobs) + 1;
        let old_bond = self.wanted(id).map(|old| &old.device).filter(|old| old.is_bond);
        let old_bond = old_bond.map(|old| old.id);
        self.pending.insert(id, Pending { wanted: wanted.clone(), jobs });
        self.write_bond(old_bond, wanted.as_ref());
        match (wanted, self.in_use.get(&id)) {
            (None, _) => self.put(id, None),
            (Some(new), Some((old, attachment))) => {
                let keeps_program =
                    !(attachment.has_xdp && new.device.has_outgrown(old.device.mtu));
                let xdp_output = old.xdp_output && new.xdp_output && keeps_program;
                let setup = LinkSetup { xdp_output, ..new };
                self.put(id, Some((setup, attachment.clone())));
            }
            (Some(_), None) => {}
        }
    }

    /// A failover cannot wait for the worker either.
    fn write_bond(&mut self, old_bond: Option<InterfaceId>, wanted: Option<&LinkSetup>) {
        if let Some(bond) = wanted.map(|setup| &setup.device).filter(|device| device.is_bond) {
            if let Err(error) = self.bonds.set(bond.id.0, bond.bond_slaves()) {
                warn!("cannot write a bond's slaves, so flows from it take TC: {error}");
                _ = self.bonds.remove(bond.id.0);
            }
        } else if let Some(bond) = old_bond {
            let is_on_it = |id| self.wanted(id).is_some_and(|setup| setup.device.id == bond);
            if !self.ids().into_iter().any(is_on_it) {
                _ = self.bonds.remove(bond.0);
            }
        }
    }

    /// Notes what the worker made of a change. Returns false if a later change supersedes it.
    pub(in crate::dataplane) fn end(
        &mut self,
        id: InterfaceId,
        attachment: Option<Attachment>,
    ) -> bool {
        let Some(pending) = self.pending.get_mut(&id) else { return false };
        pending.jobs -= 1;
        if pending.jobs > 0 {
            return false;
        }
        let state = pending.wanted.take().zip(attachment);
        self.pending.remove(&id);
        self.put(id, state);
        true
    }

    fn put(&mut self, id: InterfaceId, state: Option<(LinkSetup, Attachment)>) {
        if self.inherited.remove(&id) || self.in_use.get(&id) != state.as_ref() {
            self.changed.insert(id);
        }
        match state {
            Some(state) => self.in_use.insert(id, state),
            None => self.in_use.remove(&id),
        };
    }

    pub(in crate::dataplane) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(in crate::dataplane) fn take_changed(&mut self) -> BTreeSet<InterfaceId> {
        std::mem::take(&mut self.changed)
    }
}
