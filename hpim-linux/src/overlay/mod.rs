//! Overlays: a VXLAN device that joins listed peers into one link, and the ways to those peers.
//!
//! The *underlay* is the unicast network beneath. Every call here waits for the kernel.

mod device;
mod neighbors;
mod peer_id;
mod underlay;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

pub use device::{OverlayDevice, overlay_devices};
pub use neighbors::follow_neighbors;
pub use peer_id::PeerId;
pub use underlay::{own_addresses, paths_to, source_toward};

use crate::InterfaceIndex;

/// VXLAN's number for one network, of 24 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vni(pub u32);

/// This router's end of an overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// Its address in the underlay. The peers' are of the same family.
    pub address: IpAddr,
    /// The UDP port of all peers.
    pub port: u16,
    /// The same for all peers too.
    pub vni: Vni,
}

/// An overlay as it stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overlay {
    /// This router's end.
    pub endpoint: Endpoint,
    /// The other routers.
    pub peers: BTreeMap<PeerId, Peer>,
}

/// Another router of an overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Its address in the underlay.
    pub address: IpAddr,
    /// None if no route leads there.
    pub path: Option<PeerPath>,
}

/// The first step toward a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerPath {
    /// The device of the underlay.
    pub device: InterfaceIndex,
    /// The MAC of the gateway or the peer, once the kernel has found it.
    pub next_hop: Option<[u8; 6]>,
    /// The MTU of the route or the path, where the kernel knows one.
    pub mtu: Option<u32>,
}

impl Endpoint {
    /// What VXLAN adds to an IP packet, with the inner Ethernet header.
    pub fn overhead(self) -> u32 {
        if self.address.is_ipv4() { 50 } else { 70 }
    }
}

impl Overlay {
    /// The devices by which peers are reached.
    pub fn underlay_devices(&self) -> BTreeSet<InterfaceIndex> {
        self.peers.values().filter_map(|peer| Some(peer.path?.device)).collect()
    }

    /// The one by which most are.
    pub fn main_device(&self) -> Option<InterfaceIndex> {
        let uses = |device| self.peers.values().filter(|it| it.is_behind(device)).count();
        self.underlay_devices().into_iter().rev().max_by_key(|&device| uses(device))
    }
}

impl Peer {
    /// Whether the route to it leaves by this device.
    pub fn is_behind(&self, device: InterfaceIndex) -> bool {
        self.path.is_some_and(|path| path.device == device)
    }
}
