//! Extensions, and the probing of neighbors.

use hpim_proto::wire::{self, Algorithm, Envelope, Extension, Key, KeyId, Packet};
use hpim_proto::{Notice, Protocol};
use hpim_sim::{Faults, for_both_families};

use super::*;

for_both_families!(
    a_silent_forwarder_is_replaced_after_three_periods,
    without_liveness_a_route_change_finds_a_silent_forwarder,
    a_link_that_heals_is_used_again_at_once,
    a_controller_that_is_gone_is_not_given_up_while_its_plane_answers,
    a_stall_of_our_own_blames_nobody,
    a_backlog_stretches_the_hold_time_by_twelve_seconds_at_most,
    a_lossy_link_does_not_flap,
    a_slow_link_does_not_flap,
    a_router_without_the_extension_gets_no_probe,
    with_a_key_a_router_that_drops_unknown_options_still_hears_all_it_needs,
    an_echo_counts_only_with_our_own_mac,
    echoes_that_stand_in_a_growing_queue_keep_a_neighbor,
    a_neighbor_is_kept_until_three_periods_after_its_last_sign_of_life,
);

const SHARED: &str = "src: Source R1.up R2.up; lan: R1.down R2.down R3.up; c: R3.down Host";

fn probing<A: Address>(
    liveness: Option<Duration>,
    prepare: impl FnOnce(&mut Network<A>),
) -> Network<A> {
    let mut network = Network::stopped(Topology::parse(SHARED), Metrics::Growing, 0);
    ["R1", "R2", "R3"].iter().for_each(|router| network.offer_extensions(router, liveness));
    prepare(&mut network);
    network.start_all();
    network.join("Host", A::group(0));
    stream(&mut network, secs(5));
    network
}

fn a_silent_forwarder_is_replaced_after_three_periods<A: Address>() {
    for phase in [0, 10, 20, 30, 40] {
        let mut network = probing::<A>(Some(millis(50)), |_| {});
        network.run_for(millis(phase));
        network.set_passing("R2.down", false);
        let lost = stream(&mut network, secs(1)).lost["Host"];
        assert!((millis(150)..=millis(201)).contains(&lost), "{lost:?}");
        let r2 = network.topology().port("R2.down").control_address();
        assert_eq!(network.notices("R3"), [Notice::ProbesUnanswered(r2)]);
    }
}

fn without_liveness_a_route_change_finds_a_silent_forwarder<A: Address>() {
    let mut network = probing::<A>(None, |_| {});
    network.log.clear();
    network.set_passing("R2.down", false);
    network.run_for(secs(2));
    assert!(!network.log.iter().any(|sent| sent.is_probe_or_echo()));
    // Only R3 learns of anything. R1 follows when R3 asks it for the data.
    network.reroute_only(&["R3"]);
    assert_eq!(stream(&mut network, secs(2)).lost["Host"], millis(901));
}

fn a_link_that_heals_is_used_again_at_once<A: Address>() {
    let mut network =
        probing::<A>(Some(millis(50)), |network| network.offer_extensions("R2", None));
    network.set_passing("R2.down", false);
    network.run_for(secs(1));
    network.set_passing("R2.down", true);
    let tally = stream(&mut network, secs(3));
    assert!(tally.lost.is_empty() && tally.doubled["Host"] < millis(450), "{tally:?}");
}

fn a_controller_that_is_gone_is_not_given_up_while_its_plane_answers<A: Address>() {
    let mut network = probing::<A>(Some(millis(50)), |_| {});
    network.kill_controller("R3");
    // This gives its neighbors something that it does not acknowledge.
    network.send("Source", A::group(1));
    assert_eq!(stream(&mut network, secs(25)), Tally::default());
    network.start("R3");
    assert_eq!((stream(&mut network, secs(25)), network.neighbors_lost()), (Tally::default(), 0));
}

fn a_stall_of_our_own_blames_nobody<A: Address>() {
    let mut network = probing::<A>(Some(millis(50)), |_| {});
    for _ in 0..100 {
        network.run_for(millis(7));
        // What was on its way is lost as well.
        network.in_transit.clear();
        network.now = network.now + millis(250);
        network.run_for(millis(20));
    }
    assert_eq!(network.neighbors_lost(), 0);
}

fn a_backlog_stretches_the_hold_time_by_twelve_seconds_at_most<A: Address>() {
    let kept_for = |backlog: Duration| {
        let mut network = Network::<A>::synced("link: R1.a R2.a", Metrics::Growing);
        network.crash("R2");
        let start = network.now;
        while network.neighbors_lost() == 0 && network.now < start + secs(99) {
            if network.now < start + backlog {
                network.announce_backlog("R1.a");
            }
            network.run_for(millis(50));
        }
        network.now - start
    };
    let hold_time = kept_for(Duration::ZERO);
    assert_eq!(kept_for(hold_time - secs(1)), hold_time);
    assert_eq!(kept_for(hold_time + secs(5)), hold_time + millis(5050));
    assert_eq!(kept_for(secs(99)), hold_time + secs(12));
}

fn a_lossy_link_does_not_flap<A: Address>() {
    let mut network = probing::<A>(Some(millis(50)), |_| {});
    network.faults = Faults { loss: 0.2, ..Faults::default() };
    network.run_for(secs(60));
    assert_eq!(network.neighbors_lost(), 0);
}

fn a_slow_link_does_not_flap<A: Address>() {
    let mut network = probing::<A>(None, |network| network.faults.delay = millis(400));
    for _ in 0..20 {
        network.change_unrelated_route("R3");
        network.run_for(secs(2));
    }
    assert_eq!(network.neighbors_lost(), 0);
    network.set_passing("R2.down", false);
    network.change_unrelated_route("R3");
    network.run_for(secs(6));
    assert_eq!(network.neighbors_lost(), 1);
}

fn a_router_without_the_extension_gets_no_probe<A: Address>() {
    let network = probing::<A>(Some(millis(50)), |network| {
        network.configure_options("R1.down", |options| options.extensions = false);
    });
    let port = |name| network.topology().port(name);
    let probed = |name| {
        network.log.iter().any(|sent| {
            sent.is_probe_or_echo() && sent.transmit.destination == port(name).control_address()
        })
    };
    let offers = |name| {
        let extensions = network
            .router("R3")
            .unwrap()
            .extensions(port("R3.up").id.interface(), port(name).control_address());
        extensions.contains(Extension::Liveness)
    };
    assert_eq!(
        ["R1.down", "R2.down"].map(|name| (offers(name), probed(name))),
        [(false, false), (true, true)]
    );
}

fn key() -> Key {
    Key::new(KeyId(7), Algorithm::Sha256, "secret")
}

fn with_a_key_a_router_that_drops_unknown_options_still_hears_all_it_needs<A: Address>() {
    let mut network = Network::<A>::stopped(Topology::parse(CHAIN), Metrics::Growing, 0);
    network.configure_all_ports(|port| port.keys = vec![key()]);
    ["R1", "R2"].iter().for_each(|router| network.offer_extensions(router, None));
    network.start_all();
    let (r3, end) = (network.topology().port("R3.up").id, network.now + secs(200));
    let mut last_dropped = network.now;
    loop {
        network.in_transit.retain(|(due, frame)| {
            let ip =
                Envelope { source: frame.transmit.source, destination: frame.transmit.destination };
            let packet = wire::decode_packet(&frame.transmit.payload, ip, &[key()]);
            let dropped = frame.to == r3 && matches!(packet, Ok(Packet::Message(_, Some(_))));
            last_dropped = if dropped { *due } else { last_dropped };
            !dropped
        });
        if !network.step(end) {
            break;
        }
    }
    assert!(network.router("R3").unwrap().is_settled() && network.neighbors_lost() == 0);
    assert!(last_dropped < Instant::START + secs(41), "it is spared the offers after a while");
    let r2 = network.router("R2").unwrap();
    let offered =
        r2.neighbors().map(|(id, neighbor)| r2.extensions(id, neighbor.address).iter().count());
    assert_eq!(Vec::from_iter(offered), [6, 0]);
}

fn an_echo_counts_only_with_our_own_mac<A: Address>() {
    let mut network = probing::<A>(Some(millis(50)), |network| {
        network.configure_all_ports(|port| port.keys = vec![key()]);
    });
    assert_eq!((network.neighbors_lost(), network.rejections("R3")), (0, &[][..]));
    let [r2, r3] = ["R2.down", "R3.up"].map(|name| network.topology().port(name).id);
    let end = network.now + secs(1);
    while network.step(end) {
        for (_, frame) in &mut network.in_transit {
            if (frame.from, frame.to, frame.transmit.protocol) == (r2, r3, Protocol::Hpim) {
                frame.transmit.payload[8..16].fill(0);
            }
        }
    }
    assert!(matches!(network.notices("R3"), [Notice::ProbesUnanswered(_)]));
}

fn echoes_that_stand_in_a_growing_queue_keep_a_neighbor<A: Address>() {
    let mut network = probing::<A>(Some(millis(50)), |_| {});
    for delay in (0..500).step_by(5) {
        network.faults.delay = millis(delay);
        network.run_for(millis(10));
    }
    assert_eq!((stream(&mut network, secs(5)), network.neighbors_lost()), (Tally::default(), 0));
}

/// R3 gets no message at all, and signs of life only from R2.
fn a_neighbor_is_kept_until_three_periods_after_its_last_sign_of_life<A: Address>() {
    let network = probing::<A>(Some(millis(50)), |_| {});
    let [r1, r2] = ["R1.down", "R2.down"].map(|it| network.topology().port(it).control_address());
    let (mut router, start) = (network.router("R3").unwrap().clone(), network.now);
    let (last_sign, mut lost, mut hellos) = (start + secs(2), Vec::new(), 0);
    for now in (0..2500).map(|elapsed| start + millis(elapsed)) {
        for (id, neighbor) in Vec::from_iter(router.overdue_neighbors(now)) {
            if neighbor == r2 {
                router.handle_sign_of_life(now, id, neighbor, now - last_sign);
            }
        }
        router.advance(now, &NoRoutes);
        while let Some(update) = router.poll_update() {
            if let hpim_proto::Update::Notice(_, notice) = update {
                lost.push((notice, now - start));
            }
        }
        while let Some(sent) = router.poll_transmit() {
            let ip = Envelope { source: sent.source, destination: sent.destination };
            let body = wire::decode(&sent.payload, ip, &[]).map(|message| message.body);
            hellos += usize::from(matches!(body, Ok(Body::Hello(_))));
        }
    }
    let [(first, early), (second, late)] = lost[..] else { panic!("{lost:?}") };
    assert_eq!([first, second], [r1, r2].map(Notice::ProbesUnanswered));
    assert!(early <= millis(201) && (millis(2140)..millis(2160)).contains(&late), "{lost:?}");
    assert!((5..10).contains(&hellos), "{hellos} Hellos, which a full queue may drop");
}
