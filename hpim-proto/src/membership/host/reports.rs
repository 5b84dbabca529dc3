//! Packing a host's records into reports.

use crate::base::{Address, Context, Envelope, Family, Protocol, Version};
use crate::membership::{Message, Record, RecordKind, encode};

/// The last bytes of the link-local groups to which reports with source filters, and older leaves, go.
const FILTER_ROUTERS: u128 = 0x16;
const ALL_ROUTERS: u128 = 2;
/// The report's own header, and room for the Router Alert option.
const OVERHEAD: usize = 8 + 8;
const RECORD_HEADER_LEN: usize = 4;

pub fn send<A: Address>(cx: &mut Context<'_, A>, version: Version, records: Vec<Record<A>>) {
    if !cx.can_speak() {
        return;
    }
    if version < Version::SourceFilters {
        return records.into_iter().for_each(|record| send_older(cx, version, record));
    }
    let room = cx.interface.mtu.min(u16::MAX.into()).saturating_sub(A::HEADER_LEN + OVERHEAD);
    let most_sources = (room.saturating_sub(RECORD_HEADER_LEN + A::LEN) / A::LEN).max(1);
    let (mut report, mut used) = (Vec::new(), 0);
    for part in records.into_iter().flat_map(|record| split(record, most_sources)) {
        let length = RECORD_HEADER_LEN + A::LEN * (1 + part.sources.len());
        if used + length > room && !report.is_empty() {
            transmit(cx, link_group(FILTER_ROUTERS), version, std::mem::take(&mut report));
            used = 0;
        }
        report.push(part);
        used += length;
    }
    if !report.is_empty() {
        transmit(cx, link_group(FILTER_ROUTERS), version, report);
    }
}

/// A list of excluded sources cannot be split. Cut short, it only draws more than is needed.
fn split<A: Address>(mut record: Record<A>, most_sources: usize) -> Vec<Record<A>> {
    let Record { kind, group, .. } = record;
    if matches!(kind, RecordKind::IsExclude | RecordKind::ToExclude) {
        record.sources.truncate(most_sources);
    }
    if record.sources.len() <= most_sources {
        return vec![record];
    }
    let parts = record.sources.chunks(most_sources);
    parts.map(|sources| Record { kind, group, sources: sources.to_vec() }).collect()
}

pub fn joins<A>(record: &Record<A>) -> bool {
    record.kind != RecordKind::ToInclude || !record.sources.is_empty()
}

/// An older report names no source, so it joins the group for all of them.
fn send_older<A: Address>(cx: &mut Context<'_, A>, version: Version, record: Record<A>) {
    let is_join = joins(&record);
    let Record { kind, group, sources } = record;
    if is_join {
        let join = Record { kind: RecordKind::IsExclude, group, sources: Vec::new() };
        transmit(cx, group, version, vec![join]);
    } else if version == Version::Leaves {
        transmit(cx, link_group(ALL_ROUTERS), version, vec![Record { kind, group, sources }]);
    }
}

fn link_group<A: Address>(last_byte: u128) -> A {
    A::from_u128(if A::FAMILY == Family::V4 { 224 << 24 } else { 0xff02 << 112 } | last_byte)
}

fn transmit<A: Address>(
    cx: &mut Context<'_, A>,
    destination: A,
    version: Version,
    records: Vec<Record<A>>,
) {
    let ip = Envelope { source: cx.address(), destination };
    cx.transmit(Protocol::Membership, destination, encode(&Message::Report(version, records), ip));
}
