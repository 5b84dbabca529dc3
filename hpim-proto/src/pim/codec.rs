//! PIM's messages as bytes.

use std::time::Duration;

use bytes::{Buf, BufMut, TryGetError};

use super::message::{
    Assert, AssertMetric, Entry, GenerationId, GroupRecord, Hello, JoinPrune, LanPruneDelay,
    Message, Unusable,
};
use crate::base::fields::{checksum, get_address, put_address, take};
use crate::base::{Address, DrPriority, Envelope, Family, Rejection, Rpc, Sg};

const IP_PROTOCOL: u8 = 103;
const VERSION: u8 = 2;

const HELLO: u8 = 0;
const REGISTER: u8 = 1;
const REGISTER_STOP: u8 = 2;
const JOIN_PRUNE: u8 = 3;
const ASSERT: u8 = 5;

const HOLD_TIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const DR_PRIORITY: u16 = 19;
const GENERATION_ID: u16 = 20;
const ADDRESS_LIST: u16 = 24;
/// Others may use the same private number, so the value counts too.
const BORDER: (u16, &[u8]) = (65_432, b"hpim");

const IPV4: u8 = 1;
const IPV6: u8 = 2;
const NATIVE_ENCODING: u8 = 0;
const BIDIRECTIONAL: u8 = 0x80;
const SPARSE: u8 = 4;
const WILDCARD: u8 = 2;
const RPT: u8 = 1;

/// The Border bit above it stays clear: RFC 7761 has dropped it, and FRR discards a Register that has it.
const NULL_REGISTER: u32 = 1 << 30;
const ASSERT_RPT: u32 = 1 << 31;
/// A Register's checksum leaves its packet out.
const REGISTER_HEADER_LEN: usize = 8;

impl From<TryGetError> for Unusable {
    fn from(_: TryGetError) -> Self {
        Self::Malformed
    }
}

impl From<Rejection> for Unusable {
    fn from(_: Rejection) -> Self {
        Self::Malformed
    }
}

/// The bytes that a Join/Prune takes before its records, for each record, and for each entry.
pub(super) const fn join_prune_lengths<A: Address>() -> [usize; 3] {
    [10 + A::LEN, 8 + A::LEN, 4 + A::LEN]
}

/// Gives all that follows the IP header.
pub fn encode<A: Address>(message: &Message<A>, ip: Envelope<A>) -> Vec<u8> {
    let mut body = Vec::new();
    let kind = put_body(&mut body, message);
    sealed([&[VERSION << 4 | kind, 0, 0, 0], &body[..]].concat(), ip)
}

/// Puts the right checksum into a message.
pub fn sealed<A: Address>(mut bytes: Vec<u8>, ip: Envelope<A>) -> Vec<u8> {
    if let [first, _, high, low, ..] = bytes.as_mut_slice() {
        let kind = *first & 0xf;
        (*high, *low) = (0, 0);
        bytes.splice(2..4, checksum(ip, IP_PROTOCOL, covered(kind, &bytes)));
    }
    bytes
}

fn covered(kind: u8, bytes: &[u8]) -> &[u8] {
    bytes.get(..REGISTER_HEADER_LEN).filter(|_| kind == REGISTER).unwrap_or(bytes)
}

/// Returns the message's type.
fn put_body<A: Address>(bytes: &mut Vec<u8>, message: &Message<A>) -> u8 {
    match message {
        Message::Hello(hello) => {
            put_hello(bytes, hello);
            HELLO
        }
        Message::Register(packet) => {
            bytes.put_u32(0);
            bytes.extend(packet);
            REGISTER
        }
        Message::NullRegister(sg) => {
            bytes.put_u32(NULL_REGISTER);
            bytes.extend(dummy_packet(*sg));
            REGISTER
        }
        Message::RegisterStop(sg) => {
            put_flow(bytes, *sg);
            REGISTER_STOP
        }
        Message::JoinPrune(join_prune) => {
            put_join_prune(bytes, join_prune);
            JOIN_PRUNE
        }
        Message::Assert(Assert { sg, metric: AssertMetric { is_shared, rpc } }) => {
            put_flow(bytes, *sg);
            bytes.put_u32(rpc.preference.0.min(!ASSERT_RPT) | (u32::from(*is_shared) * ASSERT_RPT));
            bytes.put_u32(rpc.metric.0);
            ASSERT
        }
    }
}

fn seconds(time: Duration) -> u16 {
    time.as_secs().try_into().unwrap_or(u16::MAX)
}

fn put_hello<A: Address>(bytes: &mut Vec<u8>, hello: &Hello<A>) {
    let mut list = Vec::new();
    hello.addresses.iter().for_each(|&address| put_unicast(&mut list, address));
    let delays = |it: LanPruneDelay| {
        [it.propagation, it.override_interval].map(|it| (it.as_millis() as u16).to_be_bytes())
    };
    let options: [(u16, Option<Vec<u8>>); 6] = [
        (HOLD_TIME, hello.hold_time.map(|time| seconds(time).to_be_bytes().into())),
        (LAN_PRUNE_DELAY, hello.prune_delay.map(|it| delays(it).concat())),
        (DR_PRIORITY, hello.dr_priority.map(|it| it.0.to_be_bytes().into())),
        (GENERATION_ID, hello.generation.map(|it| it.0.to_be_bytes().into())),
        (ADDRESS_LIST, Some(list).filter(|list| !list.is_empty())),
        (BORDER.0, hello.is_border.then(|| BORDER.1.into())),
    ];
    for (kind, value) in options.into_iter().filter_map(|(kind, value)| Some((kind, value?))) {
        bytes.put_u16(kind);
        bytes.put_u16(value.len() as u16);
        bytes.extend(value);
    }
}

fn put_join_prune<A: Address>(bytes: &mut Vec<u8>, message: &JoinPrune<A>) {
    put_unicast(bytes, message.upstream);
    bytes.extend([0, message.records.len() as u8]);
    bytes.put_u16(seconds(message.hold_time));
    for GroupRecord { group, joins, prunes } in &message.records {
        put_masked(bytes, 0, *group);
        bytes.put_u16(joins.len() as u16);
        bytes.put_u16(prunes.len() as u16);
        for &entry in joins.iter().chain(prunes) {
            let (flags, address) = match entry {
                Entry::Shared(rendezvous_point) => (WILDCARD | RPT, rendezvous_point),
                Entry::OnShared(source) => (RPT, source),
                Entry::Source(source) => (0, source),
            };
            put_masked(bytes, SPARSE | flags, address);
        }
    }
}

/// An IP header that names the flow (RFC 7761, 4.9.3). In IPv6 an empty PIM header follows it.
fn dummy_packet<A: Address>(sg: Sg<A>) -> Vec<u8> {
    let ip = Envelope { source: sg.source, destination: sg.group };
    let mut bytes = match A::FAMILY {
        Family::V4 => vec![0x45, 0, 0, 20, 0, 0, 0, 0, u8::MAX, IP_PROTOCOL, 0, 0],
        Family::V6 => vec![0x60, 0, 0, 0, 0, 4, IP_PROTOCOL, u8::MAX],
    };
    put_address(&mut bytes, sg.source);
    put_address(&mut bytes, sg.group);
    match A::FAMILY {
        Family::V4 => _ = bytes.splice(10..12, checksum(ip, IP_PROTOCOL, &bytes)),
        Family::V6 => bytes.extend([[0, 0], checksum(ip, IP_PROTOCOL, &[0; 4])].concat()),
    }
    bytes
}

fn family<A: Address>() -> u8 {
    if A::FAMILY == Family::V4 { IPV4 } else { IPV6 }
}

fn put_unicast<A: Address>(bytes: &mut Vec<u8>, address: A) {
    bytes.extend([family::<A>(), NATIVE_ENCODING]);
    put_address(bytes, address);
}

/// An Encoded-Group or Encoded-Source address.
fn put_masked<A: Address>(bytes: &mut Vec<u8>, flags: u8, address: A) {
    bytes.extend([family::<A>(), NATIVE_ENCODING, flags, 8 * A::LEN as u8]);
    put_address(bytes, address);
}

fn put_flow<A: Address>(bytes: &mut Vec<u8>, sg: Sg<A>) {
    put_masked(bytes, 0, sg.group);
    put_unicast(bytes, sg.source);
}

/// Reads all that follows the IP header.
pub fn decode<A: Address>(bytes: &[u8], ip: Envelope<A>) -> Result<Message<A>, Unusable> {
    let ([first, ..], mut body) = bytes.split_first_chunk::<4>().ok_or(Unusable::Malformed)?;
    let (kind, body) = (first & 0xf, &mut body);
    // Some routers sum all of a Register.
    let is_intact = |bytes| checksum(ip, IP_PROTOCOL, bytes) == [0, 0];
    if first >> 4 != VERSION || !(is_intact(covered(kind, bytes)) || is_intact(bytes)) {
        return Err(Unusable::Malformed);
    }
    match kind {
        HELLO => get_hello(body).map(Message::Hello),
        REGISTER if body.try_get_u32()? & NULL_REGISTER == 0 => {
            Ok(Message::Register(body.to_vec()))
        }
        REGISTER => {
            take(body, A::HEADER_LEN - 2 * A::LEN)?;
            Ok(Message::NullRegister(Sg { source: get_address(body)?, group: get_address(body)? }))
        }
        REGISTER_STOP => get_flow(body).map(Message::RegisterStop),
        JOIN_PRUNE => get_join_prune(body).map(Message::JoinPrune),
        ASSERT => {
            let (sg, word, metric) = (get_flow(body)?, body.try_get_u32()?, body.try_get_u32()?);
            let (is_shared, rpc) = (word & ASSERT_RPT != 0, Rpc::new(word & !ASSERT_RPT, metric));
            Ok(Message::Assert(Assert { sg, metric: AssertMetric { is_shared, rpc } }))
        }
        _ => Err(Unusable::Unsupported),
    }
}

fn get_hello<A: Address>(bytes: &mut &[u8]) -> Result<Hello<A>, Unusable> {
    let (mut hello, millis) = (Hello::default(), |it: u16| Duration::from_millis(it.into()));
    while !bytes.is_empty() {
        let (kind, length) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
        let value = &mut take(bytes, length.into())?;
        match kind {
            HOLD_TIME => hello.hold_time = Some(Duration::from_secs(value.try_get_u16()?.into())),
            LAN_PRUNE_DELAY => {
                // The top bit offers to do without Join suppression, which we never practice.
                let propagation = millis(value.try_get_u16()? & (u16::MAX >> 1));
                let override_interval = millis(value.try_get_u16()?);
                hello.prune_delay = Some(LanPruneDelay { propagation, override_interval });
            }
            DR_PRIORITY => hello.dr_priority = Some(DrPriority(value.try_get_u32()?)),
            GENERATION_ID => hello.generation = Some(GenerationId(value.try_get_u32()?)),
            ADDRESS_LIST => hello.addresses = get_address_list(value)?,
            _ => hello.is_border |= (kind, *value) == BORDER,
        }
    }
    Ok(hello)
}

/// FRR lists its IPv6 addresses in Hellos of IPv4 too.
fn get_address_list<A: Address>(bytes: &mut &[u8]) -> Result<Vec<A>, Unusable> {
    let mut addresses = Vec::new();
    while let Some(&kind) = bytes.first() {
        match kind {
            _ if kind == family::<A>() => addresses.push(get_unicast(bytes)?),
            IPV4 => _ = take(bytes, 2 + 4)?,
            IPV6 => _ = take(bytes, 2 + 16)?,
            _ => break,
        }
    }
    Ok(addresses)
}

fn get_join_prune<A: Address>(bytes: &mut &[u8]) -> Result<JoinPrune<A>, Unusable> {
    let (upstream, count) = (get_unicast(bytes)?, bytes.try_get_u16()? as u8);
    let hold_time = Duration::from_secs(bytes.try_get_u16()?.into());
    let (mut records, mut has_unsupported) = (Vec::new(), false);
    for _ in 0..count {
        let group = get_group::<A>(bytes)?;
        let [joined, pruned] = [bytes.try_get_u16()?, bytes.try_get_u16()?];
        let mut list = |count| Result::<Vec<_>, _>::from_iter((0..count).map(|_| get_entry(bytes)));
        let lists = [list(joined)?, list(pruned)?];
        has_unsupported |= group.is_none() || lists.iter().flatten().any(Option::is_none);
        let [joins, prunes] = lists.map(|list| list.into_iter().flatten().collect());
        records.extend(group.map(|group| GroupRecord { group, joins, prunes }));
    }
    Ok(JoinPrune { upstream, hold_time, records, has_unsupported })
}

fn get_family<A: Address>(bytes: &mut &[u8]) -> Result<(), Unusable> {
    let is_native = [bytes.try_get_u8()?, bytes.try_get_u8()?] == [family::<A>(), NATIVE_ENCODING];
    is_native.then_some(()).ok_or(Unusable::Unsupported)
}

fn get_unicast<A: Address>(bytes: &mut &[u8]) -> Result<A, Unusable> {
    get_family::<A>(bytes)?;
    Ok(get_address(bytes)?)
}

/// Gives the flags and the address, unless it is a prefix.
fn get_masked<A: Address>(bytes: &mut &[u8]) -> Result<Option<(u8, A)>, Unusable> {
    get_family::<A>(bytes)?;
    let (flags, length, address) = (bytes.try_get_u8()?, bytes.try_get_u8()?, get_address(bytes)?);
    Ok((usize::from(length) == 8 * A::LEN).then_some((flags, address)))
}

fn get_group<A: Address>(bytes: &mut &[u8]) -> Result<Option<A>, Unusable> {
    let is_usable =
        |&(flags, group): &(u8, A)| flags & BIDIRECTIONAL == 0 && group.is_routable_group();
    Ok(get_masked(bytes)?.filter(is_usable).map(|(_, group)| group))
}

fn get_entry<A: Address>(bytes: &mut &[u8]) -> Result<Option<Entry<A>>, Unusable> {
    let found = get_masked::<A>(bytes)?.filter(|(_, address)| address.is_routable_source());
    Ok(found.and_then(|(flags, address)| match flags & (WILDCARD | RPT) {
        0 => Some(Entry::Source(address)),
        RPT => Some(Entry::OnShared(address)),
        WILDCARD => None,
        _ => Some(Entry::Shared(address)),
    }))
}

fn get_flow<A: Address>(bytes: &mut &[u8]) -> Result<Sg<A>, Unusable> {
    let (group, source) = (get_group(bytes)?, get_unicast(bytes)?);
    Ok(Sg { source, group: group.ok_or(Unusable::Unsupported)? })
}
