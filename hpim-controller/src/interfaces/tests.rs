//! The choice of datapath, and the plan.

use std::net::IpAddr;

use hpim_ebpf_common::MAX_INTERFACES;
use hpim_proto::InterfaceId;
use ipnetwork::IpNetwork;

use super::datapath::choose;
use super::plan::{Plan, plan};
use crate::config::Config;
use crate::config::Datapath::{Auto, Tc, Xdp};
use crate::kernel::netlink::{Device, DeviceAddress, DeviceKind, Devices, Framing, XdpFeatures};

/// A physical NIC whose driver has native XDP.
fn nic(name: &str) -> Device {
    Device {
        name: name.into(),
        alternative_names: Vec::new(),
        kind: DeviceKind::Nic { virtual_machine: false },
        framing: Framing::Ethernet([2, 0, 0, 0, 0, 1]),
        mtu: 1500,
        up: true,
        running: true,
        point_to_point: false,
        is_port: false,
        lower: None,
        bond: None,
        has_qdisc: false,
        driver: None,
        strips_tags: false,
        xdp_cpus: None,
        xdp_program: None,
        xdp_features: Some(XdpFeatures {
            can_redirect: true,
            can_transmit: true,
            multi_buffer: false,
        }),
        addresses: Vec::new(),
    }
}

fn with_addresses(name: &str, addresses: &[&str]) -> Device {
    let address = |text: &&str| {
        let subnet: IpNetwork = text.parse().unwrap();
        DeviceAddress { own: subnet.ip(), subnet, can_be_source: true, scope: 0 }
    };
    Device { addresses: addresses.iter().map(address).collect(), ..nic(name) }
}

/// The devices get the indexes from 1 on.
fn numbered(devices: impl IntoIterator<Item = Device>) -> Devices {
    (1..).map(InterfaceId).zip(devices).collect()
}

fn config(sections: &str) -> Config {
    toml::from_str(&format!("interface = [{sections}]")).unwrap()
}

fn first_plan(sections: &str, devices: impl IntoIterator<Item = Device>) -> Plan {
    plan(&config(sections), &numbered(devices), |_| false, |_| None)
}

#[test]
fn xdp_is_chosen_only_where_it_loses_nothing() {
    let features = |can_redirect, can_transmit| Device {
        xdp_features: Some(XdpFeatures { can_redirect, can_transmit, multi_buffer: false }),
        ..nic("a")
    };
    let veth = Device { kind: DeviceKind::Veth, ..nic("a") };
    let vlan = Device { kind: DeviceKind::Other("vlan".into()), ..nic("a") };
    let tunnel = Device { framing: Framing::Ip, ..nic("a") };
    let untold = Device { xdp_features: None, ..nic("a") };
    for (wanted, device, shared, input_and_output, reason) in [
        (Auto, &nic("a"), false, (true, true), "has native XDP"),
        (Tc, &nic("a"), false, (false, false), "datapath is tc"),
        (Xdp, &nic("a"), true, (false, true), "shares its frames"),
        (Xdp, &features(false, true), false, (false, true), "no native XDP"),
        (Auto, &features(true, false), false, (true, false), "cannot send XDP frames"),
        (Auto, &veth, false, (false, true), "checksums to offload"),
        (Xdp, &veth, false, (true, true), "datapath is xdp"),
        (Xdp, &vlan, false, (false, false), "not used on vlan devices"),
        (Xdp, &tunnel, false, (false, false), "needs Ethernet"),
        (Auto, &untold, false, (false, false), "does not tell"),
        (Xdp, &untold, false, (true, true), "datapath is xdp"),
    ] {
        let choice = choose(wanted, device, shared);
        assert_eq!((choice.input, choice.output), input_and_output, "{reason}");
        assert!(choice.reason.contains(reason), "{choice:?} lacks `{reason}`");
    }
}

#[test]
fn only_a_physical_nic_is_trusted_to_deliver_finished_checksums() {
    let nic_kind = |virtual_machine| DeviceKind::Nic { virtual_machine };
    let checks = [nic_kind(false), nic_kind(true), DeviceKind::Veth]
        .map(|kind| choose(Auto, &Device { kind, ..nic("a") }, false).check_offload);
    assert_eq!(checks, [false, true, true]);
}

#[test]
fn a_name_goes_before_a_pattern_and_patterns_ignore_alternative_names() {
    let also = |name, other: &str| Device { alternative_names: vec![other.into()], ..nic(name) };
    let plan = first_plan(
        r#"{ name = "en*", ttl-threshold = 2 }, { name = "en1", ttl-threshold = 3 },
           { name = "uplink", ttl-threshold = 4 }, { name = "e*", ttl-threshold = 5 }"#,
        [nic("en0"), nic("en1"), also("en2", "uplink"), also("wan", "enp3s0"), nic("eth0")],
    );
    let thresholds = plan.iter().map(|(id, p)| (id.0, p.setup.as_ref().unwrap().ttl_threshold));
    assert_eq!(Vec::from_iter(thresholds), [(1, 2), (2, 3), (3, 4), (5, 5)]);
}

#[test]
fn an_unsuitable_device_is_an_error_if_named_and_left_out_if_only_matched() {
    let port = |name| Device { is_port: true, ..nic(name) };
    let plan = first_plan(r#"{ name = "p0" }, { name = "p*" }"#, [port("p0"), port("p1")]);
    assert_eq!(Vec::from_iter(plan.keys()), [&InterfaceId(1)]);
    assert!(plan[&InterfaceId(1)].setup.as_ref().unwrap_err().contains("port of a bridge"));
}

#[test]
fn a_vlan_takes_its_trunk_off_xdp_even_if_the_configuration_does_not_name_it() {
    let vlan = Device { lower: Some(InterfaceId(1)), ..nic("vlan") };
    let plan = first_plan(r#"{ name = "trunk" }"#, [nic("trunk"), vlan]);
    let setup = plan[&InterfaceId(1)].setup.as_ref().unwrap();
    assert_eq!((setup.shared, setup.xdp_input, setup.xdp_output), (true, false, true));
}

#[test]
fn interfaces_in_use_keep_their_places_and_one_that_failed_takes_none() {
    let devices = numbered((0..MAX_INTERFACES + 2).map(|n| nic(&format!("d{n}"))));
    let failure = |id: InterfaceId| (id.0 == 7).then(|| "it failed".to_string());
    let plan = plan(&config(r#"{ name = "d*" }"#), &devices, |id| id.0 > 2, failure);
    let errors = plan.iter().filter_map(|(id, p)| Some((id.0, p.setup.as_ref().err()?.as_str())));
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
