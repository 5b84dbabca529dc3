//! Routers that must find out whether the data really comes in on their root.

use hpim_proto::{NextHop, Prefix, Route, Rpc};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    an_originator_that_is_cut_off_from_the_source_gives_way,
    without_liveness_it_gives_way_after_the_hold_time,
    neither_an_old_count_nor_a_restart_ends_its_doubt,
    the_originator_that_survives_says_nothing,
    a_next_hops_doubt_does_not_spread_past_a_link_that_another_feeds,
    a_next_hop_that_comes_to_lie_below_starts_no_race,
    a_slow_source_loses_nothing_when_the_standby_fails,
    a_slow_source_loses_one_packet_when_the_forwarder_is_cut_off,
    a_mask_that_is_too_wide_does_not_silence_the_feed,
    a_feed_that_tells_no_subnets_is_silenced_only_for_a_moment,
    a_mask_that_is_too_narrow_does_not_send_the_data_back,
    a_slow_source_is_not_sent_back_to_its_link,
    nothing_is_sent_back_to_the_sources_link_when_its_originator_fails,
);

const PAIR: &str = "src: Source R1.up R2.up; lan: R1.down R2.down Host";
/// R3's subnet on `b` will cover the source.
const LONG: &str =
    "src: Source R1.up; a: R1.down R2.up; b: R2.down R3.up; c: R3.down R4.up; d: R4.down Host";
const RING: &str = "src: Source R1.up *R2.back=99 Host; a: R1.down R2.up";

fn probed<A: Address>(topology: &str) -> Network<A> {
    let mut network = started::<A>(topology);
    network.lifelike = true;
    for router in network.router_names() {
        network.offer_extensions(&router, Some(millis(50)));
    }
    let mut network = joined(network);
    stream(&mut network, secs(2));
    network
}

/// The copies that `Host` gets of each of five packets, which are two seconds apart.
fn slow_stream<A: Address>(network: &mut Network<A>) -> [usize; 5] {
    [(); 5].map(|()| {
        network.run_for(secs(2));
        copies(network)
    })
}

fn an_originator_that_is_cut_off_from_the_source_gives_way<A: Address>() {
    let deep = "src: Source R1.up R2.up; a: R1.down R3.up; b: R2.down R4.up; lan: R3.down=99 R4.down=99 Host";
    let three = "src: Source R1.up R2.up R3.up; lan: R1.down R2.down#9 R3.down Host";
    for topology in [PAIR, deep, three] {
        for phase in [0, 10, 20, 30, 40] {
            let mut network = probed::<A>(topology);
            network.run_for(millis(phase));
            network.set_passing("R2.up", false);
            let lost = stream(&mut network, secs(3)).lost["Host"];
            assert!((millis(200)..millis(260)).contains(&lost), "{topology}: {lost:?}");
            network.set_passing("R2.up", true);
            loses_at_most(stream(&mut network, secs(3)), millis(4));
            let tree = network.tree("R2", network.sg("Source", A::group(0))).unwrap();
            assert_eq!((tree.rpc, copies(&mut network)), (Some(Rpc::CONNECTED), 1));
        }
    }
}

fn without_liveness_it_gives_way_after_the_hold_time<A: Address>() {
    let mut network = joined(started::<A>(PAIR));
    network.lifelike = true;
    stream(&mut network, secs(2));
    network.set_passing("R2.up", false);
    loses_at_most(stream(&mut network, secs(300)), secs(41));
}

fn neither_an_old_count_nor_a_restart_ends_its_doubt<A: Address>() {
    let mut network = probed::<A>(PAIR);
    network.set_passing("R2.up", false);
    stream(&mut network, secs(1));
    network.sweep("R2.up", network.sg("Source", A::group(0)));
    assert_eq!(stream(&mut network, secs(1)), Tally::default());
    network.kill_controller("R2");
    network.start("R2");
    assert_eq!(stream(&mut network, secs(20)), Tally::default());
}

fn the_originator_that_survives_says_nothing<A: Address>() {
    let mut network = probed::<A>(PAIR);
    network.log.clear();
    network.set_passing("R1.up", false);
    assert_eq!(stream(&mut network, secs(3)), Tally::default());
    assert_eq!((network.neighbors_lost(), statements(&network, "R2.down")), (2, vec![]));
}

fn a_next_hops_doubt_does_not_spread_past_a_link_that_another_feeds<A: Address>() {
    let mut network = probed::<A>(
        "src: Source R1.up R2.up; lan: R1.down R2.down R3.up; c: R3.down R4.up; d: R4.down Host",
    );
    let [up, gateway] = ["R3.up", "R1.down"].map(|name| network.topology().port(name).id);
    let path = hpim_sim::Path { rpc: Rpc::new(11, 20), next_hops: vec![(up, Some(gateway))] };
    network.set_route("R3", "src", Some(&path));
    stream(&mut network, secs(1));
    // Or R1 would end its doubt by taking the flow from R2.
    network.configure_port("R1.down", |port| port.allowed_sources.clear());
    network.log.clear();
    network.set_passing("R1.up", false);
    assert_eq!(stream(&mut network, secs(3)), Tally::default());
    let tree = network.tree("R1", network.sg("Source", A::group(0))).unwrap();
    let said = Vec::from_iter(statements(&network, "R3.down").into_iter().map(|(_, it)| it));
    let detour = Statement::IamUpstream(Rpc::new(255, 0));
    assert_eq!((tree.rpc, said), (Some(Rpc::new(256, 0)), vec![detour]));
}

fn a_slow_source_loses_nothing_when_the_standby_fails<A: Address>() {
    let mut network = probed::<A>(
        "src: Source R1.up R2.up; lan: R1.down R2.down R3.up; c: R3.down R4.up; d: R4.down Host",
    );
    network.configure_all_ports(|port| port.initial_flood = false);
    network.set_passing("R1.up", false);
    assert_eq!(slow_stream(&mut network), [1; 5]);
}

fn a_slow_source_loses_one_packet_when_the_forwarder_is_cut_off<A: Address>() {
    let mut network = probed::<A>(PAIR);
    network.set_passing("R2.up", false);
    assert_eq!(slow_stream(&mut network)[1..], [1; 4]);
}

fn with_a_wide_mask<A: Address>(mut network: Network<A>) -> Network<A> {
    network.lifelike = true;
    network.configure_port("R3.up", |port| port.subnets[0].1 = Prefix::new(port.subnets[0].0, 8));
    let hop = NextHop::Direct(network.topology().port("R3.up").id.interface());
    let route = Route { rpc: Rpc::CONNECTED, next_hops: [hop].into_iter().collect() };
    network.set_raw_route("R3", A::on_link(1, 0), Some(route));
    joined(network)
}

fn a_mask_that_is_too_wide_does_not_silence_the_feed<A: Address>() {
    let mut network = with_a_wide_mask(started::<A>(LONG));
    assert_eq!(stream(&mut network, secs(500)), Tally::default());
}

fn a_feed_that_tells_no_subnets_is_silenced_only_for_a_moment<A: Address>() {
    let mut network = with_a_wide_mask(Network::<A>::synced(LONG, Metrics::Growing));
    loses_at_most(stream(&mut network, secs(1)), millis(420));
    assert_eq!(stream(&mut network, secs(500)), Tally::default());
    network.kill_controller("R3");
    network.start("R3");
    assert_eq!(stream(&mut network, secs(20)), Tally::default());
}

fn a_mask_that_is_too_narrow_does_not_send_the_data_back<A: Address>() {
    let mut network = started::<A>("src: Source R1.up R2.back Host; a: R1.down R2.up");
    network.configure_port("R2.back", |port| {
        port.subnets[0].1 = Prefix::new(port.subnets[0].0, 8 * A::LEN as u8 - 2);
    });
    let [up, gateway] = ["R2.up", "R1.down"].map(|name| network.topology().port(name).id);
    let path = hpim_sim::Path { rpc: Rpc::new(11, 20), next_hops: vec![(up, Some(gateway))] };
    network.set_route("R2", "src", Some(&path));
    assert_eq!(stream(&mut joined(network), secs(5)), Tally::default());
}

fn a_slow_source_is_not_sent_back_to_its_link<A: Address>() {
    let mut network = joined(started::<A>(RING));
    network.lifelike = true;
    assert_eq!(slow_stream(&mut network), [1; 5]);
}

fn nothing_is_sent_back_to_the_sources_link_when_its_originator_fails<A: Address>() {
    // The routes stay as they are, so R2 goes on taking the data from the source's link.
    let mut network = probed::<A>("src: Source R1.up *R2.up *R3.back=99 Host; a: R2.down R3.up");
    network.set_passing("R1.up", false);
    assert_eq!(stream(&mut network, secs(600)), Tally::default());
}

/// R1's route leads by R2, whose own leads by R4. When R4 is in doubt, R2 has the flow from R1.
fn a_next_hop_that_comes_to_lie_below_starts_no_race<A: Address>() {
    let topology =
        "src: Source R3.in=100 R4.in=20; a: R1.a=100 R2.a R4.a Host; b: R1.b=20 R2.b R3.b";
    let mut network = Network::<A>::stopped(Topology::parse(topology), Metrics::Flat(20), 0);
    network.router_names().iter().for_each(|it| network.offer_extensions(it, Some(millis(50))));
    network.start_all();
    network.lifelike = true;
    let mut network = joined(network);
    stream(&mut network, secs(3));
    network.set_passing("R4.in", false);
    loses_at_most(stream(&mut network, secs(5)), millis(300));
    network.log.clear();
    assert_eq!(stream(&mut network, secs(20)), Tally::default());
    assert_eq!(statements(&network, "R1.a"), []);
}
