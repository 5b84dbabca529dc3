//! The paper's eight convergence events, in virtual time on links that take 1 ms.
//! `docs/protocol.md` quotes these figures.

use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    source_stops,
    last_neighbor_loses_interest,
    router_regains_interest,
    sibling_loses_interest,
    router_joins_the_network,
    winner_gets_a_worse_rpc,
    winner_becomes_root_and_its_message_is_lost,
    interest_messages_arrive_out_of_order,
);

const SHARED: &str = "src: Source R1.up; a: R1.a R2.up; b: R1.b R3.up;
    lan: R2.down R3.down R4.up R5.up; c: R4.down Host; d: R5.down Other";

fn milliseconds_until<A: Address>(
    network: &mut Network<A>,
    done: impl Fn(&mut Network<A>) -> bool,
) -> u128 {
    let start = network.now;
    while !done(&mut network.clone()) {
        assert!(network.step(start + secs(300)));
    }
    (network.now - start).as_millis()
}

fn links<A: Address>(network: &mut Network<A>) -> String {
    network.send("Source", A::group(0)).links.into_keys().collect::<Vec<_>>().join(" ")
}

/// Joins or leaves without the delays of IGMP and MLD.
fn set_wanted<A: Address>(network: &mut Network<A>, port: &str, wanted: bool) {
    let wish = wanted.then_some(hpim_proto::Join { group: A::group(0), source: None });
    network.configure_port(port, |port| port.static_groups = wish.into_iter().collect());
}

fn wanted_at<A: Address>(ports: &[&str]) -> Network<A> {
    let mut network = Network::synced(SHARED, Metrics::Growing);
    ports.iter().for_each(|port| set_wanted(&mut network, port, true));
    network.send("Source", A::group(0));
    network.run_for(secs(1));
    network
}

fn source_stops<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down"]);
    network.send("Source", A::group(0));
    assert_eq!(
        milliseconds_until(&mut network, |n| state(n, "R4") == TreeState::Inactive),
        210_002
    );
}

fn last_neighbor_loses_interest<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down"]);
    set_wanted(&mut network, "R4.down", false);
    assert_eq!(milliseconds_until(&mut network, |n| links(n) == "src"), 2);
}

fn router_regains_interest<A: Address>() {
    let mut network = wanted_at::<A>(&[]);
    set_wanted(&mut network, "R4.down", true);
    assert_eq!(milliseconds_until(&mut network, |n| links(n) == "b c lan src"), 2);
}

fn sibling_loses_interest<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down", "R5.down"]);
    set_wanted(&mut network, "R5.down", false);
    for _ in 0..100 {
        assert_eq!(links(&mut network), "b c lan src");
        network.run_for(millis(1));
    }
}

fn router_joins_the_network<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down"]);
    network.stop("R4");
    network.settle();
    network.start("R4");
    let receiving =
        |n: &mut Network<A>| state(n, "R4") == TreeState::Active && links(n) == "b c lan src";
    assert_eq!(milliseconds_until(&mut network, receiving), 6);
}

fn winner_gets_a_worse_rpc<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down"]);
    network.set_cost("R3.up", 15);
    network.reroute();
    assert_eq!(milliseconds_until(&mut network, |n| links(n).starts_with("a ")), 2);
    assert_eq!(milliseconds_until(&mut network, |n| links(n) == "a c lan src"), 201);
}

fn winner_becomes_root_and_its_message_is_lost<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down"]);
    network.set_cost("R3.up", 100);
    network.reroute();
    network.in_transit.clear();
    assert_eq!(
        milliseconds_until(&mut network, |n| links(n).starts_with("a ")
            && links(n).contains("c lan")),
        52
    );
}

fn interest_messages_arrive_out_of_order<A: Address>() {
    let mut network = wanted_at::<A>(&["R4.down"]);
    set_wanted(&mut network, "R4.down", false);
    set_wanted(&mut network, "R4.down", true);
    network.in_transit.reverse();
    for _ in 0..100 {
        network.run_for(millis(1));
        assert_eq!(links(&mut network), "b c lan src");
    }
}
