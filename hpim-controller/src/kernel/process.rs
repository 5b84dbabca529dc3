//! This process's descriptors and memory.

use std::os::fd::{FromRawFd, OwnedFd};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Enough for the sockets and links of the most interfaces, and as many output sets again.
const EXPECTED_DESCRIPTORS: u64 = 16_384;

/// Raises the limit on descriptors, and grows their table. Once a process has threads, each doubling
/// of that table stalls whoever opens a descriptor for some 15 ms, so call this before any starts.
pub fn make_room_for_descriptors() {
    let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    let highest = most.min(EXPECTED_DESCRIPTORS).saturating_sub(1) as i32;
    if let Ok(copy) = fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(highest)) {
        // SAFETY: the descriptor has just been made, and nothing else knows it.
        drop(unsafe { OwnedFd::from_raw_fd(copy) });
    }
}

/// glibc keeps freed memory in the middle of its heap unless it is asked.
pub fn return_free_memory() {
    // SAFETY: the call only releases pages that hold no allocation.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
