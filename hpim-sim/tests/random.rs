#[test]
fn random_networks_settle_as_the_oracle_says() {
    let failures: Vec<_> = (0..400).filter_map(|seed| hpim_sim::random::run(seed).err()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
