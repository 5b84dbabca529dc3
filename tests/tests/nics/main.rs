//! Real drivers on the emulated machine's NICs, with `datapath = "auto"`. Each test sends in both
//! families at once.

use hpim_lab::*;
use nix::sys::signal::Signal;

use traffic::{Host, Traffic};

/// Runs each test with each driver.
macro_rules! with_each_driver {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn virtio() {
                super::$test(hpim_lab::Driver::Virtio);
            }

            #[test]
            fn vmxnet3() {
                super::$test(hpim_lab::Driver::Vmxnet3);
            }

            #[test]
            fn igb() {
                super::$test(hpim_lab::Driver::Igb);
            }
        }
    )*};
}

mod attachment;
mod bonds;
mod jumbo;
mod traffic;
mod vlans;

/// `T` is at the far end of the trunk `t`.
const TRUNK: &str = "trunk: T R1.t; lan: R1.out H";

fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split('.').take(2).map(|number| number.parse::<u32>().unwrap()).ge(version)
}

/// The path that flows between such NICs should take on this kernel.
fn best_path(driver: Driver) -> &'static str {
    if driver != Driver::Vmxnet3 || kernel_is_at_least([6, 6]) { "xdp" } else { "tc" }
}

fn name_interfaces(router: &Router, names: &[&str]) {
    let sections = names.iter().map(|name| format!("[[interface]]\nname = \"{name}\"\n"));
    router.write_config(&sections.collect::<String>());
}

/// Makes `PARENT.ID`, with a MAC of its own and with addresses on the link of that number.
fn add_vlan(node: &Namespace, parent: &str, id: u8, host: u8) {
    let (name, mac) = (format!("{parent}.{id}"), format!("02:00:00:00:{id:02x}:{host:02x}"));
    node.ip(&format!(
        "link add name {name} address {mac} link {parent} type vlan id {id}; {}",
        addresses(&name, id, host)
    ));
}

/// Makes VLANs on a device of the router and on a host's.
fn add_vlans(lab: &Lab, device: &str, host: &str, ids: &[u8]) {
    for &id in ids {
        add_vlan(lab.node(host), "eth0", id, 100);
        add_vlan(lab.node("R1"), device, id, 1);
    }
    // The host receives on one VLAN what it has sent on another.
    lab.node(host).sysctl("ipv4/conf/all/accept_local", "1");
}

/// The id of the XDP program on one of the router's devices.
fn program(lab: &Lab, device: &str) -> Option<u64> {
    let link = lab.node("R1").run("ip", &["-json", "link", "show", "dev", device], "");
    serde_json::from_str::<serde_json::Value>(&link).unwrap()[0]["xdp"]["prog"]["id"].as_u64()
}

fn strips_tags(lab: &Lab, device: &str) -> bool {
    lab.node("R1").run("ethtool", &["-k", device], "").contains("rx-vlan-offload: on")
}

/// Waits until a key of `show interfaces` has these words.
#[track_caller]
fn expect_reason(router: &Router, interface: &str, key: &str, words: &str) {
    until(&format!("`{words}` in {key}"), || {
        let row = router.interface(interface);
        if row[key].as_str().is_some_and(|text| text.contains(words)) { Ok(()) } else { Err(row) }
    });
}
