//! An overlay as the programs need it: its peers' headers, and how much fits behind them.

use std::net::IpAddr;
use std::sync::Arc;

use bytemuck::Zeroable;
use hpim_ebpf_common::{Encapsulation, PeerKey, PeerRecord};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Devices, Framing};
use hpim_linux::overlay::{Endpoint, Overlay, Peer, PeerId};

use crate::address::words_of;

const TTL: u8 = 64;
const UDP: u8 = 17;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OverlaySetup {
    pub overlay: Arc<Overlay>,
    /// The longest IP packet that reaches every peer in one piece.
    pub room: u32,
    /// The devices of the underlay, each with its MAC if it has Ethernet.
    pub underlay: Vec<(InterfaceIndex, Option<[u8; 6]>)>,
}

/// VXLAN's own header.
pub fn header(Endpoint { vni, .. }: Endpoint) -> [u8; 8] {
    (8 << 56 | u64::from(vni.0) << 8).to_be_bytes()
}

impl OverlaySetup {
    pub fn new(overlay: Arc<Overlay>, devices: &Devices) -> Self {
        let paths = overlay.peers.values().filter_map(|peer| peer.path);
        let mtus = paths.flat_map(|path| [path.mtu, devices.get(&path.device).map(|it| it.mtu)]);
        let room =
            mtus.flatten().fold(u32::MAX, u32::min).saturating_sub(overlay.endpoint.overhead());
        let with_mac = |index| match devices.get(&index)?.framing {
            Framing::Ethernet(mac) => Some((index, Some(mac))),
            _ => Some((index, None)),
        };
        let underlay = overlay.underlay_devices().into_iter().filter_map(with_mac).collect();
        Self { overlay, room, underlay }
    }

    /// Linux fragments what its VXLAN sends only over IPv4. Over IPv6 the controller has to.
    pub fn room_on_tc(&self) -> u32 {
        if self.overlay.endpoint.address.is_ipv4() { u32::MAX } else { self.room }
    }

    pub fn records(&self, index: InterfaceIndex) -> impl Iterator<Item = (PeerKey, PeerRecord)> {
        let Endpoint { address: local, port, vni } = self.overlay.endpoint;
        self.overlay.peers.values().map(move |peer| {
            let (vni, port) = ((vni.0 << 8).to_be(), port.to_be().into());
            let device = peer.path.map_or(0, |path| path.device.0);
            (
                PeerKey { address: words_of(peer.address), vni, port },
                PeerRecord { local: words_of(local), overlay: index.0, device },
            )
        })
    }

    /// None unless XDP can reach the peer by `device`.
    pub fn encapsulation(&self, id: PeerId, device: InterfaceIndex) -> Option<Encapsulation> {
        let (endpoint, peer) = (self.overlay.endpoint, self.overlay.peers.get(&id)?);
        let next_hop = peer.path.filter(|path| path.device == device)?.next_hop?;
        let own_mac = self.underlay.iter().find(|it| it.0 == device)?.1?;
        let (ethertype, ip) = ip_header(endpoint, peer)?;
        let udp = [[0; 2], endpoint.port.to_be_bytes(), [0; 2], [0; 2]].concat();
        let bytes = [&next_hop[..], &own_mac, &ethertype, &ip, &udp, &header(endpoint)].concat();
        let mut encapsulation = Encapsulation {
            source: bytemuck::cast(PeerId::of(endpoint.address).mac()),
            is_ipv6: endpoint.address.is_ipv6().into(),
            sum: ip.as_chunks().0.iter().map(|&word| u64::from(u16::from_ne_bytes(word))).sum(),
            ..Zeroable::zeroed()
        };
        bytemuck::bytes_of_mut(&mut encapsulation.headers)
            .get_mut(..bytes.len())?
            .copy_from_slice(&bytes);
        Some(encapsulation)
    }
}

fn ip_header(from: Endpoint, to: &Peer) -> Option<([u8; 2], Vec<u8>)> {
    Some(match (from.address, to.address) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let start = [0x45, 0, 0, 0, 0, 0, 0, 0, TTL, UDP, 0, 0];
            ([0x08, 0x00], [&start[..], &from.octets(), &to.octets()].concat())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let start = [0x60, 0, 0, 0, 0, 0, UDP, TTL];
            ([0x86, 0xdd], [&start[..], &from.octets(), &to.octets()].concat())
        }
        _ => return None,
    })
}
