//! Devices to plan with. The controller's tests include this file by its path.

use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Device, DeviceKind, Devices, Features, Framing, XdpFeatures};

/// A physical NIC whose driver has native XDP.
pub fn nic(name: &str) -> Device {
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
        always_strips_tags: false,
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

/// The devices get the indexes from 1 on.
pub fn numbered(devices: impl IntoIterator<Item = Device>) -> Devices {
    (1..).map(InterfaceIndex).zip(devices).collect()
}
