//! Deciding where XDP is safe. It loses packets silently where it is not.

use crate::config::Datapath;
use crate::kernel::netlink::{Device, DeviceKind, Framing};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatapathChoice {
    /// Receive with XDP.
    pub input: bool,
    /// XDP may send copies here.
    pub output: bool,
    /// Packets may arrive with their checksums left to offload.
    pub check_offload: bool,
    pub reason: String,
}

/// `shared` says that a VLAN or macvlan takes its frames from this device.
pub fn choose(wanted: Datapath, device: &Device, shared: bool) -> DatapathChoice {
    let check_offload = device.kind != DeviceKind::Nic { virtual_machine: false };
    let tc = |reason: &str| DatapathChoice {
        input: false,
        output: false,
        check_offload,
        reason: reason.into(),
    };
    let insisted = wanted == Datapath::Xdp;
    let (can_redirect, output) = match (&device.kind, device.xdp_features) {
        _ if wanted == Datapath::Tc => return tc("datapath is tc"),
        _ if !matches!(device.framing, Framing::Ethernet(_)) => return tc("XDP needs Ethernet"),
        (DeviceKind::Vlan(_), _) => return tc("XDP is not used on vlan devices"),
        (DeviceKind::Bond(_), _) => return tc("XDP is not used on bond devices"),
        (DeviceKind::Other(kind), _) => return tc(&format!("XDP is not used on {kind} devices")),
        (_, Some(features)) => (features.can_redirect, features.can_transmit),
        (_, None) if insisted => (true, true),
        (_, None) => {
            return tc(
                "this kernel does not tell what the driver can do with XDP; datapath = \"xdp\" insists",
            );
        }
    };
    let (input, receiving) = match device.kind {
        _ if !can_redirect => (false, "the driver has no native XDP"),
        _ if shared => (false, "a VLAN or macvlan shares its frames"),
        _ if insisted => (true, "datapath is xdp"),
        DeviceKind::Veth => (false, "a veth's peer may leave checksums to offload"),
        _ => (true, "the driver has native XDP"),
    };
    let sending = match device.kind {
        _ if output => "",
        DeviceKind::Veth => "; flows to it take TC, since its peer has neither GRO nor XDP",
        _ => "; flows to it take TC, since it cannot send XDP frames",
    };
    DatapathChoice { input, output, check_offload, reason: format!("{receiving}{sending}") }
}
