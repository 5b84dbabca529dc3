//! IGMP and MLD messages to bytes and back. They differ in type numbers and in the first fields.

use std::time::Duration;

use bytes::{Buf, BufMut};

use super::{Message, Query, Record, RecordKind, Version};
use crate::base::fields::{checksum, get_address, put_address, take};
use crate::base::{Address, Envelope, Family, IGMPV1_RESPONSE, Rejection};

struct Dialect {
    ip_protocol: u8,
    query: u8,
    /// IGMPv1's report.
    first_report: Option<u8>,
    report: u8,
    leave: u8,
    filter_report: u8,
    advertisement: u8,
    /// The unit of the Max Response Code, and the bits in its mantissa.
    response_code: (Duration, u32),
}

const IGMP: Dialect = Dialect {
    ip_protocol: 2,
    query: 0x11,
    first_report: Some(0x12),
    report: 0x16,
    leave: 0x17,
    filter_report: 0x22,
    advertisement: 0x30,
    response_code: (Duration::from_millis(100), 4),
};

const MLD: Dialect = Dialect {
    ip_protocol: 58,
    query: 130,
    first_report: None,
    report: 131,
    leave: 132,
    filter_report: 143,
    advertisement: 151,
    response_code: (Duration::from_millis(1), 12),
};

const INTERVAL_CODE: (Duration, u32) = (Duration::from_secs(1), 4);
const SUPPRESS: u8 = 0x8;
const ROBUSTNESS: u8 = 0x7;

const fn dialect<A: Address>() -> Dialect {
    match A::FAMILY {
        Family::V4 => IGMP,
        Family::V6 => MLD,
    }
}

/// The IP protocol number that carries the messages: IGMP's own, or that of ICMPv6.
pub fn ip_protocol<A: Address>() -> u8 {
    dialect::<A>().ip_protocol
}

/// Reads a message. Gives `None` for a type that is of no concern to a router.
pub fn decode<A: Address>(
    payload: &[u8],
    ip: Envelope<A>,
) -> Result<Option<Message<A>>, Rejection> {
    let dialect = dialect::<A>();
    if checksum(ip, dialect.ip_protocol, payload) != [0, 0] {
        return Err(Rejection::MalformedMessage);
    }
    let bytes = &mut { payload };
    let (kind, code, _checksum) = (bytes.try_get_u8()?, bytes.try_get_u8()?, bytes.try_get_u16()?);
    let (version, record) = match kind {
        _ if kind == dialect.query => return Ok(Some(Message::Query(get_query(code, bytes)?))),
        _ if kind == dialect.filter_report => {
            return Ok(Some(Message::Report(Version::SourceFilters, get_records(bytes)?)));
        }
        _ if Some(kind) == dialect.first_report => (Version::Joins, RecordKind::IsExclude),
        _ if kind == dialect.report => (Version::Leaves, RecordKind::IsExclude),
        _ if kind == dialect.leave => (Version::Leaves, RecordKind::ToInclude),
        _ => return Ok(None),
    };
    let (_, group) = get_code_and_group(code, bytes)?;
    Ok(Some(Message::Report(version, vec![Record { kind: record, group, sources: Vec::new() }])))
}

fn get_code_and_group<A: Address>(code: u8, bytes: &mut &[u8]) -> Result<(u16, A), Rejection> {
    let code = match A::FAMILY {
        Family::V4 => code.into(),
        Family::V6 => (bytes.try_get_u32()? >> 16) as u16,
    };
    Ok((code, get_address(bytes)?))
}

fn get_query<A: Address>(code: u8, bytes: &mut &[u8]) -> Result<Query<A>, Rejection> {
    let response_code = dialect::<A>().response_code;
    let (code, group) = get_code_and_group::<A>(code, bytes)?;
    let mut query = Query {
        version: Version::Leaves,
        group: Some(group).filter(|&group| group != A::UNSPECIFIED),
        sources: Vec::new(),
        max_response: response_code.0 * code.into(),
        suppress: false,
        robustness: 0,
        interval: Duration::ZERO,
    };
    if !bytes.is_empty() {
        let flags = bytes.try_get_u8()?;
        query.version = Version::SourceFilters;
        query.max_response = from_code(code, response_code);
        (query.suppress, query.robustness) = (flags & SUPPRESS != 0, flags & ROBUSTNESS);
        query.interval = from_code(bytes.try_get_u8()?.into(), INTERVAL_CODE);
        query.sources = get_sources(bytes.try_get_u16()?, bytes)?;
    } else if A::FAMILY == Family::V4 && code == 0 {
        (query.version, query.group) = (Version::Joins, None);
        query.max_response = IGMPV1_RESPONSE;
    }
    Ok(query)
}

fn get_records<A: Address>(bytes: &mut &[u8]) -> Result<Vec<Record<A>>, Rejection> {
    let (_reserved, count) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
    let mut records = Vec::new();
    for _ in 0..count {
        let (kind, auxiliary_words) = (bytes.try_get_u8()?, bytes.try_get_u8()?);
        let (source_count, group) = (bytes.try_get_u16()?, get_address(bytes)?);
        let sources = get_sources(source_count, bytes)?;
        take(bytes, 4 * usize::from(auxiliary_words))?;
        if let Some(kind) = RecordKind::from_repr(kind) {
            records.push(Record { kind, group, sources });
        }
    }
    Ok(records)
}

fn get_sources<A: Address>(count: u16, bytes: &mut &[u8]) -> Result<Vec<A>, Rejection> {
    (0..count).map(|_| get_address(bytes)).collect()
}

/// Writes a message. An older report holds only its first record.
pub fn encode<A: Address>(message: &Message<A>, ip: Envelope<A>) -> Vec<u8> {
    let dialect = dialect::<A>();
    let mut bytes = Vec::new();
    match message {
        Message::Query(query) => {
            // Rounded down, so that the answers come before the router gives up (RFC 9776, 8.8).
            let units = query.max_response.as_millis() / dialect.response_code.0.as_millis();
            let code = match (query.version, A::FAMILY) {
                (Version::Joins, _) => 0,
                // A code of zero would make it an IGMPv1 query.
                (Version::Leaves, Family::V4) => units.clamp(1, u8::MAX.into()) as u16,
                (Version::Leaves, Family::V6) => units.min(u16::MAX.into()) as u16,
                (Version::SourceFilters, _) => to_code(units, dialect.response_code.1),
            };
            put_head(&mut bytes, dialect.query, code, query.group.unwrap_or(A::UNSPECIFIED));
            if query.version == Version::SourceFilters {
                let suppress = if query.suppress { SUPPRESS } else { 0 };
                // A Robustness Variable that does not fit is sent as zero (RFC 9776, 4.1.6).
                let robustness = if query.robustness > ROBUSTNESS { 0 } else { query.robustness };
                bytes.put_u8(suppress | robustness);
                let seconds = query.interval.as_millis().div_ceil(INTERVAL_CODE.0.as_millis());
                bytes.put_u8(to_code(seconds, INTERVAL_CODE.1) as u8);
                bytes.put_u16(query.sources.len() as u16);
                query.sources.iter().for_each(|&source| put_address(&mut bytes, source));
            }
        }
        Message::Report(Version::SourceFilters, records) => {
            bytes.put_slice(&[dialect.filter_report, 0, 0, 0, 0, 0]);
            bytes.put_u16(records.len() as u16);
            for record in records {
                bytes.put_slice(&[record.kind as u8, 0]);
                bytes.put_u16(record.sources.len() as u16);
                put_address(&mut bytes, record.group);
                record.sources.iter().for_each(|&source| put_address(&mut bytes, source));
            }
        }
        Message::Report(version, records) => {
            for record in records.iter().take(1) {
                let kind = match (record.kind, version) {
                    (RecordKind::ToInclude, _) => dialect.leave,
                    (_, Version::Joins) => dialect.first_report.unwrap_or(dialect.report),
                    _ => dialect.report,
                };
                put_head(&mut bytes, kind, 0, record.group);
            }
        }
    }
    sealed(bytes, ip)
}

/// A Multicast Router Advertisement (RFC 4286, 3.2).
pub(super) fn advertisement<A: Address>(
    period: Duration,
    query_interval: Duration,
    robustness: u8,
    ip: Envelope<A>,
) -> Vec<u8> {
    let mut bytes = vec![dialect::<A>().advertisement, period.as_secs() as u8, 0, 0];
    bytes.put_u16(query_interval.as_secs().try_into().unwrap_or(u16::MAX));
    bytes.put_u16(robustness.into());
    sealed(bytes, ip)
}

fn put_head<A: Address>(bytes: &mut Vec<u8>, kind: u8, code: u16, group: A) {
    match A::FAMILY {
        Family::V4 => bytes.put_slice(&[kind, code as u8, 0, 0]),
        Family::V6 => {
            bytes.put_slice(&[kind, 0, 0, 0]);
            bytes.put_u32(u32::from(code) << 16);
        }
    }
    put_address(bytes, group);
}

/// Gives a message the right checksum.
pub fn sealed<A: Address>(mut bytes: Vec<u8>, ip: Envelope<A>) -> Vec<u8> {
    if let Some(field) = bytes.get_mut(2..4) {
        field.fill(0);
    }
    let sum = checksum(ip, ip_protocol::<A>(), &bytes);
    if let Some(field) = bytes.get_mut(2..4) {
        field.copy_from_slice(&sum);
    }
    bytes
}

/// Large codes are floating point: a set top bit, three bits of exponent, and the mantissa.
fn from_code(code: u16, (unit, bits): (Duration, u32)) -> Duration {
    let code = u32::from(code);
    if code < 8 << bits {
        return unit * code;
    }
    let (mantissa, exponent) = (code & ((1 << bits) - 1), (code >> bits) & 7);
    unit * ((mantissa | 1 << bits) << (exponent + 3))
}

fn to_code(units: u128, bits: u32) -> u16 {
    let largest = ((2u128 << bits) - 1) << 10;
    let value = units.min(largest) as u32;
    if value < 8 << bits {
        return value as u16;
    }
    let exponent = value.ilog2() - bits - 3;
    (8 << bits | exponent << bits | (value >> (exponent + 3)) & ((1 << bits) - 1)) as u16
}
