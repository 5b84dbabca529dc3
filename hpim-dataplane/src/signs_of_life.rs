//! What the programs have seen of neighbors whose echoes are overdue.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use aya::Ebpf;
use hpim_ebpf_common::{LISTENING_SLOTS, NeighborKey, NeighborRecord, SenderKey, SenderRecord};
use hpim_linux::InterfaceIndex;

use crate::address::words_of;
use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::{object, sys};

/// Noting data costs a lookup for each packet, so it ends so long after the last question.
const LISTENING: Duration = Duration::from_secs(1);

pub struct SignsOfLife {
    neighbors: HashTable<NeighborKey, NeighborRecord>,
    senders: HashTable<SenderKey, SenderRecord>,
    listening: MappedArray<u64>,
}

impl SignsOfLife {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            neighbors: HashTable::new(object::map(ebpf, "NEIGHBORS")?)?,
            senders: HashTable::new(object::map(ebpf, "SENDERS")?)?,
            listening: MappedArray::new(&object::map(ebpf, "LISTENING")?)?,
        })
    }

    /// The time since a neighbor's last probe or data came. Data is noted only from the first call on.
    pub fn silence(&self, id: InterfaceIndex, neighbor: IpAddr) -> Option<Duration> {
        let now = sys::monotonic_time();
        self.listening.set(id.0 % LISTENING_SLOTS, (now + LISTENING).as_nanos() as u64);
        let record =
            self.neighbors.get(NeighborKey { address: words_of(neighbor), interface: id.0 });
        // A neighbor that has given us up ignores our requests, so its packets must not keep it alive.
        let record = record.filter(|record| record.has_given_us_up == 0)?;
        let sender = self.senders.get(SenderKey { mac: record.mac, interface: id.0.into() });
        let spoke_last = |sender: &SenderRecord| sender.spoke.contains(&record.spoke);
        let last = record.probed.max(sender.filter(spoke_last).map_or(0, |sender| sender.data));
        (last != 0).then(|| now.saturating_sub(Duration::from_nanos(last)))
    }
}
