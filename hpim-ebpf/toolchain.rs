//! Finding a compiler for the eBPF crate. The controller's build script and xtask both use this.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const TARGET: &str = "bpfel-unknown-none";
const SYSTEM_RUSTC: &str = "/usr/bin/rustc";

const RUSTFLAGS: [&str; 5] = [
    // The programs read no registers, so the architecture named here makes no difference.
    r#"--cfg=bpf_target_arch="x86_64""#,
    "-Cdebuginfo=2",
    "-Clink-arg=--btf",
    "-Ctarget-cpu=v3",
    // Otherwise even a short fill or copy calls a loop over bytes.
    "-Clink-arg=--disable-expand-memcpy-in-order",
];

/// Where `core` for the eBPF target comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Toolchain {
    /// The distribution's compiler has it ready built, as Debian's `rustc-web` does.
    System,
    /// The usual compiler builds it from its `rust-src` component.
    FromSource,
}

fn sysroot(rustc: impl AsRef<std::ffi::OsStr>) -> Option<PathBuf> {
    let output = Command::new(rustc).args(["--print", "sysroot"]).output().ok()?;
    Some(Path::new(String::from_utf8(output.stdout).ok()?.trim()).join("lib/rustlib"))
}

pub fn has_linker() -> bool {
    Command::new("bpf-linker").arg("--version").output().is_ok_and(|output| output.status.success())
}

impl Toolchain {
    pub fn find() -> Option<Self> {
        let rustc = env::var_os("RUSTC").unwrap_or("rustc".into());
        let has_core = |rustlib: PathBuf| fs::read_dir(rustlib.join(TARGET).join("lib")).is_ok();
        if sysroot(SYSTEM_RUSTC).is_some_and(has_core) && Path::new("/usr/bin/cargo").exists() {
            Some(Self::System)
        } else {
            sysroot(rustc)?.join("src/rust/library/core").exists().then_some(Self::FromSource)
        }
    }

    /// `cargo SUBCOMMAND` for the eBPF crate in `source`.
    pub fn cargo(self, subcommand: &str, source: &Path, target_dir: &Path) -> Command {
        let mut cargo = Command::new(match self {
            Self::System => "/usr/bin/cargo".into(),
            Self::FromSource => env::var_os("CARGO").unwrap_or("cargo".into()),
        });
        // What an outer cargo sets is meant for the host's target.
        for name in ["CARGO_ENCODED_RUSTFLAGS", "RUSTC_WORKSPACE_WRAPPER", "CLIPPY_ARGS", "CARGO"] {
            cargo.env_remove(name);
        }
        cargo.current_dir(source).args([subcommand, "--release", "--locked", "--target", TARGET]);
        cargo.arg("--target-dir").arg(target_dir).env("RUSTC_BOOTSTRAP", "1");
        cargo.env("RUSTFLAGS", RUSTFLAGS.join(" "));
        match self {
            Self::System => {
                let path = env::var("PATH").unwrap_or_default();
                cargo.env("RUSTC", SYSTEM_RUSTC).env("PATH", format!("/usr/bin:{path}"));
                cargo.env_remove("LD_LIBRARY_PATH")
            }
            Self::FromSource => cargo.arg("-Zbuild-std=core"),
        };
        cargo
    }
}
