//! One of Debian's kernels, unpacked into `target`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use hpim_lab::target_dir;

use super::{Architecture, Machine};
use crate::apt::{self, Lists};
use crate::arm64;
use crate::shell::Run;

/// Most of a kernel's modules, which no test loads and depmod would have to decompress.
const UNUSED_MODULES: [&str; 7] = [
    "sound",
    "drivers/gpu",
    "drivers/iio",
    "drivers/infiniband",
    "drivers/media",
    "drivers/net/wireless",
    "drivers/scsi",
];

pub struct Kernel {
    pub root: PathBuf,
    pub release: String,
}

impl Kernel {
    pub fn fetch(Machine { series, architecture, .. }: Machine) -> Result<Self> {
        let name = if architecture == Architecture::Arm64 { "arm64" } else { "amd64" };
        let root = target_dir().join(format!("kernels/{series}-{name}"));
        apt::once(&["linux-image"], &root, "to boot it", || {
            let lists = match architecture {
                Architecture::Amd64 => Lists::of_this_machine(),
                Architecture::Arm64 => arm64::lists()?,
            };
            lists.extract(&[lists.kernel_package(series, name)?], &root)?;
            Self::at(root.clone())?.index_modules()
        })?;
        Self::at(root)
    }

    fn at(root: PathBuf) -> Result<Self> {
        let first = fs::read_dir(root.join("lib/modules"))?.next();
        let release = first.context("the kernel has no modules")??.file_name();
        Ok(Self { root, release: release.to_string_lossy().into() })
    }

    fn index_modules(&self) -> Result<()> {
        for folder in UNUSED_MODULES {
            _ = fs::remove_dir_all(self.modules().join("kernel").join(folder));
        }
        Command::new("/sbin/depmod").arg("-b").arg(&self.root).arg(&self.release).run()
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    pub fn modules(&self) -> PathBuf {
        self.root.join("lib/modules").join(&self.release)
    }

    /// The files of these modules and of those that they need, in the order of loading.
    pub fn files_of(&self, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let mut modprobe = Command::new("/sbin/modprobe");
        modprobe.args(["--show-depends", "--all", "-S", &self.release, "-d"]).arg(&self.root);
        let plan = modprobe.args(modules).read()?;
        Ok(plan
            .lines()
            .filter_map(|line| Some(line.strip_prefix("insmod ")?.trim().into()))
            .collect())
    }
}
