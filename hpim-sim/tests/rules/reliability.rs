use hpim_proto::Sn;
use hpim_proto::wire::{Algorithm, Key, KeyId};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    a_neighbor_that_was_stalled_catches_up_at_the_pace_of_its_acks,
    a_sync_shrinks_to_the_neighbors_mtu,
    a_sync_that_fails_is_told,
    hellos_are_repeated_after_a_flap,
    a_restart_keeps_its_root_among_equal_cost_paths,
    a_mass_move_takes_two_messages_for_each_tree,
    retransmission_backs_off_and_gives_up_after_twelve_seconds,
    a_newer_statement_replaces_one_that_is_unacknowledged,
    a_burst_stays_within_the_window,
    a_dead_neighbor_does_not_hold_back_the_link,
    the_checkpoint_stays_below_what_is_unacknowledged,
    sn_overflow_raises_the_boot_time_and_loses_nothing,
    a_sync_is_cut_to_the_mtu,
    a_key_is_replaced_without_losing_a_neighbor,
    a_restart_anywhere_in_a_chain_loses_nothing,
);

fn deafen<A: Address>(network: &mut Network<A>, port: &str) {
    network.deaf.insert(network.topology().port(port).id);
}

fn retransmission_backs_off_and_gives_up_after_twelve_seconds<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    deafen(&mut network, "R2.up");
    let start = network.now;
    network.send("Source", A::group(1));
    network.run_for(millis(11_999));
    let times: Vec<_> =
        statements(&network, "R1.down").iter().map(|(at, _)| (*at - start).as_millis()).collect();
    assert_eq!(times, [0, 50, 150, 350, 750, 1550, 3150, 6150, 9150]);
    assert_eq!(network.neighbors_lost(), 0);
    network.run_for(millis(1));
    assert_eq!(network.neighbors_lost(), 1);
}

fn a_newer_statement_replaces_one_that_is_unacknowledged<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    deafen(&mut network, "R3.up");
    network.set_cost("R2.up", 50);
    network.reroute_only(&["R2"]);
    network.set_route("R2", "src", None);
    network.run_for(secs(1));
    let sent = statements(&network, "R2.down");
    assert!(matches!(sent[0].1, Statement::IamUpstream(_)) && sent.len() > 3);
    assert!(sent[1..].iter().all(|(_, statement)| *statement == Statement::IamNoLongerUpstream));
}

fn a_burst_stays_within_the_window<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    (1..=1000).for_each(|group| _ = network.send("Source", A::group(group)));
    assert_eq!(statements(&network, "R1.down").len(), 128);
    network.settle();
    assert_eq!(statements(&network, "R1.down").len(), 1000);
    assert_eq!(network.router("R3").unwrap().tree_count(), 1001);
}

fn a_dead_neighbor_does_not_hold_back_the_link<A: Address>() {
    let mut network =
        streaming::<A>("src: Source R1.up; lan: R1.down R2.up R3.up; c: R3.down Host");
    network.crash("R2");
    (1..=1000).for_each(|group| _ = network.send("Source", A::group(group)));
    network.run_for(secs(2));
    let last = network.tree("R3", network.sg("Source", A::group(1000))).unwrap();
    assert_eq!(last.state, TreeState::Active);
}

fn the_checkpoint_stays_below_what_is_unacknowledged<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    let r1_as_r2_sees_it =
        |network: &Network<A>| network.router("R2").unwrap().neighbors().next().unwrap().1;
    let last_used = network.router("R1").unwrap().neighbors().next().unwrap().1.my_sn;
    deafen(&mut network, "R1.down");
    network.send("Source", A::group(1));
    network.run_for(secs(10));
    assert_eq!(r1_as_r2_sees_it(&network).checkpoint_sn, last_used);
    network.deaf.clear();
    network.run_for(secs(30));
    assert!(r1_as_r2_sees_it(&network).checkpoint_sn > last_used);
}

fn sn_overflow_raises_the_boot_time_and_loses_nothing<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    let r1 = |network: &Network<A>| network.router("R2").unwrap().neighbors().next().unwrap().1;
    let before = r1(&network).boot_time;
    network.skip_to_sn("R1.down", Sn(u32::MAX - 70_000));
    for group in 1..5000 {
        network.send("Source", A::group(group));
        network.run_for(millis(1));
        assert_eq!(copies(&mut network), 1);
    }
    network.settle();
    assert_eq!(r1(&network).boot_time, before.next());
    assert!(r1(&network).snapshot_sn < Sn(10));
    assert_eq!(network.router("R3").unwrap().tree_count(), 5000);
}

fn a_sync_is_cut_to_the_mtu<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network
        .configure_all_ports(|port| port.keys = vec![Key::new(KeyId(1), Algorithm::Sha512, "k")]);
    (1..500).for_each(|group| _ = network.send("Source", A::group(group)));
    network.crash("R3");
    network.start("R3");
    network.settle();
    let longest = network.log.iter().map(|sent| A::HEADER_LEN + sent.transmit.payload.len()).max();
    assert!((1500 - 2 * A::LEN - 8..=1500).contains(&longest.unwrap()));
    assert_eq!(network.router("R3").unwrap().tree_count(), 500);
}

fn a_key_is_replaced_without_losing_a_neighbor<A: Address>() {
    let (old, new) =
        (Key::new(KeyId(0), Algorithm::Md5, "old"), Key::new(KeyId(2), Algorithm::Sha256, "new"));
    let mut network = streaming::<A>(CHAIN);
    network.configure_all_ports(|port| port.keys = vec![old.clone()]);
    for keys in [vec![old.clone(), new.clone()], vec![new.clone(), old], vec![new]] {
        for port in ["R1.down", "R2.up"] {
            network.configure_port(port, |port| port.keys = keys.clone());
            network.run_for(secs(50));
            assert_eq!(copies(&mut network), 1);
        }
    }
    assert_eq!((network.neighbors_lost(), network.rejections("R2")), (0, &[][..]));
}

fn a_restart_anywhere_in_a_chain_loses_nothing<A: Address>() {
    for (router, flood) in ["R1", "R2", "R3"].into_iter().flat_map(|r| [(r, true), (r, false)]) {
        let mut network = streaming::<A>(CHAIN);
        network.configure_all_ports(|port| port.initial_flood = flood);
        network.kill_controller(router);
        network.run_for(secs(3));
        network.start(router);
        for pause in std::iter::repeat_n(1, 50).chain([500; 60]) {
            assert_eq!(
                (copies(&mut network), state(&network, "R3")),
                (1, TreeState::Active),
                "{router}"
            );
            network.run_for(millis(pause));
        }
    }
}

fn a_mass_move_takes_two_messages_for_each_tree<A: Address>() {
    let mut network =
        streaming::<A>("src: Source R1.up; a: R1.a R2.a; b: R1.b R2.b=20; c: R2.down Host");
    (1..1000).for_each(|group| _ = network.send("Source", A::group(group)));
    network.settle();
    network.log.clear();
    network.set_cost("R2.b", 5);
    network.reroute();
    network.settle();
    assert!((1000..1200).contains(&statements(&network, "R2.b").len()));
    let upstream_on_b =
        |group| network.tree("R1", network.sg("Source", A::group(group))).unwrap().branches[2].best;
    assert!((0..1000).all(|group| upstream_on_b(group).is_none()));
}

fn a_neighbor_that_was_stalled_catches_up_at_the_pace_of_its_acks<A: Address>() {
    let mut network =
        streaming::<A>("src: Source R1.up; lan: R1.down R2.up R3.up; c: R3.down Host");
    deafen(&mut network, "R3.up");
    (1..=10_000).for_each(|group| _ = network.send("Source", A::group(group)));
    network.run_for(secs(9));
    network.deaf.clear();
    network.run_for(secs(4));
    assert!(network.router("R1").unwrap().is_settled());
    assert_eq!((network.router("R3").unwrap().tree_count(), network.neighbors_lost()), (10_001, 0));
}

fn a_sync_shrinks_to_the_neighbors_mtu<A: Address>() {
    for restarted in ["R1", "R2"] {
        let mut network = streaming::<A>(CHAIN);
        network.configure_port("R1.down", |port| port.mtu = 9000);
        (1..200).for_each(|group| _ = network.send("Source", A::group(group)));
        network.settle();
        network.start(restarted);
        network.run_for(millis(500));
        assert!(network.router("R2").unwrap().is_settled(), "{restarted}");
        assert_eq!(
            network.tree("R3", network.sg("Source", A::group(199))).unwrap().state,
            TreeState::Active
        );
    }
}

fn a_sync_that_fails_is_told<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.stop("R3");
    deafen(&mut network, "R3.up");
    network.start("R3");
    network.run_for(secs(13));
    let r3 = network.topology().port("R3.up").control_address();
    assert_eq!(network.notices("R2"), [hpim_proto::Notice::SyncFailed(r3)]);
}

fn hellos_are_repeated_after_a_flap<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.set_up("R2.down", false);
    network.announce_carrier("R2.down", true);
    network.run_for(secs(2));
    network.set_passing("R2.down", true);
    network.run_for(millis(510));
    assert_eq!(copies(&mut network), 1);
}

fn a_restart_keeps_its_root_among_equal_cost_paths<A: Address>() {
    let mut network =
        streaming::<A>("src: Source R1.up; a: R1.a R2.a; b: R1.b R2.b; c: R2.down Host");
    network.configure_port("R1.b", |port| port.hpim = false);
    network.run_for(secs(1));
    network.lifelike = true;
    network.start("R2");
    assert_eq!(stream(&mut network, secs(30)), Tally::default());
}
