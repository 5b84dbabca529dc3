//! VLANs on a trunk.

use super::*;
use crate::traffic::BURST;

with_each_driver!(
    one_trunk_is_input_and_several_outputs,
    a_foreign_vlan_is_never_taken_for_untagged,
    they_come_and_go_under_a_stream,
    a_qdisc_or_a_priority_map_is_obeyed
);

const UNTAGGED: Host = Host::new("T", "eth0", "t");
const VLAN_10: Host = Host::new("T", "eth0.10", "t.10");
const VLAN_20: Host = Host::new("T", "eth0.20", "t.20");
const VLAN_30: Host = Host::new("T", "eth0.30", "t.30");
const BEYOND: Host = Host::new("H", "eth0", "out");

fn trunk(driver: Driver, vlans: &[u8]) -> Lab {
    let lab = Lab::with_nics(TRUNK, driver);
    add_vlans(&lab, "t", "T", vlans);
    name_interfaces(&lab["R1"], &["t", "t.*", "out"]);
    lab["R1"].start();
    lab
}

fn one_trunk_is_input_and_several_outputs(driver: Driver) {
    let lab = trunk(driver, &[10, 20, 30, 40]);
    let outputs = [VLAN_20, UNTAGGED, VLAN_30, BEYOND];
    let mut traffic = Traffic::new(&lab, 0, VLAN_10, &outputs);
    traffic.expect_path(best_path(driver));
    assert_eq!(lab["R1"].interface("t.10")["device"], "t");

    let mut wires = outputs.map(|host| Wire::open(lab.node(host.node), host.device));
    // A tag must not count against the MTU.
    traffic.set_size(1500 - 48);
    traffic.burst();
    for group in traffic.groups {
        for (host, wire) in outputs.iter().zip(&mut wires) {
            let mac = lab.node("R1").mac(host.interface);
            let own = wire.data(group).into_iter().filter(|frame| frame[6..12] == mac);
            assert_eq!(own.count() as u64, BURST, "from the MAC of {}", host.interface);
        }
        // The trunk carries the originals and three copies, so none for VLAN 10 or 40.
        assert_eq!(wires[1].data(group).len() as u64, 4 * BURST);
    }
    traffic.expect_path(best_path(driver));
    Traffic::new(&lab, 1, BEYOND, &[VLAN_10, VLAN_30]).expect_path(best_path(driver));
}

fn a_foreign_vlan_is_never_taken_for_untagged(driver: Driver) {
    let lab = Lab::with_nics(TRUNK, driver);
    // Otherwise the NIC's own filter would keep the frames out.
    lab.node("R1").ip("link set dev t promisc on");
    add_vlan(lab.node("T"), "eth0", 99, 100);
    lab.start();
    let mut traffic = Traffic::new(&lab, 0, UNTAGGED, &[BEYOND]);
    let mut expect_kept_out = || {
        traffic.expect_path(best_path(driver));
        let mut wire = lab.wire("R1.t");
        for (source, group) in UNTAGGED.addresses(&lab).into_iter().zip(traffic.groups) {
            Sender::new(lab.node("T"), "eth0.99", source, group).send(1 << 40..(1 << 40) + 5);
        }
        // These come after the strangers, and nothing else may arrive.
        traffic.burst();
        for group in traffic.groups {
            assert!(wire.data(group).len() >= 5, "the strangers have reached the router's stack");
        }
    };
    expect_kept_out();
    // Now the router has the VLAN, but no section names it.
    add_vlan(lab.node("R1"), "t", 99, 1);
    expect_kept_out();
}

fn they_come_and_go_under_a_stream(driver: Driver) {
    let (lab, path) = (trunk(driver, &[]), best_path(driver));
    let mut inward = Traffic::new(&lab, 0, UNTAGGED, &[BEYOND]);
    let mut outward = Traffic::new(&lab, 1, BEYOND, &[UNTAGGED]);
    let attached = program(&lab, "t");
    assert_eq!(attached.is_some(), path == "xdp");
    let add = |id: u8| {
        add_vlans(&lab, "t", "T", &[id]);
        eventually(|| lab["R1"].interface(&format!("t.{id}"))["state"].clone(), "up");
    };
    let remove = |id: u8| {
        lab.node("R1").ip(&format!("link delete t.{id}"));
        lab.node("T").ip(&format!("link delete eth0.{id}"));
        eventually(|| lab["R1"].interface(&format!("t.{id}"))["state"] == "up", false);
    };
    inward.stays_on(path, || outward.stays_on(path, || [10, 20].into_iter().for_each(add)));

    let mut tagged = Traffic::new(&lab, 2, VLAN_10, &[VLAN_20, BEYOND]);
    let groups = tagged.groups;
    tagged.stays_on(path, || {
        add(30);
        for mut receiver in groups.map(|group| VLAN_30.join(&lab, group)) {
            eventually(|| receiver.arrived().len() >= 5, true);
        }
        remove(30);
    });
    inward.stays_on(path, || outward.stays_on(path, || [10, 20].into_iter().for_each(remove)));
    assert_eq!(program(&lab, "t"), attached);
}

fn a_qdisc_or_a_priority_map_is_obeyed(driver: Driver) {
    let (lab, path) = (trunk(driver, &[10, 20]), best_path(driver));
    let (router, node) = (&lab["R1"], lab.node("R1"));
    let mut traffic = Traffic::new(&lab, 0, VLAN_10, &[VLAN_20, BEYOND]);
    traffic.expect_path(path);
    let tc = |words: &str| node.run("tc", &Vec::from_iter(words.split(' ')), "");
    let expect_output = |usable: bool, words: &str| {
        eventually(|| router.interface("t.20")["xdp_output"].clone(), usable && path == "xdp");
        if path == "xdp" && !usable {
            expect_reason(router, "t.20", "xdp_output_reason", words);
        }
    };

    // The kernel itself drops what is sent while it changes a qdisc, so the stream starts after that.
    tc("qdisc add dev t.20 root pfifo limit 100");
    traffic.through(|| expect_output(false, "qdisc"));
    traffic.expect_path("tc");
    let queued = || {
        let qdiscs = tc("-json -statistics qdisc show dev t.20 root");
        serde_json::from_str::<serde_json::Value>(&qdiscs).unwrap()[0]["packets"].as_u64().unwrap()
    };
    let before = queued();
    traffic.burst();
    assert!(queued() >= before + 2 * BURST);
    tc("qdisc delete dev t.20 root");
    traffic.through(|| expect_output(true, ""));
    traffic.expect_path(path);

    traffic.through(|| {
        node.ip("link set dev t.20 type vlan egress-qos-map 0:5");
        expect_output(false, "egress-qos-map");
    });
    traffic.expect_path("tc");
    // This leaves the tags in what a packet socket sees.
    lab.node("T").ip("link set dev eth0.20 type vlan reorder_hdr off");
    let mut wire = Wire::open(lab.node("T"), "eth0.20");
    traffic.burst();
    for group in traffic.groups {
        let tags = Vec::from_iter(wire.data(group).iter().map(|frame| frame[12..16].to_vec()));
        assert_eq!(tags, [[0x81, 0, 5 << 5, 20]; BURST as usize]);
    }
}
