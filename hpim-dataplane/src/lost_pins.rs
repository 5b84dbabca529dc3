//! Pinning maps again whose pins were removed while programs still use them.
//!
//! Without a pin, a map can be opened only by its id, and that takes `CAP_SYS_ADMIN`. So nothing here
//! fails: what is not found stays missing, like a map that the last run never had.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use aya::maps::{MapData, MapInfo};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::loaded_programs;
use tracing::warn;

use crate::stored_maps::{self, StoredMap};
use crate::sys;

pub fn restore(layout: &Path, attachments: impl Iterator<Item = impl AsRef<Path>>) {
    let Ok(maps) = stored_maps::expected_in(layout) else { return };
    let (pinned, missing): (Vec<&StoredMap>, Vec<_>) =
        maps.iter().partition(|map| layout.join(map.name).exists());
    if !missing.is_empty() {
        let pinned = pinned.iter().filter_map(|map| MapInfo::from_pin(layout.join(map.name)).ok());
        let attached = attachments.filter_map(|pin| {
            Some(FdLink::from(PinnedLink::from_pin(pin).ok()?).info().ok()?.program_id())
        });
        let ids = maps_in_use(pinned.map(|info| info.id()).collect(), &attached.collect());
        let in_use = Vec::from_iter(ids.into_iter().filter_map(|id| MapInfo::from_id(id).ok()));
        for map in missing {
            // While the flow maps grow there are two of each, and the later one is in force.
            let is_it = |info: &&MapInfo| info.name() == map.name.as_bytes() && map.fits(info);
            if let Some(info) = in_use.iter().rfind(is_it) {
                pin_again(info.id(), &layout.join(map.name));
            }
        }
    }
    restore_counter_blocks(layout);
}

/// The ids of the maps of this router's programs: those that are `attached` by a pin, and those that
/// share a map with it. The second kind is in devmaps, and in TC filters before Linux 6.6.
fn maps_in_use(mut maps: BTreeSet<u32>, attached: &BTreeSet<u32>) -> BTreeSet<u32> {
    let programs = loaded_programs().flatten().filter(|it| it.name().starts_with(b"hpim_"));
    let mut others = Vec::from_iter(programs.filter_map(|it| Some((it.id(), it.map_ids().ok()??))));
    while let Some(ours) = others.iter().position(|(program, its_maps)| {
        attached.contains(program) || its_maps.iter().any(|id| maps.contains(id))
    }) {
        maps.extend(others.swap_remove(ours).1);
    }
    maps
}

/// The blocks are taken over up to the first that is missing, and the rest are made anew.
fn restore_counter_blocks(layout: &Path) {
    let Ok(blocks) = MapData::from_pin(layout.join("COUNTERS")) else { return };
    let pin = |number: u32| layout.join(format!("COUNTERS-{number}"));
    let mut number = 0;
    while pin(number).exists()
        || sys::inner_map_id(&blocks, number).is_ok_and(|id| pin_again(id, &pin(number)))
    {
        number += 1;
    }
    // Their pins would be in the way of the new ones.
    for entry in fs::read_dir(layout).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let block = name.to_str().and_then(|name| name.strip_prefix("COUNTERS-")?.parse().ok());
        if block > Some(number) {
            _ = fs::remove_file(entry.path());
        }
    }
}

fn pin_again(id: u32, path: &Path) -> bool {
    let is_pinned = MapData::from_id(id).is_ok_and(|map| map.pin(path).is_ok());
    if is_pinned {
        warn!("{} was missing, and is pinned again from the running programs", path.display());
    }
    is_pinned
}
