//! The MACs that ARP and Neighbor Discovery have found.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tokio::sync::mpsc;

use crate::InterfaceIndex;
use crate::netlink::raw::{Notifications, Received, attribute, dump, ip_of, messages, u32_at};

/// Of `struct ndmsg`.
const HEADER_LEN: usize = 12;
const INDEX: usize = 4;

type Neighbor = (InterfaceIndex, IpAddr);

/// The kernel gives a MAC only while it uses that itself.
fn parse(entry: &[u8]) -> Option<(Neighbor, Option<[u8; 6]>)> {
    let field = |kind| attribute(entry, HEADER_LEN, kind);
    entry.first().filter(|&&family| i32::from(family) != libc::AF_BRIDGE)?;
    let neighbor = (InterfaceIndex(u32_at(entry, INDEX)?), ip_of(field(libc::NDA_DST)?)?);
    Some((neighbor, field(libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok())))
}

pub(super) fn known_neighbors() -> io::Result<HashMap<Neighbor, [u8; 6]>> {
    let entries = dump(libc::RTM_GETNEIGH, &[0; HEADER_LEN])?;
    Ok(entries.iter().filter_map(|it| parse(it)).filter_map(|(it, mac)| Some((it, mac?))).collect())
}

/// Gives a sign whenever some neighbor's MAC has changed. Its thread ends with the receiver.
pub fn follow_neighbors() -> io::Result<mpsc::Receiver<()>> {
    let (signs, receiver) = mpsc::channel(1);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let notifications = {
        let _inside = runtime.enter();
        Notifications::open(NETLINK_ROUTE, &[libc::RTNLGRP_NEIGH])?
    };
    let follow = move || runtime.block_on(pass_on_changes(notifications, signs));
    std::thread::Builder::new().name("neighbors".into()).spawn(follow)?;
    Ok(receiver)
}

/// Most notifications tell only that an entry has aged.
async fn pass_on_changes(
    mut notifications: Notifications,
    signs: mpsc::Sender<()>,
) -> io::Result<()> {
    let mut known = known_neighbors()?;
    loop {
        let mut has_changed = false;
        match notifications.receive()? {
            Received::Datagram(datagram) => {
                for message in messages(datagram) {
                    let Some((neighbor, mac)) = parse(message.payload) else { continue };
                    let mac = mac.filter(|_| message.kind == libc::RTM_NEWNEIGH);
                    has_changed |= known.remove(&neighbor) != mac;
                    known.extend(mac.map(|mac| (neighbor, mac)));
                }
            }
            Received::Overrun => (known, has_changed) = (known_neighbors()?, true),
            Received::Nothing => tokio::select! {
                arrival = notifications.arrival() => arrival?,
                () = signs.closed() => return Ok(()),
            },
        }
        // A sign that is still waiting stands for this change too.
        _ = has_changed.then(|| signs.try_send(()));
    }
}
