//! Taking interfaces into use and out of it, and loading programs for larger maps. All of this waits for
//! the kernel, so it runs on a worker.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use aya::Ebpf;
use hpim_ebpf_common::SourceMac;
use hpim_linux::InterfaceIndex;

use super::attached::Attachment;
use super::programs::{Medium, Programs};
use super::rivals;
use super::setup::InterfaceSetup;
use super::underlays::Underlays;
use super::xdp_devices::XdpDevices;
use crate::discards::Discards;
use crate::flows::FlowTable;
use crate::interface_records::InterfaceRecords;
use crate::mapped_array::MappedArray;
use crate::maps::{DropTable, HashTable, PerCpuTable};
use crate::pins::{DETACHING, Hook, Pins};
use crate::relays::Relays;
use crate::{clsact, object};

const NO_PINS: &str = "where nothing is pinned, that takes a restart";

pub struct Attacher {
    programs: Programs,
    /// Loaded for larger flow maps, and waiting until those are filled.
    next_programs: Option<Programs>,
    pins: Option<Arc<Pins>>,
    records: InterfaceRecords,
    source_macs: MappedArray<SourceMac>,
    drops: DropTable,
    proxy_links: HashTable<u32, u32>,
    /// The program on the copies counts those for a trunk here.
    last_copies: PerCpuTable<1>,
    devices: XdpDevices,
    underlays: Underlays,
    relays: Relays,
    /// The inputs that have relays, and whether each still needs them.
    relayed: BTreeMap<InterfaceIndex, bool>,
    discards: Discards,
    /// The interfaces that are this router's, an earlier controller's included, each with its device.
    owned: BTreeMap<InterfaceIndex, InterfaceIndex>,
    /// From then on, pinned TC programs are left to go with their folder.
    detaches_until: Option<Instant>,
}

impl Attacher {
    pub fn new(ebpf: Ebpf, pins: Option<Arc<Pins>>, discards: Discards) -> Result<Self> {
        let records = InterfaceRecords::new(object::map(&ebpf, "LINKS")?)?;
        // If the records were lost, this router must still not take its own programs for a rival's.
        let attached = pins.iter().flat_map(|pins| pins.attached_interfaces()).map(|id| (id, id));
        let relays = Relays::new(&ebpf)?;
        Ok(Self {
            relayed: relays.inputs().into_iter().map(|input| (input, true)).collect(),
            relays,
            underlays: Underlays::new(&ebpf)?,
            owned: attached.chain(records.devices()?).collect(),
            records,
            source_macs: MappedArray::new(&object::map(&ebpf, "LINK_SLOTS")?)?,
            drops: DropTable::new(object::map(&ebpf, "DROPS")?)?,
            proxy_links: HashTable::new(object::map(&ebpf, "PROXY_LINKS")?)?,
            last_copies: PerCpuTable::new(object::map(&ebpf, "LAST_COPIES")?)?,
            devices: XdpDevices::new(&ebpf)?,
            discards,
            programs: Programs::new(ebpf, pins.as_deref().map(Pins::attachments))?,
            next_programs: None,
            detaches_until: None,
            pins,
        })
    }

    pub fn owned(&self) -> BTreeSet<InterfaceIndex> {
        self.owned.keys().copied().collect()
    }

    pub fn ebpf(&mut self) -> &mut Ebpf {
        self.programs.ebpf()
    }

    /// After a failure, nothing of this router's is left on the interface.
    pub fn set(&mut self, id: InterfaceIndex, setup: &InterfaceSetup) -> Result<Attachment> {
        if !self.owned.contains_key(&id) {
            rivals::ensure_none(id)?;
        }
        self.owned.insert(id, setup.device.id);
        self.attach(id, setup).inspect_err(|_| self.remove(id))
    }

    fn attach(&mut self, id: InterfaceIndex, setup: &InterfaceSetup) -> Result<Attachment> {
        let (slot, high_bits) = SourceMac::slot_and_high_bits(id.0);
        let source = SourceMac { mac: setup.source_mac(), high_bits };
        let trunk = Some(setup.device.id).filter(|&device| device != id);
        // Without pins nothing outlives the process, whose sockets ask for all groups anyway.
        self.records.set(id, source, trunk, self.pins.is_some())?;
        // If another interface had this slot, the programs find it by its record from now on.
        self.source_macs.set(slot, source);
        self.drops.add(id)?;
        match setup.holds_leaves_back {
            true => self.proxy_links.set(id.0, 0)?,
            false => self.proxy_links.remove(id.0)?,
        }
        if let Some(trunk) = trunk {
            self.last_copies.add(trunk)?;
        }
        let mut medium = Medium::with_mac(setup.mac);
        if let Some(overlay) = &setup.overlay {
            self.underlays.set(&mut self.programs, id, overlay)?;
            medium = Medium::Overlay;
        }
        for hook in [Hook::Ingress, Hook::Egress] {
            self.programs.attach_tc(id, hook, medium).context("cannot attach to TC")?;
        }
        if setup.device.attach {
            self.discards.start(self.pins.as_deref());
        }
        let mut attachment = self.devices.set(&mut self.programs, &setup.device);
        let needs_relays = !setup.copy_cpus.is_empty();
        if needs_relays || !setup.relays.is_empty() {
            self.relayed.insert(id, needs_relays);
        }
        match needs_relays.then(|| self.set_relays(id, setup)).transpose() {
            Ok(relays) => attachment.relays = (relays.unwrap_or_default(), setup.copy_cpus.len()),
            Err(error) => attachment.relay_error = Some(format!("{error:#}")),
        }
        Ok(attachment)
    }

    fn set_relays(
        &mut self,
        id: InterfaceIndex,
        setup: &InterfaceSetup,
    ) -> Result<Vec<InterfaceIndex>> {
        let relays = self.relays.set(self.programs.ebpf(), id, &setup.copy_cpus)?;
        relays.iter().try_for_each(|&relay| self.programs.attach_to_relay(relay))?;
        Ok(relays)
    }

    /// No fanout may be sending to the relays of an input that has ceased to need them.
    pub fn release_idle_relays(&mut self) {
        for (input, _) in Vec::from_iter(self.relayed.extract_if(.., |_, is_needed| !*is_needed)) {
            self.remove_relays(input);
        }
    }

    fn remove_relays(&mut self, input: InterfaceIndex) {
        self.relays.remove(input).into_iter().for_each(|relay| self.programs.detach_xdp(relay));
    }

    pub fn forget_refusals(&mut self) {
        self.devices.forget_refusals();
    }

    pub fn begin_closing(&mut self) {
        self.detaches_until = self.pins.as_ref().map(|_| Instant::now() + DETACHING);
    }

    pub fn remove(&mut self, id: InterfaceIndex) {
        // Filters with hpim's handle on any other interface belong to another router.
        let Some(device) = self.owned.remove(&id) else { return };
        if !clsact::has_tcx() || self.detaches_until.is_none_or(|end| Instant::now() < end) {
            self.programs.detach_tc(id);
        }
        if self.relayed.remove(&id).is_some() {
            self.remove_relays(id);
        }
        let was_overlay = self.underlays.remove(&mut self.programs, id);
        self.records.remove(id);
        self.drops.remove(id);
        _ = self.proxy_links.remove(id.0);
        if self.owned.values().any(|&other| other == device) {
            return;
        }
        self.last_copies.remove(device);
        // A trunk whose last VLAN was deleted keeps the program for the next one.
        let exists = |id| clsact::name_of(id).is_ok();
        if was_overlay || exists(id) || !exists(device) {
            self.devices.release(&mut self.programs, device);
        }
    }

    /// Detaches from those trunks that have kept their programs and are `chosen`.
    pub fn release_idle_devices(&mut self, chosen: impl Fn(InterfaceIndex) -> bool) {
        for device in self.devices.ids().into_iter().filter(|&device| chosen(device)) {
            if !self.owned.values().any(|&other| other == device) {
                self.devices.release(&mut self.programs, device);
            }
        }
    }

    /// Makes empty flow maps of this size, and has the verifier pass programs that use them.
    pub fn load_larger(&mut self, flow_capacity: u32) -> Result<FlowTable> {
        let pins = self.pins.as_ref().context(NO_PINS)?;
        let mut ebpf = object::load(flow_capacity, &pins.next_maps())?;
        object::load_the_rest(&mut ebpf)?;
        let table = FlowTable::of(&ebpf)?;
        self.next_programs = Some(Programs::new(ebpf, Some(pins.attachments()))?);
        Ok(table)
    }

    /// Pins the larger maps in the place of the old ones. From now on, setting an interface replaces its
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
