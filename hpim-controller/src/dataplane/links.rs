//! The interfaces on which the programs run.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use hpim_ebpf_common::{DropCounters, DropReason, Link, LinkRecord, Mac};
use hpim_proto::InterfaceId;

use super::attach::{self, Attachments, Hook};
use super::multicast_filter;
use super::shared::Shared;
use super::sys::RawMap;

/// All that the forwarding plane needs to know about an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkSetup {
    /// None without Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub ttl_threshold: u8,
    pub set_ttl: Option<u8>,
    pub xdp_input: bool,
    pub xdp_output: bool,
    pub check_offload: bool,
    /// Other devices take their frames from this one, and so must get every packet.
    pub shared: bool,
    /// A change of this is a reason to try a failed attachment again.
    pub xdp_program: Option<u32>,
}

impl LinkSetup {
    pub(super) fn source_mac(&self) -> Mac {
        bytemuck::cast(self.mac.unwrap_or_default())
    }

    /// Stands in for a link that a plan names until the protocol has dropped it.
    pub(super) const GONE: Self = Self {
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

pub struct Links {
    pub(super) attachments: Attachments,
    addresses: RawMap,
    slots: Shared<Link>,
    drops: RawMap,
    cpus: usize,
    /// With the reason why XDP could not be attached, if so.
    setups: BTreeMap<InterfaceId, (LinkSetup, Option<String>)>,
    /// An earlier controller's links that this one has not claimed.
    inherited: BTreeSet<InterfaceId>,
}

pub fn stored_ids(addresses: &RawMap) -> io::Result<BTreeSet<InterfaceId>> {
    let mut ids = BTreeSet::new();
    addresses.read_all(|index: u32, _: LinkRecord| _ = ids.insert(InterfaceId(index)))?;
    Ok(ids)
}

fn has_opened_filter(addresses: &RawMap, id: InterfaceId) -> bool {
    let mut record = [LinkRecord::zeroed()];
    addresses.get(&id.0, &mut record).is_ok() && record[0].opened_filter != 0
}

fn close_filter(addresses: &RawMap, id: InterfaceId) {
    if has_opened_filter(addresses, id) {
        // This fails only if the device is gone.
        _ = multicast_filter::set_open(id, false);
    }
}

/// Undoes what removing the pins does not.
pub fn release_stored(addresses: &RawMap) {
    for id in stored_ids(addresses).unwrap_or_default() {
        [Hook::Ingress, Hook::Egress].into_iter().for_each(|hook| attach::detach_filter(id, hook));
        close_filter(addresses, id);
    }
}

impl Links {
    pub fn new(
        attachments: Attachments,
        (addresses, slots): (RawMap, Shared<Link>),
        drops: RawMap,
        cpus: usize,
    ) -> io::Result<Self> {
        let inherited = stored_ids(&addresses)?;
        Ok(Self { attachments, addresses, slots, drops, cpus, setups: BTreeMap::new(), inherited })
    }

    /// Treats every link as an earlier controller's, so that setting it replaces its programs.
    pub fn start_over(&mut self, attachments: Attachments) {
        self.attachments = attachments;
        self.inherited.extend(std::mem::take(&mut self.setups).into_keys());
    }

    pub fn setup(&self, id: InterfaceId) -> Option<&LinkSetup> {
        self.setups.get(&id).map(|(setup, _)| setup)
    }

    pub fn ids(&self) -> Vec<InterfaceId> {
        self.setups.keys().chain(&self.inherited).copied().collect()
    }

    pub fn has(&self, id: InterfaceId) -> bool {
        self.setups.contains_key(&id) || self.inherited.contains(&id)
    }

    pub fn receives_on_xdp(&self, id: InterfaceId) -> bool {
        self.attachments.has(id, Hook::Xdp)
    }

    pub fn xdp_failure(&self, id: InterfaceId) -> Option<&str> {
        self.setups.get(&id)?.1.as_deref()
    }

    pub fn set(&mut self, id: InterfaceId, setup: LinkSetup) -> Result<()> {
        let (slot, tag) = Link::slot_and_tag(id.0);
        let link = Link { mac: setup.source_mac(), tag };
        // Without pins nothing outlives the process, and its sockets keep the filter open.
        let opened_now = self.attachments.is_pinned() && multicast_filter::set_open(id, true)?;
        let opened_filter = (opened_now || has_opened_filter(&self.addresses, id)).into();
        self.addresses.set(&id.0, &[LinkRecord { link, opened_filter }])?;
        // An interface that had this slot is found in the hash map from now on.
        self.slots.set(slot, link);
        if self.counters(id).is_err() {
            self.drops.set(&id.0, &vec![DropCounters::default(); self.cpus])?;
        }
        for hook in [Hook::Ingress, Hook::Egress] {
            self.attachments
                .attach(id, hook, setup.mac.is_some())
                .context("cannot attach to TC")?;
        }
        let xdp_failure = if setup.xdp_input {
            self.attachments
                .attach(id, Hook::Xdp, true)
                .err()
                .map(|error| error.root_cause().to_string())
        } else {
            self.attachments.detach(id, Hook::Xdp);
            None
        };
        self.inherited.remove(&id);
        self.setups.insert(id, (setup, xdp_failure));
        Ok(())
    }

    pub fn remove(&mut self, id: InterfaceId) {
        [Hook::Xdp, Hook::Ingress, Hook::Egress]
            .into_iter()
            .for_each(|hook| self.attachments.detach(id, hook));
        close_filter(&self.addresses, id);
        // An entry that stays is harmless, since no program runs here any more.
        _ = self.addresses.remove(&id.0);
        _ = self.drops.remove(&id.0);
        self.setups.remove(&id);
        self.inherited.remove(&id);
    }

    fn counters(&self, id: InterfaceId) -> io::Result<Vec<DropCounters>> {
        let mut per_cpu = vec![DropCounters::default(); self.cpus];
        self.drops.get(&id.0, &mut per_cpu).map(|()| per_cpu)
    }

    /// Each reason's name and meaning, with its count on this interface.
    pub fn drops(
        &self,
        id: InterfaceId,
    ) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        let per_cpu = self.counters(id).unwrap_or_default();
        DropReason::ALL.into_iter().map(move |(reason, name, meaning)| {
            (
                name,
                meaning,
                per_cpu.iter().filter_map(|counters| counters.get(reason as usize)).sum(),
            )
        })
    }
}
