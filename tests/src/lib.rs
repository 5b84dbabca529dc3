//! Networks of real routers and ordinary sockets, in network namespaces.
//!
//! The namespaces have no names and the files lie in a private mount, so all of it disappears with
//! the process, however that ends. Anything that fails here panics, as a test wants.

pub mod cables;
pub mod cloud;
mod drop_reasons;
pub mod frames;
pub mod frr;
mod lab;
pub mod media;
mod namespace;
pub mod other_program;
mod pim_peer;
pub mod promises;
mod recipes;
mod release;
mod router;
mod sandbox;
mod traffic;
mod tun;
mod wait;
mod wire;

use std::path::{Path, PathBuf};

pub use cables::Driver;
pub use drop_reasons::{CONTROLLER_DROP_REASONS, drop_reasons};
pub use hpim_sim::{Metrics, Numbering};
pub use lab::{Lab, Path as Datapath, addresses};
pub use namespace::{Namespace, Process};
pub use pim_peer::PimPeer;
pub use recipes::{daemon_set, daemon_set_config, recipe, recipe_commands};
pub use release::Release;
pub use router::Router;
pub use traffic::{PORT, Receiver, Sender, Stream};
pub use tun::Tunnel;
pub use wait::{eventually, scaled, slowness, until};
pub use wire::Wire;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the lab is in the workspace")
}

pub fn target_dir() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The binary under test, which `cargo xtask build` makes.
pub fn binary() -> PathBuf {
    std::env::var_os("HPIM_BINARY").map_or_else(|| target_dir().join("release/hpim"), PathBuf::from)
}

/// Where `cargo xtask` unpacks the packages that would start services if they were installed.
pub fn tools() -> PathBuf {
    target_dir().join("tools")
}

/// The command line for a program of a newer Debian, which runs on the libraries unpacked with it.
pub fn from_newer_debian(root: &Path, program: &str) -> [std::ffi::OsString; 4] {
    use std::env::consts::ARCH;
    let libraries = root.join(format!("usr/lib/{ARCH}-linux-gnu"));
    let loader = if ARCH == "aarch64" { "ld-linux-aarch64.so.1" } else { "ld-linux-x86-64.so.2" };
    let path = format!("{0}:{0}/frr", libraries.display());
    [libraries.join(loader).into(), "--library-path".into(), path.into(), root.join(program).into()]
}

/// A library path for the programs in [`tools`].
pub fn unpacked_libraries() -> std::ffi::OsString {
    let parents = ["usr/lib", "lib"].map(|parent| std::fs::read_dir(tools().join(parent)));
    let folders = parents.into_iter().flatten().flatten().flatten().map(|entry| entry.path());
    let with_private = folders.flat_map(|folder| [folder.join("frr"), folder]);
    std::env::join_paths(with_private).expect("paths without colons")
}
