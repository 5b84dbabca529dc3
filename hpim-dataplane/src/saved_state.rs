//! What a control plane keeps for its successor, beside the flows.

use std::net::IpAddr;

use anyhow::Result;
use aya::Ebpf;
use aya::maps::MapData;
use hpim_ebpf_common::{BootRecord, IdentityKey, IdentityRecord};
use hpim_linux::{InterfaceIndex, IpVersion};

use crate::address::{address_of, words_of};
use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::object;
use crate::pins::Pins;

const GENERATION_MAP: &str = "BOOT_TIME";

/// A number by which neighbors tell a router's runs apart, such as HPIM-DM's BootTime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(pub u32);

/// What the neighbors on one link know the router by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The source of its messages.
    pub address: IpAddr,
    /// The generation in them.
    pub generation: Generation,
}

/// State that lasts as long as the flows do, and that only the control plane reads. Unlike a file,
/// writing it never waits. A record that finds no room is left out.
pub struct SavedState {
    generation: MappedArray<BootRecord>,
    identities: HashTable<IdentityKey, IdentityRecord>,
}

fn key(index: InterfaceIndex, version: IpVersion) -> IdentityKey {
    IdentityKey { interface: index.0, is_ipv6: (version == IpVersion::V6).into() }
}

impl SavedState {
    pub(crate) fn of(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            generation: MappedArray::new(&object::map(ebpf, GENERATION_MAP)?)?,
            identities: HashTable::new(object::map(ebpf, "IDENTITIES")?)?,
        })
    }

    pub(crate) fn generation_in(pins: &Pins) -> Option<Generation> {
        let map = MapData::from_pin(pins.layout().join(GENERATION_MAP)).ok()?;
        let record = MappedArray::<BootRecord>::new(&map).ok()?.get(0);
        (record.boot_time != 0).then_some(Generation(record.boot_time))
    }

    /// Stores what [`saved_generation`](crate::saved_generation) gives. Zero stands for none.
    pub fn set_generation(&self, Generation(boot_time): Generation) {
        self.generation.set(0, BootRecord { boot_time, reserved: 0 });
    }

    /// Stores an interface's identity in its address's family, and gives the one before. If the
    /// interface was renumbered between two runs, the old address can so still say goodbye.
    pub fn replace_identity(&mut self, index: InterfaceIndex, new: Identity) -> Option<Identity> {
        let key = key(index, IpVersion::of(new.address));
        let old = self.identities.get(key);
        let (address, neighbors) = (words_of(new.address), old.map_or(0, |old| old.neighbors));
        let record = IdentityRecord { address, boot_time: new.generation.0, neighbors };
        _ = self.identities.set(key, record);
        let IdentityRecord { address, boot_time, .. } = old?;
        Some(Identity { address: address_of(address), generation: Generation(boot_time) })
    }

    /// Forgets an identity, and its count of neighbors.
    pub fn remove_identity(&mut self, index: InterfaceIndex, version: IpVersion) {
        _ = self.identities.remove(key(index, version));
    }

    /// How many neighbors the interface was last said to have.
    pub fn neighbor_count(&self, index: InterfaceIndex, version: IpVersion) -> usize {
        self.identities.get(key(index, version)).map_or(0, |record| record.neighbors as usize)
    }

    /// Does nothing on an interface without an identity.
    pub fn set_neighbor_count(&mut self, index: InterfaceIndex, version: IpVersion, count: usize) {
        let key = key(index, version);
        if let Some(old) = self.identities.get(key) {
            _ = self.identities.set(key, IdentityRecord { neighbors: count as u32, ..old });
        }
    }
}
