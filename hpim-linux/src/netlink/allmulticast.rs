//! A device's `allmulticast` flag.

use std::io;

use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::link::LinkFlags;

use super::link_requests::LinkRequests;
use crate::InterfaceIndex;

/// Returns whether the flag was different before. Waits for the RTNL lock.
pub fn set_allmulticast(id: InterfaceIndex, on: bool) -> io::Result<bool> {
    LinkRequests::blocking(async |requests| {
        let state = requests.state(id).await?.ok_or(nix::errno::Errno::ENODEV)?;
        if state.flags.contains(LinkFlags::Allmulti) == on {
            return Ok(false);
        }
        let link = LinkUnspec::new_with_index(id.0).allmulticast(on).build();
        requests.change(link).await.map(|()| true).map_err(|failed| failed.error)
    })
}
