//! A border router as a host on its provider's link (RFC 4605).

use hpim_proto::membership::{self as igmp, Message, Query, Record, RecordKind, Version};
use hpim_proto::wire::Envelope;
use hpim_proto::{Join, Prefix, Protocol};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    a_change_is_reported_twice_and_nothing_else_is_sent,
    a_query_for_sources_is_answered_with_those_that_are_wanted,
    an_older_querier_gets_older_reports_until_it_has_gone,
    the_groups_are_reported_when_the_link_returns,
    only_static_groups_go_out_to_the_provider,
    a_source_without_a_route_comes_from_the_provider,
    allowed_groups_and_routes_choose_among_providers,
    join_groups_are_joined_without_any_receiver,
    an_older_host_that_the_routers_own_report_silences_stays_a_member,
);

const HOME: &str = "src: Source R9.in; wan: R9.out R1.up; lan: R1.down Host";

/// All that the border router has sent to its provider, which must be reports.
fn reports<A: Address>(network: &mut Network<A>) -> Vec<(Version, Record<A>)> {
    let port = network.topology().port("R1.up").id;
    let mut records = Vec::new();
    for sent in network.log.drain(..).filter(|sent| sent.from == port).map(|sent| sent.transmit) {
        let ip = Envelope { source: sent.source, destination: sent.destination };
        match (sent.protocol, igmp::decode(&sent.payload, ip)) {
            (Protocol::Membership, Ok(Some(Message::Report(version, more)))) => {
                records.extend(more.into_iter().map(|record| (version, record)));
            }
            other => panic!("a host does not send {other:?}"),
        }
    }
    records
}

fn record<A: Address>(kind: RecordKind, sources: &[A]) -> (Version, Record<A>) {
    (Version::SourceFilters, Record { kind, group: A::group(0), sources: sources.into() })
}

fn a_change_is_reported_twice_and_nothing_else_is_sent<A: Address>() {
    let mut network = started::<A>(HOME);
    network.run_for(secs(50));
    assert_eq!(reports(&mut network), []);
    network.join("Host", A::group(0));
    network.run_for(millis(1100));
    assert_eq!(reports(&mut network), vec![record(RecordKind::ToExclude, &[]); 2]);
    network.leave("Host", A::group(0));
    network.run_for(secs(500));
    assert_eq!(reports(&mut network), vec![record(RecordKind::ToInclude, &[]); 2]);
}

fn a_query_for_sources_is_answered_with_those_that_are_wanted<A: Address>() {
    let mut network = started::<A>(HOME);
    let [a, b, c] = [1, 2, 3].map(|host| A::on_link(1, host));
    network.run_for(secs(50));
    network.report("Host", Version::SourceFilters, RecordKind::Allow, A::group(0), &[a, b]);
    network.run_for(secs(2));
    assert_eq!(reports(&mut network), vec![record(RecordKind::Allow, &[a, b]); 2]);
    let provider = network.topology().port("R9.out").clone();
    for (asked, answer) in [(vec![b, c], vec![b]), (vec![], vec![a, b]), (vec![c], vec![])] {
        let query = Query {
            version: Version::SourceFilters,
            group: Some(A::group(0)),
            sources: asked,
            max_response: secs(1),
            suppress: false,
            robustness: 2,
            interval: secs(125),
        };
        network.send_membership(provider.id, provider.control_address(), &Message::Query(query));
        network.run_for(secs(1));
        let expected = (!answer.is_empty()).then(|| record(RecordKind::IsInclude, &answer));
        assert_eq!(reports(&mut network), Vec::from_iter(expected));
    }
}

fn an_older_querier_gets_older_reports_until_it_has_gone<A: Address>() {
    let mut network = started::<A>(HOME);
    network.configure_options("R9.out", |options| options.membership.version = Version::Leaves);
    network.start("R9");
    network = joined(network);
    assert_eq!(stream(&mut network, secs(600)), Tally::default());
    network.leave("Host", A::group(0));
    network.run_for(secs(5));
    assert_eq!(heard(&network, "R9.out"), []);
    assert!(reports(&mut network).iter().all(|(version, _)| *version == Version::Leaves));

    network.configure_options("R9.out", |it| it.membership.version = Version::SourceFilters);
    network.run_for(secs(300));
    network = joined(network);
    assert_eq!(reports(&mut network)[0], record(RecordKind::ToExclude, &[]));
}

fn the_groups_are_reported_when_the_link_returns<A: Address>() {
    let mut network = joined(started::<A>(HOME));
    network.run_for(secs(50));
    // This provider forgets all, and does not ask.
    network.configure_options("R9.out", |options| options.membership.querier = false);
    for (blocked, outage) in [(secs(0), millis(1)), (secs(2), secs(1))] {
        network.set_up("R1.up", false);
        network.crash("R9");
        network.start("R9");
        network.announce_carrier("R1.up", true);
        network.run_for(blocked);
        network.set_passing("R1.up", true);
        if blocked.is_zero() {
            network.set_up("R1.up", false);
            network.set_up("R1.up", true);
        }
        network.run_for(outage + millis(1));
        assert_eq!(copies(&mut network), 1);
    }
}

fn only_static_groups_go_out_to_the_provider<A: Address>() {
    let mut network = started::<A>("wan: Outsider R1.up; lan: R1.down Source");
    network.join("Outsider", A::group(0));
    network.run_for(secs(1));
    assert_eq!(Vec::from_iter(network.send("Source", A::group(0)).links.keys()), ["lan"]);
    let join = Join { group: A::group(0), source: None };
    network.configure_port("R1.up", |port| port.static_groups = [join].into());
    assert_eq!(network.send("Source", A::group(0)).received["Outsider"], 1);
    assert_eq!(reports(&mut network), []);
}

fn a_source_without_a_route_comes_from_the_provider<A: Address>() {
    let mut network = started::<A>(HOME);
    network.set_route("R1", "src", None);
    assert_eq!(copies(&mut joined(network)), 1);
}

fn allowed_groups_and_routes_choose_among_providers<A: Address>() {
    let mut network = started::<A>(
        "src: Source R9.in; wan: R9.out R1.up; far: Far R8.in; wan2: R8.out R1.up2; lan: R1.down Host",
    );
    let only = |group| vec![Prefix::new(A::group(group), 8 * A::LEN as u8)];
    network.configure_port("R1.up", |port| port.boundary = only(1));
    network.configure_port("R1.up2", |port| port.boundary = only(0));
    network.run_for(secs(1));
    let specific = A::source_specific_group(0);
    let [near, far] = ["Source", "Far"].map(|host| network.sg(host, specific).source);
    network.report("Host", Version::SourceFilters, RecordKind::Allow, specific, &[near, far]);
    (0..2).for_each(|group| network.join("Host", A::group(group)));
    network.run_for(secs(1));
    for (port, group, source) in [("R9.out", 0, near), ("R8.out", 1, far)] {
        let mut expected = [(A::group(group), true, vec![]), (specific, false, vec![source])];
        expected.sort();
        assert_eq!(heard(&network, port), expected);
    }
    network.configure_options("R1.up2", |options| options.allowed_groups = Some(only(1)));
    network.run_for(secs(3));
    assert_eq!(heard(&network, "R8.out"), [(A::group(1), true, vec![])]);
    assert!(heard(&network, "R9.out").contains(&(specific, false, vec![near, far])));
}

fn join_groups_are_joined_without_any_receiver<A: Address>() {
    let mut network = started::<A>(HOME);
    let join = Join { group: A::group(0), source: None };
    network.configure_options("R1.up", |options| options.join_groups = [join].into());
    network.run_for(secs(600));
    assert_eq!(Vec::from_iter(network.send("Source", A::group(0)).links.keys()), ["src", "wan"]);
    network.stop("R1");
    network.run_for(secs(3));
    assert_eq!(heard(&network, "R9.out"), []);
}

fn an_older_host_that_the_routers_own_report_silences_stays_a_member<A: Address>() {
    let mut network = started::<A>("src: Source R1.up; lan: R1.down Host");
    network.configure_options("R1.down", |options| {
        options.join_groups = [Join { group: A::group(0), source: None }].into();
        options.membership.version = Version::Leaves;
    });
    network.run_for(secs(10));
    assert_eq!(heard(&network, "R1.down"), []);
    network.report("Host", Version::Leaves, RecordKind::IsExclude, A::group(0), &[]);
    network.run_for(secs(1000));
    assert_eq!(heard(&network, "R1.down"), [(A::group(0), true, vec![])]);
    network.report("Host", Version::Leaves, RecordKind::ToInclude, A::group(0), &[]);
    network.run_for(secs(3));
    assert_eq!(heard(&network, "R1.down"), []);
}
