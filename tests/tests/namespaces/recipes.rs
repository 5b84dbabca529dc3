//! The manual's recipes, as they are printed. Those for VLANs and WireGuard are among the device tests.

use super::*;

for_both_families!(iptv_from_a_provider, into_containers, two_redundant_routers);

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
    let (container, group) = (Namespace::create(), A::group(0));
    lab.node("R1").ip(&format!(
        "link add name br-app type bridge; {} link add name port up master br-app type veth peer name eth0 netns {}",
        addresses("br-app", 9, 1),
        container.path()
    ));
    container.ip(&addresses("eth0", 9, 2));
    let stream = lab.sender("S", group).stream();
    eventually(|| lab["R1"].interface("br-app")["addresses"].as_array().map(Vec::len), Some(2));
    Receiver::join(&container, "eth0", group.into()).expect_flowing(&stream);
}

fn two_redundant_routers<A: Address>() {
    let lab = Lab::new("src: S R1.eth0 R2.eth0; lan: R1.eth1 R2.eth1 H", Auto);
    lab.routers().for_each(|router| router.write_config(&recipe("Two redundant routers")));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    receiver.expect_flowing(&stream);
    lab.switch().ip(&format!("link set dev {} nomaster", lab.switch_port("R2.eth1")));
    eventually(|| lab["R1"].log().contains("answers no probe"), true);
    receiver.expect_flowing(&stream);
}
