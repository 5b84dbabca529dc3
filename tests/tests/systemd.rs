//! The package under a real systemd. This installs into `/`, so it runs only under emulation.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Stdio;

use hpim_lab::*;
use serde_json::Value;

/// Gives systemd empty folders for its state, and none of the machine's services. Cleaning `/tmp`
/// would take minutes here.
const BOOT: &str = "mount -t tmpfs run /run && mount -t tmpfs units /etc/systemd/system &&
    ln -s /dev/null /etc/systemd/system/systemd-tmpfiles-setup.service &&
    umount -l /sys && mount -t sysfs sys /sys && mount -t bpf bpf /sys/fs/bpf &&
    container=hpim exec /lib/systemd/systemd --unit=basic.target --show-status=no";

/// systemd as the first process of a container, on a router's network.
struct Machine<'a> {
    node: &'a Namespace,
    init: String,
    _parent: Process,
}

impl<'a> Machine<'a> {
    fn boot(node: &'a Namespace) -> Self {
        let mut unshare = node.command("unshare");
        unshare.args(["--pid", "--kill-child", "--mount-proc", "sh", "-c", BOOT]);
        let parent = Process::spawn(unshare.stdout(Stdio::null()));
        let children = format!("/proc/{0}/task/{0}/children", parent.id());
        let init = until("a first process", || {
            let text = fs::read_to_string(&children).unwrap();
            text.split_whitespace().next().map(String::from).ok_or("there is none")
        });
        let machine = Self { node, init, _parent: parent };
        eventually(|| machine.try_run("systemctl is-active basic.target").is_ok(), true);
        machine
    }

    fn try_run(&self, script: &str) -> Result<String, String> {
        let mut enter = self.node.command("nsenter");
        enter.args(["--target", &self.init, "--pid", "--mount", "sh", "-c"]);
        let output = enter.arg(format!("exec 2>&1; {script}")).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout).trim().into();
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    fn log(&self) -> String {
        self.try_run("journalctl --sync; journalctl --unit hpim").unwrap_or_else(|error| error)
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        println!("$ {script}");
        self.try_run(script).unwrap_or_else(|error| panic!("{script}: {error}\n{}", self.log()))
    }
}

#[test]
fn the_service_reloads_restarts_and_upgrades_without_a_loss() {
    let package = std::env::var("HPIM_EMULATED_PACKAGE")
        .expect("only `cargo xtask test --install` may run this");
    let lab = Lab::new("src: S R1.in; lan: R1.out H", Datapath::Xdp);
    let (node, group) = (lab.node("R1"), Ipv4Addr::group(0));
    let systemd = tools().join("systemd");
    let copy =
        format!("tar -C '{}' -c . | tar -C / -x --keep-directory-symlink", systemd.display());
    node.run("sh", &["-c", &copy], "");
    let config = fs::read_to_string(lab["R1"].config_file()).unwrap();

    let machine = Machine::boot(node);
    // The triggers would index all of the machine's manual pages.
    let install = format!("dpkg --no-triggers --install '{package}'");
    machine.run(&install);
    assert_eq!(machine.run("systemd-analyze verify --man=no hpim.service"), "");
    fs::write("/etc/hpim/hpim.toml", &config).unwrap();
    machine.run("systemctl enable --now hpim");
    let mut receiver = Receiver::join(lab.node("H"), "eth0", group.into());
    eventually(|| machine.run("hpim show groups").contains(&group.to_string()), true);
    let stream = lab.sender("S", group).stream();
    stream.let_pass(20);

    fs::write("/etc/hpim/hpim.toml", format!("control-group = \"daemon\"\n{config}")).unwrap();
    machine.run("systemctl reload hpim");
    assert_eq!(machine.run("stat --format %G /run/hpim/hpim.sock"), "daemon");
    let process = || machine.run("systemctl show --value --property MainPID hpim");
    for restart in
        ["systemctl restart hpim", "systemctl kill --kill-whom=main --signal KILL hpim", &install]
    {
        let old = process();
        machine.run(restart);
        eventually(
            || process() != old && machine.try_run("systemctl is-active hpim").is_ok(),
            true,
        );
        stream.let_pass(20);
    }
    let log = machine.log();
    assert!(log.matches("took over 1 flows").count() == 3 && !log.contains("WARN"), "{log}");
    let sent = stream.stop();
    receiver.expect(sent.clone());
    let flows: Value = serde_json::from_str(&machine.run("hpim show flows --json")).unwrap();
    assert_eq!((&flows[0]["packets"], &flows[0]["path"]), (&sent.end.into(), &"xdp".into()));

    machine.run("dpkg --no-triggers --purge hpim");
    assert_eq!(machine.run("ls -A /sys/fs/bpf | grep hpim; ls -A /var/lib | grep hpim; true"), "");
    assert!(!node.ip("link show").contains("xdp"));
}
