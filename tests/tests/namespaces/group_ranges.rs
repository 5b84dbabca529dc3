//! The keys that take ranges of groups.

use super::*;

for_both_families!(
    a_static_range_sends_every_group_without_a_join,
    only_allowed_groups_cross_either_way,
    other_ssm_ranges_replace_the_standard_ones,
);

fn a_static_range_sends_every_group_without_a_join<A: Address>() {
    let lab = Lab::new(&format!("{CHAIN}; side: R3.side H2"), Auto);
    let all = if A::LEN == 4 { "224.0.0.0/4" } else { "ff00::/8" };
    let (length, elsewhere) = (A::PREFIX_LENGTH, A::on_link(9, 0));
    lab["R3"].set("out", &format!("static-groups = ['{all}']"));
    lab["R3"].set("side", &format!("static-groups = ['{elsewhere}/{length},{all}']"));
    lab["R3"].set("out", "membership = false");
    lab.start();
    for group in [A::group(7), A::source_specific_group(7)] {
        let mut receiver = Receiver::join(lab.node("H"), "eth0", group.into());
        lab.sender("S", group).send(0..50);
        receiver.expect(0..50);
        assert_eq!(lab["R3"].flow(group)["outputs"], json!(["out"]));
    }
    assert_eq!(
        lab["R3"].first(&format!("groups --interface out --group {}", A::group(7)))["range"],
        all
    );
}

fn only_allowed_groups_cross_either_way<A: Address>() {
    let lab = Lab::new(SINGLE, Auto);
    let pair = |first| format!("{}/{}", A::group(first), 8 * A::LEN - 1);
    lab["R1"].set("in", &format!("allowed-groups = ['{}', '{}']", pair(0), pair(4)));
    lab["R1"].set("in", &format!("boundary = ['{}']", A::group(1)));
    lab["R1"]
        .set("out", &format!("allowed-groups = ['{}', '{}', '{}']", pair(0), pair(2), A::group(5)));
    lab.start();
    let mut receivers = [0, 1, 2, 4, 5].map(|group| (group, lab.receiver("H", A::group(group))));
    receivers.iter().for_each(|&(group, _)| lab.sender("S", A::group(group)).send(0..10));
    eventually(|| ["boundary", "no_outputs"].map(|reason| lab["R1"].drops(reason)), [20, 10]);
    for (group, receiver) in &mut receivers {
        receiver.expect((0..10).filter(|_| [0, 5].contains(group)));
    }
    assert!(
        lab["R1"]
            .ask(&format!("why {} {}", lab.address::<A>("S"), A::group(4)))
            .contains("allowed-groups")
    );
}

fn other_ssm_ranges_replace_the_standard_ones<A: Address>() {
    let lab = Lab::new(SINGLE, Auto);
    lab["R1"].set("", &format!("ssm-ranges = ['{}']", A::group(0)));
    lab.start();
    let mut receiver = lab.receiver("H", A::source_specific_group(0));
    lab.sender("S", A::source_specific_group(0)).send(0..50);
    receiver.expect(0..50);
    let _refused = Receiver::join(lab.node("H"), "eth0", A::group(0).into());
    eventually(|| lab["R1"].drops("source_required") > 0, true);
    assert!(!lab["R1"].has_group("out", A::group(0)));
}
