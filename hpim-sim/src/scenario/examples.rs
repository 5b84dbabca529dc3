//! The paper's worked examples, and its authors' network with a loop at the source.

use hpim_proto::Assert::{Loser, Winner};
use hpim_proto::TreeState::{Active, Inactive, Unsure};

use super::Action::*;
use super::Check::*;
use super::Said::*;
use super::Scenario;

fn source_loop() -> Scenario {
    let topology = "src: Source R1.eth0#2 R1.eth1#1=20 R2.eth0#3 Local;
        LAN: R1.eth2 R3.eth0#2 R2.eth1#3; C: R3.eth1 Client";
    Scenario::on(topology).then(
        &[Join("Client"), Join("Local"), StartSource],
        &[
            State("R1 R2 R3", Active),
            Said("R1.eth2 R2.eth1", Up(0)),
            Said("R1.eth0 R1.eth1 R2.eth0", Nothing),
            Said("R3.eth0", Int("R2.eth1")),
            Forwarding("R2.eth1 R3.eth1"),
            Receivers("Client Local"),
        ],
    )
}

pub fn source_loop_originator_fails() -> Scenario {
    source_loop().then(&[Restart("R2")], &[Said("R1.eth0 R1.eth1", Listed(false))]).then(
        &[Fail("R2")],
        &[
            Asserts("R1.eth2", Winner),
            Parent("R3", "R1.eth2"),
            Forwarding("R1.eth2 R3.eth1"),
            Receivers("Client Local"),
        ],
    )
}

pub fn source_loop_source_stops() -> Scenario {
    source_loop().then(
        &[StopSource],
        &[
            State("R1 R2 R3", Inactive),
            Said("R1.eth2 R2.eth1", NoUp),
            Said("R1.eth0 R1.eth1 R2.eth0", Nothing),
        ],
    )
}

fn broadcast_tree() -> Scenario {
    let topology =
        "src: Source R1.i1; lk1: R1.i2 R2.i1; lk2: R1.i3 R3.i1=30; lk3: R2.i2 R3.i2 R4.i1";
    Scenario::on(topology).then(
        &[StartSource],
        &[
            State("R1 R2 R3 R4", Active),
            Said("R2.i2", Up(20)),
            Said("R3.i1", Up(30)),
            Asserts("R1.i2 R1.i3 R2.i2", Winner),
        ],
    )
}

fn broadcast_tree_with_cheap_link() -> Scenario {
    broadcast_tree().then(
        &[Cost("R3.i1", 5), Reroute],
        &[
            Root("R3.i1"),
            Said("R3.i2", Up(15)),
            Said("R3.i1", NoUp),
            Asserts("R3.i2 R1.i3", Winner),
            Metric("R4", 25),
        ],
    )
}

pub fn broadcast_tree_winner_fails() -> Scenario {
    broadcast_tree_with_cheap_link().then(
        &[Fail("R3")],
        &[Asserts("R2.i2", Winner), Said("R2.i2", NeverUp), Said("R4.i1", NoInt("R2.i2"))],
    )
}

pub fn broadcast_tree_originator_fails() -> Scenario {
    broadcast_tree_with_cheap_link()
        .then(&[Fail("R1")], &[State("R2 R3 R4", Inactive), Said("R2.i2 R3.i2", NoUp)])
}

const AROUND_THE_FAILED_LINK: &[super::Check] =
    &[State("R1 R2 R3 R4", Active), Root("R2.i2 R3.i1"), Metric("R3", 40), Metric("R2 R4", 50)];

pub fn broadcast_tree_link_fails_before_rerouting() -> Scenario {
    broadcast_tree()
        .then(
            &[Down("R1.i2 R2.i1")],
            &[State("R2 R4", Inactive), State("R3", Unsure), Said("R2.i2 R3.i1", NoUp)],
        )
        .then(
            &[RerouteOnly("R3")],
            &[State("R3", Active), State("R2 R4", Unsure), Said("R3.i2", Up(40))],
        )
        .then(&[Reroute], AROUND_THE_FAILED_LINK)
}

pub fn broadcast_tree_link_fails_with_rerouting() -> Scenario {
    broadcast_tree().then(&[Down("R1.i2 R2.i1"), Reroute], AROUND_THE_FAILED_LINK)
}

pub fn feasibility_condition() -> Scenario {
    Scenario::on("src: Source R1.i1; shared: R1.i2 R2.i1 R3.i2=25; direct: R2.i2 R3.i1")
        .then(&[StartSource], &[State("R1 R2 R3", Active), Metric("R2", 20), Metric("R3", 30)])
        .then(&[StopSource], &[State("R1 R2 R3", Inactive), Said("R1.i2 R2.i2 R3.i2", NoUp)])
}

/// R1 and R2 feed the shared link, R3 has no parent, and only R4 has a receiver.
pub fn shared_link() -> Scenario {
    let topology = "src: Source R9.i0; a: R9.i1 R1.i0; b: R9.i2 R2.i0=20; c: R9.i3 R3.i0=5;
        shared: R1.i1 R2.i1=50 R3.i1=50 R4.i1 R5.i1; d: R4.i2 Receiver";
    Scenario::on(topology).then(&[Protocol("R3.i0", false), Cost("R3.i0", 25), Reroute], &[]).then(
        &[Join("Receiver"), StartSource],
        &[
            Said("R4.i1", Int("R1.i1")),
            Said("R3.i1 R5.i1", NoInt("R1.i1")),
            State("R3", Unsure),
            Asserts("R2.i1", Loser),
            Forwarding("R9.i1 R1.i1 R4.i2"),
        ],
    )
}

pub fn shared_link_loses_interest() -> Scenario {
    shared_link().then(
        &[Leave("Receiver")],
        &[Said("R4.i1", NoInt("R1.i1")), Said("R1.i0", NoInt("R9.i1")), Forwarding("")],
    )
}

pub fn shared_link_winner_becomes_root() -> Scenario {
    shared_link().then(
        &[Cost("R1.i0", 100), Reroute],
        &[
            Said("R1.i1", NoUp),
            Said("R4.i1", Int("R2.i1")),
            Said("R1.i1 R3.i1 R5.i1", NoInt("R2.i1")),
            Forwarding("R9.i2 R2.i1 R4.i2"),
        ],
    )
}

fn triangle() -> Scenario {
    let topology = "src: Source R1.i1; lk1: R1.i2 R2.i1; lk2: R1.i3 R3.i1; lk3: R2.i2 R3.i2;
        a: R2.i3 Receiver1; b: R3.i3 Receiver2";
    Scenario::on(topology).then(
        &[Join("Receiver1"), Join("Receiver2"), StartSource],
        &[
            Said("R2.i1", Int("R1.i2")),
            Said("R3.i1", Int("R1.i3")),
            DownstreamInterested("R2.i2 R3.i2", false),
            Forwarding("R1.i2 R1.i3 R2.i3 R3.i3"),
        ],
    )
}

pub fn triangle_receiver_leaves() -> Scenario {
    triangle()
        .then(&[Leave("Receiver1")], &[Said("R2.i1", NoInt("R1.i2")), Forwarding("R1.i3 R3.i3")])
}

pub fn triangle_root_changes() -> Scenario {
    triangle().then(
        &[Cost("R2.i1", 30), Reroute],
        &[
            Parent("R2", "R3.i2"),
            Metric("R2", 30),
            Said("R2.i2", Int("R3.i2")),
            Forwarding("R1.i3 R3.i2 R3.i3 R2.i3"),
            Receivers("Receiver1 Receiver2"),
        ],
    )
}

pub fn two_originators() -> Scenario {
    let topology = "src: Source R1.i0 R2.i0; a: R1.i1 R3.i0; b: R1.i2 R4.i1=30; c: R2.i1 R4.i0;
        d: R2.i2 R5.i0=15; e: R3.i1 Rcv1; f: R4.i2 R5.i1 Rcv2";
    Scenario::on(topology).then(
        &[Join("Rcv2"), StartSource],
        &[
            State("R1 R2 R3 R4 R5", Active),
            Said("R3.i0", NoInt("R1.i1")),
            Said("R5.i0", NoInt("R2.i2")),
            Said("R4.i0", Int("R2.i1")),
            Asserts("R5.i1", Loser),
            Forwarding("R2.i1 R4.i2"),
            Receivers("Rcv2"),
        ],
    )
}
