//! Links on which the routers differ: in their subnets, their addresses, or what they know of hosts.

use super::*;

for_both_families!(
    a_router_that_lacks_the_sources_subnet_sends_nothing_back,
    the_winner_serves_what_only_the_loser_knows_of,
    a_new_address_does_not_change_who_a_router_is,
    the_address_key_chooses_the_source_of_messages,
    a_sync_that_fails_is_logged,
);

fn a_router_that_lacks_the_sources_subnet_sends_nothing_back<A: Address>() {
    let mut lab =
        Lab::unrouted("src: S R1.in *R2.back=99 H2; l12: R1.out R2.in; lan: R2.out H", Auto);
    let second: A = lab.topology.port("R1.in").second_address();
    lab.node("R1").ip(&format!("address add {second}/{} dev in", A::PREFIX_LENGTH));
    lab.reroute_only("R2");
    lab.routers().for_each(Router::start);
    let is_ours = |row: &&serde_json::Value| {
        row["state"] == "synced" && row["address"].as_str().unwrap().contains(':') == (A::LEN == 16)
    };
    lab.routers().for_each(|router| {
        eventually(|| router.show("neighbors").iter().filter(is_ours).count(), 2)
    });
    let mut beside_the_source = lab.receiver("H2", A::group(0));
    let (stream, mut receiver) = streaming::<A>(&lab);
    eventually(|| lab["R2"].tree(A::group(0))["state"].clone(), "active");
    stream.let_pass(300);
    let sent = stream.stop();
    receiver.expect(sent.clone());
    beside_the_source.expect(sent);
}

fn the_winner_serves_what_only_the_loser_knows_of<A: Address>() {
    let lab = Lab::new("src: S R1.in R2.in; lan: R1.out R2.out H", Auto);
    lab["R1"].set("out", &format!("static-groups = [\"{}\"]", A::group(1)));
    lab["R2"].set("out", "membership = false");
    lab.start();
    let mut receiver = Receiver::join(lab.node("H"), "eth0", A::group(0).into());
    eventually(|| lab["R1"].has_group("out", A::group(0)), true);
    let (streams, mut wire) =
        ([0, 1].map(|group| lab.sender("S", A::group(group)).stream()), lab.wire("H"));
    for (router, outputs) in [("R1", json!([])), ("R2", json!(["out"]))] {
        (0..2).for_each(|group| {
            eventually(|| lab[router].flow(A::group(group))["outputs"].clone(), outputs.clone())
        });
    }
    receiver.expect_flowing(&streams[0]);
    let so_far = wire.data(A::group(1)).len();
    eventually(|| wire.data(A::group(1)).len() > so_far + 100, true);
    lab["R1"].reconfigure("out", "static-groups = []");
    eventually(|| lab["R2"].flow(A::group(1))["outputs"].clone(), json!([]));
}

fn a_new_address_does_not_change_who_a_router_is<A: Address>() {
    let lab = Lab::started("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    let (stream, mut receiver) = streaming::<A>(&lab);
    let before = lab["R1"].interface("out")["addresses"].clone();
    lab.node("R1")
        .ip("address add 169.254.7.7/16 scope link dev out; address add fe80::7/64 dev out nodad");
    lab["R1"].end(Signal::SIGKILL);
    lab["R1"].start();
    lab.wait_for_neighbors();
    assert_eq!(lab["R1"].interface("out")["addresses"], before);
    stream.let_pass(100);
    receiver.expect(stream.stop());
}

fn the_address_key_chooses_the_source_of_messages<A: Address>() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    let usual: A = lab.topology.port("R1.out").control_address();
    let chosen = A::from_u128(usual.to_u128() + 50);
    lab["R1"].set("out", &format!("address = \"{chosen}\""));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    let parent = || lab["R2"].tree(A::group(0))["parent"].clone();
    eventually(parent, usual.to_string());
    let complaint = format!("its address is set to {chosen}, which this router does not have");
    assert!(lab["R1"].log().contains(&complaint));
    assert_eq!(lab["R1"].interface("out")["state_reason"], complaint);
    lab.node("R1").ip(&format!("address add {chosen}/{} dev out", A::PREFIX_LENGTH));
    eventually(parent, chosen.to_string());
    receiver.expect_flowing(&stream);
}

fn a_sync_that_fails_is_logged<A: Address>() {
    let lab = Lab::new("link: R1.a R2.a", Auto);
    let own: A = lab.topology.port("R2.a").control_address();
    let family = if A::LEN == 4 { "ip" } else { "ip6" };
    lab.node("R2").nft(&format!(
        "table inet deaf {{ chain in {{ type filter hook input priority 0; {family} daddr {own} meta l4proto 103 drop; }}; }}"
    ));
    lab.routers().for_each(Router::start);
    eventually(|| lab["R1"].log().contains(&format!("a: cannot synchronize with {own}")), true);
}

#[test]
fn an_interface_is_found_by_an_alternative_name() {
    let (lab, name) = (Lab::new(SINGLE, Auto), "enp0s31f6-to-the-studio");
    lab.node("R1").ip(&format!("link property add dev out altname {name}"));
    lab["R1"].edit_config(|text| text.replace("\"out\"", &format!("\"{name}\"")));
    lab.start();
    assert_eq!(lab["R1"].show("interfaces").len(), 2);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    receiver.expect(stream.stop());
}
