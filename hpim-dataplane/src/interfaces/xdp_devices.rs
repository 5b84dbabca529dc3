//! The devices on which the XDP program runs, and the features of their NICs that hpim needs changed.
//!
//! Attaching, replacing or detaching a program resets many NICs, which harms all their traffic. So
//! each is done only where there is no other way.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use aya::Ebpf;
use aya::util::KernelVersion;
use bytemuck::Zeroable;
use hpim_ebpf_common::{LONGEST_XDP_PACKET, XdpRecord};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Features, driver, with_mtu_at_most};
use tracing::warn;

use super::attached::Attachment;
use super::programs::{HookInUse, Programs};
use super::setup::DeviceSetup;
use crate::changed_nics::ChangedNics;
use crate::maps::HashTable;
use crate::object;

const TAKEN: &str = "another program has or had the hook; once that is gone for good, reload";

pub struct XdpDevices {
    records: HashTable<u32, XdpRecord>,
    nics: ChangedNics,
    /// Why a device refused the program as it then was. A trunk is not asked again for each VLAN.
    errors: BTreeMap<InterfaceIndex, (DeviceSetup, String)>,
    /// Those on which another program has had the hook. If it lets go, it may only be restarting.
    taken: BTreeSet<InterfaceIndex>,
}

impl XdpDevices {
    pub fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            records: HashTable::new(object::map(ebpf, "XDP_DEVICES")?)?,
            nics: ChangedNics::new(object::map(ebpf, "CHANGED_NICS")?)?,
            errors: BTreeMap::new(),
            taken: BTreeSet::new(),
        })
    }

    pub fn set(&mut self, programs: &mut Programs, device: &DeviceSetup) -> Attachment {
        let has_other_program = device.program.is_some() && !programs.has_xdp(device.id);
        let xdp_error = match self.errors.remove(&device.id) {
            _ if device.attach && self.taken.contains(&device.id) => Some(TAKEN.into()),
            Some((refused, why)) if refused == *device => Some(why),
            // Linux does not announce that a link has let go of the hook, so only an attempt tells.
            _ => match self.attach(programs, device) {
                // The device's description can be so old that its program is one that we have detached.
                Err(error) if has_other_program && error.is::<HookInUse>() => {
                    self.taken.insert(device.id);
                    Some(TAKEN.into())
                }
                outcome => outcome.err().map(|error| format!("{error:#}")),
            },
        };
        if let Some(why) = &xdp_error {
            self.detach(programs, device.id);
            self.errors.insert(device.id, (device.clone(), why.clone()));
        }
        let has_xdp = programs.has_xdp(device.id);
        let only_if = |is_needed: bool, features| if is_needed { features } else { Features::NONE };
        let needed =
            only_if(has_xdp, Features::TAG_STRIPPING) | only_if(device.merge, Features::MERGING);
        for nic in device.nics.iter().filter(|nic| !nic.features.unmet(needed).is_empty()) {
            self.nics.change(nic.id, device.id, nic.features.unmet(needed));
        }
        let is_beneath = |id| device.nics.iter().any(|nic| nic.id == id);
        self.nics.restore_except(device.id, |id| only_if(is_beneath(id), needed));
        Attachment {
            has_xdp,
            xdp_error,
            changed_nics: self.nics.of_device(device.id),
            ..Attachment::default()
        }
    }

    fn attach(&mut self, programs: &mut Programs, device: &DeviceSetup) -> Result<()> {
        let (id, fingerprint) = (device.id, programs.fingerprint());
        let record = self.records.get(id.0).filter(|_| programs.has_xdp(id));
        let may_drop_frames = record.is_some_and(|record| device.has_outgrown(record.mtu));
        if !may_drop_frames && record.is_some_and(|record| record.fingerprint == fingerprint) {
            return Ok(());
        }
        if may_drop_frames || !device.attach {
            detach_program(programs, id);
            self.records.remove(id.0)?;
        }
        if device.attach {
            programs.attach_xdp(id)?;
            self.records
                .set(id.0, XdpRecord { fingerprint, mtu: device.mtu, ..Zeroable::zeroed() })?;
        }
        Ok(())
    }

    /// Detaches from a device, and puts back what was changed for it.
    pub fn release(&mut self, programs: &mut Programs, id: InterfaceIndex) {
        self.detach(programs, id);
        self.nics.restore_except(id, |_| Features::NONE);
        self.errors.remove(&id);
        self.taken.remove(&id);
    }

    pub fn forget_refusals(&mut self) {
        (self.errors, self.taken) = Default::default();
    }

    fn detach(&mut self, programs: &mut Programs, id: InterfaceIndex) {
        detach_program(programs, id);
        // If this fails, `attach` ignores the record, since the device has no program.
        _ = self.records.remove(id.0);
    }

    /// The devices that have a program or a changed NIC, whether or not an interface needs it.
    pub fn ids(&self) -> BTreeSet<InterfaceIndex> {
        let mut ids = BTreeSet::from_iter(self.nics.devices());
        _ = self.records.read_all(|index, _| _ = ids.insert(InterfaceIndex(index)));
        ids
    }
}

/// Before Linux 6.3, virtio_net accepts a jumbo MTU while it has a program, and drops the large frames.
/// At that MTU it also refuses to give the program up.
fn detach_program(programs: &mut Programs, id: InterfaceIndex) {
    let is_old = KernelVersion::current().is_ok_and(|it| it < KernelVersion::new(6, 3, 0));
    if !(is_old && programs.has_xdp(id) && driver(id).is_ok_and(|name| name == "virtio_net")) {
        return programs.detach_xdp(id);
    }
    let detach = || programs.detach_xdp(id);
    if let Err(error) = with_mtu_at_most(id, LONGEST_XDP_PACKET.into(), detach) {
        warn!("cannot lower the MTU of device {id} to detach XDP, and raise it again: {error}");
    }
}
