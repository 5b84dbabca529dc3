//! The demand extension: a join anywhere in the domain reaches the provider.

use hpim_proto::membership::{RecordKind, Version};
use hpim_proto::wire::{Hops, Packet};
use hpim_proto::{Action, Prefix, Rejection, Rule};
use hpim_sim::{Faults, for_both_families};

use super::*;

for_both_families!(
    a_join_reaches_the_provider_at_once_and_the_last_leave_ends_it,
    filters_are_merged_on_the_way,
    more_sources_than_a_wish_holds_draw_the_whole_group,
    new_sources_past_the_limit_push_no_running_one_out,
    sources_that_come_and_go_leave_nothing_behind,
    a_settled_domain_sends_no_demand,
    a_restart_of_any_router_loses_nothing,
    a_restart_keeps_the_wishes_of_hosts_that_another_router_queries,
    two_border_routers_deliver_once_and_either_can_fail,
    a_border_router_that_has_gone_is_forgotten_in_a_ring,
    ten_thousand_groups_cross_lossy_links,
    wishes_past_the_limit_are_taken_up_when_there_is_room,
    a_seventeenth_border_router_pushes_no_other_out,
    what_may_not_reach_a_host_is_not_drawn,
    a_router_without_the_extension_hears_nothing_of_it,
);

const TWO_BORDERS: &str = "src: Source R9.in; wan: R9.out R1.up R2.up;
    lan: R1.down R2.down R3.up; c: R3.down Host";

fn any_source<A: Address>(group: u32) -> (A, bool, Vec<A>) {
    (A::group(group), true, Vec::new())
}

fn demands<A: Address>(network: &Network<A>) -> usize {
    network.log.iter().filter(|sent| matches!(sent.packet(), Some(Packet::Demand(..)))).count()
}

fn a_join_reaches_the_provider_at_once_and_the_last_leave_ends_it<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    network.run_for(secs(1));
    assert_eq!(Vec::from_iter(network.send("Source", A::group(0)).links.keys()), ["src"]);
    network.join("Host", A::group(0));
    // One link each for the host's report, two Demands and the border router's report.
    network.run_for(millis(4));
    assert_eq!(heard(&network, "R9.out"), [any_source(0)]);
    loses_at_most(stream(&mut network, secs(300)), millis(5));

    network.join("Other", A::group(0));
    network.leave("Host", A::group(0));
    let tally = stream(&mut network, secs(10));
    loses_at_most(tally, millis(5));
    network.leave("Other", A::group(0));
    network.run_for(millis(4100));
    assert_eq!(heard(&network, "R9.out"), []);
    assert_eq!(Vec::from_iter(network.send("Source", A::group(0)).links.keys()), ["src"]);
}

fn filters_are_merged_on_the_way<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    network.run_for(secs(1));
    let ([a, b, c], specific) =
        ([1, 2, 3].map(|host| A::on_link(1, host)), A::source_specific_group(0));
    for (host, kind, group, sources) in [
        ("Host", RecordKind::Allow, specific, vec![a]),
        ("Other", RecordKind::Allow, specific, vec![b]),
        ("Host", RecordKind::IsExclude, A::group(0), vec![a, b]),
        ("Other", RecordKind::IsExclude, A::group(0), vec![b, c]),
        ("Host", RecordKind::IsExclude, A::group(1), vec![a, b]),
        ("Other", RecordKind::Allow, A::group(1), vec![a]),
    ] {
        network.report(host, Version::SourceFilters, kind, group, &sources);
    }
    network.run_for(secs(5));
    let mut expected =
        [(specific, false, vec![a, b]), (A::group(0), true, vec![b]), (A::group(1), true, vec![b])];
    expected.sort();
    assert_eq!(heard(&network, "R9.out"), expected);
}

fn more_sources_than_a_wish_holds_draw_the_whole_group<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    network.run_for(secs(1));
    let sources = Vec::from_iter((1..=65).map(|host| A::on_link(1, host)));
    network.report("Host", Version::SourceFilters, RecordKind::Allow, A::group(0), &sources);
    network.run_for(secs(1));
    assert_eq!(heard(&network, "R9.out"), [any_source(0)]);
    assert_eq!(network.rejections("R3"), []);

    let specific = A::source_specific_group(0);
    network.report("Host", Version::SourceFilters, RecordKind::Allow, specific, &sources);
    network.run_for(secs(1));
    assert!(heard(&network, "R9.out").contains(&(specific, false, sources[..64].into())));
    assert!(network.rejections("R3").contains(&Rejection::SourceLimit));
}

fn new_sources_past_the_limit_push_no_running_one_out<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    let (group, running) = (A::source_specific_group(0), A::on_link(1, 200));
    for sources in [vec![running], (1..=64).map(|host| A::on_link(1, host)).collect()] {
        network.run_for(secs(1));
        network.report("Host", Version::SourceFilters, RecordKind::Allow, group, &sources);
    }
    network.run_for(secs(5));
    let [(_, _, sources)] = &heard(&network, "R9.out")[..] else { panic!("one group is joined") };
    assert!(sources.len() == 64 && sources.contains(&running), "{sources:?}");
}

fn sources_that_come_and_go_leave_nothing_behind<A: Address>() {
    let mut network = started::<A>("wan: R9.out R1.up; lan: R1.down Host");
    let group = A::source_specific_group(0);
    for link in 1..=50 {
        let sources = Vec::from_iter((1..=60).map(|host| A::on_link(10 + link, host)));
        for kind in [RecordKind::Allow, RecordKind::Block] {
            network.report("Host", Version::SourceFilters, kind, group, &sources);
            network.run_for(secs(3));
        }
    }
    let state = format!("{:?}", network.router("R1").unwrap());
    assert!(!state.contains(&A::on_link(11, 60).to_string()));
}

fn a_settled_domain_sends_no_demand<A: Address>() {
    let mut network = joined(started::<A>(BEHIND_PROVIDER));
    assert!(demands(&network) > 0);
    network.log.clear();
    network.run_for(secs(1000));
    assert_eq!((demands(&network), heard(&network, "R9.out")), (0, vec![any_source(0)]));
}

fn a_restart_of_any_router_loses_nothing<A: Address>() {
    for router in ["R1", "R2", "R3"] {
        let mut network = started::<A>(BEHIND_PROVIDER);
        network.lifelike = true;
        // Any leave would cut the stream at once.
        network.configure_options("R9.out", |options| options.membership.fast_leave = true);
        network = joined(network);
        stream(&mut network, secs(50));
        network.kill_controller(router);
        assert_eq!(stream(&mut network, secs(2)), Tally::default());
        network.start(router);
        assert_eq!(stream(&mut network, secs(400)), Tally::default(), "{router}");
    }
}

fn a_restart_keeps_the_wishes_of_hosts_that_another_router_queries<A: Address>() {
    let mut network = started::<A>(
        "src: Source R9.in; wan: R9.out R1.up; a: R1.down R2.up; c: R2.down R7.down Host",
    );
    // R7 stands for a switch that queries.
    network.configure_port("R7.down", |port| port.hpim = false);
    network.set_route("R7", "src", None);
    network.configure_options("R2.down", |options| options.membership.querier = false);
    // R7 takes the queries over.
    network.run_for(secs(260));
    network = joined(network);
    stream(&mut network, secs(50));
    network.kill_controller("R2");
    network.start("R2");
    assert_eq!(stream(&mut network, secs(400)), Tally::default());
}

fn two_border_routers_deliver_once_and_either_can_fail<A: Address>() {
    for border in ["R1", "R2"] {
        let mut network = started::<A>(TWO_BORDERS);
        ["R1", "R2", "R3"].iter().for_each(|name| network.offer_extensions(name, Some(millis(50))));
        network = joined(network);
        stream(&mut network, secs(1));
        assert_eq!(stream(&mut network, secs(10)), Tally::default());
        let mut unplugged = network.clone();
        unplugged.set_up(&format!("{border}.up"), false);
        network.crash(border);
        ["up", "down"].iter().for_each(|port| network.set_up(&format!("{border}.{port}"), false));
        for mut network in [network, unplugged] {
            network.reroute();
            loses_at_most(stream(&mut network, secs(400)), millis(250));
            assert_eq!(copies(&mut network), 1);
        }
    }
}

fn a_border_router_that_has_gone_is_forgotten_in_a_ring<A: Address>() {
    let mut network = joined(started::<A>(
        "src: Source R9.in; wan: R9.out R1.up; a: R1.down R2.up;
        b: R2.x R3.x; c: R3.y R4.y; d: R4.z R2.z; e: R4.down Host",
    ));
    let hops = |network: &Network<A>, name| {
        Vec::from_iter(network.router(name).unwrap().borders().map(|(hops, _)| hops))
    };
    assert_eq!(hops(&network, "R4"), [Hops(2)]);
    network.stop("R1");
    network.run_for(millis(200));
    ["R2", "R3", "R4"].iter().for_each(|name| assert_eq!(hops(&network, name), []));
    network.run_for(secs(3));
    assert_eq!(heard(&network, "R9.out"), []);
}

fn ten_thousand_groups_cross_lossy_links<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    network.run_for(secs(1));
    network.faults = Faults { loss: 0.1, duplication: 0.1, jitter: millis(5), ..Faults::default() };
    let joins = (0..10_000).map(|group| hpim_proto::Join { group: A::group(group), source: None });
    network.configure_port("R3.down", |port| port.static_groups = joins.collect());
    network.run_for(secs(30));
    network.faults = Faults::default();
    // Only answers to queries keep them that long.
    network.run_for(secs(400));
    assert_eq!(heard(&network, "R9.out"), Vec::from_iter((0..10_000).map(any_source)));
    network.configure_port("R3.down", |port| port.static_groups.clear());
    network.run_for(secs(5));
    assert_eq!(heard(&network, "R9.out").len(), 0);
}

fn wishes_past_the_limit_are_taken_up_when_there_is_room<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    network.configure("R2", |settings| settings.limits.groups_per_interface = 2);
    network.run_for(secs(1));
    (0..3).for_each(|group| network.join("Host", A::group(group)));
    network.run_for(secs(1));
    assert_eq!(heard(&network, "R9.out"), [0, 1].map(any_source));
    assert!(network.rejections("R2").contains(&Rejection::GroupLimit));
    network.leave("Host", A::group(0));
    network.run_for(secs(60));
    assert_eq!(heard(&network, "R9.out"), [1, 2].map(any_source));
}

fn a_seventeenth_border_router_pushes_no_other_out<A: Address>() {
    let links = (10..=26).map(|n| format!("wan{n}: Far{n} R{n}.up; l{n}: R{n}.down R1.to{n};"));
    let mut network = started::<A>(&format!("{} c: R1.down Host", String::from_iter(links)));
    let ways = |network: &Network<A>| Vec::from_iter(network.router("R1").unwrap().borders());
    for n in 10..=26 {
        network.configure_options(&format!("R{n}.up"), |options| options.upstream = n < 26);
    }
    network.run_for(secs(5));
    let sixteen = ways(&network);
    network.configure_options("R26.up", |options| options.upstream = true);
    network.run_for(secs(5));
    assert_eq!((sixteen.len(), ways(&network)), (16, sixteen));
}

fn what_may_not_reach_a_host_is_not_drawn<A: Address>() {
    let mut network = started::<A>(BEHIND_PROVIDER);
    let only = |group| vec![Prefix::new(A::group(group), 8 * A::LEN as u8)];
    let mut rule = Rule::default();
    (rule.groups, rule.action) = (Some(only(1)), Some(Action::Deny));
    network.set_rules("R3", vec![rule]);
    network.configure_port("R3.down", |port| port.boundary = only(2));
    network.configure_port("R1.up", |port| port.boundary = only(3));
    network.run_for(secs(1));
    (0..4).for_each(|group| network.join("Host", A::group(group)));
    network.run_for(secs(1));
    assert_eq!(heard(&network, "R9.out"), [any_source(0)]);
    network.set_rules("R3", Vec::new());
    network.run_for(millis(10));
    assert_eq!(heard(&network, "R9.out"), [0, 1].map(any_source));
}

fn a_router_without_the_extension_hears_nothing_of_it<A: Address>() {
    let mut network = Network::<A>::stopped(Topology::parse(BEHIND_PROVIDER), Metrics::Growing, 0);
    ["R1", "R3"].iter().for_each(|name| network.offer_extensions(name, None));
    network.start_all();
    let network = joined(network);
    assert_eq!((demands(&network), heard(&network, "R9.out")), (0, vec![]));
}
