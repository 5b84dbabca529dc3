//! Builds the eBPF objects, which the library embeds.

#[path = "../hpim-ebpf/toolchain.rs"]
mod toolchain;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use toolchain::Toolchain;

const HELP: &str = "hpim needs a compiler for eBPF. In a checkout, this installs one:

    cargo xtask setup

By hand, with rustup and the development files of your rustc's LLVM:

    rustup component add rust-src
    cargo install bpf-linker
";

fn build() -> Result<(), String> {
    let folder = |name| env::var_os(name).map(PathBuf::from).ok_or(format!("{name} is not set"));
    let (source, out) = (folder("CARGO_MANIFEST_DIR")?.join("../hpim-ebpf"), folder("OUT_DIR")?);
    for input in ["src", "Cargo.toml", "Cargo.lock", "../hpim-ebpf-common/src"] {
        println!("cargo::rerun-if-changed={}", source.join(input).display());
    }
    let toolchain = Toolchain::find().filter(|_| toolchain::has_linker()).ok_or(HELP)?;
    // One folder for every profile, so that check, test and release builds compile this once.
    let target_dir = out.ancestors().nth(4).unwrap_or(&out).join("ebpf");
    let status =
        toolchain.cargo("build", &source, &target_dir).status().map_err(|e| e.to_string())?;
    if !status.success() {
        return Err("the eBPF programs did not build".into());
    }
    ["hpim-ebpf", "discards"].into_iter().try_for_each(|name| {
        let object = target_dir.join("bpfel-unknown-none/release").join(name);
        fs::copy(object, out.join(format!("{name}.o"))).map(drop).map_err(|error| error.to_string())
    })
}

fn main() -> ExitCode {
    build().map_or_else(
        |message| {
            eprintln!("{message}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
