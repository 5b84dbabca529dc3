//! The loop goes on while a disk, a file or the log holds up something else.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::Stdio;

use super::*;

/// Proves that the loop runs: only it can install a new flow and a new member.
fn expect_a_new_flow(lab: &Lab, number: u32) {
    let group = Ipv4Addr::from_bits(G.to_bits() + number);
    let mut receiver = lab.receiver("H", group);
    lab.sender("S", group).send(0..5);
    receiver.expect(0..5);
}

fn metric(lab: &Lab, name: &str) -> f64 {
    lab["R1"].metric(&format!("{name} ")).unwrap()
}

#[test]
fn the_metrics_count_the_turns_and_give_the_longest() {
    let lab = Lab::new(SINGLE, Auto);
    lab["R1"].edit_config(|text| text + "[metrics]\nlisten = \"127.0.0.1:9713\"\n");
    lab.start();
    let before = metric(&lab, "hpim_loop_turn_seconds_count");
    expect_a_new_flow(&lab, 0);
    assert!(metric(&lab, "hpim_loop_turn_seconds_count") > before);
    let longest = metric(&lab, "hpim_loop_longest_turn_seconds");
    assert!(0.0 < longest && longest < metric(&lab, "hpim_loop_turn_seconds_sum"));
}

#[test]
fn a_reload_that_waits_for_its_file_holds_up_nothing_and_answers_once_it_is_in_force() {
    let lab = Lab::new(FORK, Auto);
    let (router, file) = (&lab["R1"], lab["R1"].config_file());
    let whole = fs::read_to_string(&file).unwrap();
    router.write_config(&whole.replace("\"side\"", "\"other\""));
    router.start();
    fs::remove_file(&file).unwrap();
    nix::unistd::mkfifo(&file, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut reload = router.command("reload").stdout(Stdio::null()).spawn().unwrap();
    // This fails until the router has opened the other end.
    let open = || File::options().write(true).custom_flags(libc::O_NONBLOCK).open(&file);
    let mut pipe = until("the router to open its file", open);

    expect_a_new_flow(&lab, 0);
    assert!(reload.try_wait().unwrap().is_none() && router.interface("side").is_null());
    pipe.write_all(whole.as_bytes()).unwrap();
    drop(pipe);
    assert!(reload.wait().unwrap().success());
    assert_eq!(router.interface("side")["state"], "up");
}

#[test]
fn a_stalled_disk_holds_up_only_an_interface_that_has_no_stored_boot_time_left() {
    let lab = Lab::started("src: S R1.in; lan: R1.out H; l12: R1.peer R2.in", Auto);
    let router = &lab["R1"];
    let used = || router.first("neighbors")["my_boot_time"].as_u64();
    let stored = || -> u64 {
        let text = fs::read_to_string(router.state_dir().join("boot-time")).unwrap();
        text.lines().nth(1).unwrap().parse().unwrap()
    };
    // Routers that share the file lock its folder while they write.
    let lock = File::open(router.state_dir()).unwrap();
    lock.lock().unwrap();
    let flap = || {
        lab.node("R1").ip("link set dev peer down");
        eventually(|| router.interface("peer")["state"].clone(), "down");
        lab.node("R1").ip(&lab.addressing(lab.topology.port("R1.peer")));
    };
    // A flap takes a value for each family, and one is kept back.
    while until("the neighbor to return", || used().ok_or("none")) + 3 < stored() {
        flap();
        eventually(|| router.synced_neighbors(), 2);
    }
    for number in 0..3 {
        flap();
        expect_a_new_flow(&lab, number);
        assert!(used().is_none_or(|used| used < stored()));
    }
    drop(lock);
    eventually(|| router.synced_neighbors(), 2);
    assert!(used().unwrap() < stored());
}

#[test]
fn a_log_that_nobody_reads_holds_up_nothing() {
    let lab = Lab::new(SINGLE, Auto);
    let (router, log) = (&lab["R1"], lab["R1"].folder.join("log"));
    nix::unistd::mkfifo(&log, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut pipe =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&log).unwrap();
    while pipe.write(b"\n").is_ok() {}
    router.spawn(router.command(&router.run_words()));
    // The lab reads the log if the test fails, and would hang on the pipe.
    fs::remove_file(&log).unwrap();
    router.wait_until_ready();
    expect_a_new_flow(&lab, 0);

    let mut text = Vec::new();
    until("the log to catch up", || {
        _ = pipe.read_to_end(&mut text);
        String::from_utf8_lossy(&text).contains("out: up, ").then_some(()).ok_or("no such line")
    });
}

#[test]
fn pages_that_end_early_for_many_interfaces_list_each_tree_once() {
    const EXTRA: usize = 30;
    const TREES: u32 = 150;
    let lab = Lab::new(SINGLE, Auto);
    let pair =
        |n| format!("link add name d{n} up type veth peer name dp{n}; link set dev dp{n} up;");
    lab.node("R1").ip(&(0..EXTRA / 2).map(pair).collect::<String>());
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = \"d*\"\nhpim = false\n");
    lab.start();
    let mut expected = Vec::new();
    for number in 0..TREES {
        lab.sender("S", Ipv4Addr::group(number)).send(0..1);
        lab.sender("S", Ipv6Addr::group(number)).send(0..1);
        expected.extend([IpAddr::from(Ipv4Addr::group(number)), Ipv6Addr::group(number).into()]);
    }
    expected.sort();
    let group = |row: &serde_json::Value| row["group"].as_str().unwrap().parse::<IpAddr>().unwrap();
    eventually(|| Vec::from_iter(lab["R1"].show("trees").iter().map(group)), expected);
    assert_eq!(lab["R1"].tree(G)["interfaces"].as_array().unwrap().len(), EXTRA + 2);
}
