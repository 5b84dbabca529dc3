//! Unicast routes from FRR's real OSPF, which all have the same metric.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;

use nix::mount::{MsFlags, mount};

use super::*;

/// ospfd's command line, on the loopback of its router's namespace.
const VTY_PORT: u16 = 2604;

fn start_ospf(lab: &Lab, router: &str) -> [Process; 2] {
    let mut config = String::from("line vty\n no login\n");
    for port in lab.topology.ports_of(router) {
        let lines = [
            "area 0",
            "network point-to-point",
            "hello-interval 1",
            "dead-interval 40",
            &format!("cost {}", port.cost),
        ];
        config += &format!(
            "interface {}\n{}",
            port.interface,
            lines.map(|line| format!(" ip ospf {line}\n")).concat()
        );
    }
    config += &format!(
        "router ospf\n ospf router-id 0.0.0.{}\n timers throttle lsa all 0\n timers lsa min-arrival 0\n",
        &router[1..]
    );
    let folder = &lab[router].folder;
    [("zebra", String::new(), 0), ("ospfd", config, VTY_PORT)].map(|(daemon, config, port)| {
        let file = folder.join(daemon);
        fs::write(&file, config).unwrap();
        let mut command = lab.node(router).command(tools().join("usr/lib/frr").join(daemon));
        command
            .env("LD_LIBRARY_PATH", unpacked_libraries())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        command
            .args(["-u", "root", "-g", "root", "-A", "127.0.0.1", "-P", &port.to_string(), "-f"])
            .arg(&file);
        command.arg("-i").arg(file.with_extension("pid")).arg("--vty_socket").arg(folder);
        let process = Process::spawn(command.arg("-z").arg(folder.join("zserv")));
        eventually(|| file.with_extension("vty").exists(), true);
        process
    })
}

#[test]
fn a_cost_change_in_ospf_moves_the_tree() {
    let lab = Lab::unrouted(DIAMOND, Xdp);
    // FRR wants its group and folders. These mounts are seen by this test alone.
    let groups = lab.folder.join("group");
    fs::write(&groups, "root:x:0:\nfrrvty:x:0:root\n").unwrap();
    mount(Some(&groups), "/etc/group", None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
    mount(Some("tmpfs"), "/var/tmp", Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
    let _daemons: Vec<_> = lab.routers().map(|router| start_ospf(&lab, &router.name)).collect();
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let tree = || {
        json!(["state", "root", "preference", "metric"].map(|key| lab["R4"].tree(G)[key].clone()))
    };
    eventually(tree, json!(["active", "left", 188, 21]));
    receiver.expect_flowing(&stream);

    let mut vty =
        lab.node("R4").enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, VTY_PORT))).unwrap();
    vty.write_all(b"enable\r\nconfigure terminal\r\ninterface left\r\nip ospf cost 100\r\nend\r\n")
        .unwrap();
    eventually(tree, json!(["active", "right", 188, 21]));
    eventually(|| lab["R1"].flow(G)["outputs"].clone(), json!(["right"]));
    receiver.expect_flowing(&stream);
}
