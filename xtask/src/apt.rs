//! Debian's packages. Nothing is ever removed, and no service is started.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, as_root};

fn exists() -> bool {
    Path::new("/usr/bin/apt-get").exists()
}

fn is_installed(package: &str) -> bool {
    let query = Command::new("dpkg-query")
        .args(["-W", "-f", "${db:Status-Status}", package])
        .stderr(Stdio::null())
        .output();
    query.is_ok_and(|output| output.stdout == b"installed")
}

fn apt_get(words: &str) -> Command {
    static UPDATED: OnceLock<()> = OnceLock::new();
    // If this fails the lists on disk may still do, and otherwise the next command says why not.
    UPDATED.get_or_init(|| _ = as_root("apt-get").args(["update", "-qq"]).status());
    let mut command = as_root("env");
    command.args([
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "-qq",
        "--no-install-recommends",
        "--no-remove",
    ]);
    command.args(words.split(' ')).stdout(Stdio::null());
    command
}

/// Whether apt could install these without removing anything.
pub fn can_install(packages: &[&str]) -> bool {
    exists() && apt_get("install --simulate").args(packages).stderr(Stdio::null()).run().is_ok()
}

pub fn install(packages: &[&str], why: &str) -> Result<()> {
    let missing: Vec<_> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    if !exists() {
        eprintln!(
            "xtask: there is no apt here. Your system's {} must be installed, {why}.",
            missing.join(", ")
        );
        return Ok(());
    }
    eprintln!("xtask: installing {}, {why}", missing.join(", "));
    apt_get("install").args(missing).run()
}

/// Unpacks a package into `folder` instead of installing it, with any libraries that it lacks.
pub fn unpack(package: &str, folder: &Path, why: &str) -> Result<()> {
    let marker = folder.join(format!(".{package}"));
    if marker.exists() {
        return Ok(());
    }
    ensure!(exists(), "{package} is needed {why}, and xtask can fetch it only with apt");
    eprintln!("xtask: unpacking {package} into {}, {why}", folder.display());
    let plan =
        apt_get("install --simulate --reinstall").arg(package).stdout(Stdio::piped()).read()?;
    let needed = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    let downloads = folder.join(".downloads");
    fs::create_dir_all(&downloads)?;
    let mut download = Command::new("apt-get");
    download
        .args(["-qq", "-o", "APT::Sandbox::User=root", "download", package])
        .args(needed.filter(|name| name.starts_with("lib")));
    download.current_dir(&downloads).run()?;
    for archive in fs::read_dir(&downloads)? {
        Command::new("dpkg-deb").arg("-x").arg(archive?.path()).arg(folder).run()?;
    }
    fs::remove_dir_all(downloads)?;
    Ok(fs::write(marker, "")?)
}

/// The newest plain kernel package of a series such as `6.12`.
pub fn kernel_package(series: &str) -> Result<String> {
    apt_get("check").run()?;
    let pattern =
        format!(r"^linux-image-{}\.[0-9]+[-+][0-9a-z]+-amd64$", series.replace('.', r"\."));
    let found = Command::new("apt-cache").args(["search", "--names-only", &pattern]).read()?;
    let numbers = |name: &&str| {
        name.split(|c: char| !c.is_ascii_digit())
            .filter_map(|n| n.parse().ok())
            .collect::<Vec<u32>>()
    };
    let names = found.lines().filter_map(|line| line.split(' ').next());
    names
        .max_by_key(numbers)
        .map(Into::into)
        .with_context(|| format!("apt has no kernel of the series {series}"))
}
