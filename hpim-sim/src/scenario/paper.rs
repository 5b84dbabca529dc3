//! The paper's 17 implementation tests. Each plays the tests before it in its table, too.

use hpim_proto::Assert::{Loser, Winner};
use hpim_proto::TreeState::{Active, Inactive, Unsure};

use super::Action::*;
use super::Check::*;
use super::Said::*;
use super::Scenario;

pub const PAIR: &str = "link: R1.eth0 R2.eth0 Source";

pub const SEVEN_ROUTERS: &str = "
    src: Source R1.eth0; L12: R1.eth1 R2.eth0; L13: R1.eth2 R3.eth0; L14: R1.eth3 R4.eth0;
    LAN: R2.eth1 R3.eth1 R4.eth1 R5.eth0 R6.eth0; L57: R5.eth1 R7.eth0;
    C2: R6.eth1 Client2; C1: R7.eth1 Client1; L27: R2.eth2 R7.eth2";

pub const LOOP: &str = "
    src: Source R1.eth0; L12: R1.eth1 R2.eth0; LAN: R2.eth1 R3.eth0 R5.eth0=100;
    L34: R3.eth1 R4.eth0; L45: R4.eth1 R5.eth1; C1: R4.eth2 Client1; C2: R5.eth2 Client2";

const ALL_SEVEN: &str = "R1 R2 R3 R4 R5 R6 R7";
const BOTH: super::Check = Receivers("Client1 Client2");
const BEGIN: &[super::Action] = &[Join("Client1"), Join("Client2"), StartSource];

/// Calls `$with!` with the names of the 17 tests.
#[macro_export]
macro_rules! paper_tests {
    ($with:ident) => {
        $with!(
            test_01_neighbors_synchronize,
            test_02_neighbor_restarts,
            test_03_neighbor_falls_silent,
            test_04_tree_forms,
            test_05_root_changes,
            test_06_parent_is_lost,
            test_07_assert_tie,
            test_08_winner_leaves,
            test_09_winner_becomes_root,
            test_10_interest,
            test_11_one_client_leaves,
            test_12_last_client_leaves,
            test_13_client_returns,
            test_14_upstream_router_resynchronizes,
            test_15_downstream_router_resynchronizes,
            test_16_tree_forms_in_a_loop,
            test_17_tree_dies_in_a_loop
        );
    };
}

const PAIRED: &[super::Check] = &[Neighbors("R1.eth0", "R2.eth0"), Neighbors("R2.eth0", "R1.eth0")];

pub fn test_01_neighbors_synchronize() -> Scenario {
    Scenario::on(PAIR).then(&[], PAIRED)
}

pub fn test_02_neighbor_restarts() -> Scenario {
    test_01_neighbors_synchronize().then(&[Restart("R2")], PAIRED)
}

pub fn test_03_neighbor_falls_silent() -> Scenario {
    test_02_neighbor_restarts().then(&[Fail("R2")], &[Neighbors("R1.eth0", "")])
}

pub fn test_04_tree_forms() -> Scenario {
    Scenario::on(SEVEN_ROUTERS).then(
        BEGIN,
        &[
            State(ALL_SEVEN, Active),
            Said("R1.eth1 R1.eth2 R1.eth3", Up(0)),
            Said("R2.eth1 R3.eth1 R4.eth1 R2.eth2", Up(20)),
            Said("R5.eth1 R7.eth0", Up(30)),
            Said("R1.eth0 R2.eth0 R3.eth0 R4.eth0 R5.eth0 R6.eth0 R7.eth2", NeverUp),
            Said("R5.eth0", NoInt("R4.eth1")),
            Asserts("R7.eth0", Winner),
            Asserts("R5.eth1", Loser),
            Forwarding("R1.eth1 R2.eth2 R7.eth1 R1.eth3 R4.eth1 R6.eth1"),
            BOTH,
        ],
    )
}

pub fn test_05_root_changes() -> Scenario {
    test_04_tree_forms().then(
        &[Cost("R7.eth2", 100), Reroute],
        &[
            State(ALL_SEVEN, Active),
            Root("R7.eth0"),
            Metric("R7", 40),
            Said("R7.eth2", Up(40)),
            Said("R7.eth0", NoUp),
            Said("R7.eth0", Int("R5.eth1")),
            Said("R5.eth0", Int("R4.eth1")),
            Said("R2.eth0", NoInt("R1.eth1")),
            Asserts("R5.eth1 R2.eth2", Winner),
            Forwarding("R1.eth3 R4.eth1 R5.eth1 R6.eth1 R7.eth1"),
            BOTH,
        ],
    )
}

pub fn test_06_parent_is_lost() -> Scenario {
    test_05_root_changes()
        .then(
            &[Protocol("R5.eth0", false)],
            &[
                State("R5", Inactive),
                State("R7", Unsure),
                Said("R5.eth1 R7.eth2", NoUp),
                Said("R7.eth2", NoInt("R2.eth2")),
            ],
        )
        .then(
            &[Down("R5.eth0"), Reroute],
            &[
                State("R7", Active),
                Root("R7.eth2"),
                Metric("R7", 120),
                Said("R7.eth2", Int("R2.eth2")),
                Said("R7.eth0", Up(120)),
                Said("R2.eth0", Int("R1.eth1")),
                BOTH,
            ],
        )
}

pub fn test_07_assert_tie() -> Scenario {
    Scenario::on(SEVEN_ROUTERS).then(
        BEGIN,
        &[
            Asserts("R4.eth1", Winner),
            Asserts("R2.eth1 R3.eth1", Loser),
            Said("R5.eth0", NoInt("R4.eth1")),
            Said("R6.eth0", Int("R4.eth1")),
            BOTH,
        ],
    )
}

pub fn test_08_winner_leaves() -> Scenario {
    test_07_assert_tie().then(
        &[Protocol("R4.eth1", false)],
        &[
            Asserts("R3.eth1", Winner),
            Asserts("R2.eth1", Loser),
            Said("R2.eth1 R3.eth1", NeverUp),
            Said("R5.eth0", NoInt("R3.eth1")),
            Said("R6.eth0", Int("R3.eth1")),
            Said("R3.eth0", Int("R1.eth2")),
            Said("R4.eth0", NoInt("R1.eth3")),
            BOTH,
        ],
    )
}

pub fn test_09_winner_becomes_root() -> Scenario {
    test_08_winner_leaves().then(
        &[Cost("R3.eth0", 100), Reroute],
        &[
            Root("R3.eth1"),
            Metric("R3", 30),
            Said("R3.eth1", NoUp),
            Said("R2.eth1", NeverUp),
            Said("R3.eth1 R5.eth0", NoInt("R2.eth1")),
            Said("R6.eth0", Int("R2.eth1")),
            Said("R3.eth0", Up(30)),
            Asserts("R2.eth1", Winner),
            Asserts("R3.eth0", Loser),
            BOTH,
        ],
    )
}

pub fn test_10_interest() -> Scenario {
    Scenario::on(SEVEN_ROUTERS).then(&[Cost("R7.eth2", 100), Reroute], &[]).then(
        BEGIN,
        &[
            DownstreamInterested("R1.eth3 R4.eth1 R5.eth1", true),
            DownstreamInterested("R1.eth1 R1.eth2 R2.eth2 R7.eth2", false),
            Forwarding("R1.eth3 R4.eth1 R5.eth1 R6.eth1 R7.eth1"),
            BOTH,
        ],
    )
}

pub fn test_11_one_client_leaves() -> Scenario {
    test_10_interest().then(
        &[Leave("Client2")],
        &[
            Said("R6.eth0", NoInt("R4.eth1")),
            Said("R5.eth0", Nothing),
            Forwarding("R1.eth3 R4.eth1 R5.eth1 R7.eth1"),
            Receivers("Client1"),
        ],
    )
}

pub fn test_12_last_client_leaves() -> Scenario {
    test_11_one_client_leaves().then(
        &[Leave("Client1")],
        &[
            Said("R7.eth0", NoInt("R5.eth1")),
            Said("R5.eth0", NoInt("R4.eth1")),
            Said("R4.eth0", NoInt("R1.eth3")),
            State(ALL_SEVEN, Active),
            Forwarding(""),
        ],
    )
}

pub fn test_13_client_returns() -> Scenario {
    test_12_last_client_leaves()
        .then(
            &[Join("Client2")],
            &[
                Said("R6.eth0", Int("R4.eth1")),
                Said("R4.eth0", Int("R1.eth3")),
                Forwarding("R1.eth3 R4.eth1 R6.eth1"),
                Receivers("Client2"),
            ],
        )
        .then(
            &[Join("Client1")],
            &[
                DownstreamInterested("R5.eth1", true),
                Said("R7.eth0", Int("R5.eth1")),
                Said("R5.eth0", Int("R4.eth1")),
                Said("R4.eth0", Nothing),
                BOTH,
            ],
        )
}

pub fn test_14_upstream_router_resynchronizes() -> Scenario {
    Scenario { groups: 21, ..Scenario::on(SEVEN_ROUTERS) }
        .then(&[StartSource], &[State(ALL_SEVEN, Active)])
        .then(&[Protocol("R4.eth1", false)], &[State("R4", Active), Asserts("R3.eth1", Winner)])
        .then(
            &[Protocol("R4.eth1", true)],
            &[
                Neighbors("R4.eth1", "R2.eth1 R3.eth1 R5.eth0 R6.eth0"),
                Said("R2.eth1 R3.eth1 R4.eth1", Listed(true)),
                Said("R5.eth0 R6.eth0", Listed(false)),
                Said("R5.eth0 R6.eth0", NoInt("R4.eth1")),
                Said("R2.eth1 R3.eth1 R4.eth1", NeverUp),
                Asserts("R3.eth1", Loser),
                Parent("R5 R6", "R4.eth1"),
            ],
        )
}

pub fn test_15_downstream_router_resynchronizes() -> Scenario {
    test_14_upstream_router_resynchronizes()
        .then(&[Protocol("R5.eth0", false)], &[State("R5", Unsure)])
        .then(
            &[Protocol("R5.eth0", true)],
            &[
                Said("R2.eth1 R3.eth1 R4.eth1", Listed(true)),
                Said("R5.eth0 R6.eth0", Listed(false)),
                Said("R5.eth0", NoInt("R4.eth1")),
                State("R5", Active),
                Parent("R5", "R4.eth1"),
            ],
        )
}

pub fn test_16_tree_forms_in_a_loop() -> Scenario {
    Scenario::on(LOOP).then(
        BEGIN,
        &[
            State("R1 R2 R3 R4 R5", Active),
            Said("R1.eth1", Up(0)),
            Said("R2.eth1", Up(20)),
            Said("R3.eth1", Up(30)),
            Said("R4.eth1", Up(40)),
            Said("R5.eth0", Up(50)),
            Said("R2.eth0", Int("R1.eth1")),
            Said("R3.eth0", Int("R2.eth1")),
            Said("R4.eth0", Int("R3.eth1")),
            Said("R5.eth1", Int("R4.eth1")),
            Asserts("R2.eth1", Winner),
            BOTH,
        ],
    )
}

pub fn test_17_tree_dies_in_a_loop() -> Scenario {
    test_16_tree_forms_in_a_loop().then(
        &[StopSource],
        &[
            State("R1 R2 R3 R4 R5", Inactive),
            Said("R1.eth1 R2.eth1 R3.eth1 R4.eth1 R5.eth0", NoUp),
            Said("R2.eth1", NoInt("R5.eth0")),
            Said("R3.eth0", Int("R5.eth0")),
        ],
    )
}
