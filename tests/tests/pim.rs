//! hpim as a border to networks of FRR and of troglobit's pimd. They need a kernel with multicast routing.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Stdio;

use hpim_lab::frr::Release;
use hpim_lab::*;
use hpim_proto::Address;
use nix::sys::signal::Signal;

/// R8 and R9 are the PIM routers. The idle hosts give each link a route.
const FAR: &str =
    "far: S R9.in; core: R9.out R8.in X; wan: R8.out R1.pim Y; l12: R1.out R2.in; lan: R2.out H";
const NEAR: &str = "far: S R9.in; wan: R9.out R1.pim Y; l12: R1.out R2.in; lan: R2.out H";
const TWO_BORDERS: &str = "far: S R9.in; wan: R9.out R1.pim R2.pim Y; a: R1.out R3.left; b: R2.out R3.right; lan: R3.out H";

#[derive(Clone, Copy)]
enum Peer {
    Frr(Release),
    Troglobit,
}

/// R9 is the rendezvous point.
fn start<A: Address>(topology: &str, peer: Peer) -> (Lab, Vec<Process>) {
    let (mut lab, mut processes) = (Lab::new(topology, Datapath::Auto), Vec::new());
    // FRR sweeps away the routes that it takes for its own.
    lab.route_protocol = "static";
    lab.reroute();
    let point = lab.address::<A>("R9.in");
    frr::prepare(&lab);
    for router in lab.routers() {
        if router.name.as_str() < "R8" {
            router.set_rendezvous_point(point);
            router.set("timers", "query-interval = 20");
            router.start();
            continue;
        }
        let node = lab.node(&router.name);
        node.sysctl("ipv4/ip_forward", "1");
        node.sysctl("ipv6/conf/all/forwarding", "1");
        let (ip, hosts, daemon, all) = match A::LEN {
            4 => ("ip", "igmp", "pimd", "239.0.0.0/8"),
            _ => ("ipv6", "mld", "pim6d", "ff05::/16"),
        };
        match peer {
            Peer::Frr(release) => {
                let links =
                    format!("interface in\n {ip} pim\n {ip} {hosts}\ninterface out\n {ip} pim\n");
                let config = format!("{ip} pim rp {point} {all}\n{links}");
                processes.extend(frr::start_release(release, &lab, &router.name, daemon, &config));
            }
            Peer::Troglobit => {
                let file = router.folder.join("pimd.conf");
                fs::write(&file, format!("rp-address {point} {all}\n")).unwrap();
                let mut command = node.command(tools().join("usr/sbin/pimd"));
                processes.push(Process::spawn(
                    command.args(["-f", "-c"]).arg(file).stdout(Stdio::null()),
                ));
            }
        }
    }
    (lab, processes)
}

fn wait_for_neighbor(border: &Router) {
    eventually(|| border.show("neighbors").iter().any(|it| it["protocol"] == "pim"), true);
}

fn join<A: Address>(lab: &Lab, (from, to): (&str, &str), group: A) -> Receiver {
    match group.is_source_specific() {
        true => {
            Receiver::include(lab.node(to), "eth0", group.into(), lab.address::<A>(from).into())
        }
        false => Receiver::join(lab.node(to), "eth0", group.into()),
    }
}

#[track_caller]
fn wait_for_silence<A: Address>(lab: &Lab, stream: &Stream, group: A) {
    let mut wire = lab.wire("R1.pim");
    until("the link to fall quiet", || {
        let before = wire.data(group).len();
        stream.let_pass(100);
        (wire.data(group).len() == before).then_some(()).ok_or(before)
    });
}

/// In each direction, for any source and for a named one.
fn streams_cross_while_they_are_wanted<A: Address>(topology: &str, peer: Peer) {
    let (lab, _peers) = start::<A>(topology, peer);
    wait_for_neighbor(&lab["R1"]);
    for (number, way @ (from, _)) in (0..).zip([("S", "H"), ("H", "S")]) {
        for group in [A::group(number), A::source_specific_group(number)] {
            eprintln!("{way:?} {group}");
            let mut receiver = join(&lab, way, group);
            let stream = lab.sender(from, group).stream();
            receiver.expect_flowing(&stream);
            drop(receiver);
            wait_for_silence(&lab, &stream, group);
        }
    }
    assert_eq!(lab["R1"].drops("malformed_message") + lab["R1"].drops("off_link"), 0);
}

fn a_restart_of_the_border_loses_nothing<A: Address>(peer: Peer) {
    let (lab, _peers) = start::<A>(FAR, peer);
    wait_for_neighbor(&lab["R1"]);
    let mut flows = [(("S", "H"), A::group(0)), (("H", "S"), A::group(1))]
        .map(|(way, group)| (join(&lab, way, group), lab.sender(way.0, group).stream()));
    flows.iter_mut().for_each(|(receiver, stream)| receiver.expect_flowing(stream));
    let is_registered = || {
        lab["R1"]
            .findings(lab.address::<A>("H"), A::group(1))
            .iter()
            .any(|it| it.starts_with("registered:"))
    };
    eventually(is_registered, true);
    flows.iter_mut().for_each(|(receiver, stream)| receiver.expect_flowing(stream));
    let firsts = flows.each_ref().map(|(_, stream)| stream.sent());
    for signal in [Signal::SIGUSR2, Signal::SIGKILL] {
        lab["R1"].end(signal);
        lab["R1"].start();
        wait_for_neighbor(&lab["R1"]);
        eventually(is_registered, true);
        flows[0].1.let_pass(500);
    }
    for ((mut receiver, stream), first) in flows.into_iter().zip(firsts) {
        let last = stream.sent();
        until("the last datagram", || receiver.arrived().contains(&last).then_some(()).ok_or(()));
        let mut arrived = receiver.take();
        arrived.retain(|number| (first..last).contains(number));
        arrived.sort_unstable();
        assert!(arrived.iter().copied().eq(first..last), "{} of {}", arrived.len(), last - first);
    }
}

fn two_borders_deliver_once_and_either_can_stop<A: Address>(peer: Peer) {
    let (lab, _peers) = start::<A>(TWO_BORDERS, peer);
    let mut flows = [(("S", "H"), A::group(0)), (("H", "S"), A::group(1))]
        .map(|(way, group)| (join(&lab, way, group), lab.sender(way.0, group).stream()));
    for (border, other) in [("R1", "R2.pim"), ("R2", "R1.pim")] {
        flows.iter_mut().for_each(|(receiver, stream)| receiver.expect_flowing(stream));
        lab[border].stop();
        // A routing protocol would do this.
        let (source, next) =
            (lab.address::<A>("H"), lab.topology.port(other).control_address::<A>());
        lab.node("R9").ip(&format!("route replace {source} via {next} dev out"));
        flows.iter_mut().for_each(|(receiver, stream)| receiver.expect_flowing(stream));
        lab[border].start();
        wait_for_neighbor(&lab[border]);
    }
}

macro_rules! with_frr {
    ($($name:ident: $family:ty, $release:ident;)*) => {$(
        mod $name {
            use super::*;

            const PEER: Peer = Peer::Frr(Release::$release);

            #[test]
            fn as_the_rendezvous_point() {
                streams_cross_while_they_are_wanted::<$family>(NEAR, PEER);
            }

            #[test]
            fn as_a_neighbor_on_the_way_to_it() {
                streams_cross_while_they_are_wanted::<$family>(FAR, PEER);
            }

            #[test]
            fn through_restarts() {
                a_restart_of_the_border_loses_nothing::<$family>(PEER);
            }

            #[test]
            fn with_two_borders() {
                two_borders_deliver_once_and_either_can_stop::<$family>(PEER);
            }
        }
    )*};
}

with_frr! {
    frr_ipv4: Ipv4Addr, Native;
    frr_10_ipv4: Ipv4Addr, Ten;
    frr_10_ipv6: Ipv6Addr, Ten;
}

#[test]
fn troglobit_as_the_rendezvous_point() {
    streams_cross_while_they_are_wanted::<Ipv4Addr>(NEAR, Peer::Troglobit);
}
