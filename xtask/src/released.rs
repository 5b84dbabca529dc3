//! Holding today's code against the release, which is built from the git history.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use hpim_lab::{target_dir, workspace};

use crate::shell::{Run, cargo};
use crate::{apt, checks, setup};

const RELEASE: &str = "68a2818";

pub fn test(names: &[String]) -> Result<()> {
    apt::install(&["git", "iproute2"], "to build and run the release")?;
    let folder = target_dir().join("released").join(RELEASE);
    let source = check_out(&folder)?;
    setup::build()?;
    let binary = build(&source, &folder)?;
    check_simulator(&source, &folder)?;
    let mut test = checks::cargo_test("--package hpim-lab --test released");
    test.env("HPIM_RELEASED", binary).args(names).run()
}

/// Gives the folder with the release's files.
fn check_out(folder: &Path) -> Result<PathBuf> {
    let source = folder.join("source");
    if source.exists() {
        return Ok(source);
    }
    let git = |words: &[&str]| {
        let mut git = Command::new("git");
        git.current_dir(workspace()).args(words);
        git
    };
    let commit = format!("{RELEASE}^{{commit}}");
    ensure!(
        git(&["cat-file", "-e", &commit]).stderr(Stdio::null()).status()?.success(),
        "this checkout lacks the release, commit {RELEASE}; \
         in a shallow clone, `git fetch --unshallow` brings it"
    );
    let (archive, draft) = (folder.join("source.tar"), folder.join("source.new"));
    fs::create_dir_all(&draft)?;
    git(&["archive", RELEASE, "--output"]).arg(&archive).run()?;
    Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&draft).run()?;
    fs::remove_file(archive)?;
    fs::rename(draft, &source)?;
    Ok(source)
}

/// Gives the release's binary, which is built only once.
fn build(source: &Path, folder: &Path) -> Result<PathBuf> {
    let (binary, scratch) = (folder.join("hpim"), folder.join("build"));
    if binary.exists() {
        return Ok(binary);
    }
    eprintln!("xtask: building the release, commit {RELEASE}, in {}", folder.display());
    // A copy of today's build spares the dependencies. Cargo would take today's crates for the
    // release's, so those are cleaned out.
    _ = fs::remove_dir_all(&scratch);
    fs::create_dir_all(&scratch)?;
    let today = target_dir().join("release");
    Command::new("cp").args(["-a", "--reflink=auto"]).arg(today).arg(&scratch).run()?;
    for words in [
        "clean --quiet --release -p hpim-controller -p hpim-proto -p hpim-ebpf-common",
        "build --release --locked --package hpim-controller",
    ] {
        cargo(words).current_dir(source).env("CARGO_TARGET_DIR", &scratch).run()?;
    }
    fs::rename(scratch.join("release/hpim"), &binary)?;
    fs::remove_dir_all(scratch)?;
    Ok(binary)
}

/// The released simulator stands for every program that uses `hpim-proto`.
fn check_simulator(source: &Path, folder: &Path) -> Result<()> {
    let user = folder.join("user");
    fs::create_dir_all(&user)?;
    Command::new("cp").arg("-a").arg(source.join("hpim-sim")).arg(&user).run()?;
    fs::copy(workspace().join("Cargo.lock"), user.join("Cargo.lock"))?;
    let adapt = |line: &str| match line.split_once(" = ") {
        Some(("members", _)) => "members = [\"hpim-sim\"]\n".into(),
        Some(("hpim-proto", _)) => {
            format!("hpim-proto = {{ path = '{}' }}\n", workspace().join("hpim-proto").display())
        }
        _ => format!("{line}\n"),
    };
    let manifest = fs::read_to_string(source.join("Cargo.toml"))?;
    fs::write(user.join("Cargo.toml"), String::from_iter(manifest.lines().map(adapt)))?;
    cargo("check --package hpim-sim --all-targets")
        .current_dir(&user)
        .env("CARGO_TARGET_DIR", user.join("target"))
        .run()
        .context("the released hpim-sim no longer compiles against hpim-proto")
}
