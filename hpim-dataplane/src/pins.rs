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
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aya::maps::MapData;
use hpim_ebpf_common::{Control, LAYOUT_VERSION, PeerKey, PeerRecord};
use hpim_linux::InterfaceIndex;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use nix::sys::statvfs::FsFlags;
use nix::time::{ClockId, clock_gettime};
use tracing::warn;

use crate::changed_nics::ChangedNics;
use crate::interface_records::InterfaceRecords;
use crate::maps::HashTable;
use crate::object::FLOW_MAPS;
use crate::stored_maps::{self, LAYOUT_PREFIX, MAPS, layout_name};
use crate::{clsact, lost_pins, relays, sys};

/// For how long TC programs are detached one by one, when all of them must go.
pub const DETACHING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Hook {
    Xdp,
    Ingress,
    Egress,
    /// The ingress of a device beneath an overlay.
    Underlay,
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
    /// Makes the folder and takes it. Gives None, with a warning, if nothing can be pinned there.
    pub fn claim_if_possible(root: &Path) -> Result<Option<Self>> {
        let Err(why) = make_folder(root) else { return Self::claim(root).map(Some) };
        warn!(
            "nothing can be pinned in {}, so a restart will interrupt forwarding: {why}",
            root.display()
        );
        Ok(None)
    }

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

    /// The interfaces whose TC program is pinned, which it can be from Linux 6.6 on.
    pub fn attached_interfaces(&self) -> impl Iterator<Item = InterfaceIndex> {
        entries(&self.attachments()).filter_map(|pin| {
            let (_, index) = pin.file_name()?.to_str()?.rsplit_once('-')?;
            let id = InterfaceIndex(index.parse().ok()?);
            pin.ends_with(attachment_name(id, Hook::Ingress)).then_some(id)
        })
    }

    /// Where each map is pinned.
    pub fn maps(&self) -> BTreeMap<&'static str, PathBuf> {
        MAPS.iter().map(|map| (map.name, self.layout().join(map.name))).collect()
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
        let layout_2 = self.root.join(layout_name(2));
        if layout_2.exists() {
            lost_pins::restore(&layout_2, entries(&attachments_in(&layout_2)));
            if stored_maps::ensure_usable(&layout_2).is_ok()
                && fs::rename(&layout_2, self.layout()).is_err()
            {
                warn!("removing {}, which lies beside a newer layout", layout_2.display());
                remove_layout(&layout_2)?;
            }
        }
        let is_upgrade = forwarding_layout(&self.root) == Some(self.layout_1());
        if is_upgrade && self.layout().exists() {
            // What an upgrade that never took effect has left.
            remove_folder(&self.layout())?;
        }
        for layout in layouts(&self.root) {
            lost_pins::restore(&layout, entries(&attachments_in(&layout)));
            if let Err(why) = stored_maps::ensure_usable(&layout) {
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

/// The folder of the layout that has the attachments, of those that this hpim can read.
pub fn forwarding_layout(root: &Path) -> Option<PathBuf> {
    let layouts = [LAYOUT_VERSION, 2, 1].map(|version| root.join(layout_name(version)));
    layouts.into_iter().find(|layout| attachments_in(layout).is_dir())
}

fn checked_layout(root: &Path) -> Result<PathBuf> {
    let layout = forwarding_layout(root).context("there is no forwarding plane")?;
    stored_maps::ensure_readable(&layout).map(|()| layout)
}

/// The interfaces that the forwarding plane in `root` serves in this namespace, and their devices.
pub fn stored_interfaces(root: &Path) -> Result<BTreeMap<InterfaceIndex, InterfaceIndex>> {
    Ok(interface_records(&checked_layout(root)?)?.devices()?)
}

/// Whether the forwarding plane in the folder has outlived its `restart-grace`, and passes everything.
pub fn has_expired(root: &Path) -> Result<bool> {
    is_over(stored_maps::control(&checked_layout(root)?)?)
}

/// Whether the lease has run out.
pub fn is_over(control: Control) -> Result<bool> {
    let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
    Ok(Duration::from_nanos(control.alive_until) <= now)
}

fn interface_records(layout: &Path) -> Result<InterfaceRecords> {
    InterfaceRecords::new(MapData::from_pin(layout.join("LINKS"))?)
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

pub fn attachment_name(id: InterfaceIndex, hook: Hook) -> String {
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
    // The kernel detaches a program whose pin is gone in its own time. With its lease ended, a TC
    // program is then in nobody's way. An XDP program is, since a device can have only one.
    let (end, mut has_ended_lease) = (Instant::now() + DETACHING, None);
    for pin in entries(&attachments_in(layout)) {
        let is_xdp = pin.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"xdp"));
        if is_xdp
            || Instant::now() < end
            || !*has_ended_lease.get_or_insert_with(|| stored_maps::end_lease(layout).is_ok())
        {
            remove_attachment(&pin);
        }
    }
    // Filters, flags and features do not go with the pins. The records that say where they are can
    // be read only in a known layout, and only in the namespace that they were written in.
    if stored_maps::ensure_readable(layout).is_ok() {
        if let Ok(mut records) = interface_records(layout) {
            for id in records.devices().unwrap_or_default().into_keys() {
                clsact::detach(id, clsact::ROUTER);
                records.remove(id);
            }
        }
        if let Ok(peers) = MapData::from_pin(layout.join("PEERS")) {
            let detach = |_: PeerKey, it: PeerRecord| {
                clsact::detach(InterfaceIndex(it.device), clsact::UNDERLAY)
            };
            HashTable::new(peers)?.read_all(detach)?;
        }
        if let Ok(records) = MapData::from_pin(layout.join("RELAYS")) {
            relays::delete_all(records)?;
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
