//! The kernel's own words for why a device takes no XDP program.
//!
//! `bpf()` gives only an error number. The same attachment over netlink also gives a message.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use hpim_proto::InterfaceId;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tracing::warn;

use super::raw::{Refusal, Requests, encode, nest};

const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_FLAGS: u16 = 3;
const IFLA_XDP_EXPECTED_FD: u16 = 8;
const UPDATE_IF_NOEXIST: i32 = 1;
const DRV_MODE: i32 = 1 << 2;
const REPLACE: i32 = 1 << 4;
const NO_PROGRAM: i32 = -1;

/// To be asked after attaching `program` in driver mode has failed. None if the driver gives no
/// reason, or no longer refuses. The device keeps the program that it has. Waits for the RTNL lock.
pub fn why_xdp_is_refused(id: InterfaceId, program: BorrowedFd<'_>) -> Option<String> {
    let (mut requests, program) = (Requests::open(NETLINK_ROUTE).ok()?, program.as_raw_fd());
    let attach = [(IFLA_XDP_FD, program), (IFLA_XDP_FLAGS, DRV_MODE | UPDATE_IF_NOEXIST)];
    if let Err(refusal) = set_xdp(&mut requests, id, &attach).ok()? {
        return refusal.message;
    }
    let detach = [
        (IFLA_XDP_FD, NO_PROGRAM),
        (IFLA_XDP_FLAGS, DRV_MODE | REPLACE),
        (IFLA_XDP_EXPECTED_FD, program),
    ];
    let detached = set_xdp(&mut requests, id, &detach);
    if let Err(error) = detached.and_then(|outcome| outcome.map_err(|refusal| refusal.error)) {
        warn!("cannot take the XDP program off device {id} again: {error}");
    }
    None
}

fn set_xdp(
    requests: &mut Requests,
    id: InterfaceId,
    fields: &[(u16, i32)],
) -> io::Result<Result<(), Refusal>> {
    let fields: Vec<u8> =
        fields.iter().flat_map(|(kind, value)| encode(*kind, &value.to_ne_bytes())).collect();
    let header = [0, id.0, 0, 0].map(u32::to_ne_bytes).concat();
    requests.order(libc::RTM_SETLINK, &[header, nest(libc::IFLA_XDP, &fields)].concat())
}
