//! `hpim clear neighbor`.

use std::net::IpAddr;

use hpim_proto::{Address, Router};

use crate::control::Answer;
use crate::kernel::KernelMirror;
use crate::routing::{Routing, each_family};
use crate::runtime::Clock;

/// [`Routing::advance`] must follow.
pub fn clear(
    clock: Clock,
    kernel: &KernelMirror,
    routing: &mut Routing,
    address: IpAddr,
    interface: Option<&str>,
) -> Answer {
    let found = each_family!(routing.routers_mut(), |router| resynchronize(
        clock, kernel, router, address, interface
    ));
    match found.contains(&true) {
        true => Answer::Notice(format!("synchronizing with {address} again")),
        false => Answer::Error(format!("{address} is no neighbor; see `hpim show neighbors`")),
    }
}

/// A link-local address may be that of neighbors on several links.
fn resynchronize<A: Address>(
    clock: Clock,
    kernel: &KernelMirror,
    router: &mut Router<A>,
    address: IpAddr,
    interface: Option<&str>,
) -> bool {
    let neighbors = router.neighbors().map(|(id, neighbor)| (id, neighbor.address));
    let named = Vec::from_iter(neighbors.filter(|&(id, neighbor)| {
        neighbor.into() == address && interface.is_none_or(|name| kernel.name(id) == name)
    }));
    let now = clock.protocol_now();
    named.iter().for_each(|&(id, neighbor)| router.resynchronize(now, id, neighbor));
    !named.is_empty()
}
