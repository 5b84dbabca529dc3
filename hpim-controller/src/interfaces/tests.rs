//! The choice of datapath, and the plan.

use std::net::IpAddr;

use hpim_ebpf_common::MAX_INTERFACES;
use hpim_proto::InterfaceId;
use ipnetwork::IpNetwork;

use super::plan::{Plan, PlannedInterface, plan};
use crate::config::Config;
use crate::kernel::netlink::{
    Bond, BondMember, Device, DeviceAddress, DeviceKind, Devices, Features, Framing, Vlan, VlanId,
    XdpFeatures,
};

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
        features: Features::NONE,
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

const PLAIN_VLAN: Vlan =
    Vlan { id: VlanId(7), is_802_1q: true, has_egress_priorities: false, reorders_header: true };

/// On the device with index 1.
fn vlan(name: &str, vlan: Vlan) -> Device {
    Device { kind: DeviceKind::Vlan(vlan), lower: Some(InterfaceId(1)), ..nic(name) }
}

fn bond(name: &str, xdp_obstacle: Option<&str>) -> Device {
    Device {
        kind: DeviceKind::Bond(Bond { xdp_obstacle: xdp_obstacle.map(Into::into) }),
        ..nic(name)
    }
}

/// Of the bond with index 1.
fn slave(name: &str, is_active: bool) -> Device {
    Device {
        bond: Some(BondMember { bond: InterfaceId(1), is_active }),
        is_port: true,
        ..nic(name)
    }
}

/// The plan for the device named `a`.
fn planned(datapath: &str, devices: &[Device]) -> PlannedInterface {
    let plan =
        first_plan(&format!(r#"{{ name = "a", datapath = "{datapath}" }}"#), devices.to_vec());
    plan.into_values().next().unwrap()
}

#[test]
fn xdp_is_chosen_only_where_it_loses_nothing() {
    let features = |can_redirect, can_transmit| Device {
        xdp_features: Some(XdpFeatures { can_redirect, can_transmit, multi_buffer: false }),
        ..nic("a")
    };
    let veth = |name| Device { kind: DeviceKind::Veth, ..nic(name) };
    let other = |name, kind: &str| Device { kind: DeviceKind::Other(kind.into()), ..nic(name) };
    let macvlan = Device { lower: Some(InterfaceId(1)), ..other("m", "macvlan") };
    let tunnel = Device { framing: Framing::Ip, ..nic("a") };
    let untold =
        |driver: &str| Device { xdp_features: None, driver: Some(driver.into()), ..nic("a") };
    let stripping = |name| Device { features: Features::TAG_STRIPPING, ..nic(name) };
    let on_trunk = |kind| vec![nic("t"), vlan("a", kind)];
    let plain = |name| vlan(name, PLAIN_VLAN);
    let (both, neither, input, output) =
        ((true, true), (false, false), (true, false), (false, true));
    for (wanted, devices, expected, reason) in [
        ("auto", vec![nic("a")], both, "has native XDP"),
        ("tc", vec![nic("a")], neither, "datapath is tc"),
        ("xdp", vec![nic("a"), macvlan], output, "shares its frames"),
        ("xdp", vec![features(false, true)], output, "no native XDP"),
        ("auto", vec![features(true, false)], input, "cannot send XDP frames"),
        ("auto", vec![veth("a")], output, "checksums to offload"),
        ("xdp", vec![veth("a")], both, "datapath is xdp"),
        ("xdp", vec![other("a", "bridge")], neither, "not used on bridge devices"),
        ("xdp", vec![tunnel], neither, "needs Ethernet"),
        ("auto", vec![untold("e1000")], neither, "does not tell"),
        ("xdp", vec![untold("e1000")], both, "datapath is xdp"),
        ("auto", vec![untold("virtio_net")], both, "has native XDP"),
        ("auto", vec![stripping("a")], output, "ethtool -K a rxvlan off"),
        ("auto", vec![nic("a"), plain("v")], both, "has native XDP"),
        ("auto", vec![stripping("a"), plain("v")], output, "ethtool -K a rxvlan off"),
        ("auto", vec![stripping("t"), plain("a")], output, "ethtool -K t rxvlan off"),
        ("xdp", vec![veth("a"), plain("v")], output, "can hide VLAN tags"),
        ("xdp", vec![veth("t"), plain("a")], both, "datapath is xdp"),
        ("auto", on_trunk(PLAIN_VLAN), both, "has native XDP"),
        ("auto", on_trunk(Vlan { is_802_1q: false, ..PLAIN_VLAN }), neither, "only 802.1Q"),
        ("auto", on_trunk(Vlan { reorders_header: false, ..PLAIN_VLAN }), neither, "reorder_hdr"),
        ("auto", on_trunk(Vlan { has_egress_priorities: true, ..PLAIN_VLAN }), input, "qos-map"),
        ("auto", vec![nic("t"), Device { has_qdisc: true, ..plain("a") }], input, "qdisc"),
        ("auto", vec![other("t", "bridge"), plain("a")], neither, "it sits on t"),
        ("auto", vec![Device { lower: None, ..plain("a") }], neither, "another network namespace"),
        ("auto", vec![bond("a", None), slave("s", true)], both, "has native XDP"),
        ("auto", vec![bond("b", None), slave("s", true), plain("a")], both, "has native XDP"),
        ("auto", vec![bond("a", None)], neither, "no slaves"),
        ("auto", vec![bond("a", Some("mode broadcast")), slave("s", true)], neither, "broadcast"),
    ] {
        let choice = planned(wanted, &devices).datapath;
        assert_eq!((choice.input, choice.output_obstacle.is_none()), expected, "{reason}");
        assert!(choice.reason().contains(reason), "{choice:?} lacks `{reason}`");
    }
}

#[test]
fn only_a_physical_nic_is_trusted_to_deliver_finished_checksums() {
    let nic_kind = |virtual_machine| DeviceKind::Nic { virtual_machine };
    for (kind, checks) in
        [(nic_kind(false), false), (nic_kind(true), true), (DeviceKind::Veth, true)]
    {
        let alone = [Device { kind: kind.clone(), ..nic("a") }];
        let bonded = [bond("b", None), Device { kind, ..slave("s", true) }, vlan("a", PLAIN_VLAN)];
        for devices in [&alone[..], &bonded] {
            assert_eq!(planned("auto", devices).datapath.check_offload, checks);
        }
    }
}

#[test]
fn a_vlan_on_a_bond_has_the_bond_as_its_device_and_the_limits_of_all_slaves() {
    let devices = [
        bond("b", None),
        Device { xdp_cpus: Some(8), ..slave("s1", true) },
        Device { xdp_cpus: Some(4), features: Features::TAG_STRIPPING, ..slave("s2", false) },
        vlan("a", PLAIN_VLAN),
    ];
    let setup = planned("auto", &devices).setup.unwrap();
    assert_eq!(
        (setup.vlan, setup.device.id, setup.device.cpus),
        (Some(VlanId(7)), InterfaceId(1), Some(4))
    );
    let nics = setup.device.nics.iter().map(|nic| (nic.id.0, nic.is_active, nic.is_understood));
    assert_eq!(Vec::from_iter(nics), [(2, true, true), (3, false, false)]);
}

#[test]
fn a_trunk_gets_the_program_if_it_is_up_and_any_of_its_interfaces_wants_it() {
    let attaches = |sections: &str, up| {
        let devices = [Device { up, ..nic("t") }, vlan("a", PLAIN_VLAN), vlan("b", PLAIN_VLAN)];
        let plan = first_plan(sections, devices);
        Vec::from_iter(plan.into_values().map(|planned| planned.setup.unwrap().device.attach))
    };
    let one_wants_it = r#"{ name = "a", datapath = "tc" }, { name = "b" }"#;
    assert_eq!([true, false].map(|up| attaches(one_wants_it, up)), [[true; 2], [false; 2]]);
    assert_eq!(attaches(r#"{ name = "t", datapath = "tc" }, { name = "b" }"#, true), [false; 2]);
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
