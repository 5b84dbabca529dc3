//! How devices sit on each other: VLANs on trunks, and bonds on slaves.

use std::collections::{BTreeMap, BTreeSet};

use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Device, DeviceKind, Devices, VlanId};

pub struct Layers<'a> {
    devices: &'a Devices,
    trunks: BTreeSet<InterfaceIndex>,
    shared: BTreeSet<InterfaceIndex>,
    slaves: BTreeMap<InterfaceIndex, Vec<(InterfaceIndex, &'a Device)>>,
    relays: BTreeMap<InterfaceIndex, Vec<(InterfaceIndex, bool)>>,
}

impl<'a> Layers<'a> {
    pub fn of(devices: &'a Devices) -> Self {
        let (trunks, shared, slaves, relays) = Default::default();
        let mut stack = Self { devices, trunks, shared, slaves, relays };
        for (&id, device) in devices {
            if let Some(input) = crate::relays::input_of(device) {
                stack.relays.entry(input).or_default().push((id, device.up));
            }
            if let Some(member) = &device.bond {
                stack.slaves.entry(member.bond).or_default().push((id, device));
            }
            // VLAN 0 gets frames that belong to the untagged interface.
            let has_own_frames =
                matches!(device.kind, DeviceKind::Vlan(vlan) if vlan.id != VlanId(0));
            (if has_own_frames { &mut stack.trunks } else { &mut stack.shared })
                .extend(device.lower);
        }
        stack
    }

    /// Each with whether it is up.
    pub fn relays_of(&self, input: InterfaceIndex) -> Vec<(InterfaceIndex, bool)> {
        self.relays.get(&input).cloned().unwrap_or_default()
    }

    pub fn device(&self, id: InterfaceIndex) -> Option<(InterfaceIndex, &'a Device)> {
        Some((id, self.devices.get(&id)?))
    }

    pub fn is_trunk(&self, id: InterfaceIndex) -> bool {
        self.trunks.contains(&id)
    }

    /// Whether a macvlan or the like gets the device's frames too.
    pub fn is_shared(&self, id: InterfaceIndex) -> bool {
        self.shared.contains(&id)
    }

    /// None unless the device is a VLAN whose trunk is in this network namespace.
    pub fn trunk_of(&self, device: &Device) -> Option<(InterfaceIndex, &'a Device)> {
        let trunk = device.lower.filter(|_| matches!(device.kind, DeviceKind::Vlan(_)))?;
        Some((trunk, self.devices.get(&trunk)?))
    }

    /// A bond's slaves, or else the device itself.
    pub fn nics_of(
        &self,
        id: InterfaceIndex,
        device: &'a Device,
    ) -> Vec<(InterfaceIndex, &'a Device)> {
        match device.kind {
            DeviceKind::Bond(_) => self.slaves.get(&id).cloned().unwrap_or_default(),
            _ => vec![(id, device)],
        }
    }
}
