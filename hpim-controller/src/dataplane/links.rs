//! The loop's view of the links on which the programs run, and of the changes under way.

use std::collections::{BTreeMap, BTreeSet};

use hpim_ebpf_common::{DropReason, Mac};
use hpim_proto::InterfaceId;

use super::maps::DropTable;

/// All that the forwarding plane needs to know about an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkSetup {
    /// None for a link without Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub ttl_threshold: u8,
    pub set_ttl: Option<u8>,
    /// Receive with XDP.
    pub xdp_input: bool,
    /// XDP may send copies here.
    pub xdp_output: bool,
    /// Senders may have left their UDP checksums to offload.
    pub check_offload: bool,
    /// A VLAN or macvlan sits on this link, so the stack must get every packet too.
    pub shared: bool,
    /// The id of the link's XDP program. When it changes, a failed attachment is tried again.
    pub xdp_program: Option<u32>,
}

impl LinkSetup {
    pub(super) fn source_mac(&self) -> Mac {
        bytemuck::cast(self.mac.unwrap_or_default())
    }

    /// Stands in for a link that has gone, while a plan still names it.
    pub(super) const ABSENT: Self = Self {
        mac: None,
        mtu: u16::MAX as u32,
        ttl_threshold: 1,
        set_ttl: None,
        xdp_input: false,
        xdp_output: false,
        check_offload: false,
        shared: false,
        xdp_program: None,
    };
}

/// Which program sees a link's packets first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Receiving {
    Xdp,
    Tc,
    /// TC, since XDP could not be attached for this reason.
    XdpFailed(String),
}

/// The last request for a link, and how many the worker has yet to finish.
struct Pending {
    wanted: Option<LinkSetup>,
    jobs: usize,
}

pub struct AttachedLinks {
    in_use: BTreeMap<InterfaceId, (LinkSetup, Receiving)>,
    /// An earlier controller's links that this one has neither set nor removed.
    inherited: BTreeSet<InterfaceId>,
    pending: BTreeMap<InterfaceId, Pending>,
    /// The links whose plans have to be written again.
    changed: BTreeSet<InterfaceId>,
    drops: DropTable,
}

impl AttachedLinks {
    pub(super) fn new(inherited: BTreeSet<InterfaceId>, drops: DropTable) -> Self {
        let (in_use, pending, changed) = Default::default();
        Self { in_use, inherited, pending, changed, drops }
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

    pub fn receives_on_xdp(&self, id: InterfaceId) -> bool {
        matches!(self.in_use.get(&id), Some((_, Receiving::Xdp)))
    }

    /// Why XDP could not be attached, if so.
    pub fn xdp_failure(&self, id: InterfaceId) -> Option<&str> {
        match self.in_use.get(&id)? {
            (_, Receiving::XdpFailed(why)) => Some(why),
            _ => None,
        }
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
    pub(super) fn wanted(&self, id: InterfaceId) -> Option<LinkSetup> {
        self.pending.get(&id).map_or(self.setup(id).copied(), |pending| pending.wanted)
    }

    pub(super) fn is_inherited(&self, id: InterfaceId) -> bool {
        self.inherited.contains(&id)
    }

    /// Notes that the worker was given a change. What needs no attaching holds at once, since a
    /// flow would lose packets by an old MTU, or on an output that can no longer send XDP frames.
    pub(super) fn begin(&mut self, id: InterfaceId, wanted: Option<LinkSetup>) {
        let jobs = self.pending.get(&id).map_or(0, |pending| pending.jobs) + 1;
        self.pending.insert(id, Pending { wanted, jobs });
        match (wanted, self.in_use.get(&id)) {
            (None, _) => self.put(id, None),
            (Some(new), Some((old, receiving))) => {
                let setup = LinkSetup { xdp_output: old.xdp_output && new.xdp_output, ..new };
                self.put(id, Some((setup, receiving.clone())));
            }
            (Some(_), None) => {}
        }
    }

    /// Notes what the worker made of a change. Returns false if a later change supersedes it.
    pub(super) fn end(&mut self, id: InterfaceId, receiving: Option<Receiving>) -> bool {
        let Some(pending) = self.pending.get_mut(&id) else { return false };
        pending.jobs -= 1;
        if pending.jobs > 0 {
            return false;
        }
        let state = pending.wanted.zip(receiving);
        self.pending.remove(&id);
        self.put(id, state);
        true
    }

    fn put(&mut self, id: InterfaceId, state: Option<(LinkSetup, Receiving)>) {
        if self.inherited.remove(&id) || self.in_use.get(&id) != state.as_ref() {
            self.changed.insert(id);
        }
        match state {
            Some(state) => self.in_use.insert(id, state),
            None => self.in_use.remove(&id),
        };
    }

    pub(super) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(super) fn take_changed(&mut self) -> BTreeSet<InterfaceId> {
        std::mem::take(&mut self.changed)
    }
}
