//! One test for each rule of the protocol, named after it and run for both families.

mod bundles;
mod convergence;
mod demand;
mod drain;
mod failover;
mod feed;
mod handover;
mod idle_interfaces;
mod lifting;
mod limits;
mod liveness;
mod membership;
mod odd_networks;
mod overlay;
mod path;
mod pim;
mod protection;
mod proxy;
mod released_api;
mod reliability;
mod renumbering;
mod replay;
mod trees;

use std::time::Duration;

use hpim_proto::membership::FilterMode;
use hpim_proto::wire::{Body, Statement};
use hpim_proto::{Address, Detour, Instant, Rib, TreeState};
use hpim_sim::{Metrics, Network, Numbering, Tally, Topology};

const CHAIN: &str = "src: Source R1.up; a: R1.down R2.up; b: R2.down R3.up; c: R3.down Host";
/// R9 is the provider's router.
const BEHIND_PROVIDER: &str = "src: Source R9.in; wan: R9.out R1.up; a: R1.down R2.up;
    b: R2.down R3.up; c: R3.down Host; d: R2.side Other";
/// R4's route leads by R2.
const TWO_WAYS: &str = "src: Source R1.in; a: R1.left R2.in; b: R1.right R3.in;
    c: R2.out R4.left; d: R3.out R4.right=20; lan: R4.out Host";

/// For a router that a test has taken out of its network.
struct NoRoutes;

impl<A: Address> Rib<A> for NoRoutes {
    fn route(&self, _: A) -> Option<hpim_proto::Route<A>> {
        None
    }
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A settled network in which `Host` receives group 0 from `Source`, with an empty log.
fn streaming<A: Address>(topology: &str) -> Network<A> {
    let mut network = Network::synced(topology, Metrics::Growing);
    network.join("Host", A::group(0));
    network.send("Source", A::group(0));
    network.settle();
    network.run_for(secs(1));
    network.log.clear();
    network
}

/// A network whose routers have just started, with the extensions.
fn started<A: Address>(topology: &str) -> Network<A> {
    let mut network = Network::stopped(Topology::parse(topology), Metrics::Growing, 0);
    network.router_names().iter().for_each(|router| network.offer_extensions(router, None));
    network.start_all();
    network
}

fn joined<A: Address>(mut network: Network<A>) -> Network<A> {
    network.run_for(secs(1));
    network.join("Host", A::group(0));
    network.run_for(secs(1));
    network
}

fn running<A: Address>(mut network: Network<A>) -> Network<A> {
    network.lifelike = true;
    let mut network = joined(network);
    stream(&mut network, secs(12));
    network
}

/// The input of a router, and why that is off its route.
fn way<A: Address>(network: &Network<A>, router: &str) -> (String, Option<Detour>) {
    let sg = network.sg("Source", A::group(0));
    let root = hpim_sim::PortId::of(network.tree(router, sg).unwrap().root.unwrap());
    (network.topology()[root].interface.clone(), network.router(router).unwrap().detour(sg))
}

/// What befalls group 0 while `Source` streams.
fn stream<A: Address>(network: &mut Network<A>, duration: Duration) -> Tally {
    let mut tally = Tally::default();
    network.stream("Source", A::group(0), duration, &mut tally);
    tally
}

#[track_caller]
fn loses_at_most(tally: Tally, most: Duration) {
    assert!(tally.lost.values().all(|&lost| lost <= most), "{tally:?}");
}

/// How many copies of one packet `Host` gets.
fn copies<A: Address>(network: &mut Network<A>) -> usize {
    network.send("Source", A::group(0)).received.get("Host").copied().unwrap_or(0)
}

/// What a port has heard hosts join: each group, whether all but its sources are wanted, and those.
fn heard<A: Address>(network: &Network<A>, port: &str) -> Vec<(A, bool, Vec<A>)> {
    let port = network.topology().port(port);
    let groups = network.router(&port.node).unwrap().groups_after(port.id.interface(), None);
    groups.map(|it| (it.group, it.mode == FilterMode::Exclude, it.sources)).collect()
}

fn state<A: Address>(network: &Network<A>, router: &str) -> TreeState {
    network.tree(router, network.sg("Source", A::group(0))).unwrap().state
}

/// The statements that a port has sent, with their times.
fn statements<A: Address>(network: &Network<A>, port: &str) -> Vec<(Instant, Statement)> {
    let sent = network.log.iter().filter(|sent| sent.from == network.topology().port(port).id);
    let bodies = sent.flat_map(|sent| sent.bodies().into_iter().map(|body| (sent.at, body)));
    bodies
        .filter_map(|(at, body)| match body {
            Body::Statement { statement, .. } => Some((at, statement)),
            _ => None,
        })
        .collect()
}
