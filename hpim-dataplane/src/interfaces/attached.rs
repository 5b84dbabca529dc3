//! The loop's view of the interfaces on which the programs run, and of the changes under way.

use std::collections::{BTreeMap, BTreeSet};

use hpim_ebpf_common::{BondSlaves, DropReason};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::Features;
use tracing::warn;

use super::setup::{ABSENT, InterfaceSetup};
use crate::maps::{DropTable, HashTable};
use crate::report::{Arrival, DropCount};

/// How XDP stands on an interface's device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    pub has_xdp: bool,
    /// Why the program could not be attached.
    pub xdp_error: Option<String>,
    /// Each with the features that hpim has changed on it.
    pub changed_nics: Vec<(InterfaceIndex, Features)>,
    /// The relay of each share, and for how many CPUs they are set.
    pub relays: (Vec<InterfaceIndex>, usize),
    /// Why they could not be made.
    pub relay_error: Option<String>,
}

/// The last request for an interface, and how many the worker has yet to finish.
struct Pending {
    wanted: Option<InterfaceSetup>,
    jobs: usize,
}

/// The interfaces on which the programs run.
pub struct AttachedInterfaces {
    in_use: BTreeMap<InterfaceIndex, (InterfaceSetup, Attachment)>,
    /// An earlier controller's interfaces that this one has neither set nor removed.
    inherited: BTreeSet<InterfaceIndex>,
    pending: BTreeMap<InterfaceIndex, Pending>,
    /// The interfaces whose fanouts have to be written again.
    changed: BTreeSet<InterfaceIndex>,
    drops: DropTable,
    bonds: HashTable<u32, BondSlaves>,
}

impl AttachedInterfaces {
    pub(crate) fn new(
        inherited: BTreeSet<InterfaceIndex>,
        drops: DropTable,
        bonds: HashTable<u32, BondSlaves>,
    ) -> Self {
        let (in_use, pending, changed) = Default::default();
        Self { in_use, inherited, pending, changed, drops, bonds }
    }

    /// Some while the interface forwards: from the outcome of its first request until its removal is
    /// asked for.
    pub fn setup(&self, id: InterfaceIndex) -> Option<&InterfaceSetup> {
        self.in_use.get(&id).map(|(setup, _)| setup)
    }

    /// The interfaces that are in use, asked for, or left by an earlier controller.
    pub fn indexes(&self) -> Vec<InterfaceIndex> {
        let asked_for = self.pending.keys().filter(|&&id| self.wanted(id).is_some());
        let all = self.in_use.keys().chain(&self.inherited).chain(asked_for);
        Vec::from_iter(BTreeSet::from_iter(all.copied()))
    }

    pub(crate) fn setup_or_absent(&self, id: InterfaceIndex) -> &InterfaceSetup {
        self.setup(id).unwrap_or(&ABSENT)
    }

    /// Whether XDP forwards what comes in here. If not, TC does.
    pub fn receives_on_xdp(&self, id: InterfaceIndex) -> bool {
        self.in_use
            .get(&id)
            .is_some_and(|(setup, attachment)| setup.xdp_input && attachment.has_xdp)
    }

    pub(crate) fn sends_on_xdp(&self, id: InterfaceIndex) -> bool {
        self.in_use.get(&id).is_some_and(|(setup, attachment)| {
            setup.xdp_output && (attachment.has_xdp || !setup.device.needs_program)
        })
    }

    /// How many CPUs share the copying now. A broadcast skips a relay that is down, without a word.
    pub(crate) fn copy_cpus(&self, id: InterfaceIndex) -> usize {
        let Some((setup, Attachment { relays: (relays, cpus), .. })) = self.in_use.get(&id) else {
            return 0;
        };
        let are_up = relays.iter().all(|&relay| setup.relays.contains(&(relay, true)));
        if are_up && !setup.copy_cpus.is_empty() { *cpus } else { 0 }
    }

    pub(crate) fn relays(&self, id: InterfaceIndex) -> &[InterfaceIndex] {
        self.in_use.get(&id).map_or(&[], |(_, attachment)| &attachment.relays.0)
    }

    pub(crate) fn relay_error(&self, id: InterfaceIndex) -> Option<&str> {
        self.in_use.get(&id)?.1.relay_error.as_deref()
    }

    /// Why the XDP program could not be attached.
    pub(crate) fn xdp_error(&self, id: InterfaceIndex) -> Option<&str> {
        self.in_use.get(&id)?.1.xdp_error.as_deref()
    }

    /// The features that were changed for this interface, each with its NIC and in the words of
    /// `ethtool -K`.
    pub fn changed_features(
        &self,
        id: InterfaceIndex,
    ) -> impl Iterator<Item = (InterfaceIndex, String)> {
        let nics = self.in_use.get(&id).into_iter().flat_map(|(_, it)| &it.changed_nics);
        nics.flat_map(|&(nic, features)| features.changes().map(move |change| (nic, change)))
    }

    /// What the programs have dropped here, for every reason.
    pub fn drops(&self, interface: InterfaceIndex) -> impl Iterator<Item = DropCount> {
        let counted = DropReason::ALL.into_iter().zip(self.drops.totals(interface));
        counted.map(move |((_, reason, meaning), packets)| DropCount {
            interface,
            kind: "data",
            reason,
            meaning,
            packets,
        })
    }

    /// Whether a packet that comes in here with this TTL may go on.
    pub(crate) fn arrival(&self, input: InterfaceIndex, ttl: u8) -> Arrival {
        let set_ttl = self.setup(input).and_then(|setup| setup.set_ttl);
        // An overlay takes what its programs send with a TTL of 1 to its peers.
        let spent = u8::from(self.setup_or_absent(input).overlay.is_none());
        if set_ttl.unwrap_or(ttl) > spent { Arrival::Forwardable } else { Arrival::Unforwardable }
    }

    /// What the interface will have once the worker has caught up.
    pub(crate) fn wanted(&self, id: InterfaceIndex) -> Option<&InterfaceSetup> {
        self.pending.get(&id).map_or(self.setup(id), |pending| pending.wanted.as_ref())
    }

    pub(crate) fn are_xdp_outputs_alike(&self) -> bool {
        let outputs = self.in_use.keys().filter(|&&id| self.sends_on_xdp(id));
        let outputs = outputs.map(|&id| self.setup_or_absent(id));
        !self.has_inherited() && InterfaceSetup::shared_header(outputs).is_some()
    }

    pub(crate) fn has_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub(crate) fn is_inherited(&self, id: InterfaceIndex) -> bool {
        self.inherited.contains(&id)
    }

    /// Notes that the worker was given a change. What needs no attaching holds at once, since a
    /// flow would lose packets by an old MTU, or on an output that can no longer send XDP frames.
    pub(crate) fn begin(&mut self, id: InterfaceIndex, wanted: Option<InterfaceSetup>) {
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
                let setup = InterfaceSetup { xdp_output, ..new };
                self.put(id, Some((setup, attachment.clone())));
            }
            (Some(_), None) => {}
        }
    }

    /// Writes a bond's active slaves at once. While the worker is busy, XDP would follow the old ones.
    fn write_bond(&mut self, old_bond: Option<InterfaceIndex>, wanted: Option<&InterfaceSetup>) {
        if let Some(bond) = wanted.map(|setup| &setup.device).filter(|device| device.is_bond) {
            if let Err(error) = self.bonds.set(bond.id.0, bond.bond_slaves()) {
                warn!("cannot write a bond's slaves, so flows from it take TC: {error}");
                _ = self.bonds.remove(bond.id.0);
            }
        } else if let Some(bond) = old_bond {
            let is_on_it = |id| self.wanted(id).is_some_and(|setup| setup.device.id == bond);
            if !self.indexes().into_iter().any(is_on_it) {
                _ = self.bonds.remove(bond.0);
            }
        }
    }

    /// Notes what the worker made of a change. Returns false if a later change supersedes it.
    pub(crate) fn end(&mut self, id: InterfaceIndex, attachment: Option<Attachment>) -> bool {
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

    fn put(&mut self, id: InterfaceIndex, state: Option<(InterfaceSetup, Attachment)>) {
        if self.inherited.remove(&id) || self.in_use.get(&id) != state.as_ref() {
            self.changed.insert(id);
        }
        match state {
            Some(state) => self.in_use.insert(id, state),
            None => self.in_use.remove(&id),
        };
    }

    pub(crate) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(crate) fn take_changed(&mut self) -> BTreeSet<InterfaceIndex> {
        std::mem::take(&mut self.changed)
    }
}
