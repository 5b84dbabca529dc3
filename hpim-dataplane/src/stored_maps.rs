//! The maps that each layout pins, and whether those in a folder can be taken over.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapInfo};
use hpim_ebpf_common::{
    BondSlaves, BootRecord, CaptureFilter, Control, CopyHeader, CopyKey, CpuQueue, DropCounters,
    Encapsulation, Fanout, FanoutExtra, FlowEntry, FlowKey, IdentityKey, IdentityRecord,
    LAYOUT_VERSION, LinkRecord, MonitorEntry, MonitorState, NeighborKey, NeighborRecord, NicRecord,
    Opening, Output, OutputChunk, OutputDrops, OutputDropsKey, OutputKey, OutputRecord, PeerKey,
    PeerRecord, ProtectionRecord, RelayRecord, SenderKey, SenderRecord, SightingBucket, SourceMac,
    StreamCounts, StreamKey, XdpRecord,
};

use crate::mapped_array::MappedArray;

pub const LAYOUT_PREFIX: &str = "layout-";
/// Where layouts 1 and 2 have the outputs.
pub const OLD_OUTPUTS: &str = "OUTPUTS";

#[derive(Clone, Copy)]
pub struct StoredMap {
    pub name: &'static str,
    /// Of its keys and its values.
    sizes: (usize, usize),
    /// Whether the stored flows cannot go on with an empty map in its place.
    is_essential: bool,
}

impl StoredMap {
    pub fn fits(&self, info: &MapInfo) -> bool {
        (info.key_size() as usize, info.value_size() as usize) == self.sizes
    }
}

const fn essential<K, V>(name: &'static str) -> StoredMap {
    StoredMap { name, sizes: (size_of::<K>(), size_of::<V>()), is_essential: true }
}

const fn optional<K, V>(name: &'static str) -> StoredMap {
    StoredMap { is_essential: false, ..essential::<K, V>(name) }
}

/// A map that is added to a released layout must be optional, since that release did not pin it.
pub const MAPS: &[StoredMap] = &[
    essential::<u32, Control>("CONTROL"),
    essential::<u32, FlowEntry>("FLOWS"),
    essential::<u32, u32>("COUNTERS"),
    essential::<u32, Fanout>("FANOUTS"),
    essential::<u32, FanoutExtra>("FANOUT_EXTRAS"),
    essential::<u32, OutputChunk>("OUTPUT_LISTS"),
    essential::<u32, OutputRecord>("OUTPUT_RECORDS"),
    optional::<u32, LinkRecord>("LINKS"),
    optional::<u32, SourceMac>("LINK_SLOTS"),
    optional::<u32, BootRecord>("BOOT_TIME"),
    optional::<FlowKey, u32>("OVERFLOW"),
    optional::<u32, u32>("OUTPUT_SETS"),
    optional::<CopyKey, CopyHeader>("COPIES"),
    optional::<u32, RelayRecord>("RELAYS"),
    optional::<u32, [u32; 2]>("COPY_CPUS"),
    optional::<u32, CpuQueue>("CPU_QUEUES"),
    optional::<u32, Encapsulation>("ENCAPSULATIONS"),
    optional::<PeerKey, PeerRecord>("PEERS"),
    optional::<u32, u32>("SERIALS"),
    optional::<u32, u64>("LAST_COPIES"),
    optional::<u32, BondSlaves>("BONDS"),
    optional::<u32, XdpRecord>("XDP_DEVICES"),
    optional::<u32, NicRecord>("CHANGED_NICS"),
    optional::<u32, DropCounters>("DROPS"),
    optional::<FlowKey, Opening>("OPENINGS"),
    optional::<(), ()>("UNKNOWN"),
    optional::<(), ()>("OVERSIZE"),
    optional::<(), ()>("AYA_LOGS"),
    optional::<OutputDropsKey, OutputDrops>("OUTPUT_DROPS"),
    optional::<u32, MonitorEntry>("MONITORS"),
    optional::<StreamKey, MonitorState>("MORE_MONITORS"),
    optional::<StreamKey, StreamCounts>("PAST_STREAMS"),
    optional::<u32, ProtectionRecord>("PROTECTIONS"),
    optional::<u32, SightingBucket>("SIGHTINGS"),
    optional::<u32, u32>("PROXY_LINKS"),
    optional::<u32, CaptureFilter>("CAPTURE_FILTER"),
    optional::<(), ()>("CAPTURED"),
    optional::<u32, u64>("UNSENT"),
    optional::<u32, u64>("UNREDIRECTED"),
    optional::<NeighborKey, NeighborRecord>("NEIGHBORS"),
    optional::<SenderKey, SenderRecord>("SENDERS"),
    optional::<u32, u64>("LISTENING"),
    optional::<IdentityKey, IdentityRecord>("IDENTITIES"),
];

/// Layout 2 has one map in the place of these.
const NEW_IN_LAYOUT_3: [&str; 3] = ["FANOUT_EXTRAS", "OUTPUT_LISTS", "OUTPUT_RECORDS"];

const MAPS_OF_LAYOUT_1: &[StoredMap] = &[
    essential::<u32, [u8; 56]>("CONTROL"),
    essential::<[u8; 32], u32>("FLOWS"),
    essential::<u32, u32>("COUNTERS"),
    essential::<u32, [u8; 8]>("STATES"),
    essential::<u32, [u8; 16]>("ADVERTISED"),
    essential::<u32, [u8; 16]>("PLANS"),
    essential::<[u8; 8], [u8; 16]>("OUTPUTS"),
    essential::<u32, u32>("OUTPUT_SETS"),
    essential::<u32, [u8; 16]>("LINKS"),
    essential::<u32, [u8; 8]>("LINK_SLOTS"),
    essential::<u32, [u8; 256]>("DROPS"),
    optional::<[u8; 32], [u8; 16]>("OPENINGS"),
    essential::<(), ()>("UNKNOWN"),
    essential::<(), ()>("OVERSIZE"),
];

pub fn layout_name(version: u32) -> String {
    format!("{LAYOUT_PREFIX}{version}")
}

pub fn namespace() -> std::io::Result<u64> {
    Ok(fs::metadata("/proc/thread-self/ns/net")?.ino())
}

/// The maps that belong in a layout's folder.
pub fn expected_in(layout: &Path) -> Result<Vec<StoredMap>> {
    let is = |version| layout.ends_with(layout_name(version));
    // An upgrade renames the folder before it converts the outputs.
    if is(2) || (is(LAYOUT_VERSION) && layout.join(OLD_OUTPUTS).exists()) {
        let common = MAPS.iter().copied().filter(|map| !NEW_IN_LAYOUT_3.contains(&map.name));
        return Ok(common.chain([essential::<OutputKey, Output>(OLD_OUTPUTS)]).collect());
    }
    ensure!(is(LAYOUT_VERSION) || is(1), "this hpim has layout {LAYOUT_VERSION}");
    Ok(if is(1) { MAPS_OF_LAYOUT_1 } else { MAPS }.to_vec())
}

/// Has the folder's programs pass every packet from now on.
pub fn end_lease(layout: &Path) -> Result<()> {
    ensure_readable(layout)?;
    let control = MappedArray::<Control>::new(&MapData::from_pin(layout.join("CONTROL"))?)?;
    control.set(0, Control { alive_until: 1, ..control.get(0) });
    Ok(())
}

pub fn control(layout: &Path) -> Result<Control> {
    let map = MapData::from_pin(layout.join("CONTROL")).context("CONTROL is missing")?;
    Ok(MappedArray::<Control>::new(&map)?.get(0))
}

/// Fails unless the maps that are pinned in the folder mean what this hpim takes them to mean.
pub fn ensure_readable(layout: &Path) -> Result<()> {
    for map in expected_in(layout)?.iter().filter(|map| layout.join(map.name).exists()) {
        let name = map.name;
        let info =
            MapInfo::from_pin(layout.join(name)).with_context(|| format!("{name} is no map"))?;
        ensure!(map.fits(&info), "{name} has keys or values of another size");
    }
    ensure!(control(layout)?.namespace == namespace()?, "it belongs to another network namespace");
    Ok(())
}

/// Fails unless the folder's flows can go on. Loading the programs makes the maps that it lacks.
pub fn ensure_usable(layout: &Path) -> Result<()> {
    ensure_readable(layout)?;
    for StoredMap { name, .. } in expected_in(layout)?.iter().filter(|map| map.is_essential) {
        ensure!(layout.join(name).exists(), "{name} is missing");
    }
    Ok(())
}
