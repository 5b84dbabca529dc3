#[test]
fn random_networks_settle_as_the_oracle_says() {
    let failures: Vec<_> = (0..400).filter_map(|seed| hpim_sim::random::run(seed).err()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Each of these found a fault that the first thousand do not.
const ONCE_FAILED: [u64; 13] =
    [2407, 2594, 4132, 4798, 7185, 17_194, 18_932, 19_159, 22_925, 26_905, 28_877, 58_202, 90_102];

#[test]
fn a_stream_stays_within_the_budget_of_each_event() {
    let (mut events, mut failures) = (std::collections::BTreeSet::new(), Vec::new());
    for seed in (0..1000).chain(ONCE_FAILED) {
        match hpim_sim::transient::run(seed) {
            Ok((event, _)) => _ = events.insert(event),
            Err(why) => failures.push(why),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert_eq!(Vec::from_iter(events), hpim_sim::transient::Event::ALL);
}
