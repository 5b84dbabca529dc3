//! hpim as a user installs it, with no checkout in sight.

use std::net::Ipv4Addr;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use hpim_lab::*;
use nix::mount::{MsFlags, mount};
use nix::sys::signal::Signal;

const NETWORK: &str = "src: S R1.in; lan: R1.out H";

fn given(name: &str) -> PathBuf {
    std::env::var_os(name).expect("`cargo xtask test --install` sets this").into()
}

/// Covers a folder, for this test alone.
fn hide(folder: &Path) {
    mount(Some("tmpfs"), folder, Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
}

/// Starts the router by `start`, streams through it, and restarts it as systemd would.
fn expect_routing(lab: &Lab, start: impl Fn() -> std::process::Command) {
    let (router, group, notices) = (&lab["R1"], Ipv4Addr::group(0), lab.folder.join("notify"));
    let systemd = UnixDatagram::bind(&notices).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let start = || {
        let mut command = router.with_arguments(start(), &router.run_words());
        command.env("NOTIFY_SOCKET", &notices).current_dir("/");
        router.spawn(command);
        let mut notice = [0; 64];
        systemd.recv(&mut notice).unwrap();
        assert!(notice.starts_with(b"READY=1"));
    };
    router.set("", "control-group = \"daemon\"");
    start();
    let mut receiver = Receiver::join(lab.node("H"), "eth0", group.into());
    let stream = lab.sender("S", group).stream();
    receiver.expect_flowing(&stream);
    assert!(router.end(Signal::SIGUSR2).success());
    start();
    receiver.expect_flowing(&stream);
    router.stop();
    assert!(
        router.log().contains("took over 1 flows")
            && router.log().contains("receiving on XDP")
            && !router.log().contains("WARN"),
        "{}",
        router.log()
    );
}

#[test]
fn the_package_routes_with_only_the_capabilities_of_its_unit() {
    let lab = Lab::new(NETWORK, Datapath::Xdp);
    let (node, root) = (lab.node("R1"), lab.folder.join("root"));
    std::fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    let options = [
        &format!("--root={}", root.display()),
        "--log=/dev/null",
        "--force-depends",
        "--force-script-chrootless",
        "--install",
    ];
    node.run("dpkg", &[&options[..], &[given("HPIM_PACKAGE").to_str().unwrap()]].concat(), "");
    for file in [
        "etc/hpim/hpim.toml",
        "usr/share/man/man1/hpim-show.1.gz",
        "usr/share/man/man5/hpim.toml.5.gz",
        "usr/share/bash-completion/completions/hpim",
    ] {
        assert!(root.join(file).exists(), "{file}");
    }

    let (binary, unit) = (
        root.join("usr/bin/hpim"),
        std::fs::read_to_string(root.join("lib/systemd/system/hpim.service")).unwrap(),
    );
    hide(workspace());
    let granted =
        unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let bounding_set = format!(
        "--bounding-set=-all,{}",
        granted.to_lowercase().replace("cap_", "+").replace(' ', ",")
    );
    expect_routing(&lab, || {
        let mut command = node.command("setpriv");
        command.args([&bounding_set, "--no-new-privs", "--pdeathsig=KILL"]).arg(&binary);
        command
    });
}

#[test]
fn cargo_install_from_git_routes() {
    let lab = Lab::new(NETWORK, Datapath::Xdp);
    let binary = lab.folder.join("hpim");
    lab.node("R1").run(
        "cp",
        &[given("HPIM_INSTALLED").to_str().unwrap(), binary.to_str().unwrap()],
        "",
    );
    hide(workspace());
    expect_routing(&lab, || lab.node("R1").command(&binary));
}
