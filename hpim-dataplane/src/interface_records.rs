//! A record of each interface in use, which also says whether hpim has set its `allmulticast` flag.

use std::collections::BTreeMap;
use std::io;

use anyhow::Result;
use aya::maps::MapData;
use hpim_ebpf_common::{LinkRecord, SourceMac};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::set_allmulticast;

use crate::maps::HashTable;

pub struct InterfaceRecords(HashTable<u32, LinkRecord>);

impl InterfaceRecords {
    pub fn new(data: MapData) -> Result<Self> {
        HashTable::new(data).map(Self)
    }

    /// Each interface with its device.
    pub fn devices(&self) -> io::Result<BTreeMap<InterfaceIndex, InterfaceIndex>> {
        let mut devices = BTreeMap::new();
        self.0.read_all(|index, LinkRecord { trunk, .. }| {
            devices.insert(
                InterfaceIndex(index),
                InterfaceIndex(if trunk == 0 { index } else { trunk }),
            );
        })?;
        Ok(devices)
    }

    fn owns_allmulticast(&self, id: InterfaceIndex) -> bool {
        self.0.get(id.0).is_some_and(|record| record.owns_allmulticast != 0)
    }

    /// With `allmulticast`, sets the device's flag of that name. Unlike a socket's request for all
    /// groups, the flag outlives this process.
    pub fn set(
        &mut self,
        id: InterfaceIndex,
        source: SourceMac,
        trunk: Option<InterfaceIndex>,
        allmulticast: bool,
    ) -> io::Result<()> {
        let set_now = allmulticast && set_allmulticast(id, true)?;
        let owns_allmulticast = (set_now || self.owns_allmulticast(id)).into();
        self.0
            .set(id.0, LinkRecord { source, owns_allmulticast, trunk: trunk.map_or(0, |id| id.0) })
    }

    /// Also clears the `allmulticast` flag, if it was hpim that set it.
    pub fn remove(&mut self, id: InterfaceIndex) {
        if self.owns_allmulticast(id) {
            // This fails only if the device is gone.
            _ = set_allmulticast(id, false);
        }
        // A record that stays is harmless, since no program runs on the interface any more.
        _ = self.0.remove(id.0);
    }
}
