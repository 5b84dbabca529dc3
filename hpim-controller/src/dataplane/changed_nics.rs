//! The NICs on which hpim has switched off the stripping of VLAN tags. XDP cannot see a stripped
//! tag, and would take the frame for an untagged one.
//!
//! The record is pinned, so whichever controller stops last puts the feature back.

use anyhow::Result;
use aya::maps::MapData;
use hpim_ebpf_common::NicRecord;
use hpim_proto::InterfaceId;
use tracing::{debug, info, warn};

use super::clsact::name_of;
use super::maps::HashTable;
use crate::kernel::netlink::{TagStripping, restore_tag_stripping, stop_tag_stripping};
use crate::text::printable;

pub struct ChangedNics(HashTable<u32, NicRecord>);

impl ChangedNics {
    pub fn new(data: MapData) -> Result<Self> {
        HashTable::new(data).map(Self)
    }

    /// Switches stripping off, for the sake of the program on `device`. If that fails, the NIC is
    /// still seen to strip tags, and the interfaces that need them stay on TC.
    pub fn show_tags(&mut self, nic: InterfaceId, device: InterfaceId) {
        let Ok(name) = name_of(nic).map(|name| printable(&name).to_string()) else { return };
        let stopped = match stop_tag_stripping(nic) {
            Ok(stopped) if stopped.is_empty() => return,
            Ok(stopped) => stopped,
            Err(error) => return debug!("{name}: cannot switch rxvlan off: {error}"),
        };
        info!("{name}: switched rxvlan off, so that XDP sees VLAN tags; a stop puts it back");
        let before = self.0.get(nic.0).map_or(0, |record| record.tag_stripping);
        let tag_stripping = stopped.bits() | before;
        let record = NicRecord { device: device.0, tag_stripping, reserved: [0; 3] };
        if let Err(error) = self.0.set(nic.0, record) {
            warn!("{name}: cannot note that, so rxvlan will stay off: {error}");
        }
    }

    pub fn of_device(&self, device: InterfaceId) -> Vec<InterfaceId> {
        let mut nics = Vec::from_iter(self.all(Some(device)).into_iter().map(|(nic, _)| nic));
        nics.sort_unstable();
        nics
    }

    /// Puts back what was changed for `device`, on the NICs that it no longer `needs`.
    pub fn restore_except(&mut self, device: InterfaceId, needs: impl Fn(InterfaceId) -> bool) {
        for (nic, record) in self.all(Some(device)).into_iter().filter(|&(nic, _)| !needs(nic)) {
            self.restore(nic, record);
        }
    }

    pub fn restore_all(&mut self) {
        self.all(None).into_iter().for_each(|(nic, record)| self.restore(nic, record));
    }

    fn all(&self, device: Option<InterfaceId>) -> Vec<(InterfaceId, NicRecord)> {
        let mut all = Vec::new();
        _ = self.0.read_all(|nic, record| all.push((InterfaceId(nic), record)));
        all.retain(|(_, record)| device.is_none_or(|device| device.0 == record.device));
        all
    }

    fn restore(&mut self, nic: InterfaceId, record: NicRecord) {
        _ = self.0.remove(nic.0);
        let Ok(name) = name_of(nic).map(|name| printable(&name).to_string()) else { return };
        match restore_tag_stripping(nic, TagStripping::from_bits(record.tag_stripping)) {
            Ok(()) => info!("{name}: switched rxvlan back on"),
            Err(error) => warn!("{name}: cannot switch rxvlan back on: {error}"),
        }
    }
}
