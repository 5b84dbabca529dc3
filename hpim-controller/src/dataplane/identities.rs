//! What the neighbors know the router by, kept for the next controller. An interface may be
//! renumbered while none runs, and its old address must then say goodbye.

use anyhow::Result;
use aya::Ebpf;
use hpim_ebpf_common::{IdentityKey, IdentityRecord};
use hpim_proto::{Address, BootTime, Family, Identity, InterfaceId};

use super::address::{address_of, words_of};
use super::maps::HashTable;
use super::object;

pub struct Identities(HashTable<IdentityKey, IdentityRecord>);

fn key<A: Address>(id: InterfaceId) -> IdentityKey {
    IdentityKey { interface: id.0, is_ipv6: (A::FAMILY == Family::V6).into() }
}

impl Identities {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        HashTable::new(object::map(ebpf, "IDENTITIES")?).map(Self)
    }

    /// Stores an identity, and gives the one before.
    pub fn replace<A: Address>(
        &mut self,
        id: InterfaceId,
        new: Identity<A>,
    ) -> Option<Identity<A>> {
        let old = self.0.get(key::<A>(id));
        let address = words_of(new.address.into());
        // Without the record, the neighbors' Hold Time takes the place of the goodbye.
        let neighbors = old.map_or(0, |old| old.neighbors);
        _ = self
            .0
            .set(key::<A>(id), IdentityRecord { address, boot_time: new.boot_time.0, neighbors });
        let IdentityRecord { address, boot_time, .. } = old?;
        Some(Identity { address: A::from_ip(address_of(address))?, boot_time: BootTime(boot_time) })
    }

    /// How many neighbors the interface had, whose flows must go on until they are back.
    pub fn neighbors<A: Address>(&self, id: InterfaceId) -> usize {
        self.0.get(key::<A>(id)).map_or(0, |record| record.neighbors as usize)
    }

    pub fn set_neighbors<A: Address>(&mut self, id: InterfaceId, count: usize) {
        if let Some(old) = self.0.get(key::<A>(id)) {
            // Without the record, the next controller waits only as long as it does for hosts.
            _ = self.0.set(key::<A>(id), IdentityRecord { neighbors: count as u32, ..old });
        }
    }

    pub fn remove<A: Address>(&mut self, id: InterfaceId) {
        _ = self.0.remove(key::<A>(id));
    }
}
