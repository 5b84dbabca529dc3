//! This process's descriptors and memory.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Each interface and each output set takes descriptors.
pub fn raise_descriptor_limit() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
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
