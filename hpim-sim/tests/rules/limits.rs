use hpim_proto::membership::{RecordKind, Version};
use hpim_proto::wire::{self, Envelope, Message, Options};
use hpim_proto::{BootTime, Protocol, Rejection, Transmit};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    hundreds_of_hellos_are_spread_over_several_calls,
    a_refused_tree_is_taken_up_when_there_is_room,
    trees_that_work_outlast_a_resynchronization_and_a_flood_at_the_limit,
    a_noisy_interface_leaves_room_for_the_others,
    a_neighbor_with_too_many_trees_is_kept,
    strangers_cannot_displace_a_neighbor,
    a_message_from_beyond_the_link_is_refused,
    memberships_past_the_limit_are_refused_and_the_rest_live_on,
);

fn a_noisy_interface_leaves_room_for_the_others<A: Address>() {
    let mut network = streaming::<A>("src: Source R1.a; noisy: Noise R1.b; c: R1.c Host");
    network.configure("R1", |settings| settings.limits.flows = 80);
    (0..200).for_each(|group| _ = network.send("Noise", A::group(group)));
    assert_eq!(network.router("R1").unwrap().tree_count(), 70);
    assert_eq!(network.rejections("R1"), [Rejection::FlowLimit; 131]);
    network.join("Host", A::group(500));
    network.settle();
    assert_eq!(network.send("Source", A::group(500)).received.len(), 1);
}

fn a_neighbor_with_too_many_trees_is_kept<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.configure("R2", |settings| settings.limits.flows = 80);
    (1..200).for_each(|group| _ = network.send("Source", A::group(group)));
    network.run_for(secs(30));
    assert_eq!(network.router("R2").unwrap().tree_count(), 70);
    assert_eq!((network.neighbors_lost(), copies(&mut network)), (0, 1));
}

fn hello_from<A: Address>(network: &mut Network<A>, source: A) {
    let (from, destination) = (network.topology().port("R1.down").id, A::ALL_HPIM_ROUTERS);
    let body = Body::Hello(Options { hold_time: Some(secs(999)), checkpoint_sn: None });
    let payload = wire::encode(
        &Message { boot_time: BootTime(1), body },
        Envelope { source, destination },
        None,
    );
    network.transmit(
        from,
        Transmit {
            interface: from.interface(),
            protocol: Protocol::Hpim,
            source,
            destination,
            payload,
        },
    );
}

fn strangers_cannot_displace_a_neighbor<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    let first: A = network.topology().port("R2.up").control_address();
    (1..200).for_each(|number| hello_from(&mut network, A::from_u128(first.to_u128() + number)));
    network.run_for(secs(1));
    assert_eq!(network.rejections("R2"), [Rejection::NeighborLimit; 72]);
    network.run_for(secs(12));
    assert_eq!(network.router("R2").unwrap().neighbors().count(), 2);
    assert_eq!((network.neighbors_lost(), copies(&mut network)), (0, 1));
}

fn a_message_from_beyond_the_link_is_refused<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    hello_from(&mut network, A::on_link(77, 1));
    network.settle();
    assert_eq!(network.rejections("R2"), [Rejection::OffLink]);
}

fn memberships_past_the_limit_are_refused_and_the_rest_live_on<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.configure("R3", |s| {
        (s.limits.groups_per_interface, s.limits.sources_per_interface) = (2, 3)
    });
    let sources: Vec<_> = (1..=4).map(|host| A::on_link(9, host)).collect();
    (1..=2).for_each(|g| {
        network.report("Host", Version::SourceFilters, RecordKind::Allow, A::group(g), &sources)
    });
    network.settle();
    assert_eq!(network.rejections("R3"), [Rejection::SourceLimit, Rejection::GroupLimit]);
    for _ in 0..6 {
        network.run_for(secs(100));
        assert_eq!(copies(&mut network), 1);
    }
}

fn trees_that_work_outlast_a_resynchronization_and_a_flood_at_the_limit<A: Address>() {
    let mut network = streaming::<A>(CHAIN);
    network.configure("R2", |settings| settings.limits.flows = 16);
    for group in (1..1000).rev() {
        network.send("Source", A::group(group));
        network.run_for(millis(1));
    }
    network.run_for(secs(1));
    assert!(network.router("R1").unwrap().is_settled(), "every message is acknowledged");
    network.start("R1");
    network.run_for(secs(1));
    assert_eq!(
        network.tree("R3", network.sg("Source", A::group(999))).unwrap().state,
        TreeState::Active
    );
}

fn a_refused_tree_is_taken_up_when_there_is_room<A: Address>() {
    // With so many, even the neighbor's claims find no room, and only a Sync brings them back.
    for others in [20, 5000] {
        let mut network = Network::<A>::synced(CHAIN, Metrics::Growing);
        network.configure("R2", |settings| settings.limits.flows = 16);
        network.configure_all_ports(|port| port.initial_flood = false);
        network.join("Host", A::group(0));
        (1..=others).for_each(|group| _ = network.send("Source", A::group(group)));
        network.run_for(secs(100));
        network.send("Source", A::group(0));
        network.run_for(secs(100));
        assert_eq!(copies(&mut network), 0);
        network.run_for(secs(11));
        assert_eq!((copies(&mut network), network.neighbors_lost()), (1, 0), "{others}");
    }
}

fn hundreds_of_hellos_are_spread_over_several_calls<A: Address>() {
    use hpim_proto::{BootTime, InterfaceId, InterfaceSettings, Rib, Route, Router, Settings};
    struct NoRoutes;
    impl<A> Rib<A> for NoRoutes {
        fn route(&self, _: A) -> Option<Route<A>> {
            None
        }
    }
    let mut router = Router::<A>::new(Settings::default());
    for link in 1..=250 {
        let mut settings = InterfaceSettings::new(A::on_link(link, 1), A::PREFIX_LENGTH);
        settings.membership = false;
        router.configure_interface(
            Instant::START,
            InterfaceId(link.into()),
            settings,
            Default::default(),
            || BootTime(1),
        );
    }
    let mut call = |now| {
        router.advance(now, &NoRoutes);
        (std::iter::from_fn(|| router.poll_transmit()).count(), router.deadline().unwrap() <= now)
    };
    assert_eq!(call(Instant::START), (250, false));
    let due = Instant::START + Settings::default().timers.hello;
    assert_eq!([due; 16].map(call)[..], [&[(16, true); 15][..], &[(10, false)]].concat());
}
