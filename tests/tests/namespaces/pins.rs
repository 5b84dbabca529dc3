//! Restarts that find pins missing: those of maps that the last run lacked, or that were removed.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use hpim_ebpf_common::FlowRecord;

use super::*;

in_every_way!(
    maps_that_the_last_run_lacked_are_added_without_a_loss,
    maps_that_lost_their_pins_are_found_again_without_a_loss
);

/// The maps that say where the flows go. Any other may be new in a release.
const ESSENTIAL: [&str; 7] =
    ["CONTROL", "FLOWS", "COUNTERS", "FANOUTS", "FANOUT_EXTRAS", "OUTPUT_LISTS", "OUTPUT_RECORDS"];

fn folder(router: &Router) -> PathBuf {
    router.pin_dir.join("layout-3")
}

fn pinned_maps(router: &Router) -> Vec<String> {
    let names = fs::read_dir(folder(router)).unwrap().map(|it| it.unwrap().file_name());
    let mut names = Vec::from_iter(names.map(|name| name.into_string().unwrap()));
    names.retain(|name| name != "links");
    names.sort();
    names
}

fn kill_and_unpin(router: &Router, is_chosen: impl Fn(&str) -> bool) {
    router.end(Signal::SIGKILL);
    // Before Linux 6.6 a TC program has no pin, and only LINKS says where it is.
    let ingress = folder(router).join(format!("links/ingress-{}", router.namespace.index("in")));
    let is_chosen = |name: &str| is_chosen(name) && (name != "LINKS" || ingress.exists());
    let chosen = Vec::from_iter(pinned_maps(router).into_iter().filter(|name| is_chosen(name)));
    assert!(!chosen.is_empty());
    chosen.iter().for_each(|name| fs::remove_file(folder(router).join(name)).unwrap());
}

/// Runs a stream through `restarts`. After them, all programs must use the controller's maps.
fn expect_no_loss<A: Address>(lab: &Lab, restarts: impl FnOnce(&Router)) {
    let (router, group) = (&lab["R1"], A::group(0));
    let (stream, mut receiver) = streaming::<A>(lab);
    let before = pinned_maps(router);
    restarts(router);
    assert_eq!(pinned_maps(router), before);
    assert!(!router.log().contains("rebuilding"), "{}", router.log());

    lab.receiver("H2", group).expect_flowing(&stream);
    let mut newcomer = lab.receiver("H2", A::group(1));
    lab.sender("S", A::group(1)).send(0..5);
    newcomer.expect(0..5);
    router.ask("trace on");
    let traced = format!("on in: forwarded by {}", lab.path.name());
    eventually(|| router.log().to_lowercase().contains(&traced), true);

    let sent = stream.stop();
    receiver.expect(sent.clone());
    let flow = router.flow(group);
    assert_eq!(json!([flow["packets"], flow["path"]]), json!([sent.end, lab.path.name()]));
}

fn maps_that_the_last_run_lacked_are_added_without_a_loss<A: Address>(path: Datapath) {
    expect_no_loss::<A>(&Lab::started(FORK, path), |router| {
        let is_optional = |name: &str| !ESSENTIAL.iter().any(|it| name.starts_with(it));
        kill_and_unpin(router, is_optional);
        // So it cannot find the old maps again.
        router.start_without_admin();
        // This time the record of the XDP program stays, and must not keep that on its old map.
        kill_and_unpin(router, |name| name == "AYA_LOGS");
        router.start_without_admin();
        assert!(!router.log().contains("pinned again"));
    });
}

fn maps_that_lost_their_pins_are_found_again_without_a_loss<A: Address>(path: Datapath) {
    let lab = Lab::started(FORK, path);
    lab.sender("S", A::group(2)).with_ttl(1).send(0..5);
    eventually(|| lab["R1"].drops("ttl_expired"), 5);
    expect_no_loss::<A>(&lab, |router| {
        kill_and_unpin(router, |name| name != "CONTROL");
        router.start();
        kill_and_unpin(router, |name| name == "CONTROL");
        router.start();
        assert!(router.log().contains("FLOWS was missing, and is pinned again"));
    });
    assert_eq!(lab["R1"].drops("ttl_expired"), 5);
}

#[test]
fn a_block_of_counters_that_cannot_be_found_again_costs_only_counts() {
    let lab = Lab::started(SINGLE, Xdp);
    // These fill the first block, so the stream is counted in the second.
    let (sender, others) = (lab.sender("S", G), FlowRecord::PER_BLOCK);
    for group in (1..=others).map(Ipv4Addr::group) {
        sender.socket.send_to(&[0; 8], &SocketAddr::from((group, PORT)).into()).unwrap();
    }
    eventually(|| lab["R1"].flow(Ipv4Addr::group(others)).is_object(), true);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    kill_and_unpin(&lab["R1"], |name| name == "COUNTERS-0");
    lab["R1"].start_without_admin();
    assert!(lab["R1"].log().contains("took over"));
    let packets = || lab["R1"].flow(G)["packets"].as_u64();
    let before = packets();
    eventually(|| packets() > before, true);
    receiver.expect(stream.stop());
}

#[test]
fn flows_that_cannot_be_found_again_are_learned_anew() {
    let lab = Lab::started(SINGLE, Xdp);
    let (stream, _) = streaming::<Ipv4Addr>(&lab);
    kill_and_unpin(&lab["R1"], |name| name == "FANOUTS");
    lab["R1"].start_without_admin();
    assert!(lab["R1"].log().contains("cannot be taken over: FANOUTS is missing"));
    lab.receiver("H", G).expect_flowing(&stream);
}

#[test]
fn a_plane_that_lacks_a_map_keeps_its_interfaces_until_it_is_unloaded_whole() {
    let lab = Lab::started(SINGLE, Xdp);
    let (router, second) = (&lab["R1"], lab.second_router("R1", "second"));
    kill_and_unpin(router, |name| name == "AYA_LOGS");
    second.spawn(second.command("run --interface in"));
    let advice = format!("hpim unload --pin-dir {}", router.pin_dir.display());
    assert!(!second.wait().success() && second.log().contains(&advice), "{}", second.log());
    let has_flag = || lab.node("R1").ip("link show dev in").contains("ALLMULTI");
    assert!(has_flag());
    router.ask("unload");
    assert!(!has_flag());
}
