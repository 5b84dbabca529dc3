//! How the kernel reaches the peers.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::neighbors::known_neighbors;
use super::{Endpoint, PeerPath};
use crate::InterfaceIndex;
use crate::netlink::link_message;
use crate::netlink::raw::{Requests, attribute, dump, encode, ip_of, u32_of};

/// Of `struct rtmsg`.
const HEADER_LEN: usize = 12;
const KIND: usize = 7;
const RTA_VIA: u16 = 18;
const RTAX_MTU: u16 = 2;

/// The addresses of each device.
pub fn own_addresses() -> io::Result<BTreeMap<InterfaceIndex, BTreeSet<IpAddr>>> {
    let mut all = BTreeMap::<_, BTreeSet<_>>::new();
    let messages = dump(libc::RTM_GETADDR, &link_message::address_request(0, InterfaceIndex(0)))?;
    for (index, address) in messages.iter().filter_map(|it| link_message::address(it)) {
        all.entry(index).or_default().insert(address.own);
    }
    Ok(all)
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The kernel's own choice, which follows rules and equal-cost routes too. None unless it leads out.
fn look_up(requests: &mut Requests, from: Option<IpAddr>, to: IpAddr) -> Option<Vec<u8>> {
    let (family, bits) = if to.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
    let mut request = vec![family as u8, bits, from.map_or(0, |_| bits)];
    request.resize(HEADER_LEN, 0);
    request.extend(encode(libc::RTA_DST, &octets(to)));
    request.extend(from.into_iter().flat_map(|from| encode(libc::RTA_SRC, &octets(from))));
    let route = requests.ask(libc::RTM_GETROUTE, false, &request).ok()?.pop()?;
    (route.get(KIND) == Some(&libc::RTN_UNICAST)).then_some(route)
}

/// The address from which the kernel would send to a peer.
pub fn source_toward(peer: IpAddr) -> Option<IpAddr> {
    let route = look_up(&mut Requests::open(NETLINK_ROUTE).ok()?, None, peer)?;
    ip_of(attribute(&route, HEADER_LEN, libc::RTA_PREFSRC)?)
}

/// The first step toward each peer, in their order.
pub fn paths_to(from: Endpoint, peers: &BTreeSet<IpAddr>) -> io::Result<Vec<Option<PeerPath>>> {
    let (mut requests, neighbors) = (Requests::open(NETLINK_ROUTE)?, known_neighbors()?);
    let path = |&peer: &IpAddr| {
        let route = look_up(&mut requests, Some(from.address), peer)?;
        let field = |kind| attribute(&route, HEADER_LEN, kind);
        let device = InterfaceIndex(u32_of(field(libc::RTA_OIF)?)?);
        // A gateway of the other family follows the number of that family.
        let gateway = field(libc::RTA_GATEWAY).or_else(|| field(RTA_VIA)?.get(2..)).and_then(ip_of);
        Some(PeerPath {
            device,
            next_hop: neighbors.get(&(device, gateway.unwrap_or(peer))).copied(),
            mtu: field(libc::RTA_METRICS).and_then(|all| u32_of(attribute(all, 0, RTAX_MTU)?)),
        })
    };
    Ok(peers.iter().map(path).collect())
}
