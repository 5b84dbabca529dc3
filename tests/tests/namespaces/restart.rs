//! Restarts and reloads, which must never interrupt a stream.

use std::fs;

use super::*;

in_every_way!(
    a_restart_of_any_router_loses_and_duplicates_nothing,
    without_a_controller_forwarding_stops_by_itself,
    the_flow_limit_rises_without_a_loss
);
for_both_families!(
    a_reload_changes_interfaces_and_keys_and_loses_nothing,
    packets_held_while_no_controller_ran_are_not_forwarded_late
);

fn a_restart_of_any_router_loses_and_duplicates_nothing<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(&format!("{CHAIN}; side: R3.side H2"), path), A::group(0));
    lab.routers().for_each(|router| router.set("timers", &timer("query-interval", 4000)));
    lab.start();
    let leaver = lab.receiver("H2", group);
    let (stream, mut receiver) = streaming::<A>(&lab);
    eventually(|| lab["R3"].tree(group)["state"].clone(), "active");
    // From here on, only what was restored or restated keeps the stream going.
    [("R1", "out"), ("R2", "out")]
        .into_iter()
        .for_each(|(router, port)| lab[router].reconfigure(port, "initial-flood = false"));
    let program = |router: &str| lab.node(router).ip("link show dev in");
    let mut leaver = Some(leaver);
    for (signal, router) in [Signal::SIGKILL, Signal::SIGUSR2]
        .into_iter()
        .flat_map(|s| ["R1", "R2", "R3"].map(|r| (s, r)))
    {
        let old_program = program(router);
        lab[router].end(signal);
        let is_last = (signal, router) == (Signal::SIGUSR2, "R3");
        if is_last {
            leaver.take();
        }
        stream.let_pass(100);
        lab[router].start();
        assert_eq!(program(router), old_program, "replacing the XDP program resets some NICs");
        let flow = lab[router].flow(group);
        assert_eq!(flow["path"], path.name());
        // The receiver that left meanwhile is kept until hosts have had time to answer.
        assert!(!is_last || flow["outputs"] == json!(["out", "side"]));
        lab.wait_for_neighbors();
    }
    eventually(|| lab["R3"].flow(group)["outputs"].clone(), json!(["out"]));
    stream.let_pass(100);
    let sent = stream.stop();
    receiver.expect(sent.clone());
    lab.routers().for_each(|router| assert_eq!(router.flow(group)["packets"], sent.end));
}

fn without_a_controller_forwarding_stops_by_itself<A: Address>(path: Datapath) {
    let lab = Lab::new(SINGLE, path);
    lab["R1"].set("timers", "restart-grace = \"1s\"");
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    lab["R1"].end(Signal::SIGKILL);
    receiver.expect_flowing(&stream);
    until("silence", || {
        stream.let_pass(50);
        receiver.take().last().map_or(Ok(()), |&number| Err(number))
    });
    lab["R1"].start();
    receiver.expect_flowing(&stream);
    assert!(lab["R1"].drops("no_controller") >= 40);
}

fn packets_held_while_no_controller_ran_are_not_forwarded_late<A: Address>() {
    let (lab, group) = (Lab::new(SINGLE, Auto), A::group(1));
    lab["R1"].set("out", &format!("static-groups = [\"{group}\"]"));
    lab.start();
    let ((stream, _receiver), mut receiver) = (streaming::<A>(&lab), lab.receiver("H", group));
    lab["R1"].end(Signal::SIGKILL);
    lab.sender("S", group).send(0..5);
    stream.let_pass(1100);
    lab["R1"].start();
    lab.sender("S", group).send(5..10);
    receiver.expect(5..10);
    assert_eq!(lab["R1"].drops("held_too_long"), 5);
}

fn the_flow_limit_rises_without_a_loss<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(FORK, path), A::group(0));
    let router = &lab["R1"];
    router.set("limits", "flows = 16");
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);
    // Each step brings more flows than the maps of the step before could hold.
    let expect_room = |groups: std::ops::Range<u32>| {
        groups.clone().for_each(|number| lab.sender("S", A::group(number)).send(0..1));
        eventually(|| router.show("flows").len(), groups.end as usize);
        let last = A::group(groups.end - 1);
        let mut newcomer = lab.receiver("H2", last);
        lab.sender("S", last).send(1..3);
        newcomer.expect(1..3);
    };
    let programs =
        || router.descriptors().into_iter().filter(|info| info.contains("prog_id")).count();
    let before = programs();
    router.set("limits", "flows = 48");
    router.set("", "control-group = \"no-such-group\"");
    assert!(router.try_ask("reload").is_err() && programs() == before, "a bad file loads nothing");
    router.reconfigure("", "control-group = \"root\"");
    expect_room(1..40);
    router.end(Signal::SIGKILL);
    router.set("limits", "flows = 200");
    router.start();
    expect_room(40..110);
    lab.receiver("H2", group).expect_flowing(&stream);

    let sent = stream.stop();
    receiver.expect(sent.clone());
    let flow = router.flow(group);
    assert_eq!((&flow["packets"], &flow["path"]), (&json!(sent.end), &json!(path.name())));
    assert_eq!(router.drops("map_write_failed"), 0);
}

fn a_reload_changes_interfaces_and_keys_and_loses_nothing<A: Address>() {
    let (lab, group) = (Lab::new(&format!("{CHAIN}; side: R3.side H2"), Xdp), A::group(0));
    let keys = |ids: &[u8]| {
        let key =
            |id| format!("{{ id = {id}, algorithm = \"sha256\", secret-file = \"../key{id}\" }}");
        format!("keys = [{}]", ids.iter().map(key).collect::<Vec<_>>().join(", "))
    };
    (1..=2).for_each(|id| {
        fs::write(lab.folder.join(format!("key{id}")), format!("very secret {id}\n")).unwrap()
    });
    let ends = [("R1", "out"), ("R2", "in")];
    ends.iter().for_each(|&(router, port)| lab[router].set(port, &keys(&[1])));
    lab.start();
    let (stream, mut receiver) = streaming::<A>(&lab);

    for (round, ids) in (1..).zip([&[1, 2][..], &[2, 1], &[2]]) {
        for (router, port) in ends {
            lab[router].reconfigure(port, &keys(ids));
            // A new tree takes messages both ways.
            let probe = A::group(10 * round + u32::from(router == "R1"));
            lab.sender("S", probe).send(0..1);
            eventually(|| lab["R1"].flow(probe)["outputs"].clone(), json!([]));
        }
    }
    for (from, to, interfaces) in [("\"side\"", "\"none*\"", 2), ("\"none*\"", "\"side\"", 3)] {
        lab["R3"].edit_config(|text| text.replace(from, to));
        lab["R3"].signal(Signal::SIGHUP);
        eventually(|| lab["R3"].show("interfaces").len(), interfaces);
    }
    lab.receiver("H2", group).expect_flowing(&stream);
    for datapath in ["tc", "xdp"] {
        lab["R2"].reconfigure("in", &format!("datapath = \"{datapath}\""));
        assert_eq!(lab["R2"].flow(group)["path"], datapath);
    }

    let before = lab["R2"].ask("show config");
    lab["R2"].set("timers", "hello = 1");
    lab["R2"].set("out", "boundry = []");
    let error = lab["R2"].try_ask("reload").unwrap_err();
    assert!(
        error.contains(", line ")
            && error.contains("did you mean `boundary`?")
            && error.contains("nothing was changed"),
        "{error}"
    );
    assert_eq!(lab["R2"].ask("show config"), before);

    let sent = stream.stop();
    receiver.expect(sent.clone());
    assert_eq!(lab["R2"].flow(group)["packets"], sent.end);
    let said = lab["R1"].log() + &lab["R2"].log() + &before + &lab["R2"].ask("show config --json");
    assert!(
        !said.contains("very secret")
            && !said.contains("is lost")
            && !said.contains("WARN in: ignoring"),
        "{said}"
    );
}

#[test]
fn a_second_router_on_the_same_socket_or_pins_is_refused() {
    let lab = Lab::started(SINGLE, Auto);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let mut second = lab.second_router("R1", "second");
    second.pin_dir = lab["R1"].pin_dir.clone();
    for (router, words, hint) in [
        (&lab["R1"], "run --interface in", "--socket"),
        (&second, "run --interface in", "--pin-dir"),
        (&second, "unload", "--pin-dir"),
    ] {
        let error = router.try_ask(words).unwrap_err();
        assert!(
            error.contains("another hpim") && error.contains(hint) && error.lines().count() == 1,
            "{error}"
        );
    }
    receiver.expect(stream.stop());
    assert!(lab["R1"].flow(G).is_object());
}

#[test]
fn unload_removes_what_was_left_running() {
    let lab = Lab::started(SINGLE, Xdp);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    assert!(lab["R1"].end(Signal::SIGUSR2).success());
    assert!(lab["R1"].ask("unload").starts_with("unloaded"));
    assert!(!lab["R1"].pin_dir.exists() && !lab.node("R1").ip("link show").contains("xdp"));
    receiver.take();
    stream.let_pass(50);
    assert_eq!(receiver.take(), [0; 0]);
    assert!(lab["R1"].ask("unload").starts_with("nothing is loaded"));
}

#[test]
fn pins_of_another_layout_are_rebuilt_and_never_read() {
    let lab = Lab::started(SINGLE, Xdp);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let pin = |name: &str| lab["R1"].pin_dir.join(name);
    for (from, to, why) in [
        ("layout-3", "layout-99", "this hpim has layout 3"),
        ("layout-3/DROPS", "layout-3/FLOWS", "FLOWS has keys or values of another size"),
    ] {
        lab["R1"].end(Signal::SIGKILL);
        fs::rename(pin(from), pin(to)).unwrap();
        lab["R1"].start();
        assert!(
            lab["R1"].log().contains(why)
                && !lab["R1"].log().contains("took over")
                && !pin("layout-99").exists()
        );
        drop(receiver);
        receiver = lab.receiver("H", G);
        receiver.expect_flowing(&stream);
    }
}

#[test]
fn where_nothing_can_be_pinned_the_router_warns_and_runs() {
    let lab = Lab::new(SINGLE, Xdp);
    let bpf = lab.folder.join("bpf");
    lab.node("R1").run("mount", &["-o", "remount,ro,bind", bpf.to_str().unwrap()], "");
    for (folder, why) in [("plain", "no bpf file system"), ("bpf", "read-only")] {
        let mut router = lab.second_router("R1", &format!("in-{folder}"));
        router.pin_dir = lab.folder.join(folder).join("pins");
        router.spawn(router.command("run --interface in --interface out"));
        router.wait_until_ready();
        assert!(router.log().contains("WARN nothing can be pinned") && router.log().contains(why));
        Receiver::join(lab.node("H"), "eth0", G.into())
            .expect_flowing(&lab.sender("S", G).stream());
        router.stop();
    }
}

#[test]
fn what_a_restart_no_longer_names_is_detached() {
    let lab = Lab::started(FORK, Xdp);
    let _unwanted = lab.receiver("H2", G);
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    lab["R1"].end(Signal::SIGUSR2);
    lab["R1"].edit_config(|text| text.replace("\"side\"", "\"none*\""));
    lab["R1"].start();
    assert_eq!(lab["R1"].flow(G)["outputs"], json!(["out"]));
    assert!(!lab.node("R1").ip("link show dev side").contains("xdp"));
    receiver.expect(stream.stop());
}

#[test]
fn a_restart_replaces_the_programs_after_another_filter_has_left() {
    let lab = Lab::new(SINGLE, Auto);
    let tc = |words: &str| lab.node("R1").run("tc", &Vec::from_iter(words.split(' ')), "");
    // Before Linux 6.6 this keeps hpim's own filter from the first priority.
    tc("qdisc add dev in clsact");
    tc("filter add dev in egress prio 1 protocol arp bpf bytecode 1,6\t0\t0\t0");
    lab.start();
    let mut receiver = lab.receiver("H", G);
    let mut expect_once = |numbers: std::ops::Range<u64>| {
        lab.sender("R1.in", G).send(numbers.clone());
        receiver.expect(numbers);
    };
    expect_once(0..5);
    tc("filter delete dev in egress prio 1");
    lab["R1"].end(Signal::SIGUSR2);
    lab["R1"].start();
    expect_once(5..10);
    assert_eq!(lab["R1"].flow(G)["packets"], 10);
}

#[test]
fn a_device_that_filters_multicast_stays_open_through_a_restart() {
    let lab = Lab::new(SINGLE, Auto);
    // A macvlan filters as a NIC does, and a veth does not.
    lab.node("R1").ip(&format!(
        "address flush dev in; link add name mv link in type macvlan; {}",
        addresses("mv", 1, 1)
    ));
    lab["R1"].edit_config(|text| text.replace("\"in\"", "\"mv\""));
    lab.node("R1").ip("link set dev out allmulticast on");
    lab["R1"].start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    lab["R1"].end(Signal::SIGKILL);
    stream.let_pass(100);
    lab["R1"].start();
    receiver.expect(stream.stop());
    lab["R1"].stop();
    assert_eq!(
        ["mv", "out"]
            .map(|name| lab.node("R1").ip(&format!("link show dev {name}")).contains("ALLMULTI")),
        [false, true]
    );
}
