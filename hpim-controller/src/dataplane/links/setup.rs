//! All that the forwarding plane needs to know about an interface.

use hpim_ebpf_common::{BondSlaves, CopyHeader, LONGEST_XDP_PACKET, Mac};
use hpim_proto::InterfaceId;

use crate::kernel::netlink::{Features, VlanId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkSetup {
    /// None for a link without Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub ttl_threshold: u8,
    pub set_ttl: Option<u8>,
    /// XDP may forward what comes in here, once it is attached to the device.
    pub xdp_input: bool,
    /// XDP may send copies here, once the device has any program that it needs for that.
    pub xdp_output: bool,
    /// Senders may have left their UDP checksums to offload.
    pub check_offload: bool,
    /// A macvlan or the like sits on this link, so the stack must get every packet too.
    pub shared: bool,
    /// Heavy flows that come in here may travel in batches, and its NICs make those.
    pub makes_batches: bool,
    /// Its NICs cut a batch up themselves.
    pub takes_batches: bool,
    /// The tag that its frames have on the device.
    pub vlan: Option<VlanId>,
    pub device: DeviceSetup,
}

/// Where XDP runs for an interface: on a VLAN's trunk, and otherwise on the interface itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceSetup {
    pub id: InterfaceId,
    /// Attach XDP. A program that is attached stays even without this, since detaching resets a NIC.
    pub attach: bool,
    /// Have its NICs merge UDP datagrams into batches.
    pub merge: bool,
    pub mtu: u32,
    /// With XDP, its driver still receives frames that take several buffers.
    pub multi_buffer: bool,
    /// The id of its XDP program. When that changes, a failed attachment is tried again.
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
    pub id: InterfaceId,
    /// Those that are on.
    pub features: Features,
    /// XDP can tell to which interface its frames belong.
    pub is_understood: bool,
    /// Its bond, if it has one, accepts what it receives.
    pub is_active: bool,
}

/// Stands in for a link that has gone, while a fanout still names it.
pub static ABSENT: LinkSetup = LinkSetup {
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
    vlan: None,
    device: DeviceSetup {
        id: InterfaceId(0),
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

impl LinkSetup {
    pub(in crate::dataplane) fn source_mac(&self) -> Mac {
        bytemuck::cast(self.mac.unwrap_or_default())
    }

    /// Some if the links have one source address and no tags, so that all their copies are alike.
    pub(in crate::dataplane) fn shared_header<'a>(
        mut links: impl Iterator<Item = &'a Self>,
    ) -> Option<CopyHeader> {
        let first = links.next().filter(|link| link.vlan.is_none())?;
        let is_shared = links.all(|link| link.mac == first.mac && link.vlan.is_none());
        is_shared.then(|| CopyHeader { mac: first.source_mac(), vlan: 0 })
    }

    /// As the maps have it, with zero for none.
    pub(in crate::dataplane) fn vlan_number(&self) -> u16 {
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
