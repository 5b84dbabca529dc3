//! The Debian package. `hpim-controller/Cargo.toml` lists what is in it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use hpim_lab::target_dir;

use crate::shell::{Run, cargo};
use crate::{apt, setup};

pub fn build() -> Result<PathBuf> {
    setup::build()?;
    setup::cargo_tool(setup::CARGO_DEB, "to build the package")?;
    apt::install(&["dpkg-dev"], "to find the libraries that the package depends on")?;
    let [manual, packages] = ["release/manual", "debian"].map(|name| target_dir().join(name));
    for folder in [&manual, &packages] {
        // Nothing of an earlier version may stay.
        _ = fs::remove_dir_all(folder);
    }
    Command::new(target_dir().join("release/hpim")).arg("manual").arg(&manual).run()?;
    // cargo-deb compresses a man page only if the manifest names it, and not if a pattern does.
    Command::new("sh").args(["-c", "gzip -9n *.1"]).current_dir(manual).run()?;
    // The symbols stay in, for backtraces and perf.
    let output = cargo("deb --package hpim-controller --locked --no-build --no-strip").read()?;
    Ok(output.lines().last().context("cargo-deb named no package")?.into())
}
