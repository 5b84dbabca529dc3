//! The choice of datapath.

use hpim_linux::netlink::{Bond, BondMember, DeviceKind, Features, Vlan, VlanId, XdpFeatures};

use super::sample_devices::{nic, numbered};
use super::*;

const PLAIN_VLAN: Vlan =
    Vlan { id: VlanId(7), is_802_1q: true, has_egress_priorities: false, reorders_header: true };

/// On the device with index 1.
fn vlan(name: &str, vlan: Vlan) -> Device {
    Device { kind: DeviceKind::Vlan(vlan), lower: Some(InterfaceIndex(1)), ..nic(name) }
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
        bond: Some(BondMember { bond: InterfaceIndex(1), is_active }),
        is_port: true,
        ..nic(name)
    }
}

/// Each interface is given by its name and its datapath.
fn plans(interfaces: &[(&str, &str)], devices: &[Device]) -> Vec<InterfacePlan> {
    let devices = numbered(devices.to_vec());
    let stack = DeviceStack::of(&devices);
    let options = |&(name, datapath): &(&str, &str)| {
        let datapath = datapath.parse().unwrap();
        (stack.find(name).unwrap(), InterfaceOptions { datapath, ..InterfaceOptions::default() })
    };
    stack.plan(&interfaces.iter().map(options).collect()).into_values().collect()
}

/// The plan for the device named `a`.
fn planned(datapath: &str, devices: &[Device]) -> InterfacePlan {
    plans(&[("a", datapath)], devices).remove(0)
}

#[test]
fn xdp_is_chosen_only_where_it_loses_nothing() {
    let features = |can_redirect, can_transmit| Device {
        xdp_features: Some(XdpFeatures { can_redirect, can_transmit, multi_buffer: false }),
        ..nic("a")
    };
    let veth = |name| Device { kind: DeviceKind::Veth, ..nic(name) };
    let other = |name, kind: &str| Device { kind: DeviceKind::Other(kind.into()), ..nic(name) };
    let macvlan = Device { lower: Some(InterfaceIndex(1)), ..other("m", "macvlan") };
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
        ("auto", vec![stripping("a")], output, "a strips VLAN tags before XDP, until"),
        ("auto", vec![nic("a"), plain("v")], both, "has native XDP"),
        ("auto", vec![stripping("a"), plain("v")], output, "a strips VLAN tags before XDP, until"),
        ("auto", vec![stripping("t"), plain("a")], output, "t strips VLAN tags before XDP, until"),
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
            assert_eq!(planned("auto", devices).setup.unwrap().check_offload, checks);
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
        (Some(VlanId(7)), InterfaceIndex(1), Some(4))
    );
    let nics = setup.device.nics.iter().map(|nic| (nic.id.0, nic.is_active, nic.is_understood));
    assert_eq!(Vec::from_iter(nics), [(2, true, true), (3, false, false)]);
}

#[test]
fn a_trunk_gets_the_program_if_it_is_up_and_any_of_its_interfaces_wants_it() {
    let attaches = |interfaces: &[(&str, &str)], up| {
        let devices = [Device { up, ..nic("t") }, vlan("a", PLAIN_VLAN), vlan("b", PLAIN_VLAN)];

        Vec::from_iter(
            plans(interfaces, &devices)
                .into_iter()
                .map(|planned| planned.setup.unwrap().device.attach),
        )
    };
    let one_wants_it = &[("a", "tc"), ("b", "auto")];
    assert_eq!([true, false].map(|up| attaches(one_wants_it, up)), [[true; 2], [false; 2]]);
    assert_eq!(attaches(&[("t", "tc"), ("b", "auto")], true), [false; 2]);
}
