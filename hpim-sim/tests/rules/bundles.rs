use hpim_proto::wire::Packet;
use hpim_sim::{Faults, for_both_families};

use super::*;

for_both_families!(
    a_mass_move_takes_a_message_for_many_trees,
    a_neighbor_without_the_extension_gets_none,
    they_fit_the_mtu,
    they_shrink_for_a_neighbor_with_a_smaller_mtu,
    they_survive_loss_duplication_and_reordering,
);

const TREES: u32 = 1000;
const TWO_LINKS: &str = "src: Source R1.up; a: R1.a R2.a; b: R1.b R2.b=20; c: R2.down Host";

/// `Host` wants every tree.
fn with_trees<A: Address>(mut network: Network<A>) -> Network<A> {
    network.run_for(secs(1));
    (0..TREES).for_each(|group| network.join("Host", A::group(group)));
    network.run_for(secs(1));
    (0..TREES).for_each(|group| _ = network.send("Source", A::group(group)));
    network.run_for(secs(2));
    network.log.clear();
    network
}

/// Moves every tree to the link `b`, and checks that each then takes that link alone.
#[track_caller]
fn move_all<A: Address>(network: &mut Network<A>, time: Duration) {
    network.set_cost("R2.b", 5);
    network.reroute();
    network.run_for(time);
    for trace in (0..TREES).map(|group| network.send("Source", A::group(group))) {
        assert_eq!((trace.received.get("Host"), trace.links.get("a")), (Some(&1), None));
    }
    assert_eq!(network.neighbors_lost(), 0);
}

/// The destinations of the bundles that have been sent on a link.
fn bundles<A: Address>(network: &Network<A>, link: &str) -> Vec<A> {
    let sent = network.log.iter().filter(|sent| network.topology()[sent.from].link == link);
    let bundles = sent.filter(|sent| matches!(sent.packet(), Some(Packet::Bundle(..))));
    bundles.map(|sent| sent.transmit.destination).collect()
}

fn a_mass_move_takes_a_message_for_many_trees<A: Address>() {
    let mut network = with_trees(started::<A>(TWO_LINKS));
    move_all(&mut network, millis(20));
    assert!(statements(&network, "R2.b").len() >= TREES as usize);
    assert!(network.log.len() < TREES as usize / 4, "{} messages", network.log.len());
    assert!(["R1", "R2"].iter().all(|name| network.router(name).unwrap().is_settled()));
    assert_eq!(statements(&network, "R1.up"), []);
}

fn a_neighbor_without_the_extension_gets_none<A: Address>() {
    let topology = Topology::parse(&TWO_LINKS.replace("R2.a;", "R2.a R3.a;"));
    let mut network = Network::<A>::stopped(topology, Metrics::Growing, 0);
    ["R1", "R2"].iter().for_each(|router| network.offer_extensions(router, None));
    network.start_all();
    let mut network = with_trees(network);
    move_all(&mut network, secs(1));
    assert!(bundles(&network, "b").contains(&A::ALL_HPIM_ROUTERS));
    let old = network.topology().port("R3.a").control_address();
    assert!(bundles(&network, "a").iter().all(|&to| to != old && to != A::ALL_HPIM_ROUTERS));
}

fn they_fit_the_mtu<A: Address>() {
    let mut network = started::<A>(TWO_LINKS);
    network.configure_all_ports(|port| port.mtu = 300);
    let mut network = with_trees(network);
    move_all(&mut network, secs(1));
    let longest = network.log.iter().map(|sent| A::HEADER_LEN + sent.transmit.payload.len()).max();
    assert!((250..=300).contains(&longest.unwrap()), "{longest:?}");
}

fn they_shrink_for_a_neighbor_with_a_smaller_mtu<A: Address>() {
    let mut network = started::<A>(TWO_LINKS);
    network.configure_all_ports(|port| port.mtu = 1280);
    network.configure_port("R2.b", |port| port.mtu = 9000);
    move_all(&mut with_trees(network), secs(2));
}

fn they_survive_loss_duplication_and_reordering<A: Address>() {
    let mut network = with_trees(started::<A>(TWO_LINKS));
    network.faults =
        Faults { loss: 0.2, duplication: 0.2, jitter: millis(20), ..Faults::default() };
    for cost in [5, 30, 5, 30] {
        network.set_cost("R2.b", cost);
        network.reroute();
        network.run_for(millis(10));
    }
    move_all(&mut network, secs(10));
    assert!(!bundles(&network, "b").is_empty());
}
