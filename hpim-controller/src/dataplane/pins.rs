//! The folder in which maps and attachments outlive the controller.
//!
//! ```text
//! PIN_DIR/layout-N/FLOWS, ...         the maps
//! PIN_DIR/layout-N/FLOWS-next, ...    larger flow maps, until they are filled
//! PIN_DIR/layout-N/COUNTERS-BLOCK     the blocks of counters
//! PIN_DIR/layout-N/links/HOOK-INDEX   the attachments
//! ```

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{MapData, MapInfo};
use hpim_ebpf_common::{
    BondSlaves, CaptureFilter, Control, CopyHeader, CopyKey, DropCounters, Fanout, FlowEntry,
    FlowKey, LAYOUT_VERSION, LinkRecord, NicRecord, Opening, Output, OutputDrops, OutputDropsKey,
    OutputKey, SourceMac, Stream, StreamEntry, StreamKey, XdpRecord,
};
use hpim_proto::InterfaceId;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use nix::sys::statvfs::FsFlags;
use nix::time::{ClockId, clock_gettime};
use tracing::warn;

use super::changed_nics::ChangedNics;
use super::link_records::LinkRecords;
use super::mapped_array::MappedArray;
use super::object::FLOW_MAPS;
use super::{clsact, sys};

const fn sizes<K, V>(name: &str) -> (&str, usize, usize) {
    (name, size_of::<K>(), size_of::<V>())
}

/// Each map with the sizes of its keys and values.
const MAPS: [(&str, usize, usize); 25] = [
    sizes::<u32, Control>("CONTROL"),
    sizes::<u32, FlowEntry>("FLOWS"),
    sizes::<FlowKey, u32>("OVERFLOW"),
    sizes::<u32, u32>("COUNTERS"),
    sizes::<u32, Fanout>("FANOUTS"),
    sizes::<OutputKey, Output>("OUTPUTS"),
    sizes::<u32, u32>("OUTPUT_SETS"),
    sizes::<CopyKey, CopyHeader>("COPIES"),
    sizes::<u32, u32>("SERIALS"),
    sizes::<u32, u64>("LAST_COPIES"),
    sizes::<u32, LinkRecord>("LINKS"),
    sizes::<u32, SourceMac>("LINK_SLOTS"),
    sizes::<u32, BondSlaves>("BONDS"),
    sizes::<u32, XdpRecord>("XDP_DEVICES"),
    sizes::<u32, NicRecord>("CHANGED_NICS"),
    sizes::<u32, DropCounters>("DROPS"),
    sizes::<FlowKey, Opening>("OPENINGS"),
    sizes::<(), ()>("UNKNOWN"),
    sizes::<(), ()>("OVERSIZE"),
    sizes::<(), ()>("TRACE"),
    sizes::<OutputDropsKey, OutputDrops>("OUTPUT_DROPS"),
    sizes::<u32, StreamEntry>("STREAMS"),
    sizes::<StreamKey, Stream>("MORE_STREAMS"),
    sizes::<u32, CaptureFilter>("CAPTURE_FILTER"),
    sizes::<(), ()>("CAPTURED"),
];

const MAPS_OF_LAYOUT_1: [(&str, usize, usize); 14] = [
    ("CONTROL", 4, 56),
    ("FLOWS", 32, 4),
    ("COUNTERS", 4, 4),
    ("STATES", 4, 8),
    ("ADVERTISED", 4, 16),
    ("PLANS", 4, 16),
    ("OUTPUTS", 8, 16),
    ("OUTPUT_SETS", 4, 4),
    ("LINKS", 4, 16),
    ("LINK_SLOTS", 4, 8),
    ("DROPS", 4, 256),
    ("OPENINGS", 32, 16),
    ("UNKNOWN", 0, 0),
    ("OVERSIZE", 0, 0),
];

const LAYOUT_PREFIX: &str = "layout-";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Hook {
    Xdp,
    Ingress,
    Egress,
}

pub struct Pins {
    root: PathBuf,
    lock: File,
}

impl Drop for Pins {
    /// Closing is not enough: a child that another thread has just forked shares the lock until it
    /// starts its program.
    fn drop(&mut self) {
        _ = self.lock.unlock();
    }
}

/// Makes the folder, or says why nothing can be pinned there.
pub fn make_folder(root: &Path) -> Result<()> {
    let existing = std::path::absolute(root)?.ancestors().find_map(|folder| statfs(folder).ok());
    let file_system = existing
        .filter(|fs| fs.filesystem_type() == BPF_FS_MAGIC)
        .context("no bpf file system is mounted there")?;
    ensure!(!file_system.flags().contains(FsFlags::ST_RDONLY), "it is mounted read-only");
    Ok(fs::create_dir_all(root)?)
}

impl Pins {
    /// Takes the folder for this process.
    pub fn claim(root: &Path) -> Result<Self> {
        let lock = File::open(root).with_context(|| format!("cannot open {}", root.display()))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another hpim is using {}; stop it, or pass another --pin-dir",
                    root.display()
                )
            }
            locked => locked.with_context(|| format!("cannot lock {}", root.display()))?,
        }
        Ok(Self { root: root.into(), lock })
    }

    pub fn layout(&self) -> PathBuf {
        self.root.join(layout_name(LAYOUT_VERSION))
    }

    pub fn layout_1(&self) -> PathBuf {
        self.root.join(layout_name(1))
    }

    pub fn attachments(&self) -> PathBuf {
        attachments_in(&self.layout())
    }

    /// Where each map is pinned.
    pub fn maps(&self) -> BTreeMap<&'static str, PathBuf> {
        MAPS.into_iter().map(|(name, ..)| (name, self.layout().join(name))).collect()
    }

    fn next(&self, name: &str) -> PathBuf {
        self.layout().join(format!("{name}-next"))
    }

    /// Like [`Self::maps`], but with other places for larger flow maps.
    pub fn next_maps(&self) -> BTreeMap<&'static str, PathBuf> {
        let mut maps = self.maps();
        maps.extend(FLOW_MAPS.map(|name| (name, self.next(name))));
        maps
    }

    /// Frees the larger flow maps of an attempt that failed.
    pub fn discard_next(&self) {
        FLOW_MAPS.iter().for_each(|name| _ = fs::remove_file(self.next(name)));
    }

    /// Puts the larger flow maps in the place of the old ones.
    pub fn promote_next(&self) -> std::io::Result<()> {
        FLOW_MAPS.iter().try_for_each(|name| fs::rename(self.next(name), self.layout().join(name)))
    }

    /// Removes whatever cannot be taken over, and makes the folders.
    pub fn prepare(&self) -> Result<()> {
        let is_upgrade = forwarding_layout(&self.root) == Some(self.layout_1());
        if is_upgrade && self.layout().exists() {
            // What an upgrade that never took effect has left.
            remove_folder(&self.layout())?;
        }
        for layout in layouts(&self.root) {
            if let Err(why) = check(&layout) {
                warn!(
                    "rebuilding the forwarding plane, since {} cannot be taken over: {why:#}",
                    layout.display()
                );
                remove_layout(&layout)?;
            }
        }
        self.discard_next();
        // An upgrade brings its own folder of attachments.
        let is_upgrade = attachments_in(&self.layout_1()).exists();
        let folder = if is_upgrade { self.layout() } else { self.attachments() };
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))
    }

    /// Detaches and unpins everything.
    pub fn remove(&self) -> Result<()> {
        layouts(&self.root).iter().try_for_each(|layout| remove_layout(layout))?;
        // The folder may hold other people's pins.
        _ = fs::remove_dir(&self.root);
        Ok(())
    }
}

fn layout_name(version: u32) -> String {
    format!("{LAYOUT_PREFIX}{version}")
}

pub fn namespace() -> std::io::Result<u64> {
    Ok(fs::metadata("/proc/thread-self/ns/net")?.ino())
}

fn check(layout: &Path) -> Result<()> {
    let maps: &[_] = match layout {
        _ if layout.ends_with(layout_name(LAYOUT_VERSION)) => &MAPS,
        _ if layout.ends_with(layout_name(1)) => &MAPS_OF_LAYOUT_1,
        _ => bail!("this hpim has layout {LAYOUT_VERSION}"),
    };
    for &(name, key_size, value_size) in maps {
        let info =
            MapInfo::from_pin(layout.join(name)).with_context(|| format!("{name} is missing"))?;
        let found = (info.key_size() as usize, info.value_size() as usize);
        ensure!(found == (key_size, value_size), "{name} has keys or values of another size");
    }
    let control = MappedArray::<Control>::new(&MapData::from_pin(layout.join("CONTROL"))?)?.get(0);
    ensure!(control.namespace == namespace()?, "it belongs to another network namespace");
    Ok(())
}

/// The folder of the layout that has the attachments, of those that this hpim can read.
pub fn forwarding_layout(root: &Path) -> Option<PathBuf> {
    let layouts = [LAYOUT_VERSION, 1].map(|version| root.join(layout_name(version)));
    layouts.into_iter().find(|layout| attachments_in(layout).is_dir())
}

fn checked_layout(root: &Path) -> Result<PathBuf> {
    let layout = forwarding_layout(root).context("there is no forwarding plane")?;
    check(&layout).map(|()| layout)
}

/// The interfaces that the forwarding plane in `root` serves in this namespace, and their devices.
pub fn stored_links(root: &Path) -> Result<BTreeMap<InterfaceId, InterfaceId>> {
    Ok(link_records(&checked_layout(root)?)?.devices()?)
}

/// Whether the forwarding plane in the folder has outlived its `restart-grace`, and passes everything.
pub fn has_expired(root: &Path) -> Result<bool> {
    let layout = checked_layout(root)?;
    let control = MappedArray::<Control>::new(&MapData::from_pin(layout.join("CONTROL"))?)?;
    let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
    Ok(Duration::from_nanos(control.get(0).alive_until) <= now)
}

fn link_records(layout: &Path) -> Result<LinkRecords> {
    LinkRecords::new(MapData::from_pin(layout.join("LINKS"))?)
}

/// The folders of all layouts, also of those that this hpim cannot take over.
pub fn layouts(root: &Path) -> Vec<PathBuf> {
    let is_layout = |path: &PathBuf| {
        path.file_name().is_some_and(|n| n.as_encoded_bytes().starts_with(LAYOUT_PREFIX.as_bytes()))
    };
    entries(root).filter(is_layout).collect()
}

pub fn attachments_in(layout: &Path) -> PathBuf {
    layout.join("links")
}

pub fn attachment_name(id: InterfaceId, hook: Hook) -> String {
    format!("{hook}-{id}")
}

pub fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub fn remove_attachment(path: &Path) {
    // Both fail only if the attachment or its pin is gone already.
    _ = sys::detach_pinned(path);
    _ = fs::remove_file(path);
}

fn remove_layout(layout: &Path) -> Result<()> {
    entries(&attachments_in(layout)).for_each(|pin| remove_attachment(&pin));
    // Filters, flags and features do not go with the pins. The records that say where they are can
    // be read only in a known layout, and only in the namespace that they were written in.
    if check(layout).is_ok() {
        let mut records = link_records(layout)?;
        for id in records.devices().unwrap_or_default().into_keys() {
            clsact::detach(id);
            records.remove(id);
        }
        if let Ok(nics) = MapData::from_pin(layout.join("CHANGED_NICS")) {
            ChangedNics::new(nics)?.restore_all();
        }
    }
    remove_folder(layout)
}

fn remove_folder(layout: &Path) -> Result<()> {
    fs::remove_dir_all(layout).with_context(|| format!("cannot remove {}", layout.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_folder_is_free_at_once_even_if_a_forked_child_has_the_descriptor() {
        let folder = tempfile::tempdir().unwrap();
        let pins = Pins::claim(folder.path()).unwrap();
        let _inherited = pins.lock.try_clone().unwrap();
        assert!(Pins::claim(folder.path()).is_err());
        drop(pins);
        assert!(Pins::claim(folder.path()).is_ok());
    }
}
