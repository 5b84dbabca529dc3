//! An MTU of 9000.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use super::*;

with_each_driver!(
    small_packets_stay_on_xdp_and_large_ones_arrive_whole,
    raising_the_mtu_harms_nothing,
    a_trunk_whose_vlans_have_gone_takes_large_frames
);

const SOURCE: Host = Host::new("T", "eth0", "t");
const BEYOND: Host = Host::new("H", "eth0", "out");
/// Fills a packet of 9000 bytes in IPv6.
const LARGEST: usize = 9000 - 48;

/// Only a driver that gives XDP frames of several buffers can keep its program.
fn jumbo_path(driver: Driver) -> &'static str {
    if driver == Driver::Virtio && kernel_is_at_least([6, 3]) { "xdp" } else { "tc" }
}

fn set_mtu(lab: &Lab, host: Host, mtu: u32) {
    lab.node(host.node).ip(&format!("link set dev {} mtu {mtu}", host.device));
    lab.node("R1").ip(&format!("link set dev {} mtu {mtu}", host.interface));
}

/// This is what the manual advises for a driver that guards its program.
fn raise_while_stopped(lab: &Lab, hosts: &[Host]) {
    let mut raise = lab.node("R1").command("ip");
    raise.args(["link", "set", "dev", SOURCE.interface, "mtu", "9000"]);
    assert!(!raise.output().unwrap().status.success());
    lab["R1"].stop();
    hosts.iter().for_each(|&host| set_mtu(lab, host, 9000));
    lab["R1"].start();
}

/// Waits until the program is gone where it must go, with the driver's own words as the reason.
#[track_caller]
fn wait_for_choice(lab: &Lab, driver: Driver, interface: &str) {
    if jumbo_path(driver) != best_path(driver) {
        let words =
            if driver.guards_its_program() { "too small for the frame" } else { "too large" };
        expect_reason(&lab["R1"], interface, "datapath_reason", words);
    }
    eventually(|| program(lab, interface).is_some(), jumbo_path(driver) == "xdp");
}

fn small_packets_stay_on_xdp_and_large_ones_arrive_whole(driver: Driver) {
    let lab = Lab::with_nics(TRUNK, driver);
    [SOURCE, BEYOND].into_iter().for_each(|host| set_mtu(&lab, host, 9000));
    add_vlans(&lab, "t", "T", &[20]);
    name_interfaces(&lab["R1"], &["t", "t.20", "out"]);
    lab["R1"].start();
    wait_for_choice(&lab, driver, "t");
    // Two outputs, since it is a clone that would cut a frame of several buffers short.
    let mut traffic = Traffic::new(&lab, 0, SOURCE, &[BEYOND, Host::new("T", "eth0.20", "t.20")]);
    for (size, path) in [(1400, jumbo_path(driver)), (LARGEST, "tc"), (100, jumbo_path(driver))] {
        traffic.set_size(size);
        traffic.expect_path(path);
    }
    // Somewhere among these, a frame no longer fits one buffer.
    for size in (3300..4200).step_by(60) {
        traffic.set_size(size);
        traffic.burst();
    }
}

/// QEMU's vmxnet3 fills only one buffer for a frame if LRO was off at its last reset, with or without hpim.
/// A VLAN switches LRO off, and so does an XDP program.
fn reset_with_lro(lab: &Lab, driver: Driver) {
    if driver == Driver::Vmxnet3 {
        lab.node("R1").run("ethtool", &["-K", "t", "lro", "on"], "");
        [8999, 9000].into_iter().for_each(|mtu| set_mtu(lab, SOURCE, mtu));
    }
}

/// Sends large datagrams from `T` to the router itself, in both families.
#[track_caller]
fn expect_large_unicast(lab: &Lab) {
    eventually(|| lab.node("R1").run("ip", &["link", "show", "t"], "").contains("mtu 9000"), true);
    let own: [IpAddr; 2] =
        [lab.address::<Ipv4Addr>("R1.t").into(), lab.address::<Ipv6Addr>("R1.t").into()];
    for (from, to) in SOURCE.addresses(lab).into_iter().zip(own) {
        let socket = until("the port", || lab.node("R1").enter(|| UdpSocket::bind((to, PORT))));
        socket.set_nonblocking(true).unwrap();
        let sender = Sender::new(lab.node("T"), "eth0", from, to).with_size(LARGEST);
        let mut buffer = [0; 9000];
        // A new MTU may have reset the link. Small datagrams show when it is back.
        until("the link", || {
            sender.send_bytes(&[0]);
            socket.recv(&mut buffer)
        });
        for number in 0..5 {
            sender.send(number..number + 1);
            let size = until("a unicast datagram", || {
                socket.recv(&mut buffer).ok().filter(|&size| size > 1).ok_or("none has come")
            });
            assert!(buffer[..size] == Sender::payload(number, LARGEST));
        }
    }
}

fn raising_the_mtu_harms_nothing(driver: Driver) {
    let lab = Lab::with_nics(TRUNK, driver);
    lab.start();
    let mut traffic = Traffic::new(&lab, 0, SOURCE, &[BEYOND]);
    traffic.expect_path(best_path(driver));
    if driver.guards_its_program() {
        raise_while_stopped(&lab, &[BEYOND, SOURCE]);
        expect_large_unicast(&lab);
        let mut traffic = Traffic::new(&lab, 1, SOURCE, &[BEYOND]);
        traffic.set_size(LARGEST);
        return traffic.expect_path("tc");
    }
    // The output first, so that XDP still receives while the output may lose its program.
    for host in [BEYOND, SOURCE] {
        let cost = traffic.cost_of(|| {
            set_mtu(&lab, host, 9000);
            wait_for_choice(&lab, driver, host.interface);
        });
        // vmxnet3 resets for any new MTU. An old virtio loses its XDP queues with the program, and the
        // copies on their way there must then be counted.
        let counted =
            if jumbo_path(driver) == "tc" { lab["R1"].drops("xdp_send_failed") } else { 0 };
        assert!(
            cost.doubled == 0 && (cost.lost as u64 <= counted || driver == Driver::Vmxnet3),
            "{cost:?}"
        );
        // vmxnet3 sends XDP frames without a program of its own, so only its input matters.
        let is_spared = driver == Driver::Vmxnet3 && host.interface == BEYOND.interface;
        traffic.expect_path(if is_spared { best_path(driver) } else { jumbo_path(driver) });
    }
    reset_with_lro(&lab, driver);
    expect_large_unicast(&lab);
    traffic.set_size(LARGEST);
    traffic.expect_path("tc");

    traffic.set_size(100);
    let cost = traffic.cost_of(|| {
        for host in [BEYOND, SOURCE] {
            set_mtu(&lab, host, 1500);
            eventually(
                || lab["R1"].interface(host.interface)["datapath"].clone(),
                best_path(driver),
            );
        }
    });
    assert!(cost.doubled == 0 && (cost.lost == 0 || driver == Driver::Vmxnet3), "{cost:?}");
    traffic.expect_path(best_path(driver));
}

fn a_trunk_whose_vlans_have_gone_takes_large_frames(driver: Driver) {
    let lab = Lab::with_nics(TRUNK, driver);
    add_vlans(&lab, "t", "T", &[20]);
    name_interfaces(&lab["R1"], &["t.*", "out"]);
    lab["R1"].start();
    eventually(|| program(&lab, "t").is_some(), best_path(driver) == "xdp");
    let attached = program(&lab, "t");
    lab.node("R1").ip("link delete t.20");
    eventually(|| lab["R1"].log().contains("t.20: removed"), true);
    // A reload answers once all that came before it is in force.
    lab["R1"].ask("reload");
    assert_eq!(program(&lab, "t"), attached, "detaching would have reset the trunk");
    match driver.guards_its_program() {
        true => raise_while_stopped(&lab, &[SOURCE]),
        false => set_mtu(&lab, SOURCE, 9000),
    }
    eventually(|| program(&lab, "t").is_some(), jumbo_path(driver) == "xdp");
    reset_with_lro(&lab, driver);
    expect_large_unicast(&lab);
}
