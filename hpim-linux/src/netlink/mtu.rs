//! Lowering a device's MTU for a moment.

use std::collections::BTreeMap;
use std::io;

use rtnetlink::LinkUnspec;

use super::link_requests::LinkRequests;
use super::raw::{attribute, dump_links, u32_at, u32_of};
use crate::InterfaceIndex;

/// Of `struct ifinfomsg`.
const HEADER_LEN: usize = 16;
const INDEX: usize = 4;

/// Does `work`, whatever fails, and if possible while the device's MTU is `highest` or less. Waits
/// for the RTNL lock.
pub fn with_mtu_at_most(id: InterfaceIndex, highest: u32, work: impl FnOnce()) -> io::Result<()> {
    let lowered = lower(id, highest);
    work();
    let Some(before) = lowered? else { return Ok(()) };
    // The kernel has lowered the devices on top too, and does not raise them again.
    let on_top = all_mtus()?.into_iter().filter(|&(other, mtu)| other != id && mtu == highest);
    for device in std::iter::once(id).chain(on_top.map(|(other, _)| other)) {
        if let Some(&mtu) = before.get(&device).filter(|&&mtu| mtu > highest) {
            set_mtu(device, mtu)?;
        }
    }
    Ok(())
}

/// Gives every device's MTU as it was, or None if this one was low enough.
fn lower(id: InterfaceIndex, highest: u32) -> io::Result<Option<BTreeMap<InterfaceIndex, u32>>> {
    let before = all_mtus()?;
    if before.get(&id).is_none_or(|&mtu| mtu <= highest) {
        return Ok(None);
    }
    set_mtu(id, highest).map(|()| Some(before))
}

fn all_mtus() -> io::Result<BTreeMap<InterfaceIndex, u32>> {
    let mtu_of = |link: &Vec<u8>| {
        let mtu = u32_of(attribute(link, HEADER_LEN, libc::IFLA_MTU)?)?;
        Some((InterfaceIndex(u32_at(link, INDEX)?), mtu))
    };
    Ok(dump_links()?.iter().filter_map(mtu_of).collect())
}

fn set_mtu(id: InterfaceIndex, mtu: u32) -> io::Result<()> {
    let link = LinkUnspec::new_with_index(id.0).mtu(mtu).build();
    LinkRequests::blocking(async |requests| requests.change(link).await.map_err(|it| it.error))
}
