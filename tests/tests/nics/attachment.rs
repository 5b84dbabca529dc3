//! What hpim does to a NIC, and undoes.

use serde_json::json;

use super::*;

with_each_driver!(
    tag_stripping_is_switched_off_and_put_back,
    a_restart_and_a_reload_keep_the_program,
    an_output_without_a_program_loses_nothing
);

const SOURCE: Host = Host::new("T", "eth0", "t");
const BEYOND: Host = Host::new("H", "eth0", "out");

fn tag_stripping_is_switched_off_and_put_back(driver: Driver) {
    let lab = Lab::with_nics(TRUNK, driver);
    add_vlans(&lab, "t", "T", &[10]);
    let (router, stripped) = (&lab["R1"], strips_tags(&lab, "t"));
    assert_eq!(stripped, driver != Driver::Virtio);
    name_interfaces(router, &["t.10", "out"]);
    let changes = stripped && best_path(driver) == "xdp";
    let start = || {
        router.start();
        let shown = if changes { json!(["t: rxvlan off"]) } else { json!([]) };
        eventually(|| router.interface("t.10")["changed_features"].clone(), shown);
        assert_eq!(strips_tags(&lab, "t"), stripped && !changes);
    };
    let expect_as_found =
        || assert_eq!((strips_tags(&lab, "t"), program(&lab, "t")), (stripped, None));

    start();
    eventually(|| router.log().contains("rxvlan"), changes);
    router.stop();
    expect_as_found();

    for signal in [Signal::SIGUSR2, Signal::SIGKILL] {
        start();
        router.end(signal);
        assert_eq!(strips_tags(&lab, "t"), stripped && !changes, "the programs still run");
        start();
        router.stop();
        expect_as_found();
    }

    start();
    router.end(Signal::SIGKILL);
    router.ask("unload");
    expect_as_found();

    // What the operator has switched off stays off.
    lab.node("R1").run("ethtool", &["-K", "t", "rxvlan", "off"], "");
    router.start();
    assert_eq!(router.interface("t.10")["changed_features"], json!([]));
    router.stop();
    assert!(!strips_tags(&lab, "t"));
}

fn a_restart_and_a_reload_keep_the_program(driver: Driver) {
    let (lab, path) = (Lab::with_nics(TRUNK, driver), best_path(driver));
    lab.start();
    let (router, mut traffic) = (&lab["R1"], Traffic::new(&lab, 0, SOURCE, &[BEYOND]));
    let programs = || ["t", "out"].map(|device| program(&lab, device));
    let attached = programs();
    assert_eq!(attached.map(|id| id.is_some()), [path == "xdp"; 2]);
    for signal in [Signal::SIGUSR2, Signal::SIGKILL] {
        traffic.stays_on(path, || {
            router.end(signal);
            router.start();
        });
        assert_eq!(programs(), attached);
    }
    for interface in ["t", "out"] {
        for (datapath, path) in [("tc", "tc"), ("auto", path)] {
            traffic
                .through(|| router.reconfigure(interface, &format!("datapath = \"{datapath}\"")));
            traffic.expect_path(path);
            assert_eq!(programs(), attached);
        }
    }
}

/// These drivers send XDP frames only while they have a program, and Linux 6.1 does not tell.
fn an_output_without_a_program_loses_nothing(driver: Driver) {
    let lab = Lab::with_nics(TRUNK, driver);
    // A bond with this hash refuses a program.
    lab.node("R1").ip(&format!(
        "address flush dev out; link set dev out down;
        link add name bond type bond mode balance-xor xmit_hash_policy vlan+srcmac;
        link set dev out master bond; {}",
        addresses("bond", 2, 1)
    ));
    name_interfaces(&lab["R1"], &["t", "bond"]);
    ["t", "bond"].into_iter().for_each(|name| lab["R1"].set(name, "datapath = \"xdp\""));
    lab["R1"].start();
    let mut traffic = Traffic::new(&lab, 0, SOURCE, &[Host::new("H", "eth0", "bond")]);
    assert_eq!(program(&lab, "t").is_some(), best_path(driver) == "xdp");
    assert_eq!(program(&lab, "bond"), None);
    traffic.stays_on("tc", || ());

    // The same for a plain NIC that hpim is told to leave alone.
    lab["R1"].stop();
    lab.node("R1").ip(&format!("link delete bond; {}", addresses("out", 2, 1)));
    name_interfaces(&lab["R1"], &["t", "out"]);
    lab["R1"].set("out", "datapath = \"tc\"");
    lab.node("R1").ip("address add fe80::2:1/64 dev out nodad");
    lab["R1"].start();
    let mut traffic = Traffic::new(&lab, 1, SOURCE, &[BEYOND]);
    assert_eq!(program(&lab, "out"), None);
    traffic.stays_on("tc", || ());
}
