//! The paper's tests and examples, for both families.

use std::time::Duration;

use hpim_proto::wire::{Body, Statement};
use hpim_proto::{Address, Assert, NeighborState, Sn};
use hpim_sim::scenario::{examples::*, paper::*, play};
use hpim_sim::{Frame, Metrics, Network, Numbering, Topology, for_both_families, paper_tests};

macro_rules! played {
    ($($name:ident),*) => {$(
        mod $name {
            #[test]
            fn ipv4() {
                super::play::<std::net::Ipv4Addr>(&super::$name());
            }

            #[test]
            fn ipv6() {
                super::play::<std::net::Ipv6Addr>(&super::$name());
            }
        }
    )*};
}

paper_tests!(played);
played!(
    source_loop_originator_fails,
    source_loop_source_stops,
    broadcast_tree_winner_fails,
    broadcast_tree_originator_fails,
    broadcast_tree_link_fails_before_rerouting,
    broadcast_tree_link_fails_with_rerouting,
    feasibility_condition,
    shared_link_loses_interest,
    shared_link_winner_becomes_root,
    triangle_receiver_leaves,
    triangle_root_changes,
    two_originators
);
for_both_families!(
    a_sync_without_trees_takes_four_messages,
    twenty_one_trees_close_at_sync_sn_5,
    shared_link_interest_is_restated_after_a_lost_withdrawal,
    shared_link_loser_stores_early_interest,
    shared_link_interest_overtakes_the_withdrawal,
);

/// Sender, Master flag, SyncSN and both SnapshotSNs of each Sync.
fn syncs<A: Address>(network: &Network<A>) -> Vec<(String, bool, u32, u32, u32)> {
    let sync = |(from, body)| match body {
        Body::Sync(s) => {
            Some((from, s.master, s.sync_sn.0, s.my_snapshot_sn.0, s.neighbor_snapshot_sn.0))
        }
        _ => None,
    };
    network.messages().filter_map(sync).collect()
}

fn a_sync_without_trees_takes_four_messages<A: Address>() {
    let mut network = Network::<A>::stopped(Topology::parse(PAIR), Metrics::Growing, 0);
    network.start("R1");
    network.settle();
    let (r1, r2) = (|| "R1.eth0".to_string(), || "R2.eth0".to_string());
    for ours in [1, 2] {
        network.log.clear();
        network.start("R2");
        network.run_for(Duration::from_millis(2));
        let state = |name| network.router(name).unwrap().neighbors().next().unwrap().1.state;
        assert_eq!((state("R1"), state("R2")), (NeighborState::Slave, NeighborState::Master));
        network.settle();
        let expected = [
            (r1(), true, 0, ours, 0),
            (r2(), false, 0, 1, ours),
            (r1(), true, 1, ours, 1),
            (r2(), false, 1, 1, ours),
        ];
        assert_eq!(syncs(&network), expected);
    }
}

fn twenty_one_trees_close_at_sync_sn_5<A: Address>() {
    let network = play::<A>(&test_14_upstream_router_resynchronizes());
    assert_eq!(syncs(&network).iter().map(|sync| sync.2).max(), Some(5));
    // R3 had used one SN for each tree before this snapshot.
    let r4 = network.router("R4").unwrap();
    let r3: A = network.topology().port("R3.eth1").control_address();
    assert!(r4.neighbors().any(|(_, n)| n.address == r3 && n.snapshot_sn > Sn(21)));
}

fn is_withdrawal<A: Address>(frame: &Frame<A>) -> bool {
    matches!(frame.body(), Some(Body::Statement { statement: Statement::IamNoLongerUpstream, .. }))
}

/// Takes R1's IamNoLongerUpstream for `to` out of transit.
fn intercept<A: Address>(network: &mut Network<A>, to: &str) -> Frame<A> {
    let (from, to) = (network.topology().port("R1.i1").id, network.topology().port(to).id);
    let is_it =
        |(_, frame): &(_, Frame<A>)| (frame.from, frame.to) == (from, to) && is_withdrawal(frame);
    let index = network.in_transit.iter().position(is_it).unwrap();
    network.in_transit.remove(index).1
}

fn r2_on_the_shared_link<A: Address>(network: &Network<A>) -> (Option<Assert>, bool, bool) {
    let tree = network.tree("R2", network.sg("Source", A::group(0))).unwrap();
    let branch = tree.branches[1];
    (branch.assert, branch.downstream_interested, branch.forwarding)
}

fn shared_link_interest_is_restated_after_a_lost_withdrawal<A: Address>() {
    let mut network = play::<A>(&shared_link());
    network.set_route("R1", "src", None);
    network.in_transit.clear();
    network.log.clear();
    network.reroute();
    network.settle();
    let shared = network.topology().ports_on("shared").map(|port| port.name()).collect::<Vec<_>>();
    let statements = network
        .messages()
        .filter(|(from, body)| shared.contains(from) && matches!(body, Body::Statement { .. }));
    let senders: Vec<_> = statements.map(|(from, _)| from).collect();
    assert_eq!(senders, ["R1.i1", "R3.i1", "R4.i1", "R5.i1"]);
}

fn shared_link_loser_stores_early_interest<A: Address>() {
    let mut network = play::<A>(&shared_link());
    network.set_route("R1", "src", None);
    let late = intercept(&mut network, "R2.i1");
    // R1's NoInterest would tell R2 the same.
    network.in_transit.retain(|(_, frame)| (frame.from, frame.to) != (late.from, late.to));
    network.run_for(Duration::from_millis(10));
    assert_eq!(r2_on_the_shared_link(&network), (Some(Assert::Loser), true, false));
    network.in_transit.push((network.now, late));
    network.deliver(0);
    assert_eq!(r2_on_the_shared_link(&network), (Some(Assert::Winner), true, true));
}

fn shared_link_interest_overtakes_the_withdrawal<A: Address>() {
    let mut network = play::<A>(&shared_link());
    network.set_cost("R1.i0", 100);
    network.reroute_only(&["R1"]);
    let late = intercept(&mut network, "R2.i1");
    network.settle();
    assert_eq!(r2_on_the_shared_link(&network), (Some(Assert::Winner), true, true));
    network.in_transit.push((network.now, late));
    network.deliver(0);
    assert_eq!(network.in_transit, [], "a stale message is not acknowledged");
}
