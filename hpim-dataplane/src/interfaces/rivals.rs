//! Finding another router on an interface. Two would each answer hosts and neighbors, and steal
//! each other's packets.
//!
//! The evidence is what every version of hpim leaves in the kernel, running or not: the program on
//! the interface's ingress, and the pins.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use aya::maps::{MapData, MapInfo};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{ProgramInfo, SchedClassifier, TcAttachType};
use hpim_linux::InterfaceIndex;

use crate::mapped_array::MappedArray;
use crate::pins::{self, Hook};
use crate::{clsact, sys};

const ADVICE: &str = "stop it, or give each interface to one router";

/// Fails with the other router's name. This router must have no program on the interface.
pub fn ensure_none(id: InterfaceIndex) -> Result<()> {
    let programs = match clsact::has_tcx() {
        true => sys::ingress_programs(id.0),
        false => clsact::ingress_programs(id),
    };
    // If the interface cannot be asked, attaching to it says why.
    let Some(programs) = programs.ok().filter(|ids| !ids.is_empty()) else { return Ok(()) };
    let serving =
        Vec::from_iter(pin_folders().into_iter().filter(|root| serves(root, id, &programs)));
    for root in &serving {
        let shown = root.display();
        match lock_holder(root) {
            Some(pid) => {
                bail!("another hpim (pid {pid}, --pin-dir {shown}) routes on it; {ADVICE}")
            }
            None if pins::has_expired(root).unwrap_or(false) => {}
            None => bail!(
                "another hpim has left its forwarding plane on it; \
                 if that one will not start again, run `hpim unload --pin-dir {shown}`"
            ),
        }
    }
    if !serving.is_empty() {
        return Ok(());
    }
    let Some(program) = hpim_program(id, &programs) else { return Ok(()) };
    match program_holder(program) {
        Some(pid) => bail!("another hpim (pid {pid}) routes on it; {ADVICE}"),
        None if clsact::has_tcx() => bail!(
            "another hpim (eBPF program {program}), perhaps in a container, routes on it; {ADVICE}"
        ),
        // A router without pins leaves its filter behind when it is killed.
        None => Ok(()),
    }
}

/// Every folder with a forwarding plane, in the bpf file systems that this process sees.
fn pin_folders() -> Vec<PathBuf> {
    let mounts = fs::read("/proc/thread-self/mounts").unwrap_or_default();
    let bpf_mount = |line: &str| match Vec::from_iter(line.split(' '))[..] {
        [_, place, "bpf", ..] => Some(PathBuf::from(place.replace("\\040", " "))),
        _ => None,
    };
    let mut unvisited =
        Vec::from_iter(String::from_utf8_lossy(&mounts).lines().filter_map(bpf_mount));
    let mut found = Vec::new();
    while let Some(folder) = unvisited.pop() {
        let inside = fs::read_dir(&folder).into_iter().flatten().flatten();
        let is_folder = |entry: &fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_dir());
        unvisited.extend(inside.filter(is_folder).map(|entry| entry.path()));
        if pins::forwarding_layout(&folder).is_some() {
            found.push(folder);
        }
    }
    found
}

fn serves(root: &Path, id: InterfaceIndex, programs: &[u32]) -> bool {
    // Pins can outlive their device, and another may have its index by now.
    let is_attached = || {
        let Some(layout) = pins::forwarding_layout(root) else { return false };
        let pin = pins::attachments_in(&layout).join(pins::attachment_name(id, Hook::Ingress));
        let info = PinnedLink::from_pin(pin).and_then(|pinned| FdLink::from(pinned).info());
        info.is_ok_and(|attachment| programs.contains(&attachment.program_id()))
    };
    pins::stored_interfaces(root).is_ok_and(|interfaces| interfaces.contains_key(&id))
        && (!clsact::has_tcx() || is_attached())
}

/// The one of `programs` that is hpim's. On TCX only its name tells, which takes `CAP_SYS_ADMIN`.
fn hpim_program(id: InterfaceIndex, programs: &[u32]) -> Option<u32> {
    if !clsact::has_tcx() {
        return programs.first().copied();
    }
    let name = clsact::name_of(id).ok()?;
    let (_, attached) = SchedClassifier::query_tcx(&name, TcAttachType::Ingress).ok()?;
    attached
        .iter()
        .find(|it| it.name().starts_with(b"hpim_") && !has_ended(it))
        .map(ProgramInfo::id)
}

/// Whether its router has stopped. The kernel may take long to detach the programs of a large one.
fn has_ended(program: &ProgramInfo) -> bool {
    let mut ids = program.map_ids().ok().flatten().into_iter().flatten();
    let control = ids.find(|&id| MapInfo::from_id(id).is_ok_and(|it| it.name() == b"CONTROL"));
    let is_over = |id| pins::is_over(MappedArray::new(&MapData::from_id(id)?)?.get(0));
    control.is_some_and(|id| is_over(id).unwrap_or(false))
}

/// The process that has claimed a pin folder. This reads the list of locks, because taking the lock
/// as a test could make that router's start fail.
fn lock_holder(root: &Path) -> Option<u32> {
    let folder = fs::metadata(root).ok()?;
    let (major, minor) = (libc::major(folder.dev()), libc::minor(folder.dev()));
    let file = format!("{major:02x}:{minor:02x}:{}", folder.ino());
    let holder = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, _, pid, locked, ..] if locked == file => pid.parse().ok(),
        _ => None,
    };
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(holder)
}

/// The process that has a program open.
fn program_holder(program: u32) -> Option<u32> {
    let wanted = format!("prog_id:\t{program}\n");
    let is_it = |info: PathBuf| fs::read_to_string(info).is_ok_and(|info| info.contains(&wanted));
    pins::entries(Path::new("/proc")).find_map(|process| {
        let pid = process.file_name()?.to_str()?.parse().ok()?;
        (pid != std::process::id() && pins::entries(&process.join("fdinfo")).any(is_it))
            .then_some(pid)
    })
}
