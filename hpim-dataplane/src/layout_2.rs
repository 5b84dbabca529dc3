//! Taking over the maps of layout 2. Only its outputs and monitors differ, so the flows and counters stay where they are.
//!
//! 1. The folder gets the current layout's name.
//! 2. The lists of outputs are written from the old map, which the old programs go on reading.
//! 3. That map's pin is removed. Until then, the next controller would begin again at step 2.
//! 4. The programs are replaced as at any restart. No flow changes before that is done.
//! 5. What the old monitors have counted is carried over.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::MapData;
use bytemuck::Zeroable;
use hpim_ebpf_common::{
    Output, OutputKey, OutputRecord, Stream, StreamCounts, StreamEntry, StreamKey, StreamRecord,
};
use hpim_linux::InterfaceIndex;

use crate::fanout_id::FanoutId;
use crate::fanouts::{ListedOutput, OutputLists};
use crate::flow;
use crate::mapped_array::MappedArray;
use crate::maps::HashTable;
use crate::stored_maps::OLD_OUTPUTS;

/// Steps 2 and 3, if they are still to come. `counts` has the number of outputs of each fanout in use.
pub fn convert(
    layout: &Path,
    ebpf: &Ebpf,
    counts: impl Iterator<Item = (FanoutId, u16)>,
) -> Result<()> {
    let path = layout.join(OLD_OUTPUTS);
    if !path.exists() {
        return Ok(());
    }
    let mut stored = BTreeMap::new();
    HashTable::new(MapData::from_pin(&path)?)?.read_all(|key: OutputKey, output: Output| {
        _ = stored.insert((FanoutId(key.fanout), key.position), output)
    })?;
    let mut lists = OutputLists::new(ebpf, std::iter::empty())?;
    for (id, count) in counts {
        let old = Vec::from_iter(stored.range((id, 0)..(id, count.into())).map(|(_, it)| *it));
        let listed = old.iter().map(|output| ListedOutput {
            output: flow::Output::Interface(InterfaceIndex(output.interface)),
            is_flooded: false,
            has_listener: output.listener != 0,
        });
        let find =
            |wanted: flow::Output| old.iter().find(|it| it.interface == wanted.interface().0);
        lists.write(id, listed, |it| (find(it).map_or(Zeroable::zeroed(), record), None))?;
    }
    fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))
}

fn record(&Output { interface, mtu, mac, ttl_threshold, .. }: &Output) -> OutputRecord {
    let action = OutputRecord::SEND;
    OutputRecord { interface, mtu, mac, ttl_threshold, action, ..Zeroable::zeroed() }
}

/// Step 5. Each pin goes before its counts are given, so that no later controller adds them again.
pub fn take_streams(layout: &Path) -> Vec<(StreamKey, StreamCounts)> {
    let take = |name: &str| {
        let map = MapData::from_pin(layout.join(name)).ok()?;
        fs::remove_file(layout.join(name)).ok().map(|()| map)
    };
    let mut all = Vec::new();
    if let Some(array) = take("STREAMS").and_then(|map| MappedArray::<StreamEntry>::new(&map).ok())
    {
        let entries = (0..array.len()).map(|position| array.get(position));
        all.extend(
            entries.filter(|it| it.key.tag != 0).map(|it| (it.key, counts(it.stream.record))),
        );
    }
    if let Some(more) = take("MORE_STREAMS").and_then(|map| HashTable::new(map).ok()) {
        _ = more.read_all(|key, stream: Stream| all.push((key, counts(stream.record))));
    }
    all
}

fn counts(
    StreamRecord { checked, missing, reordered, duplicated, last_gap, .. }: StreamRecord,
) -> StreamCounts {
    StreamCounts {
        checked,
        missing,
        found: reordered,
        reordered,
        duplicated,
        last_gap,
        ..StreamCounts::default()
    }
}
