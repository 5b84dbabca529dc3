//! Debian's packages. Nothing is ever removed, and no service is started.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, as_root};

const NEWER_RELEASE: &str = "trixie";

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

fn update() {
    static UPDATED: OnceLock<()> = OnceLock::new();
    // If this fails the lists on disk may still do, and otherwise the next command says why not.
    UPDATED.get_or_init(|| _ = as_root("apt-get").args(["update", "-qq"]).status());
}

fn apt_get(words: &str) -> Command {
    update();
    let mut command = as_root("env");
    command.args([
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "-qq",
        "--no-install-recommends",
        "--no-remove",
        "-oDPkg::Lock::Timeout=300",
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
    once(&[package], folder, why, || Lists::of_this_machine().unpack(&[package], folder))
}

/// The same for packages of a newer Debian, with all their libraries and the loader of those.
pub fn unpack_newer(packages: &[&str], folder: &Path, why: &str) -> Result<()> {
    once(packages, folder, why, || {
        Lists::of_release(NEWER_RELEASE, &folder.join(".lists"))?.unpack(packages, folder)
    })
}

/// Does `work`, unless it has put these packages into `folder` before.
pub fn once(
    packages: &[&str],
    folder: &Path,
    why: &str,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let marker = |package| folder.join(format!(".{package}"));
    if packages.iter().all(|package| marker(package).exists()) {
        return Ok(());
    }
    let names = packages.join(", ");
    ensure!(exists(), "{names} is needed {why}, and xtask can fetch it only with apt");
    eprintln!("xtask: unpacking {names} into {}, {why}", folder.display());
    work()?;
    packages.iter().try_for_each(|package| Ok(fs::write(marker(package), "")?))
}

/// What apt knows of one architecture's packages.
pub struct Lists {
    options: Vec<String>,
}

impl Lists {
    pub fn of_this_machine() -> Self {
        update();
        Self { options: Vec::new() }
    }

    /// Lists that are kept in `folder`, in which nothing counts as installed. The machine's own apt
    /// and dpkg learn nothing of the architecture.
    pub fn private(architecture: &str, folder: &Path) -> Result<Self> {
        let keys = ["Architecture", "Architectures"];
        Self::in_folder(folder, keys.map(|key| format!("-oAPT::{key}={architecture}")).into())
    }

    /// The same for another release of Debian, from the mirror that this machine uses.
    fn of_release(release: &str, folder: &Path) -> Result<Self> {
        update();
        let mut targets = Command::new("apt-get");
        targets.args(["indextargets", "--format", "$(REPO_URI)", "Label: Debian"]);
        let mirrors = targets.read()?;
        let mirror = mirrors.lines().next().context("apt knows no mirror of Debian")?;
        let sources = folder.join("sources.list");
        fs::create_dir_all(folder)?;
        fs::write(&sources, format!("deb {mirror} {release} main\n"))?;
        let only = [
            format!("-oDir::Etc::SourceList={}", sources.display()),
            "-oDir::Etc::SourceParts=-".into(),
        ];
        Self::in_folder(folder, only.into())
    }

    fn in_folder(folder: &Path, mut options: Vec<String>) -> Result<Self> {
        for part in ["lists/partial", "archives/partial"] {
            fs::create_dir_all(folder.join(part))?;
        }
        fs::write(folder.join("status"), "")?;
        let folder = folder.display();
        options.extend([
            format!("-oDir::State={folder}"),
            format!("-oDir::State::status={folder}/status"),
            format!("-oDir::Cache={folder}"),
        ]);
        let lists = Self { options };
        // A source that lacks the architecture does no harm, and a later command names what is missing.
        lists.apt_get("update").status().context("cannot run apt-get")?;
        Ok(lists)
    }

    fn apt_get(&self, words: &str) -> Command {
        let mut command = Command::new("apt-get");
        command.args(["-qq", "-oAPT::Sandbox::User=root"]).args(&self.options);
        command.args(words.split(' '));
        command
    }

    /// These, and what installing them would bring.
    pub fn needed_for(&self, packages: &[&str]) -> Result<Vec<String>> {
        let mut simulate = self.apt_get("install --simulate --reinstall --no-install-recommends");
        let plan = simulate.args(packages).read()?;
        let brought = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
        let all: BTreeSet<_> = brought.chain(packages.iter().copied()).collect();
        Ok(all.into_iter().map(Into::into).collect())
    }

    fn unpack(&self, packages: &[&str], folder: &Path) -> Result<()> {
        let mut needed = self.needed_for(packages)?;
        needed.retain(|name| name.starts_with("lib") || packages.contains(&name.as_str()));
        self.extract(&needed, folder)
    }

    /// Puts the files of just these packages into `folder`.
    pub fn extract(&self, packages: &[String], folder: &Path) -> Result<()> {
        let downloads = folder.join(".downloads");
        fs::create_dir_all(&downloads)?;
        self.apt_get("download").args(packages).current_dir(&downloads).run()?;
        for archive in fs::read_dir(&downloads)? {
            Command::new("dpkg-deb").arg("-x").arg(archive?.path()).arg(folder).run()?;
        }
        Ok(fs::remove_dir_all(downloads)?)
    }

    /// The newest plain kernel package of a series such as `6.12`.
    pub fn kernel_package(&self, series: &str, architecture: &str) -> Result<String> {
        let escaped = series.replace('.', r"\.");
        let pattern = format!(r"^linux-image-{escaped}\.[0-9]+[-+][0-9a-z]+-{architecture}$");
        let mut search = Command::new("apt-cache");
        let found = search.args(&self.options).args(["search", "--names-only", &pattern]).read()?;
        let numbers = |name: &&str| {
            name.split(|c: char| !c.is_ascii_digit())
                .filter_map(|n| n.parse().ok())
                .collect::<Vec<u32>>()
        };
        let names = found.lines().filter_map(|line| line.split(' ').next());
        names
            .max_by_key(numbers)
            .map(Into::into)
            .with_context(|| format!("apt has no kernel of the series {series} for {architecture}"))
    }
}
