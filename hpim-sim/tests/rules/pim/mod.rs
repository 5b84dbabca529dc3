//! The border to PIM-SM. The hosts `Peer` and `Rival` play PIM routers, and `Peer` is the rendezvous point.

mod inward;
mod neighbors;
mod outward;

use std::collections::BTreeSet;

use hpim_proto::pim::{DrPriority, Entry, Message, Obstacle, PimNotice};
use hpim_proto::{Join, Notice, Rejection, Sg};
use hpim_sim::pim;

use super::*;

const BORDER: &str = "wan: Peer Rival R1.pim; a: R1.down R2.up; b: R2.down R3.up; c: R3.down Host";

/// All routers have started, and know `Peer`.
fn bordering<A: Address>(topology: &str) -> Network<A> {
    let mut network = started(topology);
    let (topology, peer) = (network.topology().clone(), address(&network, "Peer"));
    for port in topology.ports.iter().filter(|port| port.has_pim()) {
        network.configure_options(&port.name(), |it| it.pim = Some(pim::options(peer)));
    }
    greet(&mut network, "Peer", 1);
    network.run_for(secs(6));
    network
}

fn address<A: Address>(network: &Network<A>, port: &str) -> A {
    network.topology().port(port).address()
}

fn neighbor<A: Address>(network: &Network<A>, port: &str) -> A {
    network.topology().port(port).control_address()
}

fn greet<A: Address>(network: &mut Network<A>, port: &str, generation: u32) {
    say(network, port, pim::hello(generation, vec![address(network, port)]));
}

fn say<A: Address>(network: &mut Network<A>, port: &str, message: Message<A>) {
    network.say_pim(port, &message);
    network.run_for(millis(200));
}

/// What `upstream` holds for group 0, going by all that `port` has sent since the log was cleared.
fn held<A: Address>(network: &Network<A>, port: &str, upstream: &str) -> Vec<Entry<A>> {
    let all = all_held(network, port, upstream).into_iter();
    all.filter(|it| it.0 == A::group(0)).map(|it| it.1).collect()
}

fn all_held<A: Address>(
    network: &Network<A>,
    port: &str,
    upstream: &str,
) -> BTreeSet<(A, Entry<A>)> {
    pim::held_by(neighbor(network, upstream), network.pim_messages(port).into_iter().map(|it| it.1))
}

/// When a port has sent messages of some kind.
fn times<A: Address>(
    network: &Network<A>,
    port: &str,
    is_of_kind: fn(&Message<A>) -> bool,
) -> Vec<Instant> {
    network.pim_messages(port).into_iter().filter(|it| is_of_kind(&it.1)).map(|it| it.0).collect()
}

fn is_join_prune<A>(message: &Message<A>) -> bool {
    matches!(message, Message::JoinPrune(_))
}

fn status<A: Address>(
    network: &Network<A>,
    port: &str,
    join: Join<A>,
) -> hpim_proto::pim::FlowStatus<A> {
    network.pim_status(port, join).unwrap()
}

/// Has a port want group 0 from `Source` alone, for `Host`.
fn want_source<A: Address>(network: &mut Network<A>, port: &str, is_wanted: bool) {
    let join = Join { group: A::group(0), source: Some(address(network, "Source")) };
    network.listen_silently("Host", A::group(0));
    network.configure_port(port, |it| {
        it.static_groups = is_wanted.then_some(join).into_iter().collect()
    });
    network.run_for(secs(1));
}

fn crosses<A: Address>(network: &mut Network<A>, link: &str) -> usize {
    network.send("Source", A::group(0)).links.get(link).copied().unwrap_or(0)
}
