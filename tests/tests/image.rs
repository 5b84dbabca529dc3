//! The OCI image under runc, as the DaemonSet would run it. `HPIM_IMAGE` names the archive.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use hpim_lab::cloud::Cloud;
use hpim_lab::*;
use serde_json::{Value, json};

const CAPABILITIES: [&str; 4] = ["CAP_BPF", "CAP_NET_ADMIN", "CAP_NET_RAW", "CAP_PERFMON"];

fn untar(archive: &Path, into: &Path) {
    fs::create_dir_all(into).unwrap();
    assert!(
        Command::new("tar").arg("-xf").arg(archive).arg("-C").arg(into).status().unwrap().success()
    );
}

/// Unpacks the image's files into `root`, and gives its settings.
fn unpack(folder: &Path, root: &Path) -> Value {
    untar(std::env::var_os("HPIM_IMAGE").unwrap().as_ref(), folder);
    let blob = |descriptor: &Value| {
        let file =
            folder.join("blobs").join(descriptor["digest"].as_str().unwrap().replace(':', "/"));
        assert_eq!(descriptor["size"], fs::metadata(&file).unwrap().len());
        file
    };
    let read = |file: PathBuf| serde_json::from_slice::<Value>(&fs::read(file).unwrap()).unwrap();
    let manifest = read(blob(&read(folder.join("index.json"))["manifests"][0]));
    untar(&blob(&manifest["layers"][0]), root);
    read(blob(&manifest["config"]))["config"].take()
}

struct Container {
    bundle: PathBuf,
    stop_signal: String,
    runc: Option<Process>,
}

impl Container {
    fn new(lab: &Lab, machine: &str) -> Self {
        let (router, bundle) = (&lab[machine], lab.folder.join("bundle"));
        let image = unpack(&lab.folder.join("image"), &bundle.join("root"));
        let bind = |from: &Path, to: &str| {
            fs::create_dir_all(from).unwrap();
            json!({ "destination": to, "source": from, "type": "bind", "options": ["bind"] })
        };
        let words =
            ["Entrypoint", "Cmd"].map(|key| image[key].as_array().unwrap().clone()).concat();
        let spec = json!({
            "ociVersion": "1.0.2",
            "root": { "path": "root", "readonly": true },
            "process": {
                "args": words, "env": image["Env"], "cwd": "/", "user": { "uid": 0, "gid": 0 }, "noNewPrivileges": true,
                "capabilities": { "bounding": CAPABILITIES, "effective": CAPABILITIES, "permitted": CAPABILITIES },
            },
            "mounts": [
                { "destination": "/proc", "type": "proc", "source": "proc" },
                { "destination": "/dev", "type": "tmpfs", "source": "tmpfs" },
                { "destination": "/sys", "type": "sysfs", "source": "sysfs", "options": ["ro"] },
                bind(&lab.folder.join("bpf"), "/sys/fs/bpf"),
                bind(&router.folder, "/etc/hpim"),
                bind(&router.folder, "/run/hpim"),
                bind(&router.state_dir(), "/var/lib/hpim"),
            ],
            "linux": {
                "namespaces": [{ "type": "pid" }, { "type": "mount" }, { "type": "network", "path": lab.node(machine).path() }],
                "readonlyPaths": ["/proc/sys"],
            },
        });
        fs::write(bundle.join("config.json"), spec.to_string()).unwrap();
        Self { bundle, stop_signal: image["StopSignal"].as_str().unwrap().into(), runc: None }
    }

    fn runc(&self, verb: &[&str], rest: &[&str]) -> Command {
        let mut runc = Command::new("runc");
        runc.arg("--root").arg(self.bundle.join("state")).args(verb);
        runc.arg(format!("hpim-test-{}", std::process::id())).args(rest);
        runc.current_dir(&self.bundle).stdin(Stdio::null());
        runc
    }

    fn start(&mut self) {
        self.runc = Some(Process::spawn(&mut self.runc(&["run"], &[])));
        let mut probe = self.runc(&["exec"], &["hpim", "show", "status"]);
        eventually(|| probe.output().unwrap().status.success(), true);
    }

    fn stop(&mut self) {
        assert!(self.runc(&["kill"], &[&self.stop_signal]).status().unwrap().success());
        assert!(self.runc.take().unwrap().wait().success());
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        _ = self.runc(&["delete", "--force"], &[]).output();
    }
}

#[test]
fn the_container_is_replaced_under_a_stream_without_loss() {
    let cloud = Cloud::new::<Ipv4Addr>(2, "src: S R1.lan; l2: R2.lan H", Datapath::Xdp);
    let (lab, group) = (&cloud.lab, Ipv4Addr::group(0));
    let mut container = Container::new(lab, "R1");
    container.start();
    lab["R2"].start();
    cloud.wait_for_peers("R2", 1);
    let mut receiver = lab.receiver("H", group);
    let stream = lab.sender("S", group).stream();
    for _ in 0..2 {
        eventually(|| lab["R1"].flow(group)["path"].clone(), "xdp");
        container.stop();
        stream.let_pass(300);
        container.start();
        cloud.wait_for_peers("R1", 1);
    }
    stream.let_pass(300);
    receiver.expect(stream.stop());
}

#[test]
fn the_daemon_set_asks_for_the_same_capabilities_and_this_version() {
    let names = CAPABILITIES.map(|it| it.trim_start_matches("CAP_")).join(", ");
    assert!(daemon_set().contains(&format!("add: [{names}]")));
    assert!(daemon_set().contains(&format!("image: hpim:{}\n", env!("CARGO_PKG_VERSION"))));
}
