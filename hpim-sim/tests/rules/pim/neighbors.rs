//! Hellos, the DR, and what is not heeded.

use hpim_proto::pim::Hello;
use hpim_proto::wire::Envelope;

use super::*;

hpim_sim::for_both_families!(
    the_dr_goes_by_priority_unless_a_router_names_none,
    a_neighbor_lasts_for_its_holdtime,
    what_is_malformed_or_left_out_is_counted_and_changes_nothing,
    neighbors_and_their_joins_have_limits,
    a_border_that_stops_prunes_and_says_goodbye,
);

fn dr<A: Address>(network: &Network<A>) -> Option<A> {
    let id = network.topology().port("R1.pim").id.interface();
    network.router("R1").unwrap().designated_router(id)
}

fn the_dr_goes_by_priority_unless_a_router_names_none<A: Address>() {
    let mut network = bordering::<A>(BORDER);
    assert_eq!(dr(&network), Some(neighbor(&network, "R1.pim")));
    for (priority, winner) in
        [(Some(2), "Peer"), (Some(1), "Peer"), (Some(0), "R1.pim"), (None, "Peer")]
    {
        let hello = Hello { dr_priority: priority.map(DrPriority), ..Hello::default() };
        say(&mut network, "Peer", Message::Hello(hello));
        assert_eq!(dr(&network), Some(neighbor(&network, winner)), "{priority:?}");
    }
    // Until all have had time to answer, a router that starts does not take itself for the DR.
    network.start("R1");
    network.run_for(secs(4));
    assert_eq!(dr(&network), None);
}

fn a_neighbor_lasts_for_its_holdtime<A: Address>() {
    let mut network = bordering::<A>(BORDER);
    say(
        &mut network,
        "Rival",
        Message::Hello(Hello { hold_time: Some(secs(7)), ..Hello::default() }),
    );
    for (wait, count) in [(6, 2), (1, 1), (300, 1)] {
        network.run_for(secs(wait));
        assert_eq!(network.router("R1").unwrap().pim_neighbors().count(), count);
    }
}

fn what_is_malformed_or_left_out_is_counted_and_changes_nothing<A: Address>() {
    let mut network = joined(bordering::<A>(BORDER));
    let [own, peer, rival] = ["R1.pim", "Peer", "Rival"].map(|port| neighbor(&network, port));
    let (point, sg) = (address(&network, "Peer"), network.sg("Host", A::group(1)));
    let ip = Envelope { source: peer, destination: A::ALL_HPIM_ROUTERS };
    let bootstrap = hpim_proto::pim::sealed(vec![0x24, 0, 0, 0, 1, 2, 3, 4], ip);
    let mut damaged = hpim_proto::pim::encode(&pim::goodbye(), ip);
    damaged[2] ^= 1;
    for payload in [bootstrap, damaged] {
        network.send_pim("Peer", ip, payload);
    }
    say(&mut network, "Peer", pim::join(own, A::group(1), Entry::Shared(point)));
    say(&mut network, "Rival", pim::join(own, A::group(1), Entry::Source(sg.source)));
    network.stop_registers("Rival", "R1.pim", sg);
    network.run_for(secs(1));
    let expected =
        [PimNotice::Unsupported(peer), PimNotice::Unsupported(peer), PimNotice::NoHello(rival)];
    assert_eq!(network.notices("R1"), expected.map(Notice::Pim));
    assert_eq!(network.rejections("R1"), [Rejection::MalformedMessage, Rejection::OffLink]);
    assert_eq!(held(&network, "R1.pim", "Peer"), [Entry::Shared(point)]);
    assert_eq!(network.send("Host", A::group(1)).links.get("wan"), None);
}

fn neighbors_and_their_joins_have_limits<A: Address>() {
    let mut network = bordering::<A>(BORDER);
    network.configure("R1", |it| {
        (it.limits.neighbors_per_link, it.limits.sources_per_interface) = (1, 1)
    });
    greet(&mut network, "Rival", 1);
    let (own, source) = (neighbor(&network, "R1.pim"), address(&network, "Host"));
    for group in [0, 1, 0] {
        say(&mut network, "Peer", pim::join(own, A::group(group), Entry::Source(source)));
    }
    assert_eq!(network.rejections("R1"), [Rejection::NeighborLimit, Rejection::SourceLimit]);
    let copies =
        [0, 1].map(|group| network.send("Host", A::group(group)).links.get("wan").copied());
    assert_eq!(copies, [Some(1), None]);
}

fn a_border_that_stops_prunes_and_says_goodbye<A: Address>() {
    let mut network = joined(bordering::<A>(BORDER));
    assert_eq!(held(&network, "R1.pim", "Peer").len(), 1);
    network.stop("R1");
    assert_eq!(held(&network, "R1.pim", "Peer"), []);
    let (_, last) = network.pim_messages("R1.pim").pop().unwrap();
    assert!(matches!(last, Message::Hello(it) if it.hold_time == Some(Duration::ZERO)));
}
