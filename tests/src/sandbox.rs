//! A private `/run` for the calling thread and all that it starts.

use std::cell::Cell;
use std::fs;
use std::path::PathBuf;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

thread_local! {
    static FOLDERS: Cell<u32> = const { Cell::new(0) };
}

/// A new folder, with a bpf file system at `bpf` in it. The thread also leaves the machine's
/// network, so that no mistake can reach it.
pub fn new_folder() -> PathBuf {
    let fresh = |kind: &str, at: &str| {
        mount(Some(kind), at, Some(kind), MsFlags::empty(), None::<&str>).expect("mounting")
    };
    let number = FOLDERS.replace(FOLDERS.get() + 1);
    if number == 0 {
        unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)
            .expect("making namespaces needs root");
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
            .expect("private mounts");
        fresh("tmpfs", "/run");
    }
    let folder = format!("/run/lab{number}");
    fs::create_dir_all(format!("{folder}/bpf")).expect("making the lab's folder");
    fresh("bpf", &format!("{folder}/bpf"));
    folder.into()
}
