use super::*;
use crate::tree::watch::Watch;

const INPUT: InterfaceId = InterfaceId(1);
const OTHER: InterfaceId = InterfaceId(2);

fn plan(watch: &mut Watch, now: u64, pause: u64) -> bool {
    watch.plan(at(now), ([INPUT, OTHER].into_iter().collect(), true), Duration::from_millis(pause))
}

#[test]
fn only_a_look_that_found_something_is_repeated() {
    let mut watch = Watch::default();
    assert_eq!([plan(&mut watch, 0, 100), plan(&mut watch, 500, 100)], [true, false]);
    watch.note_arrival(OTHER, false);
    assert_eq!((plan(&mut watch, 600, 100), watch.deadline()), (false, Some(at(700))));
    assert_eq!((plan(&mut watch, 610, 1), watch.deadline()), (false, Some(at(611))));
    assert_eq!((plan(&mut watch, 611, 1), watch.deadline()), (true, None));
}

#[test]
fn the_input_is_missed_after_a_whole_look_without_it() {
    let mut watch = Watch::default();
    plan(&mut watch, 0, 1);
    watch.note_arrival(OTHER, false);
    assert!(!watch.misses_input());
    (1..=2).for_each(|now| _ = plan(&mut watch, now, 1));
    assert!(watch.misses_input());
    watch.note_arrival(INPUT, true);
    assert!(!watch.misses_input());
}

#[test]
fn a_tree_that_still_awaits_a_packet_is_not_left_with_a_spent_look() {
    let mut watch = Watch::default();
    plan(&mut watch, 0, 100);
    watch.note_arrival(INPUT, true);
    assert!(!plan(&mut watch, 1, 100));
    let mut await_only = |now| watch.plan(at(now), (Default::default(), true), Duration::ZERO);
    assert_eq!([await_only(2), await_only(3)], [true, false]);
}
