//! This process's privileges, descriptors and memory.

use std::os::unix::fs::MetadataExt;

use anyhow::{Result, bail, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const CAPABILITIES: [(u32, &str); 4] =
    [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW"), (38, "CAP_PERFMON"), (39, "CAP_BPF")];

/// The kernel gives the machine's own user namespace this inode number.
const FIRST_USER_NAMESPACE: u64 = 0xefff_fffd;

pub fn check_privileges() -> Result<()> {
    // A kernel without user namespaces lacks the file.
    let namespace = std::fs::metadata("/proc/self/ns/user").map(|file| file.ino());
    ensure!(
        namespace.ok().is_none_or(|inode| inode == FIRST_USER_NAMESPACE),
        "this is a user namespace, as in a rootless or unprivileged container, where not even root \
         may load eBPF programs; run this as the machine's root, or in a container without one"
    );
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let lacks = |bit: u32| effective.is_some_and(|set| set >> bit & 1 == 0);
    let missing: Vec<_> =
        CAPABILITIES.iter().filter(|(bit, _)| lacks(*bit)).map(|(_, name)| *name).collect();
    if !missing.is_empty() {
        bail!(
            "missing privileges ({}); run this as root, or grant those capabilities",
            missing.join(", ")
        );
    }
    Ok(())
}

/// Each interface and each output set takes descriptors.
pub fn raise_descriptor_limit() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
}

/// Left alone, glibc lets each thread keep twice the largest block that was ever freed. After the
/// kernel's BTF has been read that is some 10 MB, which [`return_free_memory`] cannot reach.
pub fn bound_spare_memory() {
    // SAFETY: the calls only set numbers that later allocations go by.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 512 << 10);
        // Small blocks would otherwise pile up, until one allocation merges them all in some 40 ms.
        libc::mallopt(libc::M_MXFAST, 0);
        // Setting the one stops the other from adapting, and its default would map many small buffers.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20)
    };
}

/// glibc keeps freed memory in the middle of its heap unless it is asked.
pub fn return_free_memory() {
    // SAFETY: the call only releases pages that hold no allocation.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

pub fn host_name() -> String {
    let name = std::fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
    String::from_utf8_lossy(&name).trim().into()
}
