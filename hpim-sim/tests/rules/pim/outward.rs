//! Sending the domain's streams into a PIM network.

use hpim_proto::membership::{RecordKind, Version};
use hpim_proto::pim::{AssertMetric, REGISTERS_PER_SECOND};

use super::*;

hpim_sim::for_both_families!(
    a_source_is_registered_from_its_first_packet_until_the_register_stop,
    registers_have_a_rate_and_need_no_source_specific_group,
    one_of_two_borders_sends_the_packets_and_the_other_takes_over,
    the_dr_registers_a_source_on_the_link,
    a_flow_goes_out_from_a_join_to_its_prune_or_its_holdtime,
    on_a_lan_a_prune_waits_to_be_overridden,
    a_restart_loses_nothing_and_still_heeds_a_prune,
    of_two_borders_that_are_joined_the_assert_leaves_one,
    hosts_on_the_link_are_served_by_its_dr,
    the_winner_of_an_assert_goes_on_drawing_for_the_hosts,
    a_source_behind_an_overlay_needs_no_route_and_is_not_asked_for,
);

const INSIDE: &str = "wan: Peer Rival R1.pim Host; a: R1.down R2.up; src: R2.down Source";
const TWO_BORDERS: &str =
    "wan: Peer Rival R1.pim R2.pim Host; a: R1.in R3.left; b: R2.in R3.right; src: R3.in Source";

/// The Registers and the Null-Registers that a port has sent since this was last asked.
fn registers<A: Address, const N: usize>(
    network: &mut Network<A>,
    ports: [&str; N],
) -> [[usize; 2]; N] {
    let kinds: [fn(&Message<A>) -> bool; 2] =
        [|it| matches!(it, Message::Register(_)), |it| matches!(it, Message::NullRegister(_))];
    let counts = ports.map(|port| kinds.map(|kind| times(network, port, kind).len()));
    network.log.clear();
    counts
}

fn ask<A: Address>(network: &mut Network<A>, from: &str, to: &str, is_wanted: bool) {
    let (upstream, entry) = (neighbor(network, to), Entry::Source(address(network, "Source")));
    say(
        network,
        from,
        if is_wanted { pim::join } else { pim::prune }(upstream, A::group(0), entry),
    );
}

fn a_source_is_registered_from_its_first_packet_until_the_register_stop<A: Address>() {
    let mut network = bordering::<A>(INSIDE);
    let sg = network.sg("Source", A::group(0));
    for _ in 0..3 {
        assert_eq!(crosses(&mut network, "wan"), 0);
        network.run_for(millis(10));
    }
    assert_eq!(registers(&mut network, ["R1.pim"]), [[3, 0]]);
    for _ in 0..2 {
        network.stop_registers("Peer", "R1.pim", sg);
        network.run_for(millis(10));
        let stopped = network.now;
        while registers(&mut network, ["R1.pim"]) == [[0, 0]] {
            assert_eq!(crosses(&mut network, "a"), 0);
            network.run_for(secs(1));
        }
        assert!((secs(25)..secs(87)).contains(&(network.now - stopped)));
    }
    // The last Null-Register is not answered.
    network.run_for(secs(6));
    assert_eq!(crosses(&mut network, "wan"), 0);
    assert_eq!(registers(&mut network, ["R1.pim"])[0][0], 1);
    network.run_for(secs(220));
    registers(&mut network, ["R1.pim"]);
    network.run_for(secs(100));
    assert_eq!(registers(&mut network, ["R1.pim"]), [[0, 0]]);
}

fn registers_have_a_rate_and_need_no_source_specific_group<A: Address>() {
    let mut network = bordering::<A>(INSIDE);
    network.send("Source", A::source_specific_group(0));
    network.run_for(secs(5));
    assert_eq!(registers(&mut network, ["R1.pim"]), [[0, 0]]);
    (0..REGISTERS_PER_SECOND + 5).for_each(|_| _ = network.send("Source", A::group(0)));
    assert_eq!(registers(&mut network, ["R1.pim"]), [[REGISTERS_PER_SECOND as usize, 0]]);
    let refused = Notice::Pim(PimNotice::RegisterLimit(address(&network, "Source")));
    assert_eq!(network.notices("R1"), [refused; 5]);
}

fn one_of_two_borders_sends_the_packets_and_the_other_takes_over<A: Address>() {
    let (mut network, ports) = (bordering::<A>(TWO_BORDERS), ["R1.pim", "R2.pim"]);
    for _ in 0..3 {
        network.send("Source", A::group(0));
        network.run_for(millis(10));
    }
    let counts = registers(&mut network, ports);
    let first = counts.iter().position(|&it| it == [3, 0]).unwrap();
    assert_eq!(counts[1 - first], [0, 1]);
    // By now the other has given up waiting for an answer.
    network.run_for(secs(10));
    network.stop(&ports[first][..2]);
    network.run_for(secs(1));
    network.send("Source", A::group(0));
    assert_eq!(registers(&mut network, ports)[1 - first][0], 1);
}

fn the_dr_registers_a_source_on_the_link<A: Address>() {
    let mut network = bordering::<A>("wan: Peer R1.pim R2.pim Source");
    network.send("Source", A::group(0));
    assert_eq!(registers(&mut network, ["R1.pim", "R2.pim"]), [[0, 0], [1, 0]]);
    network.configure_options("R2.pim", |it| it.pim = Some(Default::default()));
    let join = Join { group: A::group(0), source: Some(address(&network, "Source")) };
    network.configure_options("R2.pim", |it| it.join_groups = [join].into());
    network.run_for(secs(1));
    let found = status(&network, "R2.pim", join);
    assert_eq!(
        (found.upstream, found.registration),
        (None, Some(Err(Obstacle::NoRendezvousPoint)))
    );
}

fn a_flow_goes_out_from_a_join_to_its_prune_or_its_holdtime<A: Address>() {
    let mut network = bordering::<A>(INSIDE);
    ask(&mut network, "Peer", "R1.pim", true);
    assert_eq!(crosses(&mut network, "wan"), 1);
    ask(&mut network, "Peer", "R1.pim", false);
    assert_eq!(crosses(&mut network, "wan"), 0);
    ask(&mut network, "Peer", "R1.pim", true);
    for copies in [1, 1, 0] {
        stream(&mut network, secs(100));
        assert_eq!(crosses(&mut network, "wan"), copies);
    }
    assert_eq!(times(&network, "R1.pim", is_join_prune), []);
}

fn on_a_lan_a_prune_waits_to_be_overridden<A: Address>() {
    let mut network = bordering::<A>(INSIDE);
    greet(&mut network, "Rival", 1);
    network.listen_silently("Host", A::group(0));
    ask(&mut network, "Peer", "R1.pim", true);
    ask(&mut network, "Peer", "R1.pim", false);
    assert_eq!(stream(&mut network, secs(2)), Tally::default());
    ask(&mut network, "Rival", "R1.pim", true);
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    ask(&mut network, "Rival", "R1.pim", false);
    network.run_for(secs(3));
    assert_eq!(
        (crosses(&mut network, "wan"), times(&network, "R1.pim", is_join_prune).len()),
        (0, 1)
    );
}

fn a_restart_loses_nothing_and_still_heeds_a_prune<A: Address>() {
    let mut network = bordering::<A>(INSIDE);
    network.listen_silently("Host", A::group(0));
    ask(&mut network, "Peer", "R1.pim", true);
    network.lifelike = true;
    stream(&mut network, secs(12));
    network.start("R1");
    registers(&mut network, ["R1.pim"]);
    greet(&mut network, "Peer", 1);
    stream(&mut network, secs(1));
    assert_eq!(registers(&mut network, ["R1.pim"]), [[0, 1]]);
    // The neighbor takes no notice of the new Generation ID.
    assert_eq!(stream(&mut network, secs(65)), Tally::default());
    network.start("R1");
    greet(&mut network, "Peer", 1);
    ask(&mut network, "Peer", "R1.pim", false);
    assert_eq!(crosses(&mut network, "wan"), 0);
}

fn of_two_borders_that_are_joined_the_assert_leaves_one<A: Address>() {
    let mut network = bordering::<A>(TWO_BORDERS);
    network.lifelike = true;
    network.listen_silently("Host", A::group(0));
    greet(&mut network, "Rival", 1);
    ask(&mut network, "Peer", "R1.pim", true);
    stream(&mut network, secs(2));
    let entry = Entry::Source(address(&network, "Source"));
    network.say_pim("Rival", &pim::join(neighbor(&network, "R2.pim"), A::group(0), entry));
    let tally = stream(&mut network, secs(200));
    assert!(
        tally.lost.is_empty() && tally.doubled.values().all(|&it| it <= millis(3)),
        "{tally:?}"
    );
    let join = Join { group: A::group(0), source: Some(address(&network, "Source")) };
    assert_eq!(status(&network, "R1.pim", join).assert_winner, Some(neighbor(&network, "R2.pim")));

    // A winner that is pruned gives the link up at once.
    ask(&mut network, "Peer", "R1.pim", true);
    stream(&mut network, secs(1));
    ask(&mut network, "Rival", "R2.pim", false);
    loses_at_most(stream(&mut network, secs(10)), millis(5));
    let is_cancel =
        |it: &Message<A>| matches!(it, Message::Assert(it) if it.metric == AssertMetric::INFINITE);
    assert_eq!((times(&network, "R2.pim", is_cancel).len(), copies(&mut network)), (1, 1));

    // A router on the shared tree loses, and one with a better route wins.
    let sg = network.sg("Source", A::group(0));
    for (is_shared, expected) in [(true, 1), (false, 0)] {
        say(&mut network, "Rival", pim::assert(sg, is_shared, 0));
        assert_eq!(copies(&mut network), expected);
    }
    greet(&mut network, "Rival", 2);
    assert_eq!(copies(&mut network), 1);
}

fn hosts_on_the_link_are_served_by_its_dr<A: Address>() {
    let mut network = running(bordering::<A>(TWO_BORDERS));
    let sg = network.sg("Source", A::group(0));
    let serving = |network: &Network<A>| {
        ["R1", "R2"].map(|it| network.tree(it, sg).unwrap().branches.iter().any(|it| it.forwarding))
    };
    assert_eq!((copies(&mut network), serving(&network)), (1, [false, true]));
    network.configure_options("R1.pim", |it| it.pim.as_mut().unwrap().dr_priority = DrPriority(2));
    let tally = stream(&mut network, secs(10));
    assert!(
        tally.lost.values().chain(tally.doubled.values()).all(|&it| it <= millis(5)),
        "{tally:?}"
    );
    // The two have met in an assert, whose winner goes on.
    assert_eq!(serving(&network), [false, true]);
    network.stop("R2");
    loses_at_most(stream(&mut network, secs(10)), millis(5));
    network.start("R2");
    assert_eq!(stream(&mut network, secs(30)), Tally::default());
    assert_eq!(serving(&network), [true, false]);
}

fn the_winner_of_an_assert_goes_on_drawing_for_the_hosts<A: Address>() {
    let mut network = bordering::<A>(
        "src: Source R9.in; wan1: R9.pim1 R1.pim1; wan2: R9.pim2 R2.pim1; wan: Peer R1.pim R2.pim Host",
    );
    let source = address(&network, "Source");
    network.lifelike = true;
    network.listen_silently("Host", A::group(0));
    network.report("Host", Version::SourceFilters, RecordKind::Allow, A::group(0), &[source]);
    stream(&mut network, secs(2));
    assert_eq!(copies(&mut network), 1);
    // R2 wins an assert, and then R1 becomes the DR.
    let sg = network.sg("Source", A::group(0));
    say(&mut network, "Peer", pim::assert(sg, true, 0));
    network.configure_options("R1.pim", |it| it.pim.as_mut().unwrap().dr_priority = DrPriority(2));
    loses_at_most(stream(&mut network, secs(20)), millis(10));
    assert_eq!((copies(&mut network), crosses(&mut network, "wan2")), (1, 1));
}

fn a_source_behind_an_overlay_needs_no_route_and_is_not_asked_for<A: Address>() {
    let mut network =
        bordering::<A>("wan: Peer R1.pim Host; mesh: R1.mesh R2.mesh; src: R2.in Source");
    network.make_overlay("mesh");
    network.run_for(secs(1));
    network.listen_silently("Host", A::group(0));
    ask(&mut network, "Peer", "R1.pim", true);
    stream(&mut network, secs(1));
    assert_eq!(stream(&mut network, secs(5)), Tally::default());
    assert_eq!(held(&network, "R1.pim", "Peer"), []);
    assert!(registers(&mut network, ["R1.pim"])[0][0] > 0);
}
