//! A tree looks only at the interfaces that matter to it, and the others cost nothing.

use hpim_proto::{
    Action, Arrival, BootTime, Event, InterfaceId, InterfaceSettings, Join, NextHop, Prefix, Route,
    Router, Rpc, Rule, Settings, Sg, Update,
};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    idle_interfaces_take_no_share_of_a_call,
    a_change_of_route_is_worked_off_in_several_calls,
    a_first_neighbor_is_offered_nothing_across_a_boundary,
    a_first_neighbor_is_offered_nothing_that_a_rule_denies,
    a_member_is_served_again_after_its_interface_was_made_anew,
);

const TREES: u32 = 3000;

/// Every source is on this interface.
struct Via(u32);

impl<A> Rib<A> for Via {
    fn route(&self, _: A) -> Option<Route<A>> {
        let next_hops = [NextHop::Direct(InterfaceId(self.0))].into_iter().collect();
        Some(Route { rpc: Rpc::CONNECTED, next_hops })
    }
}

fn add_interface<A: Address>(router: &mut Router<A>, link: u8, groups: &[A]) {
    let mut settings = InterfaceSettings::new(A::on_link(link, 1), A::PREFIX_LENGTH);
    settings.static_groups.extend(groups.iter().map(|&group| Join { group, source: None }));
    let id = InterfaceId(link.into());
    router.configure_interface(Instant::START, id, settings, Default::default(), || BootTime(1));
}

fn router_with<A: Address>(interfaces: u8) -> Router<A> {
    let mut router = Router::new(Settings::default());
    (1..=interfaces).for_each(|link| add_interface(&mut router, link, &[]));
    flows_per_call(&mut router, Via(1));
    for group in (0..TREES).map(A::group) {
        let sg = Sg { source: A::on_link(1, 100), group };
        router.handle_data(Instant::START, InterfaceId(1), sg, Arrival::Forwardable);
    }
    router
}

/// Advances until nothing is due, and gives the outputs of the flows that each call wrote.
fn flows_per_call<A: Address>(router: &mut Router<A>, rib: Via) -> Vec<Vec<Vec<InterfaceId>>> {
    let mut calls = Vec::new();
    while router.deadline() == Some(Instant::START) {
        router.advance(Instant::START, &rib);
        let outputs = |update| match update {
            Update::Event(Event::Flow(_, Some(flow))) => Some(flow.outputs.to_vec()),
            _ => None,
        };
        calls.push(std::iter::from_fn(|| router.poll_update()).filter_map(outputs).collect());
    }
    calls
}

fn counts(calls: Vec<Vec<Vec<InterfaceId>>>) -> Vec<usize> {
    calls.iter().map(Vec::len).filter(|&count| count > 0).collect()
}

fn idle_interfaces_take_no_share_of_a_call<A: Address>() {
    for interfaces in [2, 250] {
        let calls = flows_per_call(&mut router_with::<A>(interfaces), Via(1));
        assert_eq!(counts(calls), [&[256; 11][..], &[184]].concat());
    }
}

fn a_change_of_route_is_worked_off_in_several_calls<A: Address>() {
    let mut router = router_with::<A>(2);
    flows_per_call(&mut router, Via(1));
    router.handle_route_change(Prefix::ALL);
    assert_eq!(counts(flows_per_call(&mut router, Via(2))), [&[255; 11][..], &[195]].concat());
}

fn a_member_is_served_again_after_its_interface_was_made_anew<A: Address>() {
    let mut router = router_with::<A>(3);
    flows_per_call(&mut router, Via(1));
    for _ in 0..2 {
        add_interface(&mut router, 3, &[A::group(7)]);
        assert_eq!(flows_per_call(&mut router, Via(1)).concat(), [[InterfaceId(3)]]);
        router.remove_interface(Instant::START, InterfaceId(3));
        assert_eq!(flows_per_call(&mut router, Via(1)).concat(), [[]]);
    }
}

/// R1 has groups 0 and 1 before R2 starts. Gives those that it names to R2 in any message.
fn named_to_a_newcomer<A: Address>(restrict: impl FnOnce(&mut Network<A>, Prefix<A>)) -> Vec<A> {
    let topology = Topology::parse("src: Source R1.up; a: R1.down R2.up");
    let mut network = Network::<A>::stopped(topology, Metrics::Growing, 0);
    restrict(&mut network, Prefix::new(A::group(0), u8::MAX));
    network.start("R1");
    (0..2).for_each(|group| _ = network.send("Source", A::group(group)));
    network.run_for(secs(1));
    network.start("R2");
    network.run_for(secs(1));
    let from_r1 = network.log.iter().filter(|it| it.from == network.topology().port("R1.down").id);
    let mut groups =
        Vec::from_iter(from_r1.flat_map(|sent| sent.bodies()).flat_map(|body| match body {
            Body::Sync(sync) => sync.entries.iter().map(|(sg, _)| sg.group).collect(),
            Body::Statement { sg, .. } => vec![sg.group],
            _ => Vec::new(),
        }));
    groups.dedup();
    groups
}

fn a_first_neighbor_is_offered_nothing_across_a_boundary<A: Address>() {
    let named = named_to_a_newcomer::<A>(|network, group| {
        network.configure_port("R1.down", |port| port.boundary = vec![group])
    });
    assert_eq!(named, [A::group(1)]);
}

fn a_first_neighbor_is_offered_nothing_that_a_rule_denies<A: Address>() {
    let named = named_to_a_newcomer::<A>(|network, group| {
        let mut rule = Rule::default();
        (rule.groups, rule.action) = (Some(vec![group]), Some(Action::Deny));
        rule.outputs =
            Some([network.topology().port("R1.down").id.interface()].into_iter().collect());
        network.set_rules("R1", vec![rule]);
    });
    assert_eq!(named, [A::group(1)]);
}
