//! Drawing streams from a PIM network.

use hpim_proto::membership::{RecordKind, Version};
use hpim_proto::{NextHop, Protect, Route, Rpc};

use super::*;

hpim_sim::for_both_families!(
    a_join_three_routers_away_joins_the_shared_tree_until_the_last_leave,
    a_join_crosses_an_overlay,
    a_neighbor_that_restarts_is_told_again_and_one_that_goes_is_replaced,
    another_routers_prune_is_overridden,
    two_borders_that_want_different_sources_fall_quiet,
    a_border_is_the_last_to_stand_in_for_a_next_hop,
    pim_comes_and_goes_by_a_reload_under_a_stream,
    join_groups_are_joined_by_pim_alone,
    joins_go_to_the_winner_of_an_assert,
    excluded_sources_and_our_own_are_pruned_off_the_shared_tree,
    what_keeps_a_join_back_is_named,
    a_restart_prunes_nothing_and_joins_no_source,
    a_flow_comes_by_the_link_toward_the_rendezvous_point,
    two_borders_deliver_once_and_either_can_fail,
    a_protected_flow_is_drawn_by_both_links,
    ten_thousand_groups_are_joined_in_steps_and_left,
    the_neighbor_ends_up_with_what_is_wanted_whatever_happens,
);

/// R8 and R9 are borders of another domain, and so serve Joins that name the source.
const TWO_LINKS: &str =
    "src: Source R8.in R9.in; wan1: R8.pim R1.pim1 Peer; wan2: R9.pim R1.pim2=20; lan: R1.out Host";

fn shared<A: Address>(network: &Network<A>) -> Entry<A> {
    Entry::Shared(address(network, "Peer"))
}

fn route_by<A: Address>(network: &mut Network<A>, port: &str, target: &str, gateway: Option<&str>) {
    let own = network.topology().port(port).clone();
    let hop = NextHop::Via(own.id.interface(), gateway.map(|it| address(network, it)));
    let route = Route { rpc: Rpc::new(4, 0), next_hops: [hop].into_iter().collect() };
    network.set_raw_route(&own.node, network.topology().port(target).subnet(), Some(route));
    network.run_for(millis(100));
}

fn a_join_three_routers_away_joins_the_shared_tree_until_the_last_leave<A: Address>() {
    let mut network = bordering::<A>(BORDER);
    let asked = network.now;
    network.join("Host", A::group(0));
    network.run_for(secs(130));
    let sent =
        Vec::from_iter(times(&network, "R1.pim", is_join_prune).into_iter().map(|at| at - asked));
    assert_eq!((sent[0], sent[1], sent.len()), (millis(3), millis(1003), 4), "{sent:?}");
    assert_eq!(held(&network, "R1.pim", "Peer"), [shared(&network)]);
    network.leave("Host", A::group(0));
    network.run_for(secs(4));
    assert_eq!(held(&network, "R1.pim", "Peer"), []);
    network.log.clear();
    network.run_for(secs(130));
    assert_eq!(times(&network, "R1.pim", is_join_prune), []);
}

fn a_join_crosses_an_overlay<A: Address>() {
    let mut network = bordering::<A>("wan: Peer R1.pim; mesh: R1.mesh R2.mesh; lan: R2.out Host");
    network.make_overlay("mesh");
    let mut network = joined(network);
    assert_eq!(held(&network, "R1.pim", "Peer"), [shared(&network)]);
    network.send("Peer", A::group(0));
    network.run_for(secs(1));
    assert_eq!(network.send("Peer", A::group(0)).received["Host"], 1);
}

fn a_neighbor_that_restarts_is_told_again_and_one_that_goes_is_replaced<A: Address>() {
    let mut network = joined(bordering::<A>(BORDER));
    greet(&mut network, "Rival", 1);
    network.run_for(secs(2));
    network.log.clear();
    greet(&mut network, "Peer", 1);
    assert_eq!(held(&network, "R1.pim", "Peer"), []);
    greet(&mut network, "Peer", 2);
    let messages = network.pim_messages("R1.pim");
    assert!(matches!(messages[..], [.., (_, Message::Hello(_)), (_, Message::JoinPrune(_))]));
    assert_eq!(held(&network, "R1.pim", "Peer"), [shared(&network)]);
    say(&mut network, "Peer", pim::goodbye());
    assert_eq!(held(&network, "R1.pim", "Rival"), [shared(&network)]);
    greet(&mut network, "Peer", 3);
    assert_eq!(["Peer", "Rival"].map(|it| held(&network, "R1.pim", it).len()), [1, 0]);
}

fn another_routers_prune_is_overridden<A: Address>() {
    let mut network = joined(bordering::<A>(BORDER));
    greet(&mut network, "Rival", 1);
    let (source, tree) = (A::on_link(9, 9), shared(&network));
    for (upstream, group, pruned, answer) in [
        ("Peer", 0, tree, vec![tree]),
        ("Peer", 0, Entry::OnShared(source), vec![Entry::OnShared(source)]),
        ("Peer", 0, Entry::Source(source), vec![Entry::OnShared(source)]),
        ("Peer", 1, tree, vec![]),
        ("Rival", 0, tree, vec![]),
    ] {
        network.run_for(secs(2));
        network.log.clear();
        let prune = pim::prune(neighbor(&network, upstream), A::group(group), pruned);
        say(&mut network, "Rival", prune);
        network.run_for(secs(2));
        let joins = network.pim_messages("R1.pim").into_iter().flat_map(|(_, it)| match it {
            Message::JoinPrune(mut it) => it.records.remove(0).joins,
            _ => Vec::new(),
        });
        assert_eq!(Vec::from_iter(joins), answer, "{pruned:?}");
    }
}

fn two_borders_that_want_different_sources_fall_quiet<A: Address>() {
    let mut network = bordering::<A>("wan: Peer R1.pim R2.pim; a: R1.out Host; b: R2.out Other");
    let wishes = [("Host", A::on_link(9, 1)), ("Other", A::on_link(9, 2))];
    for kind in [RecordKind::ToExclude, RecordKind::ToInclude] {
        for (host, source) in wishes {
            network.report(host, Version::SourceFilters, kind, A::group(0), &[source]);
        }
        network.run_for(secs(8));
        network.log.clear();
        network.run_for(secs(10));
        assert_eq!(["R1.pim", "R2.pim"].map(|it| times(&network, it, is_join_prune).len()), [0, 0]);
    }
}

fn a_border_is_the_last_to_stand_in_for_a_next_hop<A: Address>() {
    let mut network = bordering::<A>("wan: Peer R1.pim R2.pim; lan: R1.out Host");
    // No route leads there, and R2 has a higher DR priority than `Peer`.
    let point = A::on_link(9, 9);
    network.configure_options("R1.pim", |it| it.pim = Some(pim::options(point)));
    let network = joined(network);
    assert_eq!(held(&network, "R1.pim", "Peer"), [Entry::Shared(point)]);
}

fn pim_comes_and_goes_by_a_reload_under_a_stream<A: Address>() {
    let network = bordering::<A>(
        "far: Source R9.in; wan0: R9.out R1.up; wan: Peer R1.pim R2.pim; a: R1.out R2.in R3.in; lan: R3.out Host Inner",
    );
    let (point, mut network) = (address(&network, "Peer"), running(network));
    for (step, has_pim) in (1..).zip([false, true, false, true]) {
        network.configure_options("R1.pim", |it| it.pim = has_pim.then(|| pim::options(point)));
        greet(&mut network, "Peer", 1);
        assert_eq!(stream(&mut network, secs(20)), Tally::default());
        network.log.clear();
        network.send("Inner", A::group(step));
        network.run_for(millis(10));
        let is_register = |it: &Message<A>| matches!(it, Message::Register(_));
        let ports = &["R2.pim", "R1.pim"][..1 + usize::from(has_pim)];
        let sent: usize = ports.iter().map(|it| times(&network, it, is_register).len()).sum();
        assert_eq!(sent, 1, "step {step}");
    }
}

fn join_groups_are_joined_by_pim_alone<A: Address>() {
    let mut network = bordering::<A>(BORDER);
    network.configure_port("R1.pim", |it| it.membership = false);
    network.log.clear();
    let join = Join { group: A::group(0), source: None };
    network.configure_options("R1.pim", |it| it.join_groups = [join].into());
    network.run_for(secs(5));
    assert_eq!(held(&network, "R1.pim", "Peer"), [shared(&network)]);
    let port = network.topology().port("R1.pim").id;
    let sent = network.log.iter().filter(|it| it.from == port);
    assert_eq!(sent.filter(|it| it.transmit.protocol != hpim_proto::Protocol::Hpim).count(), 0);
}

fn joins_go_to_the_winner_of_an_assert<A: Address>() {
    let mut network = bordering::<A>(&format!("{BORDER}; far: Source"));
    greet(&mut network, "Rival", 1);
    route_by(&mut network, "R1.pim", "Source", Some("Peer"));
    want_source(&mut network, "R3.down", true);
    let (mut network, group) = (joined(network), A::group(0));
    let (sg, counts) = (network.sg("Source", group), |network: &Network<A>| {
        ["Peer", "Rival"].map(|it| held(network, "R1.pim", it).len())
    });
    assert_eq!(counts(&network), [2, 0]);
    say(&mut network, "Rival", pim::assert(sg, false, 10));
    assert_eq!(held(&network, "R1.pim", "Rival"), [Entry::Source(sg.source)]);
    say(&mut network, "Rival", pim::assert(Sg { source: A::UNSPECIFIED, group }, true, 10));
    assert_eq!(counts(&network), [0, 2]);
    say(&mut network, "Peer", pim::assert(sg, false, 11));
    assert_eq!(counts(&network), [0, 2]);
    say(&mut network, "Peer", pim::assert(sg, false, 9));
    assert_eq!(counts(&network), [1, 1]);
    network.run_for(secs(180));
    assert_eq!(counts(&network), [2, 0]);
}

fn excluded_sources_and_our_own_are_pruned_off_the_shared_tree<A: Address>() {
    let mut network = bordering::<A>(&format!("{BORDER}; d: R2.side Source"));
    let (excluded, own, tree) = (A::on_link(9, 9), address(&network, "Source"), shared(&network));
    network.report("Host", Version::SourceFilters, RecordKind::ToExclude, A::group(0), &[excluded]);
    network.run_for(secs(3));
    assert_eq!(held(&network, "R1.pim", "Peer"), [tree, Entry::OnShared(excluded)]);
    let mut network = running(network);
    assert_eq!(held(&network, "R1.pim", "Peer"), [tree, Entry::OnShared(own)]);
    network.run_for(secs(240));
    assert_eq!(held(&network, "R1.pim", "Peer"), [tree]);
}

fn what_keeps_a_join_back_is_named<A: Address>() {
    let mut network = joined(bordering::<A>(BORDER));
    let (point, inner) =
        (address(&network, "Peer"), network.topology().port("R1.down").id.interface());
    let expect = |network: &mut Network<A>, obstacle| {
        network.run_for(secs(1));
        let upstream =
            status(network, "R1.pim", Join { group: A::group(0), source: None }).upstream;
        assert_eq!((upstream, held(network, "R1.pim", "Peer")), (Some(Err(obstacle)), vec![]));
    };
    route_by(&mut network, "R1.down", "Peer", Some("R2.up"));
    expect(&mut network, Obstacle::RouteElsewhere(point, inner));
    // Without a route, the link is asked as any provider is.
    network.set_raw_route("R1", network.topology().port("Peer").subnet(), None);
    network.run_for(secs(1));
    assert_eq!(held(&network, "R1.pim", "Peer"), [Entry::Shared(point)]);
    say(&mut network, "Peer", pim::goodbye());
    expect(&mut network, Obstacle::NoNeighbor);
    network.configure_options("R1.pim", |it| it.pim = Some(Default::default()));
    expect(&mut network, Obstacle::NoRendezvousPoint);
}

fn a_restart_prunes_nothing_and_joins_no_source<A: Address>() {
    let mut network =
        bordering::<A>(&format!("src: Source R9.in; {}", BORDER.replace("Rival", "R9.out")));
    network.configure_port("R9.out", |it| {
        it.static_groups = [Join { group: A::group(0), source: None }].into()
    });
    let mut network = running(network);
    for router in ["R1", "R2", "R3"] {
        network.start(router);
        greet(&mut network, "Peer", 1);
        assert_eq!(stream(&mut network, secs(30)), Tally::default(), "{router}");
    }
    for (_, message) in network.pim_messages("R1.pim") {
        let Message::JoinPrune(it) = message else { continue };
        assert_eq!(
            (&it.records[0].joins, it.records[0].prunes.len()),
            (&vec![shared(&network)], 0)
        );
    }
}

fn a_flow_comes_by_the_link_toward_the_rendezvous_point<A: Address>() {
    let mut network = bordering::<A>(
        "src: Source R9.in; wan1: Peer R9.out R1.pim1; wan2: Rival R1.pim2; lan: R1.out Host",
    );
    greet(&mut network, "Rival", 1);
    route_by(&mut network, "R1.pim2", "Source", Some("Rival"));
    network.configure_port("R9.out", |it| {
        it.static_groups = [Join { group: A::group(0), source: None }].into()
    });
    let mut network = joined(network);
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    assert_eq!(
        (way(&network, "R1"), held(&network, "R1.pim2", "Rival")),
        (("pim1".into(), None), vec![])
    );
}

fn two_borders_deliver_once_and_either_can_fail<A: Address>() {
    let topology = "src: Source R9.in; wan1: R9.pim1 R1.pim Peer; wan2: R9.pim2 R2.pim; a: R1.out R3.left; b: R2.out R3.right=20; lan: R3.out Host";
    for border in ["R1", "R2"] {
        let mut network = bordering::<A>(topology);
        network.lifelike = true;
        want_source(&mut network, "R3.out", true);
        stream(&mut network, secs(12));
        assert_eq!(stream(&mut network, secs(70)), Tally::default());
        network.stop(border);
        let tally = stream(&mut network, secs(70));
        assert!(tally.doubled.is_empty() && tally.circled.is_zero(), "{tally:?}");
        loses_at_most(tally, millis(20));
    }
}

fn a_protected_flow_is_drawn_by_both_links<A: Address>() {
    let mut network = bordering::<A>(TWO_LINKS);
    network.lifelike = true;
    want_source(&mut network, "R1.out", true);
    stream(&mut network, secs(2));
    assert_eq!(["wan1", "wan2"].map(|link| crosses(&mut network, link)), [1, 0]);
    network.protect("R1", Protect::Merge);
    assert_eq!(stream(&mut network, secs(12)), Tally::default());
    assert_eq!(["wan1", "wan2"].map(|link| crosses(&mut network, link)), [1, 1]);
    for port in ["R8.pim", "R9.pim"] {
        for passes in [false, true] {
            network.set_passing(port, passes);
            assert_eq!(stream(&mut network, secs(100)), Tally::default(), "{port} {passes}");
        }
    }
}

fn ten_thousand_groups_are_joined_in_steps_and_left<A: Address>() {
    let mut network = bordering::<A>(BORDER);
    let joins = (0..10_000).map(|number| Join { group: A::group(number), source: None });
    network.configure_port("R3.down", |it| it.static_groups = joins.collect());
    network.run_for(secs(3));
    assert_eq!(all_held(&network, "R1.pim", "Peer").len(), 10_000);
    network.log.clear();
    network.run_for(secs(60));
    let sent = times(&network, "R1.pim", is_join_prune);
    assert!(sent.len() < 500 && sent.windows(8).all(|it| it[7] > it[0]), "{}", sent.len());
    assert_eq!(all_held(&network, "R1.pim", "Peer").len(), 10_000);
    assert!(network.log.iter().all(|it| it.transmit.payload.len() + A::HEADER_LEN <= 1500));
    network.configure_port("R3.down", |it| it.static_groups.clear());
    network.run_for(secs(3));
    assert_eq!(all_held(&network, "R1.pim", "Peer").len(), 0);
}

/// Two domains want each other's source by turns, while routers restart, links flap and messages get lost.
fn the_neighbor_ends_up_with_what_is_wanted_whatever_happens<A: Address>() {
    let topology = "src: Source R9.in; wan: R9.pim R1.pim R2.pim Peer; a: R1.out R2.out R3.in; lan: R3.out Host";
    for seed in 0..40 {
        let (mut network, mut rng) = (bordering::<A>(topology), fastrand::Rng::with_seed(seed));
        (network.lifelike, network.faults.loss, network.faults.jitter) = (true, 0.1, millis(20));
        let (mut tally, mut is_wanted) = (Tally::default(), false);
        for _ in 0..8 {
            let router = ["R1", "R2", "R3", "R9"][rng.usize(..4)];
            match rng.u8(..4) {
                0 => network.start(router),
                1 => [Network::crash, Network::start]
                    .iter()
                    .for_each(|step| step(&mut network, router)),
                2 if router != "R3" => [false, true]
                    .iter()
                    .for_each(|&up| network.set_up(&format!("{router}.pim"), up)),
                _ => {
                    is_wanted = !is_wanted;
                    want_source(&mut network, "R3.out", is_wanted);
                }
            }
            network.stream("Source", A::group(0), millis(rng.u64(..3000)), &mut tally);
        }
        network.faults = Default::default();
        network.stream("Source", A::group(0), secs(240), &mut tally);
        let found = (copies(&mut network), crosses(&mut network, "wan"), tally.circled);
        assert_eq!(found, (is_wanted.into(), is_wanted.into(), Duration::ZERO), "seed {seed}");
    }
}
