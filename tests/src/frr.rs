//! FRR's daemons, as `cargo xtask` unpacks them.

use std::fs;
use std::process::{Command, Stdio};

use nix::mount::{MsFlags, mount};

use crate::{Lab, Namespace, Process, eventually, from_newer_debian, tools, unpacked_libraries};

/// A daemon's command line, on the loopback of its router's namespace.
pub const VTY_PORT: u16 = 2604;

#[derive(Clone, Copy)]
pub enum Release {
    /// That of the machine's own distribution.
    Native,
    /// Debian 13's, which has pim6d. It runs on libraries of its own.
    Ten,
}

impl Release {
    fn command(self, namespace: &Namespace, daemon: &str) -> Command {
        let Self::Ten = self else {
            let mut command = namespace.command(tools().join("usr/lib/frr").join(daemon));
            command.env("LD_LIBRARY_PATH", unpacked_libraries());
            return command;
        };
        let [loader, arguments @ ..] =
            from_newer_debian(&tools().join("frr-10"), &format!("usr/lib/frr/{daemon}"));
        let mut command = namespace.command(loader);
        command.args(arguments);
        command
    }
}

/// FRR wants its group and folders. These mounts are seen by the calling test alone.
pub fn prepare(lab: &Lab) {
    let groups = lab.folder.join("group");
    fs::write(&groups, "root:x:0:\nfrrvty:x:0:root\n").expect("writing a file");
    mount(Some(&groups), "/etc/group", None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .and_then(|()| {
            mount(Some("tmpfs"), "/var/tmp", Some("tmpfs"), MsFlags::empty(), None::<&str>)
        })
        .expect("mounting");
}

/// Starts zebra and one more daemon in a router's namespace.
pub fn start(lab: &Lab, router: &str, daemon: &str, config: &str) -> [Process; 2] {
    start_release(Release::Native, lab, router, daemon, config)
}

pub fn start_release(
    release: Release,
    lab: &Lab,
    router: &str,
    daemon: &str,
    config: &str,
) -> [Process; 2] {
    let folder = &lab[router].folder;
    [("zebra", "", 0), (daemon, config, VTY_PORT)].map(|(daemon, config, port)| {
        let file = folder.join(daemon);
        fs::write(&file, config).expect("writing a configuration");
        let mut command = release.command(lab.node(router), daemon);
        command.stdout(Stdio::null()).stderr(Stdio::null());
        command
            .args(["-u", "root", "-g", "root", "-A", "127.0.0.1", "-P", &port.to_string(), "-f"])
            .arg(&file);
        command.arg("-i").arg(file.with_extension("pid")).arg("--vty_socket").arg(folder);
        let process = Process::spawn(command.arg("-z").arg(folder.join("zserv")));
        eventually(|| file.with_extension("vty").exists(), true);
        process
    })
}
