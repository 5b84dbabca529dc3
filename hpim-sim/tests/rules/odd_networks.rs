//! Handovers and probes where routes, masks, timers or delays are out of the ordinary.

use hpim_proto::{Join, NeighborState, NextHop, Prefix, Route, Rpc, wire};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    a_route_without_a_gateway_does_not_silence_the_feed,
    originate_does_not_silence_the_feed,
    a_router_that_never_had_the_tree_takes_over_without_one,
    unequal_holds_leave_no_gap,
    a_winner_that_turns_on_igmp_is_told_of_the_hosts_until_they_report,
    a_router_that_starts_feeds_a_child_whose_sync_is_long,
    a_restarted_loser_waits_for_a_long_sync,
    a_late_first_echo_does_not_slow_the_failover,
    a_delay_spike_does_not_cost_a_router_below_its_data,
    a_port_that_spanning_tree_blocks_is_used_as_soon_as_it_passes,
    a_route_that_keeps_moving_is_followed_at_once,
);

const TWO: &str = "src: Source R1.up; a: R1.down R2.up; c: R2.down Host";
const FORK: &str = "src: Source R1.up; a: R1.down R2.up R3.up; lan: R2.down=99 R3.down=99 Host";

fn route_without_gateway<A: Address>(network: &mut Network<A>, rpc: Rpc) {
    let hop = NextHop::Direct(network.topology().port("R2.up").id.interface());
    let route = Route { rpc, next_hops: [hop].into_iter().collect() };
    network.set_raw_route("R2", A::on_link(1, 0), Some(route));
}

fn a_route_without_a_gateway_does_not_silence_the_feed<A: Address>() {
    let mut network = joined(started::<A>(TWO));
    route_without_gateway(&mut network, Rpc::new(3, 0));
    loses_at_most(stream(&mut network, secs(500)), millis(10));
}

fn originate_does_not_silence_the_feed<A: Address>() {
    let mut network = joined(started::<A>(TWO));
    network.configure_port("R2.up", |port| port.originate = vec![Prefix::ALL]);
    loses_at_most(stream(&mut network, secs(500)), millis(10));
}

fn a_router_that_never_had_the_tree_takes_over_without_one<A: Address>() {
    let topology = "src: Source R1.up R9.up; a: R9.down R2.up; lan: R1.down=99 R2.down=99 Host";
    let mut network = joined(started::<A>(topology));
    network.lifelike = true;
    let wish = Join { group: A::group(0), source: None };
    network
        .configure_port("R9.down", |port| (port.hpim, port.static_groups) = (false, [wish].into()));
    stream(&mut network, secs(250));
    network.set_up("R1.up", false);
    network.reroute();
    loses_at_most(stream(&mut network, secs(600)), secs(3));
}

fn unequal_holds_leave_no_gap<A: Address>() {
    for (of_winner, of_loser) in [(3000, 200), (200, 0)] {
        let mut network = joined(started::<A>(FORK));
        network.configure("R2", |settings| settings.timers.assert_hold = millis(of_winner));
        network.configure("R3", |settings| settings.timers.assert_hold = millis(of_loser));
        stream(&mut network, secs(5));
        network.set_cost("R3.up", 20);
        network.reroute();
        loses_at_most(stream(&mut network, secs(5)), millis(10));
    }
}

fn a_winner_that_turns_on_igmp_is_told_of_the_hosts_until_they_report<A: Address>() {
    let mut network = joined(started::<A>(FORK));
    network.lifelike = true;
    network.configure_port("R3.down", |port| port.membership = false);
    stream(&mut network, secs(6));
    network.configure_port("R3.down", |port| port.membership = true);
    loses_at_most(stream(&mut network, secs(20)), millis(10));
}

fn a_router_that_starts_feeds_a_child_whose_sync_is_long<A: Address>() {
    let topology =
        "src: Source R1.up R2.up; lan: R1.down R2.down R3.up; c: R3.down Host; d: R3.side Other";
    let mut network = joined(started::<A>(topology));
    network.stop("R2");
    for hundred in 0..if A::LEN == 4 { 30 } else { 12 } {
        network.run_for(millis(10));
        (1..=100).for_each(|n| drop(network.send("Other", A::group(100 * hundred + n))));
    }
    stream(&mut network, secs(3));
    network.faults.delay = millis(10);
    network.start("R2");
    loses_at_most(stream(&mut network, secs(4)), millis(50));
}

fn a_restarted_loser_waits_for_a_long_sync<A: Address>() {
    let mut network = joined(started::<A>("src: Source R1.up R2.up; lan: R1.down R2.down Host"));
    network.configure_all_ports(|port| port.mtu = 1280);
    for hundred in 0..if A::LEN == 4 { 30 } else { 12 } {
        network.run_for(millis(10));
        (1..=100).for_each(|n| drop(network.send("Source", A::group(100 * hundred + n))));
    }
    stream(&mut network, secs(3));
    network.faults.delay = millis(45);
    network.kill_controller("R1");
    network.start("R1");
    assert_eq!(stream(&mut network, secs(3)), Tally::default());
    assert!(
        network.router("R1").unwrap().neighbors().any(|(_, n)| n.state != NeighborState::Synced)
    );
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
}

fn a_late_first_echo_does_not_slow_the_failover<A: Address>() {
    let mut network =
        started::<A>("src: Source R1.up R2.up; lan: R1.down R2.down R3.up; c: R3.down Host");
    let end = network.now + millis(300);
    while network.step(end) {
        network.in_transit.retain(|(_, frame)| wire::echo(&frame.transmit.payload).is_none());
    }
    let mut network = joined(network);
    stream(&mut network, secs(60));
    network.set_passing("R2.down", false);
    network.reroute_only(&["R3"]);
    loses_at_most(stream(&mut network, secs(45)), secs(1));
}

fn a_delay_spike_does_not_cost_a_router_below_its_data<A: Address>() {
    let mut network = joined(started::<A>(TWO));
    stream(&mut network, secs(2));
    network.faults.delay = millis(250);
    network.change_unrelated_route("R1");
    assert_eq!(stream(&mut network, secs(10)), Tally::default());
}

fn a_port_that_spanning_tree_blocks_is_used_as_soon_as_it_passes<A: Address>() {
    let mut network = joined(started::<A>(TWO));
    stream(&mut network, secs(2));
    network.set_up("R1.down", false);
    network.run_for(millis(100));
    network.announce_carrier("R1.down", true);
    stream(&mut network, secs(30));
    network.set_passing("R1.down", true);
    loses_at_most(stream(&mut network, secs(15)), millis(210));
}

fn a_route_that_keeps_moving_is_followed_at_once<A: Address>() {
    let topology =
        "src: Source R1.up; a: R1.a R2.a; b: R1.b R2.b; c: R2.down R3.up; d: R3.down Host";
    let mut network = joined(started::<A>(topology));
    stream(&mut network, secs(2));
    for round in 0..200 {
        let (dear, cheap) = if round % 2 == 0 { ("R2.b", "R2.a") } else { ("R2.a", "R2.b") };
        network.set_cost(dear, 50);
        network.set_cost(cheap, 10 + round % 2);
        network.log.clear();
        network.reroute_only(&["R2"]);
        network.run_for(millis(5));
        let said = statements(&network, cheap);
        let has_moved = said.iter().any(|(_, said)| *said == Statement::Interest);
        assert!(has_moved, "round {round}: {said:?}");
    }
}
