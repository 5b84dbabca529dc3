//! The path extension: asking each router between here and the source.

use hpim_proto::wire::{Algorithm, Key, KeyId, Onward, Packet, PathId, PathMessage};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    each_router_answers_up_to_the_source_with_or_without_a_tree,
    a_path_ends_where_a_router_cannot_go_on,
    a_query_without_the_key_gets_no_answer,
    a_loop_of_routes_ends_the_query,
    a_neighbor_gets_32_answers_in_two_seconds,
);

fn chain<A: Address>() -> Network<A> {
    joined(started(CHAIN))
}

/// For each router that answers R3, how the path goes on.
fn path<A: Address>(network: &mut Network<A>) -> Vec<Onward> {
    let hops = network.path("R3", network.sg("Source", A::group(0)));
    assert!(hops.iter().zip(0..).all(|(hop, distance)| hop.distance.0 == distance));
    hops.iter().map(|hop| hop.onward).collect()
}

fn each_router_answers_up_to_the_source_with_or_without_a_tree<A: Address>() {
    let mut network = chain::<A>();
    let parents =
        ["R2.down", "R1.down"].map(|port| Some(network.topology().port(port).control_address()));
    for packets in [0, 1] {
        let hops = network.path("R3", network.sg("Source", A::group(0)));
        assert_eq!(
            Vec::from_iter(hops.iter().map(|hop| (hop.onward, hop.parent, hop.report.packets))),
            [
                (Onward::Parent, parents[0], packets),
                (Onward::Parent, parents[1], packets),
                (Onward::Source, None, packets)
            ]
        );
        stream(&mut network, secs(1));
    }
}

fn a_path_ends_where_a_router_cannot_go_on<A: Address>() {
    let ends = |change: fn(&mut Network<A>)| {
        let mut network = chain::<A>();
        change(&mut network);
        network.run_for(secs(1));
        path(&mut network)[1..].to_vec()
    };
    assert_eq!(ends(|network| network.kill_controller("R1")), [Onward::Parent]);
    assert_eq!(ends(|network| network.stop("R1")), [Onward::NoNeighbor]);
    assert_eq!(ends(|network| network.set_route("R2", "src", None)), [Onward::NoRoute]);
    let older = |network: &mut Network<A>| {
        network.configure_options("R1.down", |options| options.extensions = false);
        network.start("R1");
    };
    assert_eq!(ends(older), [Onward::Unsupported]);
}

fn a_query_without_the_key_gets_no_answer<A: Address>() {
    let mut network = chain::<A>();
    let key = |secret| vec![Key::new(KeyId(1), Algorithm::Sha256, secret)];
    network.configure_all_ports(|port| port.keys = key("right"));
    network.run_for(secs(1));
    assert_eq!(path(&mut network).len(), 3);
    network.configure_port("R3.up", |port| port.keys = key("wrong"));
    assert_eq!(path(&mut network), [Onward::Parent]);
}

fn a_loop_of_routes_ends_the_query<A: Address>() {
    let mut network = chain::<A>();
    let backward = network.topology().paths_to("c", Metrics::Growing).remove("R2");
    network.set_route("R2", "src", backward.as_ref());
    assert_eq!(path(&mut network), [Onward::Parent, Onward::Parent, Onward::Loop]);
}

fn a_neighbor_gets_32_answers_in_two_seconds<A: Address>() {
    let mut network = chain::<A>();
    path(&mut network);
    let is_query = |sent: &&hpim_sim::Sent<A>| {
        matches!(sent.packet(), Some(Packet::Path(_, _, PathMessage::Query(..))))
    };
    let query = network.log.iter().find(is_query).unwrap().clone();
    let Some(Packet::Path(boot_time, _, message)) = query.packet() else { unreachable!() };
    network.run_for(secs(2));
    network.log.clear();
    for id in 0..100 {
        let mut transmit = query.transmit.clone();
        let ip = hpim_proto::wire::Envelope {
            source: transmit.source,
            destination: transmit.destination,
        };
        let packet = Packet::Path(boot_time, PathId(id), message.clone());
        transmit.payload = hpim_proto::wire::encode_packet(&packet, ip, None);
        network.transmit(query.from, transmit);
    }
    network.run_for(secs(1));
    assert_eq!(network.log.iter().filter(is_query).count(), 100 + 32);
    network.run_for(secs(2));
    assert_eq!(path(&mut network).len(), 3);
}
