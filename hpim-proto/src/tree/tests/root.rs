use Stance::Claims;

use super::*;
use crate::base::{Rib, Route, Sg, Timers};
use crate::tree::memory::Past;
use crate::tree::root::Chooser;
use crate::tree::watch::Watch;
use crate::tree::{Memory, Root, Survey, Way};

struct NoBackups;

impl Rib<Ipv4Addr> for NoBackups {
    fn route(&self, _: Ipv4Addr) -> Option<Route<Ipv4Addr>> {
        None
    }
}

/// The route leaves by link 1 to `hop`. The flow last came by `input`, with the metric 20. Gives the
/// chosen input and the candidate.
fn choose(
    hop: Option<u8>,
    metrics: [Option<u32>; 2],
    input: u32,
    watch: &Watch,
) -> (u32, Option<u32>) {
    let offers = |id: u8, metric: Option<u32>| Vec::from_iter(metric.map(|it| (id, it, Claims)));
    let mut hosts = Summary::quiet(InterfaceId(3), None);
    hosts.demand.is_wanted = true;
    let route =
        Root { interface: InterfaceId(1), cost: rpc(0), way: Way::Routed(hop.map(neighbor)) };
    let survey = Survey {
        sg: Sg { source: neighbor(100), group: Ipv4Addr::new(239, 1, 1, 1) },
        now: at(0),
        timers: &Timers::default(),
        rules: &Default::default(),
        rib: &NoBackups,
        links: [link(1, &offers(1, metrics[0])), link(2, &offers(2, metrics[1])), hosts]
            .into_iter()
            .collect(),
        routed: [route].into_iter().collect(),
        cost: Some(route.cost),
        allows_providers: false,
        is_drained: false,
        shared_routers: &Default::default(),
    };
    let (input, parent) = (InterfaceId(input), Some(neighbor(input as u8)));
    let mut memory = Memory::new();
    memory.past = Some(Past { input, parent, rpc: rpc(20), lowest: rpc(20) });
    (memory.watch, memory.was_interested) = (watch.clone(), true);
    let choice = Chooser { survey: &survey, memory: &memory, input: Some(input) }.choose();
    (choice.root.unwrap().interface.0, choice.candidate.map(|id| id.0))
}

#[test]
fn the_route_wins_over_a_better_offer() {
    assert_eq!(choose(Some(1), [Some(19), Some(1)], 1, &Watch::default()), (1, None));
}

#[test]
fn a_dead_end_is_left_at_once_only_for_a_neighbor_that_cannot_be_below() {
    assert_eq!(choose(None, [None, Some(19)], 1, &Watch::default()), (2, None));
    assert_eq!(choose(None, [None, Some(20)], 1, &Watch::default()), (1, Some(2)));
}

#[test]
fn a_next_hop_that_withdraws_may_still_deliver() {
    assert_eq!(choose(Some(1), [None, Some(19)], 1, &Watch::default()), (1, Some(2)));
}

#[test]
fn a_running_flow_returns_to_its_route_when_it_arrives_there() {
    let mut watch = Watch::default();
    assert_eq!(choose(Some(1), [Some(19), Some(19)], 2, &watch), (1, None));
    watch.set_running(true);
    assert_eq!(choose(Some(1), [None, Some(19)], 2, &watch), (2, None));
    assert_eq!(choose(Some(1), [Some(19), Some(19)], 2, &watch), (2, Some(1)));
    watch.note_arrival(InterfaceId(1), false);
    assert_eq!(choose(Some(1), [Some(19), Some(19)], 2, &watch), (1, None));
}
