//! The plan.

#[path = "../../../hpim-dataplane/src/plan/sample_devices.rs"]
mod sample_devices;

use std::net::IpAddr;

use hpim_dataplane::MAX_INTERFACES;
use hpim_linux::netlink::{Device, DeviceAddress};
use hpim_proto::InterfaceId;
use ipnetwork::IpNetwork;
use sample_devices::{nic, numbered};

use super::plan::{Plan, plan};
use crate::config::Config;

fn with_addresses(name: &str, addresses: &[&str]) -> Device {
    let address = |text: &&str| {
        let subnet: IpNetwork = text.parse().unwrap();
        DeviceAddress { own: subnet.ip(), subnet, can_be_source: true, scope: 0 }
    };
    Device { addresses: addresses.iter().map(address).collect(), ..nic(name) }
}

fn config(sections: &str) -> Config {
    toml::from_str(&format!("interface = [{sections}]")).unwrap()
}

fn first_plan(sections: &str, devices: impl IntoIterator<Item = Device>) -> Plan {
    plan(&config(sections), (&numbered(devices), &Default::default()), |_| false, |_| None)
}

#[test]
fn a_name_goes_before_a_pattern_and_patterns_ignore_alternative_names() {
    let also = |name, other: &str| Device { alternative_names: vec![other.into()], ..nic(name) };
    let plan = first_plan(
        r#"{ name = "en*", ttl-threshold = 2 }, { name = "en1", ttl-threshold = 3 },
           { name = "uplink", ttl-threshold = 4 }, { name = "e*", ttl-threshold = 5 }"#,
        [nic("en0"), nic("en1"), also("en2", "uplink"), also("wan", "enp3s0"), nic("eth0")],
    );
    let thresholds = plan.iter().map(|(id, p)| (id.0, p.setup().unwrap().ttl_threshold()));
    assert_eq!(Vec::from_iter(thresholds), [(1, 2), (2, 3), (3, 4), (5, 5)]);
}

#[test]
fn an_unsuitable_device_is_an_error_if_named_and_left_out_if_only_matched() {
    let port = |name| Device { is_port: true, ..nic(name) };
    let plan = first_plan(r#"{ name = "p0" }, { name = "p*" }"#, [port("p0"), port("p1")]);
    assert_eq!(Vec::from_iter(plan.keys()), [&InterfaceId(1)]);
    assert!(plan[&InterfaceId(1)].error.as_ref().unwrap().contains("port of a bridge"));
}

#[test]
fn interfaces_in_use_keep_their_places_and_one_that_failed_takes_none() {
    let devices = numbered((0..MAX_INTERFACES + 2).map(|n| nic(&format!("d{n}"))));
    let failure = |id: InterfaceId| (id.0 == 7).then(|| "it failed".to_string());
    let plan = plan(
        &config(r#"{ name = "d*" }"#),
        (&devices, &Default::default()),
        |id| id.0 > 2,
        failure,
    );
    let errors = plan.iter().filter_map(|(id, p)| Some((id.0, p.error.as_ref()?.as_str())));
    assert_eq!(
        Vec::from_iter(errors),
        [(2, "the limit of 1024 interfaces is reached"), (7, "it failed")]
    );
}

#[test]
fn only_an_ipv4_address_can_be_borrowed_from_another_device() {
    let plan = first_plan(
        r#"{ name = "a", address = "192.0.2.9,fe80::9" }"#,
        [
            with_addresses("a", &["10.0.0.1/24", "fe80::1/64"]),
            with_addresses("lo", &["192.0.2.9/32", "fe80::9/64"]),
        ],
    );
    let ip = |text: &str| text.parse::<IpAddr>().unwrap();
    let planned = &plan[&InterfaceId(1)];
    assert_eq!(planned.addresses, [ip("192.0.2.9"), ip("fe80::1")]);
    assert_eq!(planned.missing_address, Some(ip("fe80::9")));
}
