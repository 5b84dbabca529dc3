//! The veths and CPU queues by which an input's flows reach the CPUs that copy them.
//!
//! Each end of a pair sends for one share, and so receives for another.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{CpuMap, MapData};
use bytemuck::Zeroable;
use hpim_ebpf_common::{CpuQueue, LONGEST_XDP_PACKET, MAX_SHARES, RelayRecord};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Device, DeviceKind, delete_device, ensure_veth_pair, index_of};

use crate::cpus::{self, Cpu};
use crate::mapped_array::MappedArray;
use crate::maps::{self, HashTable};
use crate::object;

const FINGERPRINT: usize = std::mem::offset_of!(CpuQueue, fingerprint);

fn name(input: InterfaceIndex, share: usize) -> String {
    format!("hpim{:x}-{share}", input.0)
}

/// The input that a device is a relay of, if it is one.
pub fn input_of(device: &Device) -> Option<InterfaceIndex> {
    let (input, share) = device.name.strip_prefix("hpim")?.split_once('-')?;
    let is_relay = device.kind == DeviceKind::Veth && share.parse::<usize>().ok()? < MAX_SHARES;
    is_relay.then_some(InterfaceIndex(u32::from_str_radix(input, 16).ok()?))
}

/// Deletes an input's relays, and gives the indexes that they had.
fn delete_devices(input: InterfaceIndex) -> Vec<InterfaceIndex> {
    let ends = Vec::from_iter((0..MAX_SHARES).filter_map(|it| index_of(&name(input, it)).ok()));
    // The second end of each pair has gone with the first.
    ends.iter().for_each(|&end| _ = delete_device(end));
    ends
}

/// For a forwarding plane that is being removed.
pub fn delete_all(records: MapData) -> Result<()> {
    let mut inputs = BTreeSet::new();
    HashTable::new(records)?.read_all(|_: u32, it: RelayRecord| _ = inputs.insert(it.input))?;
    inputs.into_iter().for_each(|input| _ = delete_devices(InterfaceIndex(input)));
    Ok(())
}

pub struct Relays {
    records: HashTable<u32, RelayRecord>,
    queues: MappedArray<CpuQueue>,
    cpus: CpuMap<MapData>,
}

impl Relays {
    pub fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            records: HashTable::new(object::map(ebpf, "RELAYS")?)?,
            queues: MappedArray::new(&object::map(ebpf, "CPU_QUEUES")?)?,
            cpus: maps::typed(object::map(ebpf, "COPY_CPUS")?)?,
        })
    }

    /// Gives the device to send to for each share. Each of them still needs its program.
    pub fn set(
        &mut self,
        ebpf: &mut Ebpf,
        input: InterfaceIndex,
        cpus: &[Cpu],
    ) -> Result<Vec<InterfaceIndex>> {
        cpus.iter().try_for_each(|&cpu| self.open_queue(ebpf, cpu))?;
        let mut record =
            RelayRecord { input: input.0, cpu_count: cpus.len() as u16, ..Zeroable::zeroed() };
        record.cpus.iter_mut().zip(cpus).for_each(|(place, cpu)| *place = cpu.0);
        let mut senders = Vec::new();
        for first in (0..cpus.len().min(MAX_SHARES)).step_by(2) {
            let names = [first, first + 1].map(|share| name(input, share));
            // With a queue for each CPU, a relay's program runs on the CPU that has sent to it.
            let [a, b] = ensure_veth_pair(
                names.each_ref().map(String::as_str),
                LONGEST_XDP_PACKET.into(),
                cpus::possible(),
            )
            .with_context(|| format!("cannot make the veths {}", names.join(" and ")))?;
            for (share, receiver) in [(first, b), (first + 1, a)] {
                self.records.set(receiver.0, RelayRecord { share: share as u16, ..record })?;
            }
            senders.extend([a, b]);
        }
        self.close_unused_queues();
        Ok(senders)
    }

    /// A queue that has this very program stays, since a new one's packets would overtake the old one's.
    fn open_queue(&mut self, ebpf: &mut Ebpf, cpu: Cpu) -> Result<()> {
        let (index, fingerprint) = (cpu.0.into(), object::fingerprint_without_flows(ebpf)?);
        let is_open = self.cpus.get(index, 0).is_ok();
        if !is_open || self.queues.get(index).fingerprint != fingerprint {
            let program = object::xdp(ebpf, "hpim_xdp_share")?.fd()?;
            let opened = self.cpus.set(index, CpuQueue::SIZE, Some(program), 0);
            opened.with_context(|| format!("cannot give CPU {cpu} a queue"))?;
            self.queues.set_field(index, FINGERPRINT, fingerprint);
        }
        Ok(())
    }

    /// Gives the indexes that the input's relays had.
    pub fn remove(&mut self, input: InterfaceIndex) -> BTreeSet<InterfaceIndex> {
        let mut ends = BTreeSet::from_iter(delete_devices(input));
        ends.extend(self.stored().into_iter().filter(|it| it.1.input == input.0).map(|it| it.0));
        // A record that stays names a device that has gone.
        ends.iter().for_each(|end| _ = self.records.remove(end.0));
        self.close_unused_queues();
        ends
    }

    pub fn inputs(&self) -> BTreeSet<InterfaceIndex> {
        self.stored().iter().map(|(_, record)| InterfaceIndex(record.input)).collect()
    }

    fn stored(&self) -> Vec<(InterfaceIndex, RelayRecord)> {
        let mut all = Vec::new();
        _ = self.records.read_all(|end, record| all.push((InterfaceIndex(end), record)));
        all
    }

    /// Each queue has a thread in the kernel.
    fn close_unused_queues(&mut self) {
        let stored = self.stored();
        let used = stored.iter().flat_map(|(_, it)| it.cpus.iter().take(it.cpu_count.into()));
        let used = BTreeSet::from_iter(used.map(|&cpu| u32::from(cpu)));
        for cpu in (0..self.cpus.len()).filter(|cpu| !used.contains(cpu)) {
            // To the kernel, a queue of no size means none.
            _ = self.cpus.set(cpu, 0, None, 0);
        }
    }
}
