//! Messages to bytes and back.

use std::time::Duration;

use bytes::{Buf, BufMut};

use super::bundle::{self, BUNDLE, BUNDLE_ACK, BundleAck};
use super::demand::{self, DEMAND, DEMAND_ACK, DemandEntry, DemandHeader};
use super::extension::{ECHO, Offer, PROBE, PROBE_MARK, Packet, ProbeNumber};
use super::path::{PATH_ANSWER, PATH_QUERY, PathId, PathMessage};
use super::statement::{get_rpc, get_sg, get_statement, put_rpc, put_sg, put_statement};
use super::{Ack, AnyStatement, Body, Envelope, IP_PROTOCOL, Key, KeyId, Message, Options, Sync};
use crate::base::fields::{checksum, take};
use crate::base::{Address, BootTime, Rejection, Sn, SyncSn, verify_mac};

const HELLO: u8 = 0;
const SYNC: u8 = 1;
const ACK: u8 = 6;

const HOLD_TIME: u16 = 1;
const CHECKPOINT_SN: u16 = 2;

const MASTER: u32 = 1 << 31;
const MORE: u32 = 1 << 30;
const SYNC_SN: u32 = MORE - 1;

const HEADER_LEN: usize = 8;
const SYNC_FIELDS_LEN: usize = 16;

/// How many entries a Sync can hold without IP fragmentation.
pub(crate) fn entries_per_sync<A: Address>(mtu: usize, key: Option<&Key>) -> usize {
    (room_for_body::<A>(mtu, key).saturating_sub(SYNC_FIELDS_LEN) / (2 * A::LEN + 8)).max(1)
}

/// How many entries a bundle can hold without IP fragmentation.
pub(crate) fn entries_per_bundle<A: Address>(mtu: usize, key: Option<&Key>) -> usize {
    // The longest is an IamUpstream: its type, two addresses, an SN and an RPC.
    (room_for_body::<A>(mtu, key) / (1 + 2 * A::LEN + 12)).clamp(1, bundle::MOST_ENTRIES)
}

/// The bytes for entries in a Demand that every neighbor can take.
pub(crate) fn room_for_demand<A: Address>(mtu: usize, key: Option<&Key>) -> usize {
    room_for_body::<A>(mtu.min(A::FAMILY.smallest_mtu()), key).saturating_sub(demand::HEADER_LEN)
}

fn room_for_body<A: Address>(mtu: usize, key: Option<&Key>) -> usize {
    mtu.min(u16::MAX.into())
        .saturating_sub(A::HEADER_LEN + HEADER_LEN + key.map_or(0, Key::mac_len))
}

/// Writes a message, and signs it if there is a key.
pub fn encode<A: Address>(message: &Message<A>, ip: Envelope<A>, key: Option<&Key>) -> Vec<u8> {
    encode_packet(&Packet::Message(message.clone(), None), ip, key)
}

/// Like [`encode`], with the extensions.
pub fn encode_packet<A: Address>(
    packet: &Packet<A>,
    ip: Envelope<A>,
    key: Option<&Key>,
) -> Vec<u8> {
    let mut body = Vec::with_capacity(2 * A::LEN + 16);
    let (boot_time, kind) = match packet {
        Packet::Message(message, offer) => {
            (message.boot_time, put_body(&mut body, &message.body, offer.as_ref()))
        }
        Packet::Bundle(boot_time, entries) => {
            let entries = entries.iter().map(|&(sg, sn, it)| (sg, sn, AnyStatement::Plain(it)));
            bundle::put_entries(&mut body, entries);
            (*boot_time, BUNDLE)
        }
        Packet::HandoverBundle(boot_time, entries) => {
            bundle::put_entries(&mut body, entries.iter().copied());
            (*boot_time, BUNDLE)
        }
        Packet::BundleAck(boot_time, ack) => {
            ack.put(&mut body);
            (*boot_time, BUNDLE_ACK)
        }
        Packet::Demand(boot_time, header, entries) => {
            header.put(&mut body);
            entries.iter().for_each(|entry| entry.put(&mut body));
            (*boot_time, DEMAND)
        }
        Packet::DemandAck(boot_time, header) => {
            header.put(&mut body);
            (*boot_time, DEMAND_ACK)
        }
        Packet::Path(boot_time, id, message) => {
            body.put_u64(id.0);
            (*boot_time, message.put(&mut body))
        }
        Packet::Probe(boot_time, number) => {
            body.put_slice(PROBE_MARK);
            body.put_u32(number.0);
            (*boot_time, PROBE)
        }
        &Packet::Echo(boot_time, number) => {
            let probe = encode_packet(&Packet::Probe(boot_time, number), ip.reversed(), key);
            return super::echo(&probe).unwrap_or_default();
        }
    };
    let mac_len = key.map_or(0, Key::mac_len);
    let mut bytes = Vec::with_capacity(HEADER_LEN + mac_len + body.len());
    bytes.put_u32(boot_time.0);
    bytes.put_u8(kind);
    bytes.put_u16(key.map_or(0, |key| key.id.0));
    bytes.put_u8(mac_len as u8);
    if let Some(key) = key {
        bytes.extend(key.mac(ip, &bytes, &body));
    }
    bytes.extend(body);
    bytes
}

/// Authenticates a message against `keys`, then reads it.
pub fn decode<A: Address>(
    bytes: &[u8],
    ip: Envelope<A>,
    keys: &[Key],
) -> Result<Message<A>, Rejection> {
    match decode_packet(bytes, ip, keys)? {
        Packet::Message(message, _) => Ok(message),
        _ => Err(Rejection::MalformedMessage),
    }
}

/// The key that a message names.
pub(crate) fn key_id(bytes: &[u8]) -> Option<KeyId> {
    bytes.get(5..)?.try_get_u16().ok().map(KeyId)
}

/// Like [`decode`], with the extensions.
pub fn decode_packet<A: Address>(
    mut bytes: &[u8],
    ip: Envelope<A>,
    keys: &[Key],
) -> Result<Packet<A>, Rejection> {
    if matches!(bytes, [0x20..=0x2f, ..]) && checksum(ip, IP_PROTOCOL, bytes) == [0, 0] {
        return Err(Rejection::PimRouter);
    }
    let header = take(&mut bytes, HEADER_LEN)?;
    let mut fields = header;
    let boot_time = BootTime(fields.try_get_u32()?);
    // The version is the high nibble, so any other than 0 makes an unknown type.
    let kind = fields.try_get_u8()?;
    let key_id = KeyId(fields.try_get_u16()?);
    let mac = take(&mut bytes, fields.try_get_u8()?.into())?;
    verify_mac(keys, key_id, mac, |key| match (kind, header) {
        // An echo still has the MAC that we gave the probe.
        (ECHO, &[a, b, c, d, _, e, f, g]) => {
            key.mac(ip.reversed(), &[a, b, c, d, PROBE, e, f, g], bytes)
        }
        _ => key.mac(ip, header, bytes),
    })?;
    Ok(match kind {
        PROBE | ECHO => {
            let mut number = bytes.strip_prefix(PROBE_MARK).ok_or(Rejection::MalformedMessage)?;
            let packet = if kind == PROBE { Packet::Probe } else { Packet::Echo };
            packet(boot_time, ProbeNumber(number.try_get_u32()?))
        }
        DEMAND => {
            let header = DemandHeader::get(&mut bytes)?;
            Packet::Demand(boot_time, header, DemandEntry::get_all(&mut bytes)?)
        }
        DEMAND_ACK => Packet::DemandAck(boot_time, DemandHeader::get(&mut bytes)?),
        PATH_QUERY | PATH_ANSWER => {
            let id = PathId(bytes.try_get_u64()?);
            Packet::Path(boot_time, id, PathMessage::get(kind, &mut bytes)?)
        }
        BUNDLE => Packet::bundle(boot_time, bundle::get_entries(&mut bytes)?),
        BUNDLE_ACK => Packet::BundleAck(boot_time, BundleAck::get(&mut bytes)?),
        _ => {
            let mut offer = None;
            let body = get_body(kind, &mut bytes, &mut offer)?;
            Packet::Message(Message { boot_time, body }, offer)
        }
    })
}

fn put_body<A: Address>(bytes: &mut Vec<u8>, body: &Body<A>, offer: Option<&Offer<A>>) -> u8 {
    match body {
        Body::Hello(options) => {
            put_options(bytes, options, offer);
            HELLO
        }
        Body::Sync(sync) => {
            put_sync(bytes, sync, offer);
            SYNC
        }
        &Body::Statement { sg, sn, statement } => put_statement(bytes, (sg, sn, statement)),
        Body::Ack(ack) => {
            put_sg(bytes, ack.sg);
            bytes.put_u32(ack.neighbor_boot_time.0);
            bytes.put_u32(ack.neighbor_snapshot_sn.0);
            bytes.put_u32(ack.my_snapshot_sn.0);
            bytes.put_u32(ack.sn.0);
            ACK
        }
    }
}

fn get_body<A: Address>(
    kind: u8,
    bytes: &mut &[u8],
    offer: &mut Option<Offer<A>>,
) -> Result<Body<A>, Rejection> {
    Ok(match kind {
        HELLO => {
            let options = get_options(bytes, offer)?;
            options.hold_time.ok_or(Rejection::MalformedMessage)?;
            Body::Hello(options)
        }
        SYNC => Body::Sync(get_sync(bytes, offer)?),
        ACK => Body::Ack(Ack {
            sg: get_sg(bytes)?,
            neighbor_boot_time: BootTime(bytes.try_get_u32()?),
            neighbor_snapshot_sn: Sn(bytes.try_get_u32()?),
            my_snapshot_sn: Sn(bytes.try_get_u32()?),
            sn: Sn(bytes.try_get_u32()?),
        }),
        _ => {
            let (sg, sn, statement) = get_statement(kind, bytes)?;
            Body::Statement { sg, sn, statement }
        }
    })
}

fn put_sync<A: Address>(bytes: &mut Vec<u8>, sync: &Sync<A>, offer: Option<&Offer<A>>) {
    bytes.put_u32(sync.my_snapshot_sn.0);
    bytes.put_u32(sync.neighbor_snapshot_sn.0);
    bytes.put_u32(sync.neighbor_boot_time.0);
    let master = if sync.master { MASTER } else { 0 };
    let more = if sync.entries.is_empty() { 0 } else { MORE };
    bytes.put_u32(master | more | (sync.sync_sn.0 & SYNC_SN));
    for &(sg, rpc) in &sync.entries {
        put_sg(bytes, sg);
        put_rpc(bytes, rpc);
    }
    if sync.entries.is_empty() {
        put_options(bytes, &sync.options, offer);
    }
}

fn get_sync<A: Address>(
    bytes: &mut &[u8],
    offer: &mut Option<Offer<A>>,
) -> Result<Sync<A>, Rejection> {
    let my_snapshot_sn = Sn(bytes.try_get_u32()?);
    let neighbor_snapshot_sn = Sn(bytes.try_get_u32()?);
    let neighbor_boot_time = BootTime(bytes.try_get_u32()?);
    let flags = bytes.try_get_u32()?;
    let mut entries = Vec::new();
    while flags & MORE != 0 && (entries.is_empty() || !bytes.is_empty()) {
        entries.push((get_sg(bytes)?, get_rpc(bytes)?));
    }
    Ok(Sync {
        my_snapshot_sn,
        neighbor_snapshot_sn,
        neighbor_boot_time,
        master: flags & MASTER != 0,
        sync_sn: SyncSn(flags & SYNC_SN),
        entries,
        options: get_options(bytes, offer)?,
    })
}

fn put_options<A: Address>(bytes: &mut Vec<u8>, options: &Options, offer: Option<&Offer<A>>) {
    if let Some(hold_time) = options.hold_time {
        bytes.put_u16(HOLD_TIME);
        bytes.put_u16(2);
        bytes.put_u16(hold_time.as_secs().try_into().unwrap_or(u16::MAX));
    }
    if let Some(sn) = options.checkpoint_sn {
        bytes.put_u16(CHECKPOINT_SN);
        bytes.put_u16(4);
        bytes.put_u32(sn.0);
    }
    if let Some(offer) = offer {
        offer.put(bytes);
    }
}

fn get_options<A: Address>(
    bytes: &mut &[u8],
    offer: &mut Option<Offer<A>>,
) -> Result<Options, Rejection> {
    let mut options = Options::default();
    while !bytes.is_empty() {
        let (kind, length) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
        let mut value = take(bytes, length.into())?;
        match kind {
            HOLD_TIME => options.hold_time = Some(Duration::from_secs(value.try_get_u16()?.into())),
            CHECKPOINT_SN => options.checkpoint_sn = Some(Sn(value.try_get_u32()?)),
            _ => Offer::get(offer, kind, value)?,
        }
    }
    Ok(options)
}
