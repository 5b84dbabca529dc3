#[test]
fn random_networks_settle_as_the_oracle_says() {
    let failures: Vec<_> = (0..400).filter_map(|seed| hpim_sim::random::run(seed).err()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn random_networks_draw_from_a_provider_just_what_their_hosts_want() {
    let failures: Vec<_> = (0..300).filter_map(|seed| hpim_sim::demand::run(seed).err()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Each of these found a fault that the first thousand do not.
const ONCE_FAILED: &[u64] = &[
    2407, 2594, 4132, 4798, 7185, 17_194, 18_932, 19_159, 20_121, 22_925, 25_446, 26_905, 28_877,
    37_120, 37_782, 40_940, 47_568, 52_121, 56_832, 57_322, 58_202, 68_605, 68_809, 69_110, 76_476,
    79_418, 81_922, 81_954, 87_077, 90_102, 99_459,
];

#[test]
fn a_stream_stays_within_the_budget_of_each_event() {
    let (mut events, mut failures) = (std::collections::BTreeSet::new(), Vec::new());
    for seed in (0..1000).chain(ONCE_FAILED.iter().copied()) {
        match hpim_sim::transient::run(seed) {
            Ok((event, _)) => _ = events.insert(event),
            Err(why) => failures.push(why),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert_eq!(Vec::from_iter(events), hpim_sim::transient::Event::ALL);
}
