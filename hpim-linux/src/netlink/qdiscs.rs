//! The queueing disciplines of all links, read when asked.
//!
//! rtnetlink would drop a qdisc whose options it cannot decode, and its drops with it.

use std::io;

use super::raw::{self, Message, attribute, u32_at, u32_of};
use crate::InterfaceIndex;

/// `struct tcmsg`, with the offsets of its interface and its parent.
const HEADER_LEN: usize = 20;
const INDEX: usize = 4;
const PARENT: usize = 12;
const ROOT: u32 = u32::MAX;
/// The offset of the drops in `struct tc_stats`.
const DROPS: usize = 12;

pub struct Qdisc {
    pub interface: InterfaceIndex,
    pub is_root: bool,
    /// The plain `ingress` qdisc, which keeps `clsact` out and has no hook for egress.
    pub is_ingress_only: bool,
    /// It is there to hold traffic to a rate, and so drops on purpose.
    pub shapes: bool,
    pub drops: u32,
}

pub fn qdiscs() -> io::Result<Vec<Qdisc>> {
    let parse = |message: &Vec<u8>| {
        let kind = attribute(message, HEADER_LEN, libc::TCA_KIND)?;
        Some(Qdisc {
            interface: InterfaceIndex(u32_of(message.get(INDEX..)?)?),
            is_root: u32_of(message.get(PARENT..)?)? == ROOT,
            is_ingress_only: kind == b"ingress\0",
            shapes: matches!(
                kind,
                b"htb\0" | b"tbf\0" | b"hfsc\0" | b"cake\0" | b"cbs\0" | b"netem\0"
            ),
            drops: attribute(message, HEADER_LEN, libc::TCA_STATS)
                .and_then(|stats| u32_of(stats.get(DROPS..)?))
                .unwrap_or(0),
        })
    };
    Ok(raw::dump(libc::RTM_GETQDISC, &[0; HEADER_LEN])?.iter().filter_map(parse).collect())
}

/// The link whose root qdisc has come, changed or gone, if that is what a notification says.
pub fn root_changed(message: Message<'_>) -> Option<InterfaceIndex> {
    let is_root = matches!(message.kind, libc::RTM_NEWQDISC | libc::RTM_DELQDISC)
        && u32_at(message.payload, PARENT)? == ROOT;
    u32_at(message.payload, INDEX).filter(|_| is_root).map(InterfaceIndex)
}
