//! Overlays across a network that carries only unicast UDP. `A` is the family of that network, and
//! each test has groups of both.

use std::net::{SocketAddr, UdpSocket};

use hpim_lab::cloud::{CLOUD, Cloud};

use super::damage::{NONE, damage};
use super::*;

const SITES: &str = "src: S R1.lan; l2: R2.lan H; l3: R3.lan H3";

in_every_way!(
    a_stream_reaches_just_the_peers_that_want_it_from_its_first_packet,
    restarts_and_peers_that_come_and_go_cost_a_stream_nothing,
);
for_both_families!(
    programs_on_the_peers_share_one_lan,
    the_kernels_own_device_can_be_a_far_end_and_only_listed_ones_are_heard,
);

fn groups() -> [IpAddr; 2] {
    [Ipv4Addr::group(0).into(), Ipv6Addr::group(0).into()]
}

fn sender(lab: &Lab, group: IpAddr) -> Sender {
    match group {
        IpAddr::V4(group) => lab.sender("S", group),
        IpAddr::V6(group) => lab.sender("S", group),
    }
}

fn receiver(lab: &Lab, host: &str, group: IpAddr) -> Receiver {
    match group {
        IpAddr::V4(group) => lab.receiver(host, group),
        IpAddr::V6(group) => lab.receiver(host, group),
    }
}

/// What tshark finds in the VXLAN packets that carry data.
fn decoded(lab: &Lab, frames: &[Vec<u8>], fields: &[&str]) -> Vec<String> {
    let file = lab.folder.join("vxlan.pcap");
    std::fs::write(&file, frames::pcap(frames)).unwrap();
    let mut arguments =
        vec!["-r", file.to_str().unwrap(), "-o", "ip.check_checksum:TRUE", "-T", "fields"];
    arguments.extend([
        "-Y",
        "vxlan && udp.dstport == 5001 && !_ws.malformed && !(ip.checksum.status == 0)",
    ]);
    arguments.extend(fields.iter().flat_map(|field| ["-e", field]));
    lab.node("R1").run("tshark", &arguments, "").lines().map(Into::into).collect()
}

fn a_stream_reaches_just_the_peers_that_want_it_from_its_first_packet<A: Address>(path: Datapath) {
    let cloud = Cloud::new::<A>(3, SITES, path);
    cloud.start();
    let (lab, mut sent) = (&cloud.lab, 0);
    let mut wires = ["p2", "p3"].map(|port| lab.wire(&format!("{CLOUD}.{port}")));
    for group in groups() {
        let mut receiver = receiver(lab, "H", group);
        let stream = sender(lab, group).stream();
        eventually(|| ["R1", "R2"].map(|it| lab[it].flow(group)["path"].clone()), [path.name(); 2]);
        stream.let_pass(100);
        let numbers = stream.stop();
        sent += numbers.end as usize;
        receiver.expect(numbers);
        let flow = lab["R1"].flow(group);
        assert_eq!(
            json!([flow["outputs"], flow["peers"]]),
            json!([["mesh"], cloud.addresses(&["R2"])])
        );
        assert_eq!(lab["R2"].flow(group)["path"], path.name());
    }
    let fields = ["vxlan.vni", "udp.dstport"];
    assert_eq!(decoded(lab, wires[0].frames(), &fields), vec!["103\t4789,5001"; sent]);
    assert_eq!(decoded(lab, wires[1].frames(), &fields), [""; 0]);

    // The largest that an Ethernet carries, which may not be fragmented.
    for (group, headers) in groups().into_iter().zip([28, 48]) {
        let (mut receivers, sender) =
            (["H", "H3"].map(|it| receiver(lab, it, group)), sender(lab, group));
        eventually(|| lab["R1"].flow(group)["peers"].clone(), cloud.addresses(&["R2", "R3"]));
        sender.set_option(
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            &libc::IP_PMTUDISC_DO.to_ne_bytes(),
        );
        sender.with_size(1500 - headers).send(0..20);
        receivers.iter_mut().for_each(|receiver| receiver.expect(0..20));
    }
    eventually(|| lab["R1"].flow(G)["peers"].clone(), json!([]));
}

fn restarts_and_peers_that_come_and_go_cost_a_stream_nothing<A: Address>(path: Datapath) {
    let cloud = Cloud::new::<A>(3, SITES, path);
    let (lab, all) = (&cloud.lab, format!("peers = {}", cloud.addresses(&cloud.machines)));
    let two = format!("peers = {}", cloud.addresses(&["R1", "R2"]));
    ["R1", "R2"].iter().for_each(|it| lab[it].set("mesh", &two));
    cloud.start_only(&["R1", "R2"]);
    let (mut flow, peers) = (streaming::<A>(lab), || lab["R1"].flow(A::group(0))["peers"].clone());
    let events = |stream: &Stream| {
        lab["R3"].start();
        ["R1", "R2"].iter().for_each(|it| lab[it].reconfigure("mesh", &all));
        cloud.wait_for_peers("R3", 2);
        let mut third = lab.receiver("H3", A::group(0));
        third.expect_flowing(stream);
        for router in ["R1", "R2"].map(|it| &lab[it]) {
            router.end(Signal::SIGKILL);
            router.start();
            cloud.wait_for_peers(&router.name, 2);
        }
        assert_eq!(peers(), cloud.addresses(&["R2", "R3"]));
        lab["R1"].reconfigure("mesh", &two);
        eventually(peers, cloud.addresses(&["R2"]));
        cloud.wait_for_peers("R1", 1);
    };
    assert_eq!(damage(&mut flow, events), NONE);

    // The gateway is replaced, and tells of its new MAC.
    lab.node(CLOUD).ip("link set dev p1 address 02:00:00:00:00:99");
    lab.node("R1").ip("neighbor flush dev eth0");
    flow.1.expect_flowing(&flow.0);
    eventually(|| lab["R1"].flow(A::group(0))["path"].clone(), path.name());
    flow.1.expect_flowing(&flow.0);
    lab["R1"].stop();
    assert!(!lab.node("R1").ip("link show").contains("mesh"));
}

/// Neither socket names an interface, and the TTL is the default of 1.
fn programs_on_the_peers_share_one_lan<A: Address>() {
    let cloud = Cloud::new::<A>(3, "", Auto);
    cloud.start();
    let lab = &cloud.lab;
    for group in groups() {
        let any: IpAddr = if group.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        // Until it has started its program, another test's child has the sockets of the round before.
        let open = |machine, port| {
            until("the port", || lab.node(machine).enter(|| UdpSocket::bind((any, port))))
        };
        let listeners = ["R1", "R2"].map(|machine| {
            let socket = open(machine, PORT);
            match group {
                IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
                IpAddr::V6(group) => socket.join_multicast_v6(&group, 0),
            }
            .unwrap();
            eventually(|| lab[machine].has_group("mesh", group), true);
            socket.set_read_timeout(Some(scaled(Duration::from_secs(10)))).unwrap();
            socket
        });
        let sender = open("R1", 0);
        let send = |number: u8| sender.send_to(&[number], SocketAddr::new(group, PORT)).unwrap();
        (0..50).for_each(|number| _ = send(number));
        for listener in &listeners {
            let mut byte = [0];
            let mut read = || (listener.recv_from(&mut byte).unwrap().1.ip(), byte[0]);
            let (sources, numbers): (Vec<_>, Vec<_>) = (0..50).map(|_| read()).unzip();
            assert_eq!(numbers, Vec::from_iter(0..50));
            assert!(group.is_ipv4() != (A::LEN == 4) || sources[0] == cloud.address("R1"));
        }
        assert_eq!(lab["R1"].flow(group)["peers"], cloud.addresses(&["R2"]));
        assert_eq!(lab["R2"].drops("ttl_expired"), 0);
        assert!(lab["R2"].ask(&format!("why {group}")).contains("mesh"));
    }
}

/// A device of the kernel's own on `machine`, whose far end is R1.
fn plain_vxlan(cloud: &Cloud, machine: &str, host: u8) {
    let (local, remote) = (cloud.address(machine), cloud.address("R1"));
    let checksums = if local.is_ipv6() { "udp6zerocsumrx" } else { "" };
    cloud.lab.node(machine).sysctl("ipv4/conf/all/rp_filter", "0");
    cloud.lab.node(machine).ip(&format!(
        "link add name vx type vxlan id 103 dstport 4789 local {local} remote {remote} {checksums}; {}",
        addresses("vx", 50, host)
    ));
}

fn the_kernels_own_device_can_be_a_far_end_and_only_listed_ones_are_heard<A: Address>() {
    for path in [Auto, Xdp] {
        let cloud = Cloud::new::<A>(3, "src: S R1.lan; lan: R1.lan2 H", path);
        let (lab, router, (out, back)) = (&cloud.lab, &cloud.lab["R1"], (A::group(0), A::group(1)));
        router.set("mesh", &format!("peers = {}", cloud.addresses(&["R1", "R2"])));
        router.set("mesh", &format!("static-groups = ['{out}']"));
        router.start();
        eventually(|| router.interface("mesh")["state"].clone(), "up");
        plain_vxlan(&cloud, "R2", 2);
        plain_vxlan(&cloud, "R3", 3);
        let mut far_end = Receiver::join(lab.node("R2"), "vx", out.into());
        let stream = lab.sender("S", out).stream();
        eventually(|| router.flow(out)["path"].clone(), path.name());
        far_end.expect_flowing(&stream);

        let mut receiver = lab.receiver("H", back);
        let from = |machine, host| {
            Sender::new(lab.node(machine), "vx", A::on_link(50, host).into(), back.into())
        };
        from("R3", 3).send(100..110);
        from("R2", 2).send(0..10);
        receiver.expect(0..10);
        eventually(|| router.drops("unlisted_peer") >= 10, true);
        assert_eq!(router.show(&format!("flows --group {back}")).len(), 1);
    }
}

#[test]
fn other_vxlan_is_untouched_and_a_clash_is_named() {
    let cloud = Cloud::new::<Ipv4Addr>(2, "src: S R1.lan; l2: R2.lan H", Xdp);
    let lab = &cloud.lab;
    for (machine, other, host) in [("R1", "R2", 1), ("R2", "R1", 2)] {
        let (remote, addresses) = (cloud.address(other), addresses("vx", 50, host));
        lab.node(machine).ip(&format!(
            "link add name vx type vxlan id 7 dstport 4789 remote {remote}; {addresses}"
        ));
    }
    cloud.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(lab);
    let mut theirs = Receiver::join(lab.node("R2"), "vx", Ipv4Addr::group(1).into());
    Sender::new(lab.node("R1"), "vx", Ipv4Addr::on_link(50, 1).into(), Ipv4Addr::group(1).into())
        .send(0..10);
    theirs.expect(0..10);
    receiver.expect(stream.stop());

    let router = &lab["R1"];
    let _taken = lab.node("R1").enter(|| UdpSocket::bind("0.0.0.0:4790")).unwrap();
    for (setting, why) in [
        ("vni = 7", "another VXLAN device has the VNI 7 on port 4789; set vni or port"),
        ("port = 4790", "UDP port 4790 is taken"),
    ] {
        router.reconfigure("mesh", setting);
        eventually(|| router.interface("mesh")["state_reason"].to_string().contains(why), true);
        assert_eq!(router.interface("mesh")["state"], "error");
    }
    router.edit_config(|text| text.replace("\"mesh\"", "\"vx\"").replace("4790", "4791"));
    assert!(router.ask("reload").contains("cannot use vx: a device of this name exists"));
    router.stop();
    assert!(lab.node("R1").ip("link show dev vx").contains("UP"));
}

#[test]
fn peers_follow_a_name_and_a_failed_lookup_keeps_the_last_answer() {
    let cloud = Cloud::new::<Ipv4Addr>(3, SITES, Auto);
    let (lab, router) = (&cloud.lab, &cloud.lab["R1"]);
    let (hosts, sources) = (router.folder.join("hosts"), router.folder.join("nsswitch.conf"));
    let publish = |machines: &[&str]| {
        let lines = machines.iter().map(|it| format!("{} routers.example\n", cloud.address(it)));
        std::fs::write(&hosts, String::from_iter(lines)).unwrap();
    };
    std::fs::write(&sources, "hosts: files\n").unwrap();
    let start = || {
        let mut command = lab.node("R1").command("unshare");
        let script = "mount --bind $1 /etc/hosts && mount --bind $2 /etc/nsswitch.conf && shift 2 && exec \"$@\"";
        command.args(["--mount", "sh", "-c", script, "sh"]).args([&hosts, &sources, &binary()]);
        command.env("RESOLV_MULTI", "on");
        router.spawn(router.with_arguments(command, &router.run_words()));
        router.wait_until_ready();
    };
    publish(&["R1", "R2"]);
    router.set("mesh", "peers = ['routers.example']");
    cloud.start_only(&["R2", "R3"]);
    start();
    cloud.wait_for_peers("R1", 1);
    let (mut flow, peers) =
        (streaming::<Ipv4Addr>(lab), || router.interface("mesh")["peers"].clone());
    let events = |_: &Stream| {
        publish(&["R1", "R2", "R3"]);
        cloud.wait_for_peers("R1", 2);
        publish(&[]);
        eventually(|| router.log().matches("cannot look up the peers routers.example").count(), 1);
        router.end(Signal::SIGUSR2);
        start();
        eventually(|| router.log().matches("cannot look up the peers routers.example").count(), 2);
        assert_eq!(peers(), cloud.addresses(&["R2", "R3"]));
        publish(&["R1", "R2"]);
        eventually(peers, cloud.addresses(&["R2"]));
    };
    assert_eq!(damage(&mut flow, events), NONE);
}

#[test]
fn keys_rules_liveness_why_and_path_work_as_on_any_link() {
    let cloud = Cloud::new::<Ipv4Addr>(3, SITES, Xdp);
    let (lab, source) = (&cloud.lab, cloud.lab.address::<Ipv4Addr>("S"));
    for router in cloud.machines.iter().map(|it| &lab[it]) {
        std::fs::write(router.folder.join("key"), "secret").unwrap();
        router.set("mesh", "keys = [{ id = 1, algorithm = 'sha256', secret-file = 'key' }]");
        router.set("mesh", &timer("liveness", 200));
    }
    cloud.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(lab);
    receiver.expect_flowing(&stream);
    eventually(|| lab["R2"].json(&format!("why {source} {G} --json"))["healthy"].clone(), true);
    let path = lab["R2"].ask(&format!("path {source} {G}"));
    assert!(path.contains("R1") && path.contains("mesh"), "{path}");

    lab["R1"].set_rules(&["set-dscp = 46"]);
    let mut wire = lab.wire(&format!("{CLOUD}.p2"));
    stream.let_pass(50);
    let classes = decoded(lab, wire.frames(), &["ip.dsfield.dscp"]);
    assert_eq!(classes.last().unwrap(), "46,46");
    lab["R1"].set_rules(&["to = ['mesh']; action = 'deny'"]);
    eventually(|| lab["R1"].flow(G)["peers"].clone(), json!([]));

    lab.node(CLOUD).ip("link set dev p3 down");
    cloud.wait_for_peers("R1", 1);
}

#[test]
fn a_feed_from_the_ground_reaches_the_cloud() {
    let cloud = Cloud::new::<Ipv4Addr>(2, "src: S R8.in; wan: R8.out R1.feed; l2: R2.lan H", Auto);
    let lab = &cloud.lab;
    let peers = format!("peers = {}", cloud.addresses(&cloud.machines));
    lab["R1"].write_config(&recipe("A feed from the ground into a cloud"));
    lab["R2"].write_config(&(recipe("Virtual machines") + "[[interface]]\nname = \"lan\"\n"));
    cloud.machines.iter().for_each(|it| lab[it].set("mesh", &peers));
    lab["R8"].start();
    cloud.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(lab);
    receiver.expect_flowing(&stream);
    drop(receiver);
    eventually(|| lab["R8"].flow(G)["outputs"].clone(), json!([]));
}

#[test]
fn the_daemon_sets_file_serves_pods_beside_the_network_plugins_marks() {
    let cloud = Cloud::new::<Ipv4Addr>(2, "", Auto);
    let lab = &cloud.lab;
    for machine in &cloud.machines {
        lab[machine].write_config(&daemon_set_config());
        lab[machine].set("mesh", &format!("peers = {}", cloud.addresses(&cloud.machines)));
        lab.node(machine).nft(
            "table inet plugin {
                chain marks { type filter hook prerouting priority -150; meta mark set 0x10000; }
                chain pods { type filter hook forward priority 0; policy drop; }
            }",
        );
    }
    cloud.start();
    let routed = [("R1", "cali1", 2), ("R1", "cali2", 3), ("R2", "cali1", 4)];
    let routed =
        routed.map(|(machine, device, host)| cloud.routed_pod(machine, device, (40, host)));
    let bridged = recipes::container_on(lab, "R2", "cni0", 41);
    bridged.ip("route add default dev eth0");
    let _theirs = other_program::attach(lab.node("R2"), "eth0");
    let pods = [(&routed[1], "R1", "cali2"), (&routed[2], "R2", "cali1"), (&bridged, "R2", "cni0")];
    let mut receivers = pods.map(|(pod, machine, device)| {
        let receiver = Receiver::join(pod, "eth0", G.into());
        eventually(|| lab[machine].has_group(device, G), true);
        receiver
    });
    let from = |pod, link, host| {
        Sender::new(pod, "eth0", Ipv4Addr::on_link(link, host).into(), G.into()).with_ttl(1)
    };
    from(&routed[0], 40, 2).send(0..50);
    receivers.iter_mut().for_each(|receiver| receiver.expect(0..50));
    from(&bridged, 41, 2).send(50..100);
    receivers.iter_mut().for_each(|receiver| receiver.expect(50..100));
}

#[test]
fn copy_cpus_share_a_flow_to_250_peers() {
    let cloud = Cloud::new::<Ipv4Addr>(2, "src: S R1.lan", Xdp);
    let (lab, far) =
        (&cloud.lab, Vec::from_iter((1..=250).map(|host| Ipv4Addr::on_link(60, host))));
    lab.node("R2").ip(
        "route add local 10.60.60.0/24 dev lo; link add name vx type vxlan id 103 dstport 4789",
    );
    lab.node("R2").ip(&addresses("vx", 50, 2));
    lab.node("R2").sysctl("ipv4/conf/all/rp_filter", "0");
    lab.node(CLOUD).ip(&format!("route add 10.60.60.0/24 via {}", cloud.address("R2")));
    let router = &lab["R1"];
    router.set("mesh", &format!("peers = {}", json!(far)));
    router.set("mesh", &format!("static-groups = ['{G}']"));
    router.set("lan*", "copy-cpus = [0, 1]");
    router.start();
    let (mut receiver, sender) =
        (Receiver::join(lab.node("R2"), "vx", G.into()), lab.sender("S", G));
    until("the flow to be shared", || {
        sender.send(0..1);
        Some(router.flow(G)).filter(|flow| flow["shares"] == 2).ok_or("it is not")
    });
    assert_eq!(router.flow(G)["peers"], json!(far));
    // A veth's ring holds the copies of just one packet, so those from above must have left it.
    let mut copies = |number| receiver.arrived().iter().filter(|&&it| it == number).count();
    let mut last = 0;
    until("an empty ring", || {
        let count = if last == 0 { 0 } else { copies(last) };
        if count < 250 {
            last += 1;
            sender.send(last..last + 1);
        }
        (count == 250).then_some(()).ok_or(count)
    });
    for number in last + 1..last + 4 {
        sender.send(number..number + 1);
        eventually(|| copies(number), 250);
    }
}
