//! Many statements in one message, and one acknowledgment for them.

use std::ops::RangeInclusive;

use bytes::{Buf, BufMut};

use super::handover::{AnyEntry, get_entry, put_entry};
use crate::base::{Address, BootTime, Rejection, Sn};

pub(super) const BUNDLE: u8 = 9;
pub(super) const BUNDLE_ACK: u8 = 10;

/// Bounds the work that one message can cause, whatever the MTU.
pub(crate) const MOST_ENTRIES: usize = 64;

/// Confirms statements as an [`Ack`](super::Ack) for each of them would.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BundleAck {
    /// The BootTime of the statements' sender.
    pub neighbor_boot_time: BootTime,
    /// The SnapshotSN of the statements' sender.
    pub neighbor_snapshot_sn: Sn,
    /// The SnapshotSN of the router that acknowledges.
    pub my_snapshot_sn: Sn,
    /// The SNs of the statements.
    pub sns: Vec<RangeInclusive<Sn>>,
}

impl BundleAck {
    pub(crate) fn add(&mut self, sn: Sn) {
        match self.sns.last_mut() {
            Some(run) if run.end().0.checked_add(1) == Some(sn.0) => *run = *run.start()..=sn,
            _ => self.sns.push(sn..=sn),
        }
    }

    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_u32(self.neighbor_boot_time.0);
        bytes.put_u32(self.neighbor_snapshot_sn.0);
        bytes.put_u32(self.my_snapshot_sn.0);
        for run in &self.sns {
            bytes.put_u32(run.start().0);
            bytes.put_u32(run.end().0);
        }
    }

    pub(super) fn get(bytes: &mut &[u8]) -> Result<Self, Rejection> {
        Ok(Self {
            neighbor_boot_time: BootTime(bytes.try_get_u32()?),
            neighbor_snapshot_sn: Sn(bytes.try_get_u32()?),
            my_snapshot_sn: Sn(bytes.try_get_u32()?),
            sns: get_list(bytes, |bytes| {
                let run = Sn(bytes.try_get_u32()?)..=Sn(bytes.try_get_u32()?);
                if run.is_empty() { Err(Rejection::MalformedMessage) } else { Ok(run) }
            })?,
        })
    }
}

pub(super) fn put_entries<A: Address>(
    bytes: &mut Vec<u8>,
    entries: impl Iterator<Item = AnyEntry<A>>,
) {
    let mut body = Vec::new();
    for entry in entries {
        body.clear();
        bytes.push(put_entry(&mut body, entry));
        bytes.extend(&body);
    }
}

pub(super) fn get_entries<A: Address>(bytes: &mut &[u8]) -> Result<Vec<AnyEntry<A>>, Rejection> {
    get_list(bytes, |bytes| get_entry(bytes.try_get_u8()?, bytes))
}

/// Reads one item or more, up to the end of the message.
fn get_list<T>(
    bytes: &mut &[u8],
    get: impl Fn(&mut &[u8]) -> Result<T, Rejection>,
) -> Result<Vec<T>, Rejection> {
    let mut items = vec![get(bytes)?];
    while !bytes.is_empty() {
        if items.len() == MOST_ENTRIES {
            return Err(Rejection::MalformedMessage);
        }
        items.push(get(bytes)?);
    }
    Ok(items)
}
