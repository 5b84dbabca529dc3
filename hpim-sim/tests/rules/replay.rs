//! The replays of the paper's security section, against an authenticated pair.

use hpim_proto::wire::{self, Algorithm, Envelope, Key, KeyId};
use hpim_proto::{Notice, Protocol, Rejection};
use hpim_sim::{Sent, Topology, for_both_families};

use super::*;

for_both_families!(
    replayed_statements_acks_syncs_and_hellos_change_nothing,
    fragments_replayed_during_a_sync_change_nothing,
    replayed_hellos_cannot_keep_a_dead_router_alive,
    a_replayed_ack_settles_no_later_message,
    a_hello_from_before_a_restart_is_answered_and_changes_nothing,
    a_stranger_without_the_key_creates_no_state,
);

fn key() -> Key {
    Key::new(KeyId(7), Algorithm::Sha256, "secret")
}

fn body<A: Address>(sent: &Sent<A>) -> Body<A> {
    let ip = Envelope { source: sent.transmit.source, destination: sent.transmit.destination };
    wire::decode(&sent.transmit.payload, ip, &[key()]).unwrap().body
}

/// A pair with a past: joins, leaves, a withdrawal, a goodbye, a restart and a lost adjacency.
fn pair_with_recording<A: Address>() -> (Network<A>, Vec<Sent<A>>) {
    let topology = Topology::parse("src: Source R1.up; a: R1.down R2.up; c: R2.down Host");
    let mut network = Network::stopped(topology, Metrics::Growing, 0);
    network.configure_all_ports(|port| (port.keys, port.mtu) = (vec![key()], 150));
    network.start_all();
    let steps: [fn(&mut Network<A>); 9] = [
        |n| n.join("Host", A::group(0)),
        |n| n.stop("R2"),
        |n| n.start("R2"),
        |n| _ = n.deaf.insert(n.topology().port("R1.down").id),
        |n| n.deaf.clear(),
        |n| n.set_route("R1", "src", None),
        |n| n.reroute(),
        |n| n.leave("Host", A::group(0)),
        |n| n.join("Host", A::group(0)),
    ];
    for step in steps {
        step(&mut network);
        (0..12).for_each(|group| _ = network.send("Source", A::group(group)));
        network.run_for(secs(45));
    }
    let mut recording = std::mem::take(&mut network.log);
    recording.retain(|sent| {
        sent.transmit.protocol == Protocol::Hpim && network.topology()[sent.from].link == "a"
    });
    (network, recording)
}

/// All that the routers show, but for the Hold Times that any Hello refreshes.
fn picture<A: Address>(network: &Network<A>) -> String {
    let describe = |name| {
        let neighbors = network.router(name).unwrap().neighbors();
        let neighbors: Vec<_> = neighbors
            .map(|(_, n)| (n.state, n.boot_time, n.snapshot_sn, n.checkpoint_sn, n.my_sn))
            .collect();
        let trees: Vec<_> = (0..12)
            .map(|group| network.tree(name, network.sg("Source", A::group(group))))
            .collect();
        format!("{neighbors:?} {trees:?}")
    };
    describe("R1") + &describe("R2")
}

fn replayed_statements_acks_syncs_and_hellos_change_nothing<A: Address>() {
    let (network, recording) = pair_with_recording::<A>();
    let kinds: std::collections::BTreeSet<_> =
        recording.iter().map(|sent| sent.transmit.payload[4]).collect();
    assert_eq!(kinds.len(), 7);
    for sent in recording {
        let mut attacked = network.clone();
        attacked.transmit(sent.from, sent.transmit.clone());
        attacked.run_for(millis(100));
        assert_eq!(picture(&attacked), picture(&network), "{:?}", body(&sent));
        // The CheckpointSN spares even the ACK.
        let answers =
            attacked.log[1..].iter().filter(|sent| sent.transmit.protocol == Protocol::Hpim);
        assert!(!answers.map(body).any(|answer| matches!(answer, Body::Ack(_))));
    }
}

fn fragments_replayed_during_a_sync_change_nothing<A: Address>() {
    let (mut network, mut recording) = pair_with_recording::<A>();
    network.crash("R2");
    network.start("R2");
    let mut undisturbed = network.clone();
    for _ in 0..12 {
        network.run_for(millis(1));
        recording.append(&mut network.log);
        for sent in recording
            .iter()
            .filter(|s| s.transmit.protocol == Protocol::Hpim && matches!(body(s), Body::Sync(_)))
        {
            network.transmit(sent.from, sent.transmit.clone());
        }
        network.log.clear();
    }
    network.run_for(secs(15));
    undisturbed.run_for(secs(15) + millis(12));
    assert_eq!(picture(&network), picture(&undisturbed));
}

fn replayed_hellos_cannot_keep_a_dead_router_alive<A: Address>() {
    let (mut network, recording) = pair_with_recording::<A>();
    let r2 = network.topology().port("R2.up").id;
    let hello = recording
        .iter()
        .rfind(|sent| sent.from == r2 && matches!(body(sent), Body::Hello(_)))
        .unwrap();
    network.crash("R2");
    let lost = network.neighbors_lost();
    network.send("Source", A::group(99));
    for _ in 0..13 {
        network.transmit(r2, hello.transmit.clone());
        network.run_for(secs(1));
    }
    assert_eq!(network.neighbors_lost(), lost + 1);
    assert_eq!(network.send("Source", A::group(0)).links.len(), 1);
}

fn a_hello_from_before_a_restart_is_answered_and_changes_nothing<A: Address>() {
    let mut network = joined(started::<A>(CHAIN));
    let [r1, r2] = ["R1.down", "R2.up"].map(|name| network.topology().port(name).clone());
    let is_hpim = |sent: &&Sent<A>| sent.transmit.protocol == Protocol::Hpim;
    let hello = network.log.iter().filter(is_hpim).find(|sent| sent.from == r2.id).unwrap().clone();
    network.kill_controller("R2");
    network.start("R2");
    network.send("Source", A::group(0));
    network.run_for(secs(1));
    network.log.clear();
    let before = picture(&network);
    network.transmit(r2.id, hello.transmit);
    network.run_for(secs(1));
    let mut answers = network.log.iter().filter(is_hpim).filter(|sent| sent.from == r1.id);
    assert!(answers.any(|sent| matches!(sent.bodies()[..], [Body::Sync(_)])));
    assert_eq!(network.notices("R1"), [Notice::NeighborBootTimeBehind(r2.control_address())]);
    assert_eq!(network.notices("R2"), []);
    assert_eq!(picture(&network), before);
}

fn a_replayed_ack_settles_no_later_message<A: Address>() {
    let (mut network, recording) = pair_with_recording::<A>();
    network.crash("R2");
    network.set_route("R1", "src", None);
    for sent in recording.into_iter().filter(|sent| matches!(body(sent), Body::Ack(_))) {
        network.transmit(sent.from, sent.transmit);
    }
    network.run_for(secs(1));
    assert!(!network.router("R1").unwrap().is_settled());
}

fn a_stranger_without_the_key_creates_no_state<A: Address>() {
    let mut network = Network::<A>::stopped(Topology::parse(CHAIN), Metrics::Growing, 0);
    network.configure_port("R1.down", |port| port.keys = vec![key()]);
    network.configure_port("R2.up", |port| {
        port.keys = vec![Key::new(KeyId(7), Algorithm::Sha256, "guess")]
    });
    network.start_all();
    network.run_for(secs(1));
    assert_eq!(network.router("R1").unwrap().neighbors().count(), 0);
    assert_eq!(network.rejections("R1"), [Rejection::KeyMismatch]);
}
