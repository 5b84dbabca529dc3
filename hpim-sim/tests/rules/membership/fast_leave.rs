//! Fast leave stops at once for the last host, and only for the last.

use std::collections::BTreeSet;

use super::*;

for_both_families!(
    just_what_some_host_wants_is_forwarded_at_every_moment,
    a_lone_host_stops_at_once_and_the_queries_still_go_out,
    a_host_that_was_never_heard_is_back_with_its_answer,
    an_older_host_is_remembered_while_another_silences_it,
    a_source_can_be_left_once_the_older_host_has_gone,
    a_host_that_went_silent_holds_nothing_for_ever,
    a_group_from_before_the_tracking_waits_for_a_general_query,
    hosts_past_the_bound_are_asked_for,
    a_non_querier_leaves_fast_and_keeps_what_it_knows_is_wanted,
);

fn fast<A: Address>() -> Network<A> {
    lan(|options| options.fast_leave = true)
}

fn older<A: Address>(network: &mut Network<A>, host: &str, kind: membership::RecordKind) {
    network.report(host, Version::Leaves, kind, A::group(0), &[]);
    network.run_for(millis(5));
}

/// The hosts answer no query, so only the tracking can keep their sources.
fn just_what_some_host_wants_is_forwarded_at_every_moment<A: Address>() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 H0 H1 H2", Metrics::Growing);
        for port in ["R1.eth0", "R2.eth0"] {
            set(&mut network, port, |options| options.fast_leave = true);
        }
        let mut hosts: [(bool, BTreeSet<u8>); 3] = Default::default();
        for step in 0..50 {
            let host = rng.usize(..3);
            let new = (rng.u8(..3) == 0, BTreeSet::from_iter((1..=3).filter(|_| rng.bool())));
            let old = std::mem::replace(&mut hosts[host], new.clone());
            let (added, removed) = (&new.1 - &old.1, &old.1 - &new.1);
            let records = match (old.0, new.0) {
                (false, false) => vec![(Allow, added), (Block, removed)],
                (true, true) => vec![(Allow, removed), (Block, added)],
                (false, true) => vec![(ToExclude, new.1)],
                (true, false) => vec![(ToInclude, new.1)],
            };
            for (kind, sources) in records {
                record(&mut network, &format!("H{host}"), kind, &Vec::from_iter(sources));
            }
            for wait in [0, rng.u64(..3000)] {
                network.run_for(millis(wait));
                for (port, source) in
                    ["R1.eth0", "R2.eth0"].into_iter().flat_map(|p| (1..=4).map(move |s| (p, s)))
                {
                    let wanted = hosts.iter().any(|(all, but)| *all != but.contains(&source));
                    let forwarded = filter(&network, port).is_some_and(|(mode, listed)| {
                        (mode == FilterMode::Exclude) != listed.contains(&source)
                    });
                    assert_eq!(forwarded, wanted, "seed {seed}, step {step}, {port}, {source}");
                }
            }
        }
    }
}

fn a_lone_host_stops_at_once_and_the_queries_still_go_out<A: Address>() {
    for (version, join) in [(Version::SourceFilters, ToExclude), (Version::Leaves, IsExclude)] {
        let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host", Metrics::Growing);
        set(&mut network, "R1.eth0", |options| options.fast_leave = true);
        for (kind, joined) in [(join, true), (ToInclude, false), (join, true), (ToInclude, false)] {
            network.report("Host", version, kind, A::group(0), &[]);
            network.run_for(millis(2));
            assert_eq!(is_joined(&network), joined);
        }
        expect_end(&mut network, "R2.eth0", secs(2));
    }
}

fn a_host_that_was_never_heard_is_back_with_its_answer<A: Address>() {
    let mut network = fast::<A>();
    older(&mut network, "Host", IsExclude);
    older(&mut network, "Host", ToInclude);
    assert!(!is_joined(&network));
    older(&mut network, "Other", IsExclude);
    expect_end(&mut network, "R1.eth0", secs(270));
}

fn an_older_host_is_remembered_while_another_silences_it<A: Address>() {
    let mut network = fast::<A>();
    older(&mut network, "Other", IsExclude);
    for _ in 0..5 {
        network.run_for(secs(125));
        older(&mut network, "Host", IsExclude);
    }
    older(&mut network, "Host", ToInclude);
    // It may as well have left without a word, so it is asked for.
    expect_end(&mut network, "R1.eth0", secs(2));
}

fn a_source_can_be_left_once_the_older_host_has_gone<A: Address>() {
    let mut network = fast::<A>();
    record(&mut network, "Host", Allow, &[1]);
    older(&mut network, "Other", IsExclude);
    older(&mut network, "Other", ToInclude);
    assert_eq!(filter(&network, "R1.eth0"), Some((FilterMode::Include, vec![1])));
    record(&mut network, "Host", Block, &[1]);
    assert!(!is_joined(&network));
}

fn a_host_that_went_silent_holds_nothing_for_ever<A: Address>() {
    let mut network = fast::<A>();
    record(&mut network, "Other", ToExclude, &[]);
    for _ in 0..3 {
        network.run_for(secs(100));
        record(&mut network, "Host", IsExclude, &[]);
    }
    record(&mut network, "Host", ToInclude, &[]);
    assert!(!is_joined(&network));
}

fn a_group_from_before_the_tracking_waits_for_a_general_query<A: Address>() {
    let events: [fn(&mut Network<A>); 3] = [
        |network| network.start("R1"),
        |network| [false, true].into_iter().for_each(|up| network.set_up("R1.eth0", up)),
        |network| {
            for on in [false, true] {
                set(network, "R1.eth0", |options| options.fast_leave = on);
            }
        },
    ];
    for event in events {
        for wait in [1, 45] {
            let mut network = fast::<A>();
            network.run_for(secs(20));
            record(&mut network, "Host", ToExclude, &[]);
            event(&mut network);
            record(&mut network, "Host", IsExclude, &[]);
            network.run_for(secs(wait));
            record(&mut network, "Host", ToInclude, &[]);
            assert_eq!(is_joined(&network), wait == 1);
        }
    }
}

fn hosts_past_the_bound_are_asked_for<A: Address>() {
    for (sources, tracked) in [(1022, true), (1023, false)] {
        let mut network = fast::<A>();
        let first = A::on_link(9, 1).to_u128();
        let sources = Vec::from_iter((0..sources).map(|n| A::from_u128(first + n)));
        record(&mut network, "Host", ToExclude, &[]);
        network.report("Other", Version::SourceFilters, Allow, A::group(0), &sources);
        record(&mut network, "Host", ToInclude, &[]);
        // So large a group rests between its reviews.
        network.run_for(millis(20));
        let (mode, listed) = filter(&network, "R1.eth0").unwrap();
        let expected =
            if tracked { (FilterMode::Include, sources.len()) } else { (FilterMode::Exclude, 0) };
        assert_eq!((mode, listed.len()), expected);
    }
}

fn a_non_querier_leaves_fast_and_keeps_what_it_knows_is_wanted<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host Other", Metrics::Growing);
    set(&mut network, "R2.eth0", |options| options.fast_leave = true);
    record(&mut network, "Host", ToExclude, &[]);
    record(&mut network, "Other", Allow, &[1]);
    record(&mut network, "Host", IsExclude, &[]);
    record(&mut network, "Host", ToInclude, &[]);
    for wait in [0, 5] {
        network.run_for(secs(wait));
        assert_eq!(filter(&network, "R2.eth0"), Some((FilterMode::Include, vec![1])));
    }
    record(&mut network, "Other", Block, &[1]);
    assert_eq!(filter(&network, "R2.eth0"), None);
}

#[test]
fn hosts_without_an_address_cannot_be_told_apart() {
    let mut network = fast::<std::net::Ipv4Addr>();
    for kind in [ToExclude, ToExclude, ToInclude] {
        let record = membership::Record { kind, group: Numbering::group(0), sources: vec![] };
        let report = Message::Report(Version::SourceFilters, vec![record]);
        send(&mut network, Address::UNSPECIFIED, report);
    }
    expect_end(&mut network, "R1.eth0", secs(2));
}
