//! Bonds of two NICs, and VLANs on them.

use super::*;
use crate::traffic::Cost;

with_each_driver!(
    active_backup_is_input_and_output,
    lacp_is_input_and_output,
    lacp_without_a_partner_doubles_nothing,
    a_change_of_the_active_slave_doubles_nothing,
    active_backup_survives_a_lost_carrier,
    lacp_survives_a_lost_carrier,
    slaves_come_and_go_under_a_stream,
    two_cpus_share_the_copies_between_vlans_of_a_bond
);

const SLAVES: [&str; 2] = ["one", "two"];
const UNTAGGED: Host = Host::new("B", "eth0", "bond");
const VLAN_10: Host = Host::new("B", "eth0.10", "bond.10");
const VLAN_20: Host = Host::new("B", "eth0.20", "bond.20");
const BEYOND: Host = Host::new("H", "eth0", "out");

const ACTIVE_BACKUP: &str = "mode active-backup";
const LACP: &str = "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4";

fn enslave(node: &Namespace, device: &str) {
    node.ip(&format!("address flush dev {device}; link set dev {device} down"));
    node.ip(&format!("link set dev {device} master bond"));
}

fn make_bond(node: &Namespace, mac: &str, mode: &str, slaves: [&str; 2]) {
    node.ip(&format!("link add name bond address {mac} type bond {mode} miimon 100"));
    slaves.into_iter().for_each(|slave| enslave(node, slave));
}

/// The switch floods to both slaves, and from each to the other.
fn bonded(driver: Driver, mode: &str) -> Lab {
    let lab = Lab::with_nics("lan: R1.one R1.two#2 B; beyond: R1.out H", driver);
    make_bond(lab.node("R1"), "02:00:00:00:01:01", mode, SLAVES);
    lab.node("R1").ip(&addresses("bond", 1, 1));
    add_vlans(&lab, "bond", "B", &[10, 20]);
    name_interfaces(&lab["R1"], &["bond", "bond.*", "out"]);
    lab
}

/// The switch bonds its two ports as well.
fn negotiated(driver: Driver) -> Lab {
    let lab = bonded(driver, LACP);
    let ports = SLAVES.map(|slave| lab.switch_port(&format!("R1.{slave}")));
    make_bond(lab.switch(), "02:00:00:00:01:02", LACP, [&ports[0], &ports[1]]);
    lab.switch().ip("link set dev bond up master lan");
    wait_for_lacp(&lab);
    lab
}

#[track_caller]
fn wait_for_lacp(lab: &Lab) {
    for node in [lab.node("R1"), lab.switch()] {
        let slaves = || node.run("ip", &["-details", "link", "show", "master", "bond"], "");
        // Both slaves, each as actor and as partner.
        eventually(|| slaves().matches("in_sync,collecting,distributing>").count(), 4);
    }
}

fn is_active(lab: &Lab, slave: &str) -> bool {
    let bond = lab.node("R1").run("ip", &["-details", "link", "show", "dev", "bond"], "");
    bond.contains(&format!("active_slave {slave} "))
}

fn activate(lab: &Lab, slave: &str) {
    // This is refused until the bond has seen the slave's carrier.
    let words = format!("link set dev bond type bond active_slave {slave}");
    until("the slave to become active", || {
        let output = lab.node("R1").command("ip").args(words.split(' ')).output().unwrap();
        if is_active(lab, slave) { Ok(()) } else { Err(output) }
    });
}

/// In by a VLAN of the bond, and out by the bond, another VLAN and a plain NIC.
#[track_caller]
fn start(lab: &Lab, driver: Driver) -> Traffic<'_> {
    lab["R1"].start();
    // An igb loses its carrier for the program, and LACP then begins anew.
    if driver == Driver::Igb && !lab.switch().ip("link show type bond").is_empty() {
        eventually(|| lab["R1"].interface("bond")["datapath"].clone(), "xdp");
        wait_for_lacp(lab);
    }
    let mut traffic = Traffic::new(lab, 0, VLAN_10, &[UNTAGGED, VLAN_20, BEYOND]);
    traffic.expect_path(best_path(driver));
    traffic
}

fn is_input_and_output(lab: &Lab, driver: Driver) {
    start(lab, driver).stays_on(best_path(driver), || ());
    Traffic::new(lab, 1, UNTAGGED, &[VLAN_10, BEYOND]).stays_on(best_path(driver), || ());
    Traffic::new(lab, 2, BEYOND, &[UNTAGGED, VLAN_10]).stays_on(best_path(driver), || ());
    assert_eq!(lab["R1"].interface("bond.10")["device"], "bond");
    // The copies that the switch floods back to the other slave are no arrivals.
    assert!(lab["R1"].show("flows").iter().all(|flow| flow["rpf_failures"] == 0));
}

fn active_backup_is_input_and_output(driver: Driver) {
    is_input_and_output(&bonded(driver, ACTIVE_BACKUP), driver);
}

fn lacp_is_input_and_output(driver: Driver) {
    is_input_and_output(&negotiated(driver), driver);
}

/// Each slave is then an aggregator of its own, and only one of them counts.
fn lacp_without_a_partner_doubles_nothing(driver: Driver) {
    is_input_and_output(&bonded(driver, LACP), driver);
}

fn a_change_of_the_active_slave_doubles_nothing(driver: Driver) {
    let lab = bonded(driver, ACTIVE_BACKUP);
    let mut traffic = start(&lab, driver);
    for slave in ["two", "one"] {
        // The time until the controller hears of it, made long.
        lab["R1"].while_stopped(|| {
            activate(&lab, slave);
            traffic.burst();
        });
        traffic.expect_path(best_path(driver));
    }
    for slave in ["two", "one"] {
        let Cost { lost, doubled } = traffic.cost_of(|| activate(&lab, slave));
        // A change can fall between the arrivals of a packet's two copies: the kernel's, and hpim's.
        assert!(lost + doubled <= 2, "{lost} lost and {doubled} doubled");
        traffic.expect_path(best_path(driver));
    }
}

fn active_backup_survives_a_lost_carrier(driver: Driver) {
    let lab = bonded(driver, ACTIVE_BACKUP);
    let mut traffic = start(&lab, driver);
    activate(&lab, "one");
    for (active, backup) in [("one", "two"), ("two", "one")] {
        let cable = lab.cable(&format!("R1.{active}"));
        // What is sent before the bond notices is lost.
        let cost = traffic.cost_of(|| {
            cable.set_carrier(false);
            eventually(|| is_active(&lab, backup), true);
        });
        assert_eq!(cost.doubled, 0);
        traffic.stays_on(best_path(driver), || cable.set_carrier(true));
    }
}

fn lacp_survives_a_lost_carrier(driver: Driver) {
    let lab = negotiated(driver);
    let mut traffic = start(&lab, driver);
    // Whichever cable the hashes choose, one of these moves the flows.
    for slave in SLAVES {
        let cable = lab.cable(&format!("R1.{slave}"));
        assert_eq!(traffic.cost_of(|| cable.set_carrier(false)).doubled, 0);
        traffic.expect_path(best_path(driver));
        let cost = traffic.cost_of(|| {
            cable.set_carrier(true);
            wait_for_lacp(&lab);
        });
        assert_eq!(cost.doubled, 0);
        traffic.expect_path(best_path(driver));
    }
}

fn slaves_come_and_go_under_a_stream(driver: Driver) {
    let (lab, path) = (bonded(driver, ACTIVE_BACKUP), best_path(driver));
    let stripped = strips_tags(&lab, "one");
    let mut traffic = start(&lab, driver);
    let attached = program(&lab, "bond");
    assert_eq!(attached.is_some(), path == "xdp");
    for (staying, leaving) in [("one", "two"), ("two", "one")] {
        activate(&lab, staying);
        let release = || {
            lab.node("R1").ip(&format!("link set dev {leaving} nomaster"));
            eventually(|| strips_tags(&lab, leaving), stripped);
        };
        if leaving == "two" {
            // Linux stops sending XDP frames by the bond before hpim can hear of it.
            let Cost { lost, doubled } = traffic.cost_of(release);
            assert!(lost <= 2 && doubled == 0, "{lost} lost and {doubled} doubled");
        } else {
            let set =
                |datapath| lab["R1"].reconfigure("bond", &format!("datapath = \"{datapath}\""));
            traffic.through(|| {
                set("tc");
                release();
                set("auto");
            });
        }
        traffic.expect_path(path);
        traffic.through(|| {
            enslave(lab.node("R1"), leaving);
            eventually(|| strips_tags(&lab, leaving), stripped && path == "tc");
        });
    }
    activate(&lab, "one");
    traffic.expect_path(path);
    assert_eq!(program(&lab, "bond"), attached);
}

fn two_cpus_share_the_copies_between_vlans_of_a_bond(driver: Driver) {
    let (lab, ids) = (bonded(driver, ACTIVE_BACKUP), Vec::from_iter(21..36));
    let router = &lab["R1"];
    add_vlans(&lab, "bond", "B", &ids);
    name_interfaces(router, &["bond.10", "bond", "bond.*", "out"]);
    router.set("bond.10", "copy-cpus = [0, 1]");
    router.start();
    let names = Vec::from_iter(ids.iter().map(|id| [format!("eth0.{id}"), format!("bond.{id}")]));
    let on_vlans = names.iter().map(|[device, interface]| Host::new("B", device, interface));
    let hosts = Vec::from_iter(on_vlans.chain([UNTAGGED, BEYOND]));
    let mut traffic = Traffic::new(&lab, 0, VLAN_10, &hosts);
    let shares = if best_path(driver) == "xdp" { 2 } else { 0 };
    for slave in SLAVES {
        assert_eq!(traffic.cost_of(|| activate(&lab, slave)).doubled, 0);
        traffic.stays_on(best_path(driver), || ());
        assert_eq!(traffic.groups.map(|group| router.flow(group)["shares"].clone()), [shares; 2]);
    }
}
