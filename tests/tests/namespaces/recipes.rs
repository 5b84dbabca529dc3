//! The manual's recipes, as they are printed. Those for VLANs and WireGuard are among the device tests.

use super::*;

for_both_families!(
    iptv_from_a_provider,
    into_containers,
    market_data_into_containers,
    a_thin_wan_link,
    two_redundant_routers
);

fn iptv_from_a_provider<A: Address>() {
    let lab = Lab::unrouted("src: S R9.in; isp: R9.out R1.wan; home: R1.lan H", Auto);
    lab["R9"].set("out", "hpim = false");
    lab["R1"].write_config(&recipe("IPTV from a provider"));
    lab.routers().for_each(Router::start);
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect_flowing(&stream);
    assert_eq!(lab["R1"].flow(A::group(0))["stream"]["kind"], "mpeg-ts");
    drop(receiver);
    eventually(|| lab["R9"].flow(A::group(0))["outputs"].clone(), json!([]));
}

fn into_containers<A: Address>() {
    let lab = Lab::new("src: S R1.eth0", Auto);
    lab["R1"].write_config(&recipe("Into containers"));
    lab.start();
    let (container, group) = (container_on(&lab, "R1", "br-app", 9), A::group(0));
    let stream = lab.sender("S", group).stream();
    Receiver::join(&container, "eth0", group.into()).expect_flowing(&stream);
}

/// Makes a bridge on a router with one container, and waits until hpim runs there.
pub fn container_on(lab: &Lab, router: &str, bridge: &str, link: u8) -> Namespace {
    let container = Namespace::create();
    lab.node(router).ip(&format!(
        "link add name {bridge} type bridge; {} link add name port{link} up master {bridge} type veth peer name eth0 netns {}",
        addresses(bridge, link, 1),
        container.path()
    ));
    container.ip(&addresses("eth0", link, 2));
    eventually(|| lab[router].interface(bridge)["addresses"].as_array().map(Vec::len), Some(2));
    container
}

fn market_data_into_containers<A: Address>() {
    let lab = Lab::unrouted("src: S R9.in; exchange: R9.out R1.eth0", Auto);
    lab["R9"].set("out", "hpim = false");
    lab["R1"].write_config(&recipe("A market-data feed into containers"));
    lab.node("R1").nft("table inet docker { chain forward { type filter hook forward priority 0; policy drop; }; }");
    lab.routers().for_each(Router::start);
    let group = A::group(0);
    let receivers = [("docker0", 8), ("br-5f2a", 9)].map(|(bridge, link)| {
        let receiver =
            Receiver::join(&container_on(&lab, "R1", bridge, link), "eth0", group.into());
        eventually(
            || lab["R1"].has_group(bridge, group) && lab["R9"].has_group("out", group),
            true,
        );
        receiver
    });
    let packet = |number: u64| media::mold(b"SESSION001", 1 + 3 * number, 3, 40);
    let (sender, feed) =
        (lab.sender("S", group), Vec::from_iter((0..50).filter(|&it| it != 20).map(packet)));
    feed.iter().for_each(|packet| sender.send_bytes(packet));
    for receiver in receivers {
        let mut buffer = [0; 1500];
        let mut next = || {
            until("a packet", || {
                receiver.socket.recv(&mut buffer).map(|size| buffer[..size].to_vec())
            })
        };
        assert_eq!(Vec::from_iter(feed.iter().map(|_| next())), feed);
    }
    eventually(
        || ["checked", "lost"].map(|key| lab["R1"].flow(group)["stream"][key].clone()),
        [147, 3],
    );
}

fn a_thin_wan_link<A: Address>() {
    const HEADING: &str = "A thin WAN link with a priority stream";
    let lab = Lab::new("src: S R1.lan; thin: R1.wan R2.in; far: R2.out H", Auto);
    lab["R1"].write_config(&format!("[metrics]\nlisten = '127.0.0.1:9713'\n{}", recipe(HEADING)));
    lab.node("R1").run("sh", &["-e"], &recipe_commands(HEADING));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    let (bulk, _other) =
        (lab.sender("S", A::group(1)).with_size(1400), lab.receiver("H", A::group(1)));
    until("the link to overflow", || {
        bulk.send(0..200);
        (lab["R1"].drops("device_queue") > 2000).then_some(()).ok_or("it has room")
    });
    receiver.expect(stream.stop());
    assert_eq!(lab["R1"].metric("hpim_interface_shaped{interface=\"wan\"}"), Some(1.0));
}

fn two_redundant_routers<A: Address>() {
    let lab = Lab::new("src: S R1.eth0 R2.eth0; lan: R1.eth1 R2.eth1 H", Auto);
    lab.routers().for_each(|router| router.write_config(&recipe("Two redundant routers")));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect_flowing(&stream);
    lab.cut("R2.eth1");
    eventually(|| lab["R1"].log().contains("answers no probe"), true);
    receiver.expect_flowing(&stream);
}
