//! Deciding where XDP is safe. It loses packets silently where it is not.

use hpim_ebpf_common::LONGEST_XDP_PACKET;
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{
    Device, DeviceKind, Features, Framing, Vlan, VlanId, has_xdp_redirect, how_to_reveal_headers,
    how_to_reveal_xdp, must_not_send_xdp,
};

use super::options::{Datapath, InterfaceOptions};
use super::stack::Layers;
use crate::interfaces::{DeviceSetup, InterfaceSetup, Nic};

/// Whether an interface uses XDP in each direction. The reasons are for the operator, and may be reworded.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DatapathChoice {
    /// Receive with XDP.
    pub input: bool,
    /// Why, or why not.
    pub input_reason: String,
    /// Why XDP may not send copies here, if it may not.
    pub output_obstacle: Option<String>,
    /// Why not all of the interface's `copy_cpus` copy.
    pub copying_obstacle: Option<String>,
}

impl DatapathChoice {
    /// Both directions in one sentence.
    pub fn reason(&self) -> String {
        match &self.output_obstacle {
            Some(why) if *why != self.input_reason => {
                format!("{}; flows to it take TC, since {why}", self.input_reason)
            }
            _ => self.input_reason.clone(),
        }
    }
}

/// An interface with the devices beneath it.
pub struct Candidate<'a> {
    wanted: Datapath,
    interface: &'a Device,
    vlan: Option<Vlan>,
    /// Where XDP would run: a VLAN's trunk, an overlay's underlay, or else the interface itself.
    device_id: InterfaceIndex,
    device: &'a Device,
    /// What the configuration wants for the device, where it names that too.
    wanted_for_device: Option<Datapath>,
    nics: Vec<(InterfaceIndex, &'a Device)>,
    is_shared: bool,
    has_vlans: bool,
    is_real_time: bool,
}

impl<'a> Candidate<'a> {
    /// `wanted_for` gives a device's `datapath`, if the configuration names it.
    pub fn new(
        (id, interface): (InterfaceIndex, &'a Device),
        underlay: Option<InterfaceIndex>,
        stack: &Layers<'a>,
        wanted_for: impl Fn(InterfaceIndex) -> Option<Datapath>,
        is_real_time: bool,
    ) -> Self {
        let beneath = underlay.and_then(|it| stack.device(it)).or(stack.trunk_of(interface));
        let (device_id, device) = beneath.unwrap_or((id, interface));
        let wanted = wanted_for(id).unwrap_or(Datapath::Auto);
        Self {
            wanted,
            interface,
            vlan: if let DeviceKind::Vlan(vlan) = interface.kind { Some(vlan) } else { None },
            device_id,
            device,
            wanted_for_device: if device_id == id { Some(wanted) } else { wanted_for(device_id) },
            nics: stack.nics_of(device_id, device),
            is_shared: stack.is_shared(id),
            has_vlans: stack.is_trunk(device_id),
            is_real_time,
        }
    }

    pub fn setup(&self, options: &InterfaceOptions, datapath: &DatapathChoice) -> InterfaceSetup {
        let is_physical = |nic: &Device| nic.kind == DeviceKind::Nic { virtual_machine: false };
        InterfaceSetup {
            mac: if let Framing::Ethernet(mac) = self.interface.framing { Some(mac) } else { None },
            mtu: self.interface.mtu,
            ttl_threshold: options.ttl_threshold,
            set_ttl: options.set_ttl.map(u8::from),
            xdp_input: datapath.input,
            xdp_output: datapath.output_obstacle.is_none(),
            check_offload: self.any_nic(|nic| !is_physical(nic)),
            shared: self.is_shared,
            makes_batches: options.batch && self.merges_datagrams(),
            takes_batches: self.segments_batches(),
            holds_leaves_back: options.holds_leaves_back,
            copy_cpus: Vec::new(),
            relays: Vec::new(),
            overlay: None,
            vlan: self.vlan.map(|vlan| vlan.id),
            device: self.device_setup(options.batch),
        }
    }

    pub fn choose(&self) -> DatapathChoice {
        let input_obstacle = self.obstacle().or_else(|| self.input_obstacle());
        let reason = if self.insists() { "datapath is xdp" } else { "the driver has native XDP" };
        let caveat = self.advice(|driver, nic| how_to_reveal_headers(driver, &nic.name, nic.mtu));
        let reason = caveat.map_or(reason.into(), |caveat| format!("{reason}; {caveat}"));
        DatapathChoice {
            input: input_obstacle.is_none(),
            input_reason: input_obstacle.unwrap_or(reason),
            output_obstacle: self.obstacle().or_else(|| self.output_obstacle()),
            copying_obstacle: None,
        }
    }

    /// The program is attached even where the input cannot use it for now: many drivers send XDP
    /// frames only while they have one, and attaching later would reset the link.
    fn device_setup(&self, merge: bool) -> DeviceSetup {
        let nic = |&(id, nic): &(InterfaceIndex, &Device)| Nic {
            id,
            features: nic.features,
            is_understood: is_understood(nic),
            is_active: nic.bond.as_ref().is_none_or(|member| member.is_active),
        };
        DeviceSetup {
            id: self.device_id,
            // The MTU is often set while a link is down, and a program could make that fail.
            attach: self.device.up && self.obstacle().is_none() && self.attach_obstacle().is_none(),
            merge,
            mtu: self.device.mtu,
            multi_buffer: !self.any_nic(has_single_buffers),
            program: self.device.xdp_program,
            // A veth sends through its peer's queue. Without feature flags, nothing tells of that.
            needs_program: self.device.xdp_features.is_none()
                && self.device.kind != DeviceKind::Veth,
            cpus: self.nics.iter().filter_map(|(_, nic)| nic.xdp_cpus).min(),
            is_bond: matches!(self.device.kind, DeviceKind::Bond(_)),
            nics: self.nics.iter().map(nic).collect(),
        }
    }

    fn merges_datagrams(&self) -> bool {
        !self.any_nic(|nic| !nic.features.unmet(Features::MERGING).is_empty())
    }

    /// A VLAN or a bond may claim that, and leave the work to the kernel at the NIC beneath.
    fn segments_batches(&self) -> bool {
        let lacks_it = |device: &Device| device.features.and(Features::UDP_SEGMENTATION).is_empty();
        !lacks_it(self.interface) && !self.any_nic(lacks_it)
    }

    fn is_stacked(&self) -> bool {
        self.interface.name != self.device.name
    }

    fn is_overlay(&self) -> bool {
        self.is_stacked() && self.vlan.is_none()
    }

    fn insists(&self) -> bool {
        self.wanted == Datapath::Xdp
    }

    fn any_nic(&self, test: impl Fn(&Device) -> bool) -> bool {
        self.nics.iter().any(|(_, nic)| test(nic))
    }

    /// The first that some NIC's driver needs.
    fn advice(&self, for_nic: impl Fn(&str, &Device) -> Option<String>) -> Option<String> {
        self.nics.iter().find_map(|(_, nic)| for_nic(nic.driver.as_deref()?, nic))
    }

    fn has_veth(&self) -> bool {
        self.any_nic(|nic| nic.kind == DeviceKind::Veth)
    }

    /// What rules out both directions.
    fn obstacle(&self) -> Option<String> {
        let trunk = &self.device.name;
        if self.wanted == Datapath::Tc {
            return Some("datapath is tc".into());
        }
        if !matches!(self.interface.framing, Framing::Ethernet(_)) {
            return Some("XDP needs Ethernet".into());
        }
        if self.is_overlay() && self.wanted_for_device == Some(Datapath::Tc) {
            return Some(format!("datapath is tc on its underlay {trunk}"));
        } else if self.is_overlay() && !matches!(self.device.framing, Framing::Ethernet(_)) {
            return Some(format!("XDP needs Ethernet, which its underlay {trunk} lacks"));
        }
        if let Some(vlan) = self.vlan {
            if self.interface.lower.is_none() {
                return Some("its trunk is in another network namespace".into());
            } else if !vlan.is_802_1q || vlan.id == VlanId(0) {
                return Some("XDP serves only 802.1Q VLANs from 1 on".into());
            } else if !vlan.reorders_header {
                return Some("it has reorder_hdr off; switch that on for XDP".into());
            } else if self.wanted_for_device == Some(Datapath::Tc) {
                return Some(format!("datapath is tc on its trunk {trunk}"));
            } else if self.device.bond.is_some() {
                return Some(format!("its trunk {trunk} is a slave; put the VLAN on the bond"));
            }
        }
        if let DeviceKind::Bond(bond) = &self.device.kind {
            if let Some(setting) = &bond.xdp_obstacle {
                return Some(format!("Linux has no XDP on a bond with {setting}"));
            } else if self.nics.is_empty() {
                return Some(format!("the bond {trunk} has no slaves"));
            }
        }
        self.nics.iter().find_map(|(_, nic)| self.nic_obstacle(nic))
    }

    fn nic_obstacle(&self, nic: &Device) -> Option<String> {
        let kind = match &nic.kind {
            DeviceKind::Nic { .. } | DeviceKind::Veth => {
                let is_known = nic.xdp_features.is_some()
                    || nic.driver.as_deref().is_some_and(has_xdp_redirect);
                let why = "this kernel does not tell what the driver can do with XDP; \
                           datapath = \"xdp\" insists";
                return (!is_known && !self.insists()).then(|| why.into());
            }
            DeviceKind::Vlan(_) => "vlan",
            DeviceKind::Bond(_) => "bond",
            DeviceKind::Other(kind) => kind,
        };
        Some(match nic.name == self.interface.name {
            true => format!("XDP is not used on {kind} devices"),
            false => {
                format!("it sits on {}, and XDP is not used on {kind} devices there", nic.name)
            }
        })
    }

    fn attach_obstacle(&self) -> Option<String> {
        if self.any_nic(|nic| nic.xdp_features.is_some_and(|features| !features.can_redirect)) {
            let advice = self.advice(|driver, nic| how_to_reveal_xdp(driver, &nic.name));
            advice.or(Some("the driver has no native XDP".into()))
        } else if self.has_veth() && !self.insists() {
            Some("a veth's peer may leave checksums to offload; datapath = \"xdp\" insists".into())
        } else {
            None
        }
    }

    fn input_obstacle(&self) -> Option<String> {
        if let Some(why) = self.attach_obstacle() {
            Some(why)
        } else if self.is_shared {
            Some("a macvlan or the like shares its frames".into())
        } else if self.has_vlans && self.vlan.is_none() && self.has_veth() {
            Some("a veth can hide VLAN tags from XDP, so its untagged frames take TC".into())
        } else if !self.any_nic(is_understood) {
            let Device { name, always_strips_tags, .. } = self.nics.first()?.1;
            let outlook = match always_strips_tags {
                true => "which its driver cannot switch off",
                false => "until hpim has switched its rxvlan off",
            };
            Some(format!("{name} strips VLAN tags before XDP, {outlook}"))
        } else {
            None
        }
    }

    fn output_obstacle(&self) -> Option<String> {
        let cannot_send =
            |nic: &Device| nic.xdp_features.is_some_and(|features| !features.can_transmit);
        let why = match self.device.xdp_features {
            _ if self.is_stacked() && self.interface.has_qdisc => {
                "XDP would bypass its qdisc; delete that for XDP"
            }
            _ if self.vlan.is_some_and(|vlan| vlan.has_egress_priorities) => {
                "XDP would bypass its egress-qos-map; clear that for XDP"
            }
            // A trunk's copies are counted off on each CPU, which no other packet may interrupt.
            _ if self.vlan.is_some() && self.is_real_time => {
                "on PREEMPT_RT, XDP cannot tell a trunk's VLANs apart"
            }
            _ if self.is_overlay() && self.is_real_time => {
                "on PREEMPT_RT, XDP cannot tell peers apart"
            }
            _ if self.any_nic(|nic| nic.driver.as_deref().is_some_and(must_not_send_xdp)) => {
                "its driver can crash when it sends XDP frames"
            }
            // A bond's features follow its slaves' with a delay, so the slaves are asked too.
            Some(features) if features.can_transmit && !self.any_nic(cannot_send) => return None,
            Some(_) if self.has_veth() => "its peer has neither GRO nor XDP",
            Some(_) => "it cannot send XDP frames",
            None => return None,
        };
        Some(why.into())
    }
}

/// A frame whose tag was stripped would pass for an untagged one, even if no VLAN device has that tag.
fn is_understood(nic: &Device) -> bool {
    nic.features.and(Features::TAG_STRIPPING).is_empty()
}

fn has_single_buffers(nic: &Device) -> bool {
    nic.xdp_features.is_none_or(|features| !features.multi_buffer)
}

pub fn may_drop_large_frames(device: &Device) -> bool {
    device.xdp_program.is_some()
        && device.mtu > LONGEST_XDP_PACKET.into()
        && has_single_buffers(device)
}
