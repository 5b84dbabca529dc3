//! Leaves that the querier does not ask about. R1 queries, and R2 forwards.

use super::*;

for_both_families!(
    a_leave_around_the_queriers_restart_prunes,
    a_remaining_member_loses_nothing,
    a_source_that_the_querier_does_not_know_is_pruned,
    a_listener_prunes_after_general_queries_that_nobody_answers,
);

const VERSIONS: [Version; 2] = [Version::SourceFilters, Version::Leaves];

/// `Host` has joined, and answers no query.
fn pair<A: Address>(version: Version) -> Network<A> {
    let mut network = started::<A>("src: Source R1.up R2.up; lan: R1.down R2.down Host Other");
    for port in ["R1.down", "R2.down"] {
        set(&mut network, port, |options| options.version = version);
    }
    network.run_for(secs(1));
    network.report("Host", version, IsExclude, A::group(0), &[]);
    stream(&mut network, secs(40));
    assert!(is_forwarded(&mut network));
    network
}

fn is_forwarded<A: Address>(network: &mut Network<A>) -> bool {
    network.send("Source", A::group(0)).links.contains_key("lan")
}

/// The querier is away, or just back, or comes back while R2 waits for its query.
fn leave_around_a_restart<A: Address>(network: &mut Network<A>, version: Version, order: usize) {
    network.kill_controller("R1");
    if order == 1 {
        network.start("R1");
    }
    network.report("Host", version, ToInclude, A::group(0), &[]);
    if order == 2 {
        network.run_for(millis(500));
        network.start("R1");
    }
}

fn a_leave_around_the_queriers_restart_prunes<A: Address>() {
    for (version, order) in VERSIONS.into_iter().flat_map(|it| [0, 1, 2].map(|order| (it, order))) {
        let mut network = pair::<A>(version);
        let left = network.now;
        leave_around_a_restart(&mut network, version, order);
        let rest = left + secs(3) - network.now;
        expect_end(&mut network, "R2.down", rest);
        assert!(!is_forwarded(&mut network), "{version:?}, {order}");
    }
}

fn a_remaining_member_loses_nothing<A: Address>() {
    for (version, order) in VERSIONS.into_iter().flat_map(|it| [0, 1, 2].map(|order| (it, order))) {
        for querier in [true, false] {
            let mut network = pair::<A>(version);
            set(&mut network, "R2.down", |options| options.querier = querier);
            network.lifelike = true;
            network.join("Other", A::group(0));
            stream(&mut network, secs(1));
            leave_around_a_restart(&mut network, version, order);
            assert_eq!(stream(&mut network, secs(20)), Tally::default(), "{version:?}, {order}");
            network.start("R1");
            assert_eq!(stream(&mut network, secs(60)), Tally::default(), "{version:?}, {order}");
        }
    }
}

fn a_source_that_the_querier_does_not_know_is_pruned<A: Address>() {
    let cases: [(_, &[u8], _, &[u8]); 3] = [
        (Allow, &[1, 2], Block, &[2]),
        (Allow, &[1, 2], ToInclude, &[1]),
        (ToExclude, &[], ToInclude, &[1]),
    ];
    for (join, joined, leave, left) in cases {
        let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host Other", Metrics::Growing);
        record(&mut network, "Host", join, joined);
        network.start("R1");
        record(&mut network, "Other", IsInclude, &[1]);
        record(&mut network, "Host", leave, left);
        network.run_for(secs(3));
        assert_eq!(filter(&network, "R2.eth0"), Some((FilterMode::Include, vec![1])), "{leave:?}");
    }
}

fn a_listener_prunes_after_general_queries_that_nobody_answers<A: Address>() {
    for version in VERSIONS {
        let mut network = pair::<A>(version);
        set(&mut network, "R2.down", |options| options.querier = false);
        network.log.clear();
        leave_around_a_restart(&mut network, version, 0);
        network.run_for(secs(5));
        network.start("R1");
        // One answer may be lost, so the first query proves nothing.
        network.run_for(millis(500));
        assert!(is_forwarded(&mut network));
        network.run_for(secs(45));
        assert!(!is_forwarded(&mut network));
        assert_eq!(take_queries(&mut network, "R2.down"), []);
    }
}
