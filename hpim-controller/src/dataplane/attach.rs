//! Taking links into use and out of it, and loading programs for larger maps. All of this waits for
//! the kernel, so it runs on a worker.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use aya::Ebpf;
use hpim_ebpf_common::SourceMac;
use hpim_proto::InterfaceId;

use super::flows::FlowMaps;
use super::link_records::LinkRecords;
use super::links::{LinkSetup, Receiving};
use super::mapped_array::MappedArray;
use super::maps::DropTable;
use super::pins::{Hook, Pins};
use super::programs::Programs;
use super::reports::TraceLog;
use super::{object, rivals};

const NO_PINS: &str = "where nothing is pinned, that takes a restart";

pub struct Attacher {
    programs: Programs,
    /// Loaded for larger flow maps, and waiting until those are filled.
    next_programs: Option<Programs>,
    pins: Option<Arc<Pins>>,
    records: LinkRecords,
    source_macs: MappedArray<SourceMac>,
    drops: DropTable,
    /// The links that are this router's, an earlier controller's included.
    owned: BTreeSet<InterfaceId>,
}

impl Attacher {
    pub fn new(ebpf: Ebpf, pins: Option<Arc<Pins>>) -> Result<Self> {
        let records = LinkRecords::new(object::map(&ebpf, "LINKS")?)?;
        Ok(Self {
            owned: records.ids()?,
            records,
            source_macs: MappedArray::new(&object::map(&ebpf, "LINK_SLOTS")?)?,
            drops: DropTable::new(object::map(&ebpf, "DROPS")?)?,
            programs: Programs::new(ebpf, pins.as_deref().map(Pins::attachments)),
            next_programs: None,
            pins,
        })
    }

    pub fn owned(&self) -> &BTreeSet<InterfaceId> {
        &self.owned
    }

    #[cfg(test)]
    pub fn ebpf(&mut self) -> &mut Ebpf {
        self.programs.ebpf()
    }

    /// After a failure, nothing of this router's is left on the link.
    pub fn set(&mut self, id: InterfaceId, setup: LinkSetup) -> Result<Receiving> {
        if !self.owned.contains(&id) {
            rivals::ensure_none(id)?;
            self.owned.insert(id);
        }
        self.attach(id, setup).inspect_err(|_| self.remove(id))
    }

    fn attach(&mut self, id: InterfaceId, setup: LinkSetup) -> Result<Receiving> {
        let (slot, tag) = SourceMac::slot_and_tag(id.0);
        let source = SourceMac { mac: setup.source_mac(), tag };
        // Without pins nothing outlives the process, whose sockets ask for all groups anyway.
        self.records.set(id, source, self.pins.is_some())?;
        // If another interface had this slot, the programs find it by its record from now on.
        self.source_macs.set(slot, source);
        self.drops.add(id)?;
        for hook in [Hook::Ingress, Hook::Egress] {
            self.programs.attach(id, hook, setup.mac.is_some()).context("cannot attach to TC")?;
        }
        if !setup.xdp_input {
            self.programs.detach_xdp(id);
            return Ok(Receiving::Tc);
        }
        Ok(match self.programs.attach(id, Hook::Xdp, true) {
            Ok(()) => Receiving::Xdp,
            Err(error) => Receiving::XdpFailed(error.root_cause().to_string()),
        })
    }

    pub fn remove(&mut self, id: InterfaceId) {
        // Filters with hpim's handle on any other link belong to another router.
        if self.owned.remove(&id) {
            self.programs.detach_all(id);
            self.records.remove(id);
            self.drops.remove(id);
        }
    }

    /// Makes empty flow maps of this size, and has the verifier pass programs that use them.
    pub fn load_larger(&mut self, flow_capacity: u32) -> Result<(FlowMaps, TraceLog)> {
        let pins = self.pins.as_ref().context(NO_PINS)?;
        let mut ebpf = object::load(flow_capacity, &pins.next_maps())?;
        object::load_the_rest(&mut ebpf)?;
        let loaded = (FlowMaps::of(&ebpf)?, TraceLog::of(&mut ebpf)?);
        self.next_programs = Some(Programs::new(ebpf, Some(pins.attachments())));
        Ok(loaded)
    }

    /// Pins the larger maps in the place of the old ones. From now on, setting a link replaces its
    /// programs with those that read the larger maps.
    pub fn switch_to_larger(&mut self) -> Result<()> {
        self.pins.as_ref().context(NO_PINS)?.promote_next()?;
        if let Some(programs) = self.next_programs.take() {
            self.programs = programs;
        }
        Ok(())
    }

    pub fn discard_larger(&mut self) {
        self.next_programs = None;
        if let Some(pins) = &self.pins {
            pins.discard_next();
        }
    }
}
