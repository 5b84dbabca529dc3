//! Older versions, by configuration and beside older routers.

use hpim_proto::Notice;
use hpim_proto::membership::MembershipNotice::{NewerQuerier, OlderQuerier};

use super::*;

for_both_families!(
    an_older_querier_is_followed_while_it_is_there,
    a_router_that_takes_over_from_an_older_one_speaks_its_own_version,
    an_older_specific_query_changes_no_version,
    a_newer_querier_is_warned_of,
    an_older_version_asks_for_the_whole_group_until_it_is_answered,
    an_older_version_never_asks_for_a_source_specific_group,
    a_time_that_does_not_fit_its_code_is_clamped,
);

fn older_versions<A: Address>() -> &'static [Version] {
    if A::LEN == 4 { &[Version::Joins, Version::Leaves] } else { &[Version::Leaves] }
}

/// The versions in which R1 queries during the next Query Interval.
fn spoken<A: Address>(network: &mut Network<A>) -> Vec<Version> {
    network.log.clear();
    network.run_for(secs(125));
    let mut versions = Vec::from_iter(take_queries(network, "R1.eth0").iter().map(|q| q.version));
    versions.dedup();
    versions
}

fn an_older_querier_is_followed_while_it_is_there<A: Address>() {
    for &version in older_versions::<A>() {
        let mut network = lan::<A>(|_| {});
        let sender = beside_r1(&network, 50);
        for _ in 0..4 {
            send(&mut network, sender, Message::Query(general_query(version)));
            assert_eq!(spoken(&mut network), [version]);
        }
        assert_eq!(network.notices("R1"), [Notice::Membership(OlderQuerier(sender, version))]);
        network.run_for(secs(131));
        assert_eq!(spoken(&mut network), [Version::SourceFilters]);
    }
}

fn a_router_that_takes_over_from_an_older_one_speaks_its_own_version<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Other", Metrics::Growing);
    let sender = beside_r1(&network, -1);
    send(&mut network, sender, Message::Query(general_query(Version::Leaves)));
    assert_eq!([spoken(&mut network), spoken(&mut network)], [[], []]);
    assert_eq!(spoken(&mut network), [Version::SourceFilters]);
    assert_eq!(network.notices("R1").len(), 1);
}

fn an_older_specific_query_changes_no_version<A: Address>() {
    let mut network = lan::<A>(|_| {});
    let query = Query { group: Some(A::group(0)), ..general_query(Version::Leaves) };
    let sender = beside_r1(&network, 50);
    send(&mut network, sender, Message::Query(query));
    assert_eq!(spoken(&mut network), [Version::SourceFilters]);
    assert_eq!(network.notices("R1"), []);
}

fn a_newer_querier_is_warned_of<A: Address>() {
    let mut network = lan::<A>(|options| options.version = Version::Leaves);
    let sender = beside_r1(&network, 50);
    for version in [Version::Leaves, Version::SourceFilters, Version::SourceFilters] {
        send(&mut network, sender, Message::Query(general_query(version)));
    }
    assert_eq!(spoken(&mut network), [Version::Leaves]);
    let warning = NewerQuerier(sender, Version::SourceFilters);
    assert_eq!(network.notices("R1"), [Notice::Membership(warning)]);
}

fn an_older_version_asks_for_the_whole_group_until_it_is_answered<A: Address>() {
    let mut network = lan::<A>(|options| options.version = Version::Leaves);
    let asked = |network: &mut Network<A>| {
        Vec::from_iter(take_queries(network, "R1.eth0").iter().map(|q| (q.version, q.group)))
    };
    record(&mut network, "Host", Allow, &[1]);
    network.log.clear();
    record(&mut network, "Other", Block, &[1]);
    assert_eq!(asked(&mut network), []);
    record(&mut network, "Other", ToInclude, &[]);
    record(&mut network, "Host", IsExclude, &[]);
    network.run_for(secs(5));
    assert_eq!(asked(&mut network), [(Version::Leaves, Some(A::group(0)))]);
    record(&mut network, "Host", ToInclude, &[]);
    expect_end(&mut network, "R1.eth0", secs(2));
    assert_eq!(asked(&mut network), [(Version::Leaves, Some(A::group(0))); 2]);
}

fn an_older_version_never_asks_for_a_source_specific_group<A: Address>() {
    let mut network = lan::<A>(|options| options.version = Version::Leaves);
    let (group, sender) = (A::source_specific_group(0), beside_r1(&network, 50));
    network.report("Host", Version::SourceFilters, Allow, group, &[A::on_link(9, 1)]);
    network.log.clear();
    network.report("Other", Version::SourceFilters, ToInclude, group, &[]);
    let query = Query { group: Some(group), ..general_query(Version::Leaves) };
    send(&mut network, sender, Message::Query(query));
    network.run_for(secs(25));
    assert!(is_joined(&network) && take_queries(&mut network, "R1.eth0").is_empty());
}

fn a_time_that_does_not_fit_its_code_is_clamped<A: Address>() {
    for (version, set, igmp, mld) in [
        (Version::Leaves, 100_000, 25_500, 65_535),
        (Version::Leaves, 30_000, 25_500, 30_000),
        (Version::Leaves, 10, 100, 10),
        (Version::SourceFilters, 150, 100, 150),
        (Version::SourceFilters, 100_000, 99_200, 100_000),
    ] {
        let mut network =
            lan::<A>(|o| (o.version, o.query_response) = (version, Some(millis(set))));
        let query = take_queries(&mut network, "R1.eth0").remove(0);
        let expected = millis(if A::LEN == 4 { igmp } else { mld });
        assert_eq!((query.version, query.max_response), (version, expected));
    }
}

#[test]
fn igmpv1_ignores_leaves_and_waits_ten_seconds_for_answers() {
    let mut network = lan::<std::net::Ipv4Addr>(|options| {
        (options.version, options.query_response) = (Version::Joins, Some(secs(1)))
    });
    record(&mut network, "Host", ToExclude, &[]);
    record(&mut network, "Host", ToInclude, &[]);
    expect_end(&mut network, "R1.eth0", secs(2 * 125 + 2 * 10));
    let queries = take_queries(&mut network, "R1.eth0");
    assert!(queries.len() > 1 && queries.iter().all(|query| query.version == Version::Joins));
}

#[test]
fn an_igmpv1_host_gets_its_ten_seconds_from_any_router() {
    let mut network = lan::<std::net::Ipv4Addr>(|options| options.query_response = Some(secs(1)));
    network.report("Host", Version::Joins, IsExclude, Numbering::group(0), &[]);
    expect_end(&mut network, "R1.eth0", secs(2 * 125 + 2 * 10));
}

#[test]
fn an_older_switch_without_an_address_is_followed_but_not_elected() {
    let mut network = lan::<std::net::Ipv4Addr>(|_| {});
    send(&mut network, Address::UNSPECIFIED, Message::Query(general_query(Version::Leaves)));
    assert_eq!(spoken(&mut network), [Version::Leaves]);
}
