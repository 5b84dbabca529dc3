//! VLANs, bonds, VRFs, GRE and WireGuard.

use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_lab::Datapath::{Auto, Xdp};
use hpim_lab::*;
use hpim_proto::Address;
use hpim_sim::for_both_families;

for_both_families!(
    vlans_of_one_trunk_are_routed_between,
    the_recipe_for_vlans_passes_streams_and_discovery,
    a_bond_is_input_and_output,
    two_vrfs_with_the_same_flow_stay_apart,
    gre_carries_a_tree,
    wireguard_carries_a_tree
);

fn name_interfaces(router: &Router, names: &[&str]) {
    router.write_config(
        &names
            .iter()
            .map(|name| format!("[[interface]]\nname = \"{name}\"\ndatapath = \"xdp\"\n"))
            .collect::<String>(),
    );
}

/// Sends an opening burst, which is held, and then one that is forwarded at once.
#[track_caller]
fn expect_delivery(sender: &Sender, receiver: &mut Receiver) {
    for numbers in [0..10, 10..20] {
        sender.send(numbers.clone());
        receiver.expect(numbers);
    }
}

fn vlans_of_one_trunk_are_routed_between<A: Address>() {
    for offload in ["on", "off"] {
        let (lab, group) = (Lab::new("trunk: T R1.t; lan: R1.out H", Xdp), A::group(0));
        for (node, trunk, host) in [("R1", "t", 1), ("T", "eth0", 100)] {
            lab.node(node).run("ethtool", &["-K", trunk, "rxvlan", offload, "txvlan", offload], "");
            for id in [10, 20, 30] {
                lab.node(node).ip(&format!(
                    "link add name t.{id} link {trunk} type vlan id {id}; {}",
                    addresses(&format!("t.{id}"), id, host)
                ));
            }
        }
        lab.node("T").ip(&format!(
            "link add name t.99 link eth0 type vlan id 99; {}",
            addresses("t.99", 99, 100)
        ));
        // T receives what it has sent itself.
        lab.node("T").sysctl("ipv4/conf/all/accept_local", "1");
        name_interfaces(&lab["R1"], &["t", "t.*", "out"]);
        lab["R1"].start();
        let (trunk, mut beyond) = (lab.node("T"), lab.receiver("H", group));
        let (mut receiver, mut idle) =
            (Receiver::join(trunk, "t.20", group.into()), Wire::open(trunk, "t.30"));
        eventually(|| lab["R1"].has_group("t.20", group), true);
        // The source is valid on the untagged link, so only its tag keeps this out.
        Sender::new(trunk, "t.99", lab.address::<A>("T").into(), group.into()).send(90..95);
        expect_delivery(
            &Sender::new(trunk, "t.10", A::on_link(10, 100).into(), group.into()),
            &mut receiver,
        );
        beyond.expect(0..20);
        assert_eq!((idle.data(group).len(), lab["R1"].show("flows").len()), (0, 1));
        assert!(!lab["R1"].has_group("t", group));
    }
}

fn the_recipe_for_vlans_passes_streams_and_discovery<A: Address>() {
    let lab = Lab::new("trunk: T R1.t", Auto);
    for (node, trunk, host) in [("R1", "t", 1), ("T", "eth0", 100)] {
        for id in [10, 20] {
            let name = format!("vlan{id}");
            lab.node(node).ip(&format!(
                "link add name {name} link {trunk} type vlan id {id}; {}",
                addresses(&name, id, host)
            ));
        }
    }
    lab.node("T").sysctl("ipv4/conf/all/accept_local", "1");
    lab["R1"].write_config(&recipe("Between VLANs"));
    lab["R1"].start();
    let ssdp = A::from_ip([239, 255, 255, 250].into()).map(|group| (group, 1));
    for (group, ttl) in [(A::group(0), 8)].into_iter().chain(ssdp) {
        let mut receiver = Receiver::join(lab.node("T"), "vlan20", group.into());
        eventually(|| lab["R1"].has_group("vlan20", group), true);
        let sender = Sender::new(lab.node("T"), "vlan10", A::on_link(10, 100).into(), group.into());
        expect_delivery(&sender.with_ttl(ttl), &mut receiver);
    }
}

fn a_bond_is_input_and_output<A: Address>() {
    let (lab, group) =
        (Lab::unrouted("one: R2.one R1.one; two: R2.two R1.two; lan: R1.out H", Auto), A::group(0));
    for (node, host) in [("R1", 1), ("R2", 100)] {
        let enslave = |port| {
            format!(
                "address flush dev {port}; link set dev {port} down; link set dev {port} master bond;"
            )
        };
        lab.node(node).ip(&format!(
            "link add name bond type bond mode balance-rr; {}{}{}",
            enslave("one"),
            enslave("two"),
            addresses("bond", 9, host)
        ));
    }
    name_interfaces(&lab["R1"], &["*"]);
    lab["R1"].start();
    let (mut host, mut bonded) =
        (lab.receiver("H", group), Receiver::join(lab.node("R2"), "bond", group.into()));
    eventually(|| lab["R1"].has_group("bond", group), true);
    expect_delivery(&lab.sender("H", group), &mut bonded);
    host.expect(0..20);
    expect_delivery(
        &Sender::new(lab.node("R2"), "bond", A::on_link(9, 100).into(), group.into()),
        &mut host,
    );
}

fn two_vrfs_with_the_same_flow_stay_apart<A: Address>() {
    let lab = Lab::unrouted(
        "s1: S1 R1.in1; s2: S2 R1.in2; a: R1.out1 R2.in; lan1: R2.out H1; lan2: R1.out2 H2",
        Auto,
    );
    let (group, source) = (A::group(0), A::on_link(50, 100));
    let subnet = format!("{}/{}", A::on_link(50, 0), A::PREFIX_LENGTH);
    let routers = [1, 2].map(|vrf| {
        lab.node("R1").ip(&format!("link add name vrf{vrf} up type vrf table {vrf}"));
        for port in ["in", "out"].map(|side| lab.topology.port(&format!("R1.{side}{vrf}"))) {
            lab.node("R1").ip(&format!("link set dev {} master vrf{vrf}; link set dev {0} down; {}", port.interface, lab.addressing(port)));
        }
        lab.node("R1").ip(&addresses(&format!("in{vrf}"), 50, 1));
        lab.node(&format!("S{vrf}")).ip(&addresses("eth0", 50, 100));
        let router = lab.second_router("R1", &format!("vrf{vrf}"));
        router.write_config(&format!("route-table = {vrf}\n[[interface]]\nname = \"in{vrf}\"\n[[interface]]\nname = \"out{vrf}\"\n"));
        router.start();
        router
    });
    lab.node("R2").ip(&format!("route add {subnet} via {}", lab.address::<A>("R1.out1")));
    lab["R2"].start();
    eventually(|| routers[0].synced_neighbors(), 2);
    let (mut first, mut second) =
        (lab.receiver("H1", group), Receiver::join(lab.node("H2"), "eth0", group.into()));
    eventually(|| routers[1].has_group("out2", group), true);
    for (node, numbers) in [("S1", 0..10), ("S2", 10..20), ("S1", 20..30)] {
        Sender::new(lab.node(node), "eth0", source.into(), group.into()).send(numbers.clone());
        (if node == "S1" { &mut first } else { &mut second }).expect(numbers);
    }
    assert_eq!(second.take(), [0; 0]);
    eventually(|| lab["R2"].tree(group)["state"].clone(), "active");
}

/// `make` gives R1 or R2 a device of this name, given its own and the other's address underneath.
fn tunnel_carries_a_tree<A: Address>(
    name: &str,
    configure: impl Fn(&Router),
    make: impl Fn(&Lab, &str, Ipv4Addr, Ipv4Addr),
) {
    let (lab, group) = (
        Lab::unrouted("src: S R1.eth0; under: R1.under R2.under; lan: R2.eth0 H", Auto),
        A::group(0),
    );
    for (router, other, host, far_link) in [("R1", "R2", 1, 3), ("R2", "R1", 2, 1)] {
        make(
            &lab,
            router,
            lab.address(&format!("{router}.under")),
            lab.address(&format!("{other}.under")),
        );
        let link_local = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 9, host.into());
        lab.node(router).ip(&format!(
            "{} address add {link_local}/64 dev {name} nodad",
            addresses(name, 9, host)
        ));
        lab.node(router).ip(&format!(
            "route add {}/{} dev {name}",
            A::on_link(far_link, 0),
            A::PREFIX_LENGTH
        ));
        configure(&lab[router]);
    }
    lab.routers().for_each(Router::start);
    lab.routers().for_each(|router| eventually(|| router.synced_neighbors(), 2));
    for (from, to, group) in [("S", "H", group), ("H", "S", A::group(1))] {
        expect_delivery(&lab.sender(from, group).with_size(1200), &mut lab.receiver(to, group));
    }
    eventually(|| lab["R1"].flow(group)["outputs"].as_array().map(Vec::len), Some(0));
    assert_eq!(lab["R2"].flow(group)["packets"], 20);
}

fn gre_carries_a_tree<A: Address>() {
    let configure = |router: &Router| name_interfaces(router, &["eth0", "tunnel"]);
    tunnel_carries_a_tree::<A>("tunnel", configure, |lab, router, local, remote| {
        lab.node(router)
            .ip(&format!("link add name tunnel type gre local {local} remote {remote} ttl 64"));
    });
}

fn wireguard_carries_a_tree<A: Address>() {
    let configure = |router: &Router| router.write_config(&recipe("Over WireGuard"));
    tunnel_carries_a_tree::<A>("wg0", configure, |lab, router, local, remote| {
        // A key made of one letter, for this test only.
        let key = |address: Ipv4Addr| {
            format!("{}=", char::from(b'A' + 4 * address.octets()[3]).to_string().repeat(43))
        };
        let (node, file) = (lab.node(router), lab[router].folder.join("wireguard.key"));
        std::fs::write(&file, key(local)).unwrap();
        node.ip("link add name wg0 type wireguard");
        let peer = node.run("wg", &["pubkey"], &key(remote));
        let words = format!(
            "set wg0 listen-port 7000 private-key {} peer {} endpoint {remote}:7000 allowed-ips 10.0.0.0/8,fd00::/16,224.0.0.0/4,ff00::/8,fe80::/64",
            file.display(),
            peer.trim()
        );
        node.run("wg", &words.split(' ').collect::<Vec<_>>(), "");
    });
}
