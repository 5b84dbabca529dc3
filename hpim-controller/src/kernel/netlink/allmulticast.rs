//! A device's `allmulticast` flag.

use std::io;

use hpim_proto::InterfaceId;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::raw::{Requests, u32_of};

const FLAG: u32 = libc::IFF_ALLMULTI as u32;
/// The offset of the flags in `struct ifinfomsg`.
const FLAGS: usize = 8;

/// Returns whether the flag was different before. Waits for the RTNL lock.
pub fn set_allmulticast(id: InterfaceId, on: bool) -> io::Result<bool> {
    let header = |flags, changed| [0, id.0, flags, changed].map(u32::to_ne_bytes).concat();
    let mut requests = Requests::open(NETLINK_ROUTE)?;
    let replies = requests.ask(libc::RTM_GETLINK, false, &header(0, 0))?;
    let flags = replies.first().and_then(|link| u32_of(link.get(FLAGS..)?));
    if (flags.ok_or(io::ErrorKind::InvalidData)? & FLAG != 0) == on {
        return Ok(false);
    }
    requests.send(libc::RTM_SETLINK, false, &header(if on { FLAG } else { 0 }, FLAG))?;
    // Only a failure is answered, and that answer would come before this one.
    requests.ask(libc::RTM_GETLINK, false, &header(0, 0))?;
    Ok(true)
}
