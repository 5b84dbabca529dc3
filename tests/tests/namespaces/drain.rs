//! `hpim drain` moves the streams off a router, which can then be unplugged.

use super::damage::*;
use super::*;

in_every_way!(a_transit_router_is_drained_and_unplugged);
for_both_families!(the_forwarder_of_a_lan_is_drained, a_border_router_is_drained);

const DRAINED: &str = "drained: this router forwards no stream\n";

/// As the manual's recipe does.
fn drain(router: &Router) {
    assert_eq!(recipe_commands("Maintenance").lines().next(), Some("hpim drain"));
    assert_eq!(router.ask("drain"), DRAINED);
}

fn a_transit_router_is_drained_and_unplugged<A: Address>(path: Datapath) {
    let lab = quiet_lab(DIAMOND, path, Metrics::Growing);
    let mut flow = running::<A>(&lab, "R4");
    damage(&mut flow, |_| drain(&lab["R2"])).is_that_of_a_move();
    let why = lab["R4"].findings(lab.address::<A>("S"), A::group(0)).join("\n");
    assert!(why.contains("off its route, since a router on the route is drained"), "{why}");

    let maintenance = damage(&mut flow, |stream| {
        lab["R2"].end(Signal::SIGKILL);
        lab["R2"].ask("unload");
        stream.let_pass(100);
        lab["R2"].start();
        eventually(|| lab["R2"].tree(A::group(0))["state"].clone(), "active");
        stream.let_pass(500);
    });
    assert_eq!((maintenance, lab["R4"].flow(A::group(0))["input"].clone()), (NONE, json!("right")));
    assert_eq!(lab["R2"].json("show status --json")["drained"], true);

    let back = damage(&mut flow, |_| {
        lab["R2"].ask("undrain");
        wait_for_input::<A>(&lab, "R4", "left");
    });
    back.is_that_of_a_move();
    assert_eq!(lab["R2"].events("drain"), [": the drain has ended"]);
    lab["R2"].stop();
    lab["R2"].start();
    assert_eq!(lab["R2"].json("show status --json")["drained"], false);
}

fn the_forwarder_of_a_lan_is_drained<A: Address>() {
    let lab = quiet_lab("src: S R1.in R2.in; lan: R1.out R2.out H", Auto, Metrics::Growing);
    let mut flow = running::<A>(&lab, "R2");
    wait_for_outputs::<A>(&lab, "R1", &[]);
    damage(&mut flow, |_| drain(&lab["R2"])).is_within(0, 220);
    assert_eq!(damage(&mut flow, |_| lab.cut("R2.out")), NONE);
}

fn a_border_router_is_drained<A: Address>() {
    let topology = "wan: S *R1.up *R2.up; lan: R1.out R2.out H";
    let lab = Lab::unrouted(topology, Auto);
    let mut flow = running::<A>(&lab, "R2");
    wait_for_outputs::<A>(&lab, "R1", &[]);
    damage(&mut flow, |_| drain(&lab["R2"])).is_within(0, 220);
    assert_eq!(damage(&mut flow, |_| lab.cut("R2.up")), NONE);
}

#[test]
fn a_stream_without_another_way_stays_and_is_named() {
    let lab = Lab::new(FORK, Auto);
    lab["R1"].edit_config(|text| text + "[metrics]\nlisten = '127.0.0.1:9713'\n");
    // No folder can be made where a file is.
    std::fs::write(lab["R1"].state_dir(), "").unwrap();
    let mut flow = running::<Ipv4Addr>(&lab, "R1");
    assert_eq!(lab["R1"].metric("hpim_drained"), Some(0.0));
    let draining = damage(&mut flow, |_| {
        let output = lab["R1"].command("drain").output().unwrap();
        let [named, errors] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        let (source, words) =
            (lab.address::<Ipv4Addr>("S"), Vec::from_iter(named.split_whitespace()));
        assert_eq!(words.join(" "), format!("SOURCE GROUP OUTPUTS {source} {G} out"));
        assert!(errors.contains("this may not outlast a restart: cannot write"), "{errors}");
        assert!(!output.status.success() && errors.contains("found no other way"), "{errors}");
    });
    assert_eq!((draining, lab["R1"].metric("hpim_drained")), (NONE, Some(1.0)));
}
