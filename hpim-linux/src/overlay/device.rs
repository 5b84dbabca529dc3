//! An overlay's VXLAN device. It carries the control messages, and the data that XDP leaves to TC.
//!
//! The kernel sends a frame for a peer's MAC to that peer alone, and any other frame to all.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, anyhow, bail};
use rtnetlink::packet_core::DefaultNla;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::address::AddressHeaderFlags;
use rtnetlink::packet_route::link::{AfSpecInet, AfSpecUnspec, LinkAttribute};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::{RouteScope, RouteType};
use rtnetlink::{LinkUnspec, LinkVxlan, RouteMessageBuilder};

use super::{Endpoint, PeerId, Vni};
use crate::InterfaceIndex;
use crate::netlink::link_requests::{LinkRequests, RequestError};
use crate::netlink::own_devices::forgo_link_local_address;
use crate::netlink::raw::{attribute, dump, dump_links, encode, ip_of, text_of, u32_at, u32_of};
use crate::netlink::{delete_device, index_of};

/// As on Ethernet. The kernel cuts up what the underlay cannot carry.
const MTU: u32 = 1500;
const EVERYONE: [u8; 6] = [0; 6];
/// As a TOS, it has the outer header take the inner one's.
const INHERIT: u8 = 1;
/// A route that the operator adds without a metric goes first.
const IPV4_GROUPS_METRIC: u32 = 1000;
/// The kernel gives every device such a route, with the next higher metric.
const IPV6_GROUPS_METRIC: u32 = 255;

/// Of `struct ifinfomsg` and `struct ndmsg`, which have the device's index at the same offset.
const LINK_HEADER_LEN: usize = 16;
const NEIGHBOR_HEADER_LEN: usize = 12;
const INDEX: usize = 4;
const LINK_FLAGS: usize = 8;
const IFLA_VXLAN_ID: u16 = 1;
const IFLA_VXLAN_LOCAL: u16 = 4;
const IFLA_VXLAN_PORT: u16 = 15;
const IFLA_VXLAN_LOCAL6: u16 = 17;
const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_RP_FILTER: u16 = 8;

/// A VXLAN device that a router has made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OverlayDevice {
    /// The kernel's index.
    pub index: InterfaceIndex,
    /// The kernel's name.
    pub name: String,
    /// What it was made for.
    pub endpoint: Endpoint,
    is_up: bool,
}

fn alias(owner: &str) -> String {
    format!("hpim overlay of {owner}")
}

/// Those that were made for `owner`.
pub fn overlay_devices(owner: &str) -> io::Result<Vec<OverlayDevice>> {
    let parse = |link: &Vec<u8>| {
        let field = |kind| attribute(link, LINK_HEADER_LEN, kind);
        field(libc::IFLA_IFALIAS).filter(|&it| text_of(it) == alias(owner))?;
        let settings = attribute(field(libc::IFLA_LINKINFO)?, 0, libc::IFLA_INFO_DATA)?;
        let setting = |kind| attribute(settings, 0, kind);
        let endpoint = Endpoint {
            address: ip_of(setting(IFLA_VXLAN_LOCAL).or(setting(IFLA_VXLAN_LOCAL6))?)?,
            port: u16::from_be_bytes(*setting(IFLA_VXLAN_PORT)?.first_chunk()?),
            vni: Vni(u32_of(setting(IFLA_VXLAN_ID)?)?),
        };
        Some(OverlayDevice {
            index: InterfaceIndex(u32_at(link, INDEX)?),
            name: text_of(field(libc::IFLA_IFNAME)?),
            endpoint,
            is_up: u32_at(link, LINK_FLAGS)? & libc::IFF_UP as u32 != 0,
        })
    };
    Ok(dump_links()?.iter().filter_map(parse).collect())
}

impl OverlayDevice {
    /// Makes the device and brings it up. After an error there is none.
    pub fn create(name: &str, endpoint: Endpoint, owner: &str) -> Result<Self> {
        let Endpoint { address, port, vni: Vni(vni) } = endpoint;
        if index_of(name).is_ok() {
            bail!("a device of this name exists, which this router has not made");
        }
        let link = LinkVxlan::new(name, vni).port(port).learning(false).tos(INHERIT);
        let link = match address {
            IpAddr::V4(address) => link.local(address),
            // XDP leaves the checksum out, as RFC 6935 allows a tunnel to.
            IpAddr::V6(address) => {
                link.local6(address).udp_zero_csum6_tx(true).udp_zero_csum6_rx(true)
            }
        };
        let link = link.mtu(MTU).address(PeerId::of(address).mac().into()).build();
        LinkRequests::blocking(async |requests| Ok(requests.add(link).await?)).map_err(
            |error| match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    anyhow!(
                        "another VXLAN device has the VNI {vni} on port {port}; set vni or port"
                    )
                }
                _ => anyhow!("cannot make a VXLAN device: {error}"),
            },
        )?;
        let device = Self { index: index_of(name)?, name: name.into(), endpoint, is_up: true };
        let started = LinkRequests::blocking(async |requests| {
            let link = || LinkUnspec::new_with_index(device.index.0);
            requests.change(link().alias(alias(owner)).build()).await?;
            forgo_link_local_address(&requests, device.index).await;
            Ok(requests.change(link().up().build()).await?)
        });
        started.inspect_err(|_| _ = device.delete()).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow!(
                "UDP port {port} is taken, by a program or by a VXLAN device with other settings; set port"
            ),
            _ => anyhow!("cannot bring the device up: {error}"),
        })?;
        Ok(device)
    }

    /// Its addresses, routes and peers go with it.
    pub fn delete(&self) -> io::Result<()> {
        delete_device(self.index)
    }

    /// Gives it the addresses and routes that it lacks, unless somebody has shut it down. With them, a
    /// program that names no interface sends to the overlay, and joins there.
    pub fn equip(&self, present: &BTreeSet<IpAddr>) -> io::Result<()> {
        let addresses = PeerId::device_addresses(self.endpoint.address);
        if !self.is_up || addresses.iter().all(|(address, _)| present.contains(address)) {
            return Ok(());
        }
        LinkRequests::blocking(async |requests| {
            let (handle, index) = (requests.handle(), self.index.0);
            for (address, length) in addresses.into_iter().filter(|it| !present.contains(&it.0)) {
                let mut request = handle.address().add(index, address, length).replace();
                request.message_mut().header.flags = AddressHeaderFlags::Nodad;
                // A machine may have IPv6 switched off.
                if let (Err(error), true) = (request.execute().await, address.is_ipv4()) {
                    return Err(RequestError::from(error).into());
                }
            }
            let ipv4 = RouteMessageBuilder::<Ipv4Addr>::new()
                .destination_prefix(Ipv4Addr::new(224, 0, 0, 0), 4)
                .scope(RouteScope::Link)
                .priority(IPV4_GROUPS_METRIC);
            let ipv6 = RouteMessageBuilder::<Ipv6Addr>::new()
                .destination_prefix(Ipv6Addr::from_bits(0xff << 120), 8)
                .table_id(libc::RT_TABLE_LOCAL.into())
                .kind(RouteType::Multicast)
                .priority(IPV6_GROUPS_METRIC);
            // Of several overlays, the first has the routes.
            for route in
                [ipv4.output_interface(index).build(), ipv6.output_interface(index).build()]
            {
                _ = handle.route().add(route).execute().await;
            }
            Ok(requests.change(self.without_strict_rp_filter()).await?)
        })
    }

    /// No route leads through an overlay. Linux takes the higher of this setting and that for all
    /// devices, and 2 asks only for some route.
    fn without_strict_rp_filter(&self) -> rtnetlink::packet_route::link::LinkMessage {
        let for_all = std::fs::read_to_string("/proc/sys/net/ipv4/conf/all/rp_filter");
        let mode: u32 = if for_all.is_ok_and(|it| it.trim() == "0") { 0 } else { 2 };
        let setting =
            DefaultNla::new(IFLA_INET_CONF, encode(IPV4_DEVCONF_RP_FILTER, &mode.to_ne_bytes()));
        let settings = vec![AfSpecUnspec::Inet(vec![AfSpecInet::Other(setting)])];
        let link = LinkUnspec::new_with_index(self.index.0);
        link.append_extra_attribute(LinkAttribute::AfSpecUnspec(settings)).build()
    }

    /// The underlay addresses to which it sends now.
    pub fn peers(&self) -> io::Result<BTreeSet<IpAddr>> {
        let mut request = vec![0; NEIGHBOR_HEADER_LEN];
        request.splice(..1, [libc::AF_BRIDGE as u8]);
        request.splice(INDEX..INDEX + 4, self.index.0.to_ne_bytes());
        let entries = dump(libc::RTM_GETNEIGH, &request)?;
        let peer = |entry: &Vec<u8>| {
            let field = |kind| attribute(entry, NEIGHBOR_HEADER_LEN, kind);
            field(libc::NDA_LLADDR).filter(|&mac| mac == EVERYONE)?;
            ip_of(field(libc::NDA_DST)?)
        };
        Ok(entries.iter().filter_map(peer).collect())
    }

    /// Changes only what differs, so that the other peers lose nothing.
    pub fn set_peers(&self, wanted: &BTreeSet<IpAddr>) -> Result<()> {
        let present = self.peers().context("cannot read the device's peers")?;
        if present == *wanted {
            return Ok(());
        }
        let changed = LinkRequests::blocking(async |requests| {
            for &peer in present.difference(wanted) {
                for entry in self.entries_for(peer) {
                    _ = requests.handle().neighbours().del(entry).execute().await;
                }
            }
            for &peer in wanted.difference(&present) {
                let [ipv4, ipv6, own, everyone] = self.entries_for(peer);
                // Without these two, the kernel asks for the MAC.
                for entry in [ipv4, ipv6] {
                    _ = requests.add_neighbor(entry, false).await;
                }
                requests.add_neighbor(own, false).await?;
                requests.add_neighbor(everyone, true).await?;
            }
            Ok(())
        });
        changed.context("cannot change the device's peers")
    }

    /// The MAC of each of its two addresses, where that MAC is, and where frames for everyone go.
    fn entries_for(&self, peer: IpAddr) -> [NeighbourMessage; 4] {
        let entry = |family, address, mac: [u8; 6]| {
            let mut entry = NeighbourMessage::default();
            (entry.header.family, entry.header.ifindex) = (family, self.index.0);
            entry.header.state = NeighbourState::Permanent;
            if family == AddressFamily::Bridge {
                entry.header.flags = NeighbourFlags::Own;
            }
            let address = match address {
                IpAddr::V4(address) => NeighbourAddress::Inet(address),
                IpAddr::V6(address) => NeighbourAddress::Inet6(address),
            };
            entry.attributes = vec![
                NeighbourAttribute::Destination(address),
                NeighbourAttribute::LinkLayerAddress(mac.into()),
            ];
            entry
        };
        let id = PeerId::of(peer);
        let [ipv4, ipv6] = id.neighbor_addresses();
        [
            entry(AddressFamily::Inet, ipv4, id.mac()),
            entry(AddressFamily::Inet6, ipv6, id.mac()),
            entry(AddressFamily::Bridge, peer, id.mac()),
            entry(AddressFamily::Bridge, peer, EVERYONE),
        ]
    }
}
