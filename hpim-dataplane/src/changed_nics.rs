//! The NICs whose features hpim has changed. XDP needs the stripping of VLAN tags off, since it would
//! take a stripped frame for an untagged one. Batches need the merging of UDP datagrams on.
//!
//! The record is pinned, so whichever controller stops last puts the features back.

use std::io;

use anyhow::Result;
use aya::maps::MapData;
use hpim_ebpf_common::NicRecord;
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Features, change_features, restore_features};
use hpim_linux::printable;
use tracing::{debug, info, warn};

use crate::clsact::name_of;
use crate::maps::HashTable;

pub struct ChangedNics(HashTable<u32, NicRecord>);

fn in_words(features: Features) -> String {
    Vec::from_iter(features.changes()).join(", ")
}

impl ChangedNics {
    pub fn new(data: MapData) -> Result<Self> {
        HashTable::new(data).map(Self)
    }

    /// Changes a NIC for the sake of `device`. If that fails, the NIC is still seen to lack what is
    /// needed, and hpim does without.
    pub fn change(&mut self, nic: InterfaceIndex, device: InterfaceIndex, needed: Features) {
        let Ok(name) = name_of(nic).map(|name| printable(&name).to_string()) else { return };
        let before = Features::from_bits(self.0.get(nic.0).map_or(0, |record| record.features));
        // The record comes first, so that no crash leaves a change that nobody knows of.
        if let Err(error) = self.note(nic, device, before | needed) {
            return warn!("{name}: cannot note a change of features, so none is made: {error}");
        }
        let changed = change_features(nic, needed).unwrap_or_else(|error| {
            debug!("{name}: cannot switch {}: {error}", in_words(needed));
            Features::NONE
        });
        _ = self.note(nic, device, before | changed);
        for (features, purpose) in [
            (Features::TAG_STRIPPING, "so that XDP sees VLAN tags"),
            (Features::MERGING, "for batches"),
        ] {
            if !changed.and(features).is_empty() {
                let changes = in_words(changed.and(features));
                info!("{name}: switched {changes}, {purpose}; a stop puts that back");
            }
        }
    }

    /// It does no harm to list a feature that was not changed: a stop then sets it to what it is.
    fn note(
        &mut self,
        nic: InterfaceIndex,
        device: InterfaceIndex,
        changed: Features,
    ) -> io::Result<()> {
        let record = NicRecord { device: device.0, features: changed.bits(), reserved: [0; 3] };
        if changed.is_empty() { self.0.remove(nic.0) } else { self.0.set(nic.0, record) }
    }

    /// The devices for which something was changed.
    pub fn devices(&self) -> impl Iterator<Item = InterfaceIndex> {
        self.all().into_iter().map(|(_, record)| InterfaceIndex(record.device))
    }

    pub fn of_device(&self, device: InterfaceIndex) -> Vec<(InterfaceIndex, Features)> {
        let records = self.all().into_iter().filter(|(_, record)| record.device == device.0);
        records.map(|(nic, record)| (nic, Features::from_bits(record.features))).collect()
    }

    /// Puts back what was changed for `device`, except what it still `needs` of each NIC.
    pub fn restore_except(
        &mut self,
        device: InterfaceIndex,
        needs: impl Fn(InterfaceIndex) -> Features,
    ) {
        for (nic, changed) in self.of_device(device) {
            let (kept, needless) = (changed.and(needs(nic)), changed.without(needs(nic)));
            if needless.is_empty() {
                continue;
            }
            if let Ok(name) = name_of(nic).map(|name| printable(&name).to_string()) {
                if let Err(error) = restore_features(nic, needless) {
                    warn!("{name}: cannot undo {}: {error}", in_words(needless));
                    continue;
                }
                info!("{name}: undid {}", in_words(needless));
            }
            _ = self.note(nic, device, kept);
        }
    }

    pub fn restore_all(&mut self) {
        for device in Vec::from_iter(self.devices()) {
            self.restore_except(device, |_| Features::NONE);
        }
    }

    fn all(&self) -> Vec<(InterfaceIndex, NicRecord)> {
        let mut all = Vec::new();
        _ = self.0.read_all(|nic, record| all.push((InterfaceIndex(nic), record)));
        all.sort_unstable_by_key(|&(nic, _)| nic);
        all
    }
}
