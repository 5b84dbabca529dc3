//! The Debian package.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use hpim_lab::{binary, target_dir, workspace};

use crate::setup;
use crate::shell::Run;

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn build() -> Result<PathBuf> {
    setup::build()?;
    let folder = target_dir().join("debian");
    let (stage, generated, deploy) =
        (folder.join("stage"), folder.join("generated"), workspace().join("deploy"));
    _ = fs::remove_dir_all(&folder);
    Command::new(binary()).arg("manual").arg(&generated).run()?;
    let install = |from: &Path, to: &str, mode: u32| -> Result<()> {
        let to = stage.join(to);
        fs::create_dir_all(to.parent().context("a file has a folder")?)?;
        fs::copy(from, &to).with_context(|| from.display().to_string())?;
        Ok(fs::set_permissions(to, fs::Permissions::from_mode(mode))?)
    };

    install(&binary(), "usr/bin/hpim", 0o755)?;
    for (from, to) in [
        (deploy.join("hpim.service"), "lib/systemd/system/hpim.service"),
        (deploy.join("hpim.toml"), "etc/hpim/hpim.toml"),
        (deploy.join("hpim.toml.5"), "usr/share/man/man5/hpim.toml.5"),
        (deploy.join("wireshark/hpim.lua"), "usr/share/hpim/hpim.lua"),
        (deploy.join("debian/conffiles"), "DEBIAN/conffiles"),
        (workspace().join("LICENSE"), "usr/share/doc/hpim/copyright"),
        (generated.join("hpim.bash"), "usr/share/bash-completion/completions/hpim"),
        (generated.join("hpim.fish"), "usr/share/fish/vendor_completions.d/hpim.fish"),
        (generated.join("_hpim"), "usr/share/zsh/vendor-completions/_hpim"),
    ] {
        install(&from, to, 0o644)?;
    }
    for script in ["postinst", "prerm", "postrm"] {
        install(&deploy.join("debian").join(script), &format!("DEBIAN/{script}"), 0o755)?;
    }
    for (from, extension, to) in [
        (generated, "1", "usr/share/man/man1"),
        (workspace().join("docs"), "md", "usr/share/doc/hpim"),
    ] {
        for entry in fs::read_dir(from)?
            .flatten()
            .filter(|entry| entry.path().extension().is_some_and(|e| e == extension))
        {
            install(&entry.path(), &format!("{to}/{}", entry.file_name().display()), 0o644)?;
        }
    }
    Command::new("gzip").arg("-9nr").arg(stage.join("usr/share/man")).run()?;

    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let glibc = Command::new("getconf").arg("GNU_LIBC_VERSION").read()?.replace("glibc", "");
    let control = fs::read_to_string(deploy.join("debian/control"))?;
    let control = control
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@GLIBC@", glibc.trim());
    fs::write(stage.join("DEBIAN/control"), control)?;
    let package = folder.join(format!("hpim_{VERSION}_{}.deb", architecture.trim()));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .arg(stage)
        .arg(&package)
        .read()?;
    Ok(package)
}
