//! Unicast routes from FRR's real OSPF, which all have the same metric.

use std::io::Write;
use std::net::TcpStream;

use super::*;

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
    frr::start(lab, router, "ospfd", &config)
}

#[test]
fn a_cost_change_in_ospf_moves_the_tree() {
    let lab = Lab::unrouted(DIAMOND, Xdp);
    frr::prepare(&lab);
    let _daemons: Vec<_> = lab.routers().map(|router| start_ospf(&lab, &router.name)).collect();
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let tree = || {
        json!(["state", "root", "preference", "metric"].map(|key| lab["R4"].tree(G)[key].clone()))
    };
    eventually(tree, json!(["active", "left", 188, 21]));
    receiver.expect_flowing(&stream);

    let mut vty =
        lab.node("R4").enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, frr::VTY_PORT))).unwrap();
    vty.write_all(b"enable\r\nconfigure terminal\r\ninterface left\r\nip ospf cost 100\r\nend\r\n")
        .unwrap();
    eventually(tree, json!(["active", "right", 188, 21]));
    eventually(|| lab["R1"].flow(G)["outputs"].clone(), json!(["right"]));
    receiver.expect_flowing(&stream);
}
