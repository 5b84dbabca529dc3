//! Building for arm64 from Debian's packages alone, and a userland in which the result can run.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use hpim_lab::target_dir;

use crate::apt::{self, Lists};
use crate::shell::Run;
use crate::toolchain::Toolchain;
use crate::{setup, shell};

const TARGET: &str = "aarch64-unknown-linux-gnu";
const STANDARD_LIBRARY: &str = "libstd-rust-web-dev";
/// What the machine's script and the tests of devices run.
const USERLAND: [&str; 10] = [
    "busybox-static",
    "coreutils",
    "dash",
    "ethtool",
    "iproute2",
    "kmod",
    "libgcc-s1",
    "mount",
    "nftables",
    "wireguard-tools",
];

fn folder() -> PathBuf {
    target_dir().join("arm64")
}

pub fn lists() -> Result<Lists> {
    Lists::private("arm64", &folder().join("apt"))
}

pub fn userland() -> Result<PathBuf> {
    let root = folder().join("userland");
    apt::once(&USERLAND, &root, "for the emulated arm64 machine", || {
        let lists = lists()?;
        lists.extract(&lists.needed_for(&USERLAND)?, &root)
    })?;
    Ok(root)
}

pub fn binary() -> PathBuf {
    folder().join(TARGET).join("release/hpim")
}

pub fn build() -> Result<()> {
    ensure!(
        setup::ebpf_toolchain()? == Toolchain::System,
        "building for arm64 needs Debian's rustc-web"
    );
    apt::install(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"], "to link for arm64")?;
    // Only the compiler of just the same version can read the library.
    let mut query = Command::new("dpkg-query");
    let version = query.args(["-W", "-f", "${Version}", "rustc-web"]).read()?;
    let (library, sysroot) = (format!("{STANDARD_LIBRARY}={version}"), folder().join("sysroot"));
    apt::once(&[&library], &sysroot, "to build for arm64", || {
        _ = std::fs::remove_dir_all(&sysroot);
        lists()?.extract(std::slice::from_ref(&library), &sysroot)
    })?;
    cargo("build --release --locked --package hpim-controller").run()
}

/// Cargo with Debian's compiler, for arm64.
pub fn cargo(words: &str) -> Command {
    let mut cargo = shell::cargo(words);
    cargo.args(["--target", TARGET, "--target-dir"]).arg(folder());
    cargo.env("RUSTC", "/usr/bin/rustc").env_remove("LD_LIBRARY_PATH");
    cargo.env("CARGO_ENCODED_RUSTFLAGS", {
        let sysroot = folder().join("sysroot/usr");
        format!("--sysroot={}\u{1f}-Clinker=aarch64-linux-gnu-gcc", sysroot.display())
    });
    cargo
}
