//! An interface, its device and the NICs beneath, as the programs need them.

use hpim_ebpf_common::{BondSlaves, CopyHeader, LONGEST_XDP_PACKET, Mac};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Features, VlanId};

use crate::cpus::Cpu;
use crate::vxlan::OverlaySetup;

/// All that the forwarding plane needs to know about an interface. [`DeviceStack::plan`] makes it.
///
/// [`DeviceStack::plan`]: crate::DeviceStack::plan
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceSetup {
    /// None for an interface without Ethernet.
    pub(crate) mac: Option<[u8; 6]>,
    pub(crate) mtu: u32,
    pub(crate) ttl_threshold: u8,
    pub(crate) set_ttl: Option<u8>,
    /// XDP may forward what comes in here, once it is attached to the device.
    pub(crate) xdp_input: bool,
    /// XDP may send copies here, once the device has any program that it needs for that.
    pub(crate) xdp_output: bool,
    /// Senders may have left their UDP checksums to offload.
    pub(crate) check_offload: bool,
    /// A macvlan or the like sits on this interface, so the stack must get every packet too.
    pub(crate) shared: bool,
    /// Heavy flows that come in here may travel in batches, and its NICs make those.
    pub(crate) makes_batches: bool,
    /// Its NICs cut a batch up themselves.
    pub(crate) takes_batches: bool,
    /// The router's own stack may not leave groups here.
    pub(crate) holds_leaves_back: bool,
    /// These share the copying of the flows that come in here.
    pub(crate) copy_cpus: Vec<Cpu>,
    /// The relays that the kernel has for it, and whether each is up.
    pub(crate) relays: Vec<(InterfaceIndex, bool)>,
    /// The tag that its frames have on the device.
    pub(crate) vlan: Option<VlanId>,
    pub(crate) overlay: Option<OverlaySetup>,
    pub(crate) device: DeviceSetup,
}

/// Where XDP runs for an interface: on a VLAN's trunk or an overlay's underlay, and otherwise on the interface itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceSetup {
    pub id: InterfaceIndex,
    /// Attach XDP. A program that is attached stays even without this, since detaching resets a NIC.
    pub attach: bool,
    /// Have its NICs merge UDP datagrams into batches.
    pub merge: bool,
    pub mtu: u32,
    /// With XDP, its driver still receives frames that take several buffers.
    pub multi_buffer: bool,
    /// The id of its XDP program, which may be another's.
    pub program: Option<u32>,
    /// Its driver may send XDP frames only while it has a program, and the kernel does not tell.
    pub needs_program: bool,
    /// It discards the XDP frames of CPUs from this number on.
    pub cpus: Option<u16>,
    pub is_bond: bool,
    /// A bond's slaves, or else the device itself.
    pub nics: Vec<Nic>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nic {
    pub id: InterfaceIndex,
    /// Those that are on.
    pub features: Features,
    /// XDP can tell to which interface its frames belong.
    pub is_understood: bool,
    /// Its bond, if it has one, accepts what it receives.
    pub is_active: bool,
}

/// Stands in for an interface that has gone, while a fanout still names it.
pub static ABSENT: InterfaceSetup = InterfaceSetup {
    mac: None,
    mtu: u16::MAX as u32,
    ttl_threshold: 1,
    set_ttl: None,
    xdp_input: false,
    xdp_output: false,
    check_offload: false,
    shared: false,
    makes_batches: false,
    takes_batches: false,
    holds_leaves_back: false,
    copy_cpus: Vec::new(),
    relays: Vec::new(),
    vlan: None,
    overlay: None,
    device: DeviceSetup {
        id: InterfaceIndex(0),
        attach: false,
        merge: false,
        mtu: 0,
        multi_buffer: false,
        program: None,
        needs_program: false,
        cpus: None,
        is_bond: false,
        nics: Vec::new(),
    },
};

impl InterfaceSetup {
    /// Where XDP runs for it: a VLAN's trunk, an overlay's underlay, or else the interface itself.
    pub fn device(&self) -> InterfaceIndex {
        self.device.id
    }

    /// See [`InterfaceOptions::ttl_threshold`](crate::InterfaceOptions::ttl_threshold).
    pub fn ttl_threshold(&self) -> u8 {
        self.ttl_threshold
    }

    /// Whether its NICs cut a batch of UDP datagrams up themselves.
    pub fn takes_batches(&self) -> bool {
        self.takes_batches
    }

    /// Those of [`InterfaceOptions::copy_cpus`](crate::InterfaceOptions::copy_cpus) that can work.
    pub fn copy_cpus(&self) -> &[Cpu] {
        &self.copy_cpus
    }

    pub(crate) fn source_mac(&self) -> Mac {
        bytemuck::cast(self.mac.unwrap_or_default())
    }

    /// Some if the interfaces have one source address and no tags, so that all their copies are alike.
    pub(crate) fn shared_header<'a>(
        mut interfaces: impl Iterator<Item = &'a Self>,
    ) -> Option<CopyHeader> {
        let first = interfaces.next().filter(|setup| !setup.has_own_header())?;
        let is_shared = interfaces.all(|setup| setup.mac == first.mac && !setup.has_own_header());
        is_shared.then(|| CopyHeader { mac: first.source_mac(), vlan: 0 })
    }

    /// Whether its copies need more than a source address.
    pub(crate) fn has_own_header(&self) -> bool {
        self.vlan.is_some() || self.overlay.is_some()
    }

    /// As the maps have it, with zero for none.
    pub(crate) fn vlan_number(&self) -> u16 {
        self.vlan.map_or(0, |VlanId(id)| id)
    }
}

impl DeviceSetup {
    /// Some drivers check the MTU only as a program is attached, and afterwards drop every frame
    /// that takes several buffers. Attaching again makes them check.
    pub(super) fn has_outgrown(&self, accepted_mtu: u32) -> bool {
        !self.multi_buffer && self.mtu > accepted_mtu.max(LONGEST_XDP_PACKET.into())
    }

    /// What arrives by a slave that finds no room here takes TC.
    pub(super) fn bond_slaves(&self) -> BondSlaves {
        let mut bond = BondSlaves::default();
        let understood = self.nics.iter().filter(|nic| nic.is_understood);
        for (index, (place, nic)) in bond.slaves.iter_mut().zip(understood).enumerate() {
            *place = nic.id.0;
            *(if nic.is_active { &mut bond.active } else { &mut bond.standby }) |= 1 << index;
        }
        bond
    }
}
