//! The timers, and a router that only listens.

use hpim_proto::Notice;
use hpim_proto::membership::MembershipNotice::NoQuerier;

use super::*;

for_both_families!(
    the_timers_go_into_queries_and_intervals,
    a_non_querier_takes_the_queriers_values,
    a_member_outlasts_a_change_to_longer_intervals,
    a_listener_sends_no_query_and_says_when_nobody_does,
    a_listener_follows_a_querier_of_any_address,
    a_reload_makes_a_querier_listen_and_query_again,
);

fn the_timers_go_into_queries_and_intervals<A: Address>() {
    let mut network = lan::<A>(|options| {
        (options.robustness, options.last_member) = (3, millis(200));
        options.query_response = Some(secs(4));
    });
    let sent = |network: &mut Network<A>| {
        let queries = take_queries(network, "R1.eth0");
        Vec::from_iter(queries.iter().map(|query| (query.robustness, query.max_response)))
    };
    // The startup queries, a quarter of the Query Interval apart.
    network.run_for(secs(125));
    assert_eq!(sent(&mut network), [(3, secs(4)); 3]);
    record(&mut network, "Host", ToExclude, &[]);
    record(&mut network, "Host", ToInclude, &[]);
    expect_end(&mut network, "R1.eth0", millis(600));
    assert_eq!(sent(&mut network), [(3, millis(200)); 3]);
    record(&mut network, "Host", ToExclude, &[]);
    expect_end(&mut network, "R1.eth0", secs(3 * 125 + 2 * 4));
}

fn a_non_querier_takes_the_queriers_values<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host", Metrics::Growing);
    network.configure("R1", |settings| settings.timers.query_interval = secs(60));
    set(&mut network, "R1.eth0", |options| {
        (options.robustness, options.last_member) = (4, millis(300));
        options.query_response = Some(secs(12));
    });
    record(&mut network, "Host", ToExclude, &[]);
    expect_end(&mut network, "R2.eth0", secs(4 * 60 + 2 * 12));
    record(&mut network, "Host", ToExclude, &[]);
    record(&mut network, "Host", ToInclude, &[]);
    expect_end(&mut network, "R2.eth0", millis(1200));
}

fn a_member_outlasts_a_change_to_longer_intervals<A: Address>() {
    for port in ["R1.eth0", "R2.eth0"] {
        let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host", Metrics::Growing);
        let interval = |network: &mut Network<A>, seconds| {
            for router in ["R2", "R1"] {
                network.configure(router, |s| s.timers.query_interval = secs(seconds));
            }
        };
        interval(&mut network, 2);
        record(&mut network, "Host", ToExclude, &[]);
        // Hosts may now take 10 s to answer, and the old interval had 6 s in all.
        interval(&mut network, 125);
        expect_end(&mut network, port, secs(270));
    }
}

fn a_listener_sends_no_query_and_says_when_nobody_does<A: Address>() {
    let mut network = lan::<A>(|options| options.querier = false);
    record(&mut network, "Host", ToExclude, &[]);
    record(&mut network, "Other", ToInclude, &[]);
    network.run_for(secs(250));
    assert_eq!(network.notices("R1"), []);
    expect_end(&mut network, "R1.eth0", secs(20));
    network.run_for(secs(600));
    assert_eq!(network.notices("R1"), [Notice::Membership(NoQuerier)]);
    assert!(network.log.iter().any(|sent| sent.transmit.destination == A::ALL_SNOOPERS));
    assert_eq!(take_queries(&mut network, "R1.eth0"), []);
}

fn a_listener_follows_a_querier_of_any_address<A: Address>() {
    let mut network = lan::<A>(|options| options.querier = false);
    let sender = if A::LEN == 4 { A::UNSPECIFIED } else { beside_r1(&network, 50) };
    let query = Query { interval: secs(400), ..general_query(Version::SourceFilters) };
    send(&mut network, sender, Message::Query(query.clone()));
    record(&mut network, "Host", IsExclude, &[]);
    network.run_for(secs(500));
    let query = Query { group: Some(A::group(0)), max_response: secs(1), ..query };
    send(&mut network, sender, Message::Query(query));
    expect_end(&mut network, "R1.eth0", secs(2));
    assert_eq!(network.notices("R1"), []);
}

fn a_reload_makes_a_querier_listen_and_query_again<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host", Metrics::Growing);
    network.join("Host", A::group(0));
    for (querier, expected) in [(false, "R2.eth0"), (true, "R1.eth0")] {
        network.log.clear();
        set(&mut network, "R1.eth0", |options| options.querier = querier);
        for _ in 0..600 {
            network.run_for(secs(1));
            assert!(is_joined(&network) && filter(&network, "R2.eth0").is_some());
        }
        let mut senders = Vec::from_iter(queries(&network).into_iter().map(|(from, ..)| from));
        senders.dedup();
        assert_eq!(senders, [expected]);
    }
}
