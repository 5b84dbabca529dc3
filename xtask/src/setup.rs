//! The eBPF toolchain, other tools, and the release build.

use std::process::Command;

use anyhow::{Context, Result};

use crate::apt;
use crate::shell::{Run, cargo};
use crate::toolchain::{self, Toolchain};

const DEBIAN_COMPILER: [&str; 3] = ["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf"];
/// The linker must read the bitcode of the compiler's LLVM, which a later LLVM can.
const LLVM: &str = "22";
const BPF_LINKER: &str = "0.13.0";
/// Subcommands of cargo, each with its version.
pub const CARGO_DEB: (&str, &str) = ("deb", "3.8.0");
pub const CARGO_DENY: (&str, &str) = ("deny", "0.22.2");

pub fn ebpf_toolchain() -> Result<Toolchain> {
    if Toolchain::find().is_none() {
        let why = "since the eBPF programs need Rust's core library for their target";
        if apt::can_install(&DEBIAN_COMPILER) {
            apt::install(&DEBIAN_COMPILER, why)?;
        } else {
            eprintln!("xtask: adding rustup's rust-src component, {why}");
            Command::new("rustup").args(["component", "add", "rust-src"]).run()?;
        }
    }
    if !toolchain::has_linker() {
        apt::install(
            &[&format!("llvm-{LLVM}-dev"), &format!("libpolly-{LLVM}-dev")],
            "to build the eBPF linker",
        )?;
        eprintln!("xtask: building bpf-linker {BPF_LINKER}, which turns Rust's output into eBPF");
        let path = format!("/usr/lib/llvm-{LLVM}/bin:{}", std::env::var("PATH")?);
        let words = format!(
            "install bpf-linker --version {BPF_LINKER} --locked --no-default-features --features llvm-{LLVM}"
        );
        cargo(&words).env("PATH", path).run()?;
    }
    Toolchain::find()
        .filter(|_| toolchain::has_linker())
        .context("the eBPF toolchain is still incomplete; is ~/.cargo/bin on your PATH?")
}

pub fn cargo_tool((name, version): (&str, &str), why: &str) -> Result<()> {
    if cargo("--list").read()?.lines().any(|line| line.split_whitespace().next() == Some(name)) {
        return Ok(());
    }
    eprintln!("xtask: building cargo-{name} {version}, {why}");
    // Optimizing these tools would take minutes, and save seconds.
    let mut install = cargo(&format!("install cargo-{name} --version {version} --locked --debug"));
    install.env("CARGO_PROFILE_DEV_DEBUG", "false").run()
}

pub fn build() -> Result<()> {
    ebpf_toolchain()?;
    cargo("build --release --locked --package hpim-controller").run()
}
