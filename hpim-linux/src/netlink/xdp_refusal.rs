//! The kernel's own words for why a device takes no XDP program.
//!
//! `bpf()` gives only an error number. The same attachment over netlink also gives a message.

use std::os::fd::{AsRawFd, BorrowedFd};

use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::link::{LinkAttribute, LinkMessage, LinkXdp};
use tracing::warn;

use super::link_requests::LinkRequests;
use crate::InterfaceIndex;

const UPDATE_IF_NOEXIST: u32 = 1;
const DRV_MODE: u32 = 1 << 2;
const REPLACE: u32 = 1 << 4;
const NO_PROGRAM: i32 = -1;

/// To be asked after attaching `program` in driver mode has failed. None if the driver gives no
/// reason, or no longer refuses. The device keeps the program that it has. Waits for the RTNL lock.
pub fn why_xdp_is_refused(id: InterfaceIndex, program: BorrowedFd<'_>) -> Option<String> {
    let program = program.as_raw_fd();
    let attach = vec![LinkXdp::Fd(program), LinkXdp::Flags(DRV_MODE | UPDATE_IF_NOEXIST)];
    let detach = vec![
        LinkXdp::Fd(NO_PROGRAM),
        LinkXdp::Flags(DRV_MODE | REPLACE),
        LinkXdp::ExpectedFd(program.cast_unsigned()),
    ];
    let words = LinkRequests::blocking(async |requests| {
        if let Err(failed) = requests.change(with_xdp(id, attach)).await {
            return Ok(failed.message);
        }
        if let Err(failed) = requests.change(with_xdp(id, detach)).await {
            warn!("cannot take the XDP program off device {id} again: {}", failed.error);
        }
        Ok(None)
    });
    words.ok().flatten()
}

fn with_xdp(id: InterfaceIndex, fields: Vec<LinkXdp>) -> LinkMessage {
    LinkUnspec::new_with_index(id.0).append_extra_attribute(LinkAttribute::Xdp(fields)).build()
}
