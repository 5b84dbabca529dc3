//! Holding today's code against the releases, which are built from the git history.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use hpim_lab::{Release, target_dir, workspace};

use crate::shell::{Run, cargo};
use crate::{apt, checks, setup};

pub fn parse(version: &str) -> Result<Release, String> {
    let all = Vec::from_iter(Release::ALL.iter().map(Release::to_string));
    version.parse().map_err(|_| format!("the releases are {}", all.join(", ")))
}

/// Runs the tests with these releases that have one of `names`, or without any, all of them.
pub fn test(releases: &[Release], names: &[String]) -> Result<()> {
    apt::install(&["git", "iproute2"], "to build and run the releases")?;
    setup::build()?;
    let mut test = checks::cargo_test(&format!("{} --test released", checks::PACKAGES));
    for &release in Release::ALL {
        if releases.contains(&release) {
            let source = check_out(release)?;
            build(release, &source)?;
            check_simulator(release, &source)?;
        } else {
            test.arg("--skip").arg(format!("v{release}::").replace('.', "_"));
        }
    }
    test.args(names).run()
}

/// Gives the folder with the release's files.
fn check_out(release: Release) -> Result<PathBuf> {
    let (folder, commit) = (release.build_folder(), release.commit());
    let source = folder.join("source");
    if source.exists() {
        return Ok(source);
    }
    let git = |words: &[&str]| {
        let mut git = Command::new("git");
        git.current_dir(workspace()).args(words);
        git
    };
    let object = format!("{commit}^{{commit}}");
    ensure!(
        git(&["cat-file", "-e", &object]).stderr(Stdio::null()).status()?.success(),
        "this checkout lacks release {release}, commit {commit}; \
         in a shallow clone, `git fetch --unshallow` brings it"
    );
    let (archive, draft) = (folder.join("source.tar"), folder.join("source.new"));
    fs::create_dir_all(&draft)?;
    git(&["archive", commit, "--output"]).arg(&archive).run()?;
    Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&draft).run()?;
    fs::remove_file(archive)?;
    fs::rename(draft, &source)?;
    Ok(source)
}

/// Builds the release's binary, unless it is there.
fn build(release: Release, source: &Path) -> Result<()> {
    let (binary, scratch) = (release.binary(), release.build_folder().join("build"));
    if binary.exists() {
        return Ok(());
    }
    eprintln!("xtask: building release {release} in {}", scratch.display());
    // A copy of today's build spares the dependencies. Cargo would take today's crates for the
    // release's, so those are cleaned out.
    _ = fs::remove_dir_all(&scratch);
    fs::create_dir_all(&scratch)?;
    let today = target_dir().join("release");
    Command::new("cp").args(["-a", "--reflink=auto"]).arg(today).arg(&scratch).run()?;
    let crates =
        ["hpim-controller", "hpim-dataplane", "hpim-ebpf-common", "hpim-linux", "hpim-proto"];
    let released = crates.into_iter().filter(|name| source.join(name).exists());
    let clean =
        released.fold("clean --quiet --release".into(), |all: String, name| all + " -p " + name);
    for words in [&clean, "build --release --locked --package hpim-controller"] {
        cargo(words).current_dir(source).env("CARGO_TARGET_DIR", &scratch).run()?;
    }
    fs::rename(scratch.join("release/hpim"), &binary)?;
    Ok(fs::remove_dir_all(scratch)?)
}

/// The released simulator stands for every program that uses `hpim-proto`.
fn check_simulator(release: Release, source: &Path) -> Result<()> {
    let user = release.build_folder().join("user");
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
        // One for all releases, which so share the dependencies.
        .env("CARGO_TARGET_DIR", target_dir().join("released/simulators"))
        .run()
        .with_context(|| format!("hpim-sim {release} no longer compiles against hpim-proto"))
}
