//! Lost Hellos and restarts that overlap, where a router could forward back to the link that feeds it.

use super::damage::*;
use super::*;

in_every_way!(a_router_whose_hellos_are_lost_does_not_forward_where_the_flow_is);
for_both_families!(
    a_loser_that_restarts_while_the_winner_is_away_stays_silent,
    a_parent_that_restarts_while_its_child_is_away_goes_on_feeding_it,
);

/// R3 has its flow from the LAN, by way of R2.
const RING: &str = "src: S R1.in; lan: R1.out R2.in R3.back=99 H; l23: R2.side R3.in";

fn ring<A: Address>(path: Datapath) -> Lab {
    let lab = quiet_lab(RING, path, Metrics::Growing);
    // So that R3 knows of a member at once, without waiting for a report.
    lab["R3"].set("back", &format!("static-groups = [\"{}\"]", A::group(0)));
    lab
}

#[track_caller]
fn wait_until_held_back<A: Address>(lab: &Lab) {
    let findings = || lab["R3"].findings(lab.address::<A>("S"), A::group(0));
    eventually(|| findings().iter().any(|it| it.contains("other_forwarder")), true);
}

fn a_router_whose_hellos_are_lost_does_not_forward_where_the_flow_is<A: Address>(path: Datapath) {
    let lab = ring::<A>(path);
    ["R1", "R2"].iter().for_each(|router| lab[router].start());
    eventually(|| lab["R2"].synced_neighbors(), 2);
    let mut flow = streaming::<A>(&lab);
    lab.node("R3").nft(
        r#"table inet mute { chain out { type filter hook output priority 0; oifname "back" meta l4proto 103 drop; };
            chain in { type filter hook input priority 0; iifname "back" meta l4proto 103 drop; }; }"#,
    );
    let damage = damage(&mut flow, |stream| {
        lab["R3"].start();
        wait_until_held_back::<A>(&lab);
        stream.let_pass(1000);
        lab.node("R3").nft("delete table inet mute");
        lab.wait_for_neighbors();
    });
    assert_eq!(damage, NONE);
}

fn a_loser_that_restarts_while_the_winner_is_away_stays_silent<A: Address>() {
    let lab = ring::<A>(Auto);
    lab.start();
    let mut flow = streaming::<A>(&lab);
    eventually(|| lab["R3"].tree(A::group(0))["state"].clone(), "active");
    let damage = damage(&mut flow, |stream| {
        ["R1", "R3"].iter().for_each(|router| _ = lab[router].end(Signal::SIGKILL));
        lab["R3"].start();
        wait_until_held_back::<A>(&lab);
        stream.let_pass(3000);
        lab["R1"].start();
        lab.wait_for_neighbors();
    });
    assert_eq!(damage, NONE);
}

fn a_parent_that_restarts_while_its_child_is_away_goes_on_feeding_it<A: Address>() {
    let lab = quiet_lab("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto, Metrics::Growing);
    // What hosts had asked for then stands for 6 s after a restart.
    lab["R1"].set("timers", "query-interval = \"2s\"");
    lab.start();
    let mut flow = streaming::<A>(&lab);
    let damage = damage(&mut flow, |stream| {
        ["R2", "R1"].iter().for_each(|router| _ = lab[router].end(Signal::SIGKILL));
        lab["R1"].start();
        stream.let_pass(7000 / slowness() as u64);
        lab["R2"].start();
        lab.wait_for_neighbors();
    });
    assert_eq!(damage, NONE);
}
