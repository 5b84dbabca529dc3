//! Making and deleting the devices that hpim needs for itself. Each call waits for the RTNL lock.

use std::io;

use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoVeth, LinkAttribute,
};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};

use super::link_requests::LinkRequests;
use crate::InterfaceIndex;

/// Makes a pair of veths unless it is there, and brings both ends up without any address.
pub fn ensure_veth_pair(
    names: [&str; 2],
    mtu: u32,
    receive_queues: u32,
) -> io::Result<[InterfaceIndex; 2]> {
    let [name, peer_name] = names;
    let queues = LinkAttribute::NumRxQueues(receive_queues);
    LinkRequests::blocking(async |requests| {
        if index_of(name).is_err() {
            let peer = LinkUnspec::new_with_name(peer_name).mtu(mtu);
            let peer = InfoVeth::Peer(peer.append_extra_attribute(queues.clone()).build());
            let pair = LinkVeth::new(name, peer_name).set_info_data(InfoData::Veth(peer));
            requests.add(pair.mtu(mtu).append_extra_attribute(queues).build()).await?;
        }
        let ends = [index_of(name)?, index_of(peer_name)?];
        for end in ends {
            forgo_link_local_address(&requests, end).await;
            requests.change(LinkUnspec::new_with_index(end.0).arp(false).up().build()).await?;
        }
        Ok(ends)
    })
}

/// A kernel without IPv6 refuses this, and makes no such address anyway.
pub(crate) async fn forgo_link_local_address(requests: &LinkRequests, id: InterfaceIndex) {
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let link: LinkMessageBuilder<_> = LinkUnspec::new_with_index(id.0);
    _ = requests
        .change(link.append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![mode])).build())
        .await;
}

pub fn index_of(name: &str) -> io::Result<InterfaceIndex> {
    Ok(InterfaceIndex(nix::net::if_::if_nametoindex(name)?))
}

/// A veth's peer goes with it.
pub fn delete_device(id: InterfaceIndex) -> io::Result<()> {
    LinkRequests::blocking(async |requests| Ok(requests.delete(id).await?))
}
