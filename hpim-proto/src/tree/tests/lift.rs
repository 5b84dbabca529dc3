use super::*;
use crate::tree::lift::Lift;

/// After how many of these parents' RPCs the router stops lifting.
fn held_down_after(parents: impl Iterator<Item = Rpc>) -> Option<usize> {
    let mut lift = Lift::default();
    parents.take(1000).position(|above| {
        lift.apply(at(0), rpc(0), Some(above));
        lift.is_held_down()
    })
}

#[test]
fn an_rpc_that_counts_up_is_held_down_and_one_that_swings_is_not() {
    assert_eq!(held_down_after((1..).map(rpc)), Some(16));
    assert_eq!(held_down_after([rpc(5), Rpc::DETOUR, Rpc::IN_DOUBT].into_iter().cycle()), None);
}

#[test]
fn a_doubt_in_between_does_not_hide_a_detour_that_counts_up() {
    let detours = std::iter::successors(Some(Rpc::DETOUR), |it| Some(it.successor()));
    assert_eq!(held_down_after(detours.flat_map(|it| [Rpc::IN_DOUBT, it])), Some(31));
}
