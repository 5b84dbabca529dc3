//! A router's old address does not stay a neighbor.

use hpim_proto::InterfaceSettings;
use hpim_proto::wire::{Algorithm, Key, KeyId};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    an_old_address_goes_although_its_goodbye_is_lost,
    an_address_that_another_router_has_taken_gets_no_more_goodbyes,
);

/// The medium delivers no unicast to the new address, so only Hellos count here.
fn renumber<A: Address>(network: &mut Network<A>, port: &str, address: A) {
    network.configure_port(port, |settings: &mut InterfaceSettings<A>| {
        settings.address = Some(address);
    });
}

/// Another address on a port's link.
fn beside<A: Address>(network: &Network<A>, port: &str) -> A {
    A::from_u128(network.topology().port(port).control_address::<A>().to_u128() + 50)
}

fn knows<A: Address>(network: &Network<A>, router: &str, address: A) -> bool {
    network.router(router).unwrap().neighbors().any(|(_, neighbor)| neighbor.address == address)
}

fn an_old_address_goes_although_its_goodbye_is_lost<A: Address>() {
    for (keyed, while_down) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut network = started::<A>(CHAIN);
        let keys = Vec::from_iter(keyed.then(|| Key::new(KeyId(1), Algorithm::Sha256, "secret")));
        network.configure_all_ports(|port| port.keys.clone_from(&keys));
        network.start_all();
        let mut network = joined(network);
        stream(&mut network, secs(1));
        let (old, new) =
            (network.topology().port("R3.up").control_address(), beside(&network, "R3.up"));
        assert!(knows(&network, "R2", old));
        network.set_passing("R3.up", false);
        if while_down {
            network.announce_carrier("R3.up", false);
        }
        renumber(&mut network, "R3.up", new);
        network.run_for(millis(100));
        network.set_up("R3.up", true);
        network.leave("Host", A::group(0));
        network.run_for(secs(3));
        assert!(!knows(&network, "R2", old), "{keyed}, {while_down}");
        assert!(!network.send("Source", A::group(0)).links.contains_key("b"));
    }
}

fn an_address_that_another_router_has_taken_gets_no_more_goodbyes<A: Address>() {
    let mut network = joined(started::<A>("lan: R1.a R2.a R3.a Host"));
    let (old, new) = (network.topology().port("R1.a").control_address(), beside(&network, "R1.a"));
    renumber(&mut network, "R1.a", new);
    network.run_for(secs(1));
    let r1 = network.topology().port("R1.a").id;
    let goodbyes = |network: &Network<A>| {
        network.log.iter().filter(|sent| (sent.from, sent.transmit.source) == (r1, old)).any(|sent| {
            matches!(sent.body(), Some(Body::Hello(it)) if it.hold_time == Some(Duration::ZERO))
        })
    };
    assert!(goodbyes(&network));
    renumber(&mut network, "R2.a", old);
    network.run_for(millis(2));
    network.log.clear();
    network.run_for(secs(5));
    assert!(knows(&network, "R3", old) && !goodbyes(&network));
}
