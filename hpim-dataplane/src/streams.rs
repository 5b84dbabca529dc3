//! The state of monitored streams, which the programs keep in an array and a hash map.

use std::mem::offset_of;
use std::time::Duration;

use anyhow::Result;
use aya::Ebpf;
use bytemuck::Zeroable;
use hpim_ebpf_common::{
    MAX_PARTS, MonitorEntry, MonitorState, StreamCounts, StreamKey, StreamSummary,
};

use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::{object, stream_health};

/// Each takes up to three system calls.
const REMOVALS_AT_ONCE: usize = 256;
/// With more streams, those that have been silent for so long give up their entries. Otherwise they
/// stay, since a gap shows only against what came before.
const CROWD: usize = MAX_PARTS as usize * 3 / 4;
const SILENCE: Duration = Duration::from_secs(1);

pub struct Streams {
    entries: MappedArray<MonitorEntry>,
    more: HashTable<StreamKey, MonitorState>,
    /// Its keys have no port.
    past: HashTable<StreamKey, StreamCounts>,
}

impl Streams {
    pub fn of(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self {
            entries: MappedArray::new(&object::map(ebpf, "MONITORS")?)?,
            more: HashTable::new(object::map(ebpf, "MORE_MONITORS")?)?,
            past: HashTable::new(object::map(ebpf, "PAST_STREAMS")?)?,
        })
    }

    /// None if the entry is vacant. The programs write the tag last, so it is read first.
    fn key_at(&self, position: u32) -> Option<StreamKey> {
        let tag: u64 = self.entries.get_field(position, offset_of!(MonitorEntry, key.tag));
        (tag != 0).then(|| self.entries.get_field(position, offset_of!(MonitorEntry, key)))
    }

    /// A map that cannot be read counts as empty, and a stream then shows nothing as checked.
    pub fn current(&self) -> Vec<(StreamKey, StreamSummary)> {
        let summary =
            |position| self.entries.get_field(position, offset_of!(MonitorEntry, state.summary));
        let positions = 0..self.entries.len();
        let mut all =
            Vec::from_iter(positions.filter_map(|it| Some((self.key_at(it)?, summary(it)))));
        _ = self.more.read_all(|key, state| all.push((key, state.summary)));
        all
    }

    /// For each flow, what its streams without an entry have counted.
    pub fn past(&self) -> Vec<(StreamKey, StreamCounts)> {
        let mut all = Vec::new();
        _ = self.past.read_all(|key, counts| all.push((key, counts)));
        all
    }

    /// In a full map the counts are lost.
    pub fn add_to_past(&mut self, key: StreamKey, counts: StreamCounts) {
        let key = StreamKey::new(key.flow, 0, key.monitor());
        _ = self.past.set(key, stream_health::sum(self.past.get(key).unwrap_or_default(), counts));
    }

    /// Forgets the streams that `have_ended`, and makes room if it is short.
    pub fn tidy(
        &mut self,
        now: Duration,
        mut current: Vec<(StreamKey, StreamSummary)>,
        has_ended: impl Fn(&StreamKey) -> bool,
    ) {
        for (key, _) in self.past().into_iter().filter(|it| has_ended(&it.0)).take(REMOVALS_AT_ONCE)
        {
            _ = self.past.remove(key);
        }
        let surplus = current.len().saturating_sub(CROWD);
        let ended = Vec::from_iter(current.extract_if(.., |it| has_ended(&it.0)));
        ended.iter().take(REMOVALS_AT_ONCE).for_each(|&(key, _)| self.remove(key));
        if surplus > 0 && ended.is_empty() {
            current.retain(|(_, it)| Duration::from_nanos(it.pace.last_seen) + SILENCE < now);
            // A real stream that rests has had more packets than a port that was only tried. The hash map
            // goes first, since any stream can use its room.
            current.sort_by_cached_key(|(key, it)| (it.pace.arrivals, self.is_in_array(*key)));
            for (key, summary) in current.into_iter().take(surplus.min(REMOVALS_AT_ONCE)) {
                self.remove(key);
                self.add_to_past(key, summary.counts);
            }
        }
    }

    fn is_in_array(&self, key: StreamKey) -> bool {
        self.key_at(key.home()) == Some(key)
    }

    fn remove(&mut self, key: StreamKey) {
        if self.is_in_array(key) {
            self.entries.set(key.home(), MonitorEntry::zeroed());
        } else {
            _ = self.more.remove(key);
        }
    }
}
