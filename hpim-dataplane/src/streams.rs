//! The records of monitored streams, which the programs keep in an array and a hash map.

use std::mem::offset_of;
use std::sync::atomic::Ordering;

use anyhow::Result;
use aya::Ebpf;
use bytemuck::Zeroable;
use hpim_ebpf_common::{Stream, StreamEntry, StreamKey, StreamRecord};

use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::object;

const TAG_WORD: usize = offset_of!(StreamEntry, key.tag) / size_of::<u64>();

pub struct Streams {
    entries: MappedArray<StreamEntry>,
    more: HashTable<StreamKey, Stream>,
}

impl Streams {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            entries: MappedArray::new(&object::map(ebpf, "STREAMS")?)?,
            more: HashTable::new(object::map(ebpf, "MORE_STREAMS")?)?,
        })
    }

    /// None if it is vacant.
    fn entry(&self, position: u32) -> Option<StreamEntry> {
        let tag = self.entries.words(position).get(TAG_WORD)?.load(Ordering::Acquire);
        (tag != 0).then(|| self.entries.get(position))
    }

    /// A map that cannot be read counts as empty, and a stream then shows nothing as checked.
    pub fn read_all(&self, mut visit: impl FnMut(StreamKey, StreamRecord)) {
        for entry in (0..self.entries.len()).filter_map(|position| self.entry(position)) {
            visit(entry.key, entry.stream.record);
        }
        _ = self.more.read_all(|key, stream| visit(key, stream.record));
    }

    pub fn remove(&mut self, key: StreamKey) {
        if self.entry(key.home()).is_some_and(|entry| entry.key == key) {
            self.entries.set(key.home(), StreamEntry::zeroed());
        } else {
            _ = self.more.remove(key);
        }
    }
}
