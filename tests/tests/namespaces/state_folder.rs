//! Restarts of a router whose BootTime is ahead of the clock, and whose state folder has failed.

use std::fs;
use std::time::SystemTime;

use hpim_proto::wire::{self, Body, Envelope, Message, Options, Sync};
use hpim_proto::{BootTime, Sn, SyncSn};
use nix::mount::{MsFlags, mount};

use super::*;

for_both_families!(
    a_full_folder_costs_a_restart_nothing,
    a_read_only_folder_costs_a_restart_nothing,
    a_folder_that_is_gone_costs_a_restart_nothing,
    a_folder_that_cannot_be_made_costs_a_restart_nothing,
    a_boot_time_that_the_plane_lacks_too_is_learned_from_a_neighbor,
);

const PAIR: &str = "src: S R1.in; l12: R1.out R2.in N; lan: R2.out H";
const CANNOT_STORE: &str = "WARN cannot store the BootTime";

fn fill_folder(router: &Router) {
    fs::create_dir(router.state_dir()).unwrap();
    mount(Some("tmpfs"), &router.state_dir(), Some("tmpfs"), MsFlags::empty(), Some("size=4k"))
        .unwrap();
    fs::write(router.state_dir().join("filler"), [0; 4096]).unwrap();
}

/// R1's BootTimes, as R2 knows them.
fn boot_times(lab: &Lab) -> Vec<u64> {
    lab["R2"].show("neighbors").iter().filter_map(|row| row["boot_time"].as_u64()).collect()
}

/// Each flap takes a BootTime. This goes on until the clock cannot catch up during a test.
fn flap_ahead_of_the_clock(lab: &Lab) {
    let state = || lab["R1"].interface("out")["state"].clone();
    let own = || lab["R1"].show("neighbors").iter().map(|row| row["my_boot_time"].as_u64()).min();
    until("the BootTime to run ahead", || {
        for _ in 0..10 {
            lab.node("R1").ip("link set dev out down");
            eventually(state, "down");
            lab.node("R1").ip(&lab.addressing(lab.topology.port("R1.out")));
            eventually(state, "up");
        }
        lab.wait_for_neighbors();
        let goal = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 40;
        own().flatten().filter(|&own| own > goal).ok_or("it has not")
    });
}

/// Restarts R1 twice under a stream, and calls `meanwhile` while it is away.
fn expect_lossless_restarts<A: Address>(lab: &Lab, meanwhile: impl Fn(&Router)) {
    let router = &lab["R1"];
    flap_ahead_of_the_clock(lab);
    let (stream, mut receiver) = streaming::<A>(lab);
    eventually(|| lab["R2"].tree(A::group(0))["state"].clone(), "active");
    let neighbors_lost = || lab["R2"].interface("in")["neighbors_lost"].clone();
    let lost_in_flaps = neighbors_lost();
    for signal in [Signal::SIGKILL, Signal::SIGUSR2] {
        let before = boot_times(lab);
        router.end(signal);
        meanwhile(router);
        stream.let_pass(100);
        router.start();
        eventually(
            || boot_times(lab).iter().zip(&before).filter(|(new, old)| new > old).count(),
            2,
        );
        lab.wait_for_neighbors();
        stream.let_pass(100);
    }
    receiver.expect(stream.stop());
    assert_eq!(neighbors_lost(), lost_in_flaps);
    assert!(!router.log().contains("cannot synchronize"), "{}", router.log());
}

#[track_caller]
fn expect_warning(router: &Router, words: &str) {
    assert!(router.log().contains(words), "{}", router.log());
}

/// So neighbors that would not help are served as well.
#[track_caller]
fn expect_boot_time_from_the_plane(lab: &Lab) {
    expect_warning(&lab["R1"], "so it is taken from the forwarding plane");
    assert!(!lab["R2"].log().contains("lower BootTime"), "{}", lab["R2"].log());
}

fn a_full_folder_costs_a_restart_nothing<A: Address>() {
    let lab = Lab::new(PAIR, Auto);
    fill_folder(&lab["R1"]);
    lab.start();
    expect_lossless_restarts::<A>(&lab, |_| ());
    expect_warning(&lab["R1"], CANNOT_STORE);
    expect_warning(&lab["R1"], "No space left");
    expect_boot_time_from_the_plane(&lab);
}

fn a_read_only_folder_costs_a_restart_nothing<A: Address>() {
    let lab = Lab::new(PAIR, Xdp);
    let folder = lab["R1"].state_dir();
    fs::create_dir(&folder).unwrap();
    mount(Some(&folder), &folder, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
    lab.start();
    // The file stays, with a value that the flaps leave behind.
    let read_only = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY;
    until("the file to be closed", || {
        mount(None::<&str>, &folder, None::<&str>, read_only, None::<&str>)
    });
    expect_lossless_restarts::<A>(&lab, |_| ());
    expect_warning(&lab["R1"], CANNOT_STORE);
    expect_warning(&lab["R1"], "Read-only");
    expect_boot_time_from_the_plane(&lab);
}

fn a_folder_that_is_gone_costs_a_restart_nothing<A: Address>() {
    let lab = Lab::started(PAIR, Auto);
    fs::remove_dir_all(lab["R1"].state_dir()).unwrap();
    // Each removal also proves that the folder was made again.
    expect_lossless_restarts::<A>(&lab, |router| fs::remove_dir_all(router.state_dir()).unwrap());
    expect_boot_time_from_the_plane(&lab);
}

fn a_folder_that_cannot_be_made_costs_a_restart_nothing<A: Address>() {
    let lab = Lab::started(PAIR, Xdp);
    fs::remove_dir_all(lab["R1"].state_dir()).unwrap();
    std::os::unix::fs::symlink("unmounted/hpim", lab["R1"].state_dir()).unwrap();
    expect_lossless_restarts::<A>(&lab, |_| ());
    expect_warning(&lab["R1"], CANNOT_STORE);
    expect_boot_time_from_the_plane(&lab);
}

fn forget_boot_time(router: &Router) {
    fs::remove_file(router.pin_dir.join("layout-3/BOOT_TIME")).unwrap();
}

fn a_boot_time_that_the_plane_lacks_too_is_learned_from_a_neighbor<A: Address>() {
    let lab = Lab::new(PAIR, Auto);
    fs::write(lab.folder.join("key"), "secret\n").unwrap();
    let keys = "keys = [{ id = 1, algorithm = \"sha256\", secret-file = \"../key\" }]";
    lab["R1"].set("out", keys);
    lab["R2"].set("in", keys);
    fill_folder(&lab["R1"]);
    lab.start();
    expect_lossless_restarts::<A>(&lab, forget_boot_time);
    let [r1, r2] = ["R1.out", "R2.in"].map(|port| lab.topology.port(port).control_address::<A>());
    expect_warning(&lab["R1"], &format!("{r2} knows this router by the higher BootTime"));
    expect_warning(&lab["R2"], &format!("{r1} sends a lower BootTime than before"));
}

/// N stands for a neighbor that answers nothing.
#[test]
fn a_boot_time_far_ahead_is_not_taken_and_a_failed_sync_names_the_file() {
    let lab = Lab::new(PAIR, Auto);
    let router = &lab["R1"];
    fill_folder(router);
    lab.start();
    let before = boot_times(&lab);
    let send = |body| {
        let ip = Envelope { source: lab.address("N"), destination: Ipv4Addr::ALL_HPIM_ROUTERS };
        let payload = wire::encode(&Message { boot_time: BootTime(1), body }, ip, None);
        lab.wire("N").send(&frames::control(ip, wire::IP_PROTOCOL, &payload));
    };
    let options = Options { hold_time: Some(Duration::from_secs(40)), checkpoint_sn: None };
    let sync = Sync {
        my_snapshot_sn: Sn(1),
        neighbor_snapshot_sn: Sn::NONE,
        neighbor_boot_time: BootTime(u32::MAX - 1),
        master: true,
        sync_sn: SyncSn::FIRST,
        entries: Vec::new(),
        options,
    };
    send(Body::Sync(sync));
    eventually(|| router.log().contains("too far ahead to go on from"), true);
    send(Body::Hello(options));
    eventually(|| router.log().contains("the BootTime file is unusable"), true);
    assert_eq!(boot_times(&lab), before);
}
