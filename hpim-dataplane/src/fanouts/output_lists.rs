//! The outputs of each fanout, as TC reads them. No write here takes a system call.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use anyhow::Result;
use aya::Ebpf;
use bytemuck::Zeroable;
use foldhash::{HashMap, HashSet};
use hpim_ebpf_common::{CopyHeader, Encapsulation, FanoutExtra, OutputChunk, OutputRecord};
use hpim_linux::InterfaceIndex;
use hpim_linux::overlay::PeerId;
use range_alloc::RangeAllocator;

use super::shares::ShareNumber;
use crate::fanout_id::FanoutId;
use crate::flow::Output;
use crate::mapped_array::MappedArray;
use crate::object;

/// A position in the array of records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OutputId(pub u16);

impl OutputId {
    fn of_entry(entry: u16) -> Self {
        Self(entry & OutputChunk::ID)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedOutput {
    pub output: Output,
    pub has_listener: bool,
    /// A peer whose whole overlay is an output too.
    pub is_flooded: bool,
}

/// What the programs need for one output. A peer that XDP cannot reach lacks the second part.
pub type Description = (OutputRecord, Option<Encapsulation>);

pub struct OutputLists {
    extras: MappedArray<FanoutExtra>,
    chunks: MappedArray<OutputChunk>,
    records: MappedArray<OutputRecord>,
    encapsulations: MappedArray<Encapsulation>,
    room: RangeAllocator<u32>,
    /// The chunks of each fanout that has outputs.
    lists: HashMap<FanoutId, Range<u32>>,
    /// An output keeps its id until ids run out.
    ids: HashMap<Output, OutputId>,
    free_ids: Vec<OutputId>,
}

impl OutputLists {
    /// Takes over the lists of these fanouts, each with its number of outputs. All else counts as free.
    pub fn new(ebpf: &Ebpf, in_use: impl Iterator<Item = (FanoutId, u16)>) -> Result<Self> {
        let mut this = Self {
            extras: MappedArray::new(&object::map(ebpf, "FANOUT_EXTRAS")?)?,
            chunks: MappedArray::new(&object::map(ebpf, "OUTPUT_LISTS")?)?,
            records: MappedArray::new(&object::map(ebpf, "OUTPUT_RECORDS")?)?,
            encapsulations: MappedArray::new(&object::map(ebpf, "ENCAPSULATIONS")?)?,
            room: RangeAllocator::new(0..OutputChunk::COUNT),
            lists: HashMap::default(),
            ids: HashMap::default(),
            free_ids: Vec::new(),
        };
        let mut stored = Vec::from_iter(
            in_use.map(|(id, count)| (this.extras.get(id.0).output_list, id, count)),
        );
        stored.sort_unstable();
        // The allocator hands out from the front, so the gaps are taken too, and then given back.
        let (mut end, mut gaps) = (0, Vec::new());
        for (start, id, count) in stored.into_iter().filter(|&(.., count)| count > 0) {
            gaps.extend(this.allocate(start.saturating_sub(end)));
            let list = this.allocate(u32::from(count).div_ceil(OutputChunk::LEN));
            end = list.as_ref().map_or(end, |list| list.end);
            this.lists.extend(list.map(|list| (id, list)));
        }
        gaps.into_iter().for_each(|gap| this.room.free_range(gap));
        this.free_unlisted_ids();
        Ok(this)
    }

    fn allocate(&mut self, chunks: u32) -> Option<Range<u32>> {
        (chunks > 0).then(|| self.room.allocate_range(chunks).ok())?
    }

    fn entries(&self, list: Range<u32>) -> impl Iterator<Item = u16> {
        list.flat_map(|index| self.chunks.get(index).entries).filter(|&entry| entry != 0)
    }

    pub fn read(&self, id: FanoutId) -> impl Iterator<Item = ListedOutput> {
        self.entries(self.lists.get(&id).cloned().unwrap_or_default()).map(|entry| ListedOutput {
            output: self.output(OutputId::of_entry(entry)),
            has_listener: entry & OutputChunk::LISTENER != 0,
            is_flooded: entry & OutputChunk::FLOODED != 0,
        })
    }

    pub fn output(&self, id: OutputId) -> Output {
        let record = self.records.get(id.0.into());
        let interface = InterfaceIndex(record.interface);
        match record.action {
            OutputRecord::KEEP => Output::Local(interface),
            OutputRecord::HAND_UP => Output::Controller(interface),
            OutputRecord::SEND_TO_PEER => {
                Output::Peer(interface, PeerId::of_mac(bytemuck::cast(record.peer)))
            }
            _ => Output::Interface(interface),
        }
    }

    /// The peer must be in some list.
    pub fn header_for_peer(&self, output: Output) -> CopyHeader {
        let id = self.ids.get(&output).map_or(0, |id| id.0);
        CopyHeader { mac: [id, 0, 0], vlan: CopyHeader::TO_PEER }
    }

    /// Gives a new fanout its list. `describe` is asked for the outputs that have no record yet.
    pub fn write(
        &mut self,
        id: FanoutId,
        outputs: impl ExactSizeIterator<Item = ListedOutput>,
        describe: impl Fn(Output) -> Description,
    ) -> io::Result<()> {
        self.extras.set(id.0, Zeroable::zeroed());
        if outputs.len() == 0 {
            return Ok(());
        }
        if self.free_ids.len() < outputs.len() {
            self.free_unlisted_ids();
        }
        let entry = |ListedOutput { output, has_listener, is_flooded }| {
            let flag = |is_set: bool, flag: u16| if is_set { flag } else { 0 };
            let flags =
                flag(has_listener, OutputChunk::LISTENER) | flag(is_flooded, OutputChunk::FLOODED);
            Some(self.id_of(output, &describe)?.0 | flags)
        };
        let full = || io::Error::other("there is no room for more outputs");
        let entries: Vec<u16> = outputs.map(entry).collect::<Option<_>>().ok_or_else(full)?;
        let parts = entries.chunks(OutputChunk::LEN as usize);
        let list = self.allocate(parts.len() as u32).ok_or_else(full)?;
        for (index, part) in list.clone().zip(parts) {
            let entries = std::array::from_fn(|place| part.get(place).copied().unwrap_or(0));
            self.chunks.set(index, OutputChunk { entries });
        }
        self.extras.set(id.0, FanoutExtra { output_list: list.start, ..Zeroable::zeroed() });
        self.lists.insert(id, list);
        Ok(())
    }

    pub fn extra(&self, id: FanoutId) -> FanoutExtra {
        self.extras.get(id.0)
    }

    /// Shares that are no longer listed keep their places, for the packets that are on their way.
    pub fn set_shares(&self, id: FanoutId, shares: &[(ShareNumber, FanoutId)], cpus: usize) {
        let mut extra = FanoutExtra { share_mask: 0, cpu_count: cpus as u16, ..self.extra(id) };
        for &(ShareNumber(number), share) in shares {
            extra
                .shares
                .get_mut(usize::from(number))
                .into_iter()
                .for_each(|it| *it = share.0 as u16);
        }
        self.extras.set(id.0, extra);
        // Last, so that a controller that dies here leaves no mask without its shares.
        extra.share_mask = shares.iter().fold(0, |mask, (number, _)| mask | 1 << number.0);
        self.extras.set(id.0, extra);
    }

    fn id_of(
        &mut self,
        output: Output,
        describe: impl Fn(Output) -> Description,
    ) -> Option<OutputId> {
        if let Some(&id) = self.ids.get(&output) {
            return Some(id);
        }
        let id = self.free_ids.pop()?;
        self.store(id, describe(output));
        self.ids.insert(output, id);
        Some(id)
    }

    fn store(&self, id: OutputId, (record, encapsulation): Description) {
        self.records.set(id.0.into(), record);
        encapsulation.into_iter().for_each(|it| self.encapsulations.set(id.0.into(), it));
    }

    /// Has all the fanouts that list these interfaces follow them.
    pub fn update(
        &self,
        changed: &BTreeSet<InterfaceIndex>,
        describe: impl Fn(Output) -> Description,
    ) {
        let outputs = self.ids.iter().filter(|(output, _)| changed.contains(&output.interface()));
        outputs.for_each(|(&output, &id)| self.store(id, describe(output)));
    }

    /// No packet may be using the fanout any more.
    pub fn remove(&mut self, id: FanoutId) {
        self.lists.remove(&id).into_iter().for_each(|list| self.room.free_range(list));
    }

    fn free_unlisted_ids(&mut self) {
        let entries = self.lists.values().flat_map(|list| self.entries(list.clone()));
        let in_use = HashSet::from_iter(entries.map(OutputId::of_entry));
        let all = (1..OutputRecord::COUNT as u16).rev().map(OutputId);
        let (listed, free): (Vec<_>, _) = all.partition(|id| in_use.contains(id));
        self.ids = listed.into_iter().map(|id| (self.output(id), id)).collect();
        self.free_ids = free;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn describe(output: Output) -> Description {
        (OutputRecord { interface: output.interface().0, ..Zeroable::zeroed() }, None)
    }

    /// Lists come and go on far more interfaces than there are ids, and controllers take them over.
    #[test]
    fn each_list_stays_as_it_was_written() {
        let (ebpf, mut rng) =
            (object::load(64, &BTreeMap::new()).unwrap(), fastrand::Rng::with_seed(1));
        let mut lists = OutputLists::new(&ebpf, std::iter::empty()).unwrap();
        let mut expected = BTreeMap::<FanoutId, Vec<ListedOutput>>::new();
        for round in 1..=3000 {
            let id = FanoutId(rng.u32(..40));
            lists.remove(id);
            let outputs = (0..rng.usize(..50)).map(|_| ListedOutput {
                output: Output::Interface(InterfaceIndex(rng.u32(1..100_000))),
                is_flooded: rng.bool(),
                has_listener: rng.bool(),
            });
            let outputs = Vec::from_iter(outputs);
            lists.write(id, outputs.iter().copied(), describe).unwrap();
            expected.insert(id, outputs);
            if round % 700 == 0 {
                let counts = expected.iter().map(|(&id, outputs)| (id, outputs.len() as u16));
                lists = OutputLists::new(&ebpf, counts).unwrap();
            }
            for (&id, outputs) in &expected {
                assert_eq!(&Vec::from_iter(lists.read(id)), outputs, "in round {round}");
            }
        }
    }
}
