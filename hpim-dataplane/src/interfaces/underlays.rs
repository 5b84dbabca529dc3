//! The peers that each overlay hears, and the programs that recognize them in the underlay.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use aya::Ebpf;
use hpim_ebpf_common::{PeerKey, PeerRecord};
use hpim_linux::InterfaceIndex;

use super::programs::{Medium, Programs};
use crate::maps::HashTable;
use crate::object;
use crate::pins::Hook;
use crate::vxlan::OverlaySetup;

pub struct Underlays {
    table: HashTable<PeerKey, PeerRecord>,
    /// What the table holds.
    peers: BTreeMap<PeerKey, PeerRecord>,
    /// The devices that have the program. One keeps it until the last overlay has gone, since a
    /// peer's packets may still come there after the route has moved.
    devices: BTreeSet<InterfaceIndex>,
}

impl Underlays {
    pub fn new(ebpf: &Ebpf) -> Result<Self> {
        let (table, mut peers) = (HashTable::new(object::map(ebpf, "PEERS")?)?, BTreeMap::new());
        table.read_all(|key, record: PeerRecord| _ = peers.insert(key, record))?;
        let devices =
            peers.values().map(|it| InterfaceIndex(it.device)).filter(|it| it.0 != 0).collect();
        Ok(Self { table, peers, devices })
    }

    pub fn set(
        &mut self,
        programs: &mut Programs,
        id: InterfaceIndex,
        setup: &OverlaySetup,
    ) -> Result<()> {
        let wanted = BTreeMap::from_iter(setup.records(id));
        self.remove_peers(|key, record| record.overlay == id.0 && !wanted.contains_key(key));
        for (key, record) in wanted {
            if self.peers.get(&key) != Some(&record) {
                let written = self.table.set(key, record);
                written.with_context(|| format!("cannot have over {} peers", PeerRecord::COUNT))?;
                self.peers.insert(key, record);
            }
        }
        for &(device, mac) in &setup.underlay {
            let attached = programs.attach_tc(device, Hook::Underlay, Medium::with_mac(mac));
            attached.context("cannot attach to TC in the underlay")?;
            self.devices.insert(device);
        }
        Ok(())
    }

    /// Returns whether the interface was an overlay with peers.
    pub fn remove(&mut self, programs: &mut Programs, id: InterfaceIndex) -> bool {
        let had_peers = self.remove_peers(|_, record| record.overlay == id.0);
        if self.peers.is_empty() {
            std::mem::take(&mut self.devices)
                .into_iter()
                .for_each(|it| programs.detach_underlay(it));
        }
        had_peers
    }

    fn remove_peers(&mut self, mut chosen: impl FnMut(&PeerKey, &PeerRecord) -> bool) -> bool {
        let gone = Vec::from_iter(self.peers.extract_if(.., |key, record| chosen(key, record)));
        // This fails only for an entry that is gone already.
        gone.iter().for_each(|&(key, _)| _ = self.table.remove(key));
        !gone.is_empty()
    }
}
