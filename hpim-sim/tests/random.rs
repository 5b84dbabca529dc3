use std::collections::BTreeSet;

use hpim_sim::transient::{self, Case, Event};

fn ensure_none(failures: impl Iterator<Item = String>) {
    let failures = Vec::from_iter(failures);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn random_networks_settle_as_the_oracle_says() {
    ensure_none((0..400).filter_map(|seed| hpim_sim::random::run(seed).err()));
}

#[test]
fn random_networks_draw_from_a_provider_just_what_their_hosts_want() {
    ensure_none((0..300).filter_map(|seed| hpim_sim::demand::run(seed).err()));
}

#[test]
fn a_router_that_becomes_the_originator_on_its_input_announces_the_tree() {
    ensure_none([24171, 26559, 50259].into_iter().filter_map(|it| hpim_sim::random::run(it).err()));
}

#[test]
fn a_detour_that_circles_between_doubts_comes_to_an_end() {
    ensure_none(hpim_sim::demand::run(1811).err().into_iter());
}

#[test]
fn a_stream_stays_within_the_budget_of_each_event() {
    let mut events = BTreeSet::new();
    let outcomes =
        (0..1000).map(|seed| transient::run(seed).map(|(event, _)| events.insert(event)));
    ensure_none(outcomes.filter_map(Result::err));
    assert_eq!(Vec::from_iter(events), Event::ALL);
}

/// Each line has a name, and then a case as a seed that fails prints it.
#[test]
fn each_case_that_once_found_a_fault_passes() {
    ensure_none(include_str!("cases.txt").lines().filter_map(|line| {
        let (name, case) = line.split_once(' ').unwrap();
        let case: Case = serde_json::from_str(case).unwrap();
        transient::play(&case).err().map(|why| format!("{name}: {why}"))
    }));
}
