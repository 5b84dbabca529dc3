//! The codecs, against messages captured from hpim-dm (Python).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use hpim_proto::membership::{self, Query, Version};
use hpim_proto::wire::*;
use hpim_proto::{Address, BootTime, Rejection, Rpc, Sg, Sn, SyncSn};
use serde_json::Value;
use strum::IntoEnumIterator;

const IP: Envelope<Ipv4Addr> =
    Envelope { source: Ipv4Addr::new(10, 0, 0, 1), destination: Ipv4Addr::new(224, 0, 0, 13) };

fn address<A: Address>(value: &Value) -> Option<A> {
    A::from_ip(value.as_str().unwrap().parse::<IpAddr>().unwrap())
}

fn message<A: Address>(vector: &Value) -> Message<A> {
    let number = |value: &Value| value.as_u64().unwrap() as u32;
    let sn = |name: &str| Sn(number(&vector[name]));
    let sg = |v: &Value| Sg {
        source: address(&v["source"]).unwrap(),
        group: address(&v["group"]).unwrap(),
    };
    let rpc = |v: &Value| Rpc::new(number(&v["preference"]), number(&v["metric"]));
    let options = Options {
        hold_time: vector["hold_time"].as_u64().map(Duration::from_secs),
        checkpoint_sn: vector.get("checkpoint_sn").map(|sn| Sn(number(sn))),
    };
    let statement = |statement| Body::Statement { sg: sg(vector), sn: sn("sn"), statement };
    let body = match vector["type"].as_str().unwrap() {
        "hello" => Body::Hello(options),
        "sync" => Body::Sync(Sync {
            my_snapshot_sn: sn("my_snapshot_sn"),
            neighbor_snapshot_sn: sn("neighbor_snapshot_sn"),
            neighbor_boot_time: BootTime(number(&vector["neighbor_boot_time"])),
            master: vector["master"] == true,
            sync_sn: SyncSn(number(&vector["sync_sn"])),
            entries: vector["trees"]
                .as_array()
                .into_iter()
                .flatten()
                .map(|t| (sg(t), rpc(t)))
                .collect(),
            options,
        }),
        "iam-upstream" => statement(Statement::IamUpstream(rpc(vector))),
        "iam-no-longer-upstream" => statement(Statement::IamNoLongerUpstream),
        "interest" => statement(Statement::Interest),
        "no-interest" => statement(Statement::NoInterest),
        _ => Body::Ack(Ack {
            sg: sg(vector),
            neighbor_boot_time: BootTime(number(&vector["neighbor_boot_time"])),
            neighbor_snapshot_sn: sn("neighbor_snapshot_sn"),
            my_snapshot_sn: sn("my_snapshot_sn"),
            sn: sn("sn"),
        }),
    };
    Message { boot_time: BootTime(number(&vector["boot_time"])), body }
}

/// Returns whether the vector is of this family.
fn check_vector<A: Address>(vector: &Value) -> bool {
    let Some(source) = address::<A>(&vector["src"]) else { return false };
    let ip = Envelope { source, destination: address(&vector["dst"]).unwrap() };
    let key = vector.get("key_id").map(|_| Key::new(KeyId(7), Algorithm::Sha256, "example-key"));
    let bytes = hex::decode(vector["hex"].as_str().unwrap()).unwrap();
    assert_eq!(decode(&bytes, ip, key.as_slice()), Ok(message(vector)), "{vector}");
    assert_eq!(encode(&message(vector), ip, key.as_ref()), bytes, "{vector}");
    true
}

#[test]
fn every_vector_is_read_and_written_byte_for_byte() {
    let vectors =
        include_str!("wire-vectors.jsonl").lines().map(|l| serde_json::from_str(l).unwrap());
    let checked = vectors.filter(|v| check_vector::<Ipv4Addr>(v) || check_vector::<Ipv6Addr>(v));
    assert_eq!(checked.count(), 30);
}

fn hello() -> Message<Ipv4Addr> {
    let options = Options { hold_time: Some(Duration::from_secs(40)), checkpoint_sn: None };
    Message { boot_time: BootTime(1_800_000_000), body: Body::Hello(options) }
}

#[test]
fn any_changed_bit_or_address_fails_authentication() {
    for algorithm in Algorithm::iter() {
        let keys = [Key::new(KeyId(0), algorithm, "secret")];
        let bytes = encode(&hello(), IP, keys.first());
        assert_eq!(decode(&bytes, IP, &keys), Ok(hello()));
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(decode(&changed, IP, &keys).is_err(), "{algorithm}, bit {bit}");
        }
        let moved = Envelope { source: Ipv4Addr::new(10, 0, 0, 2), ..IP };
        assert_eq!(decode(&bytes, moved, &keys), Err(Rejection::KeyMismatch));
    }
}

#[test]
fn each_key_problem_has_its_own_reason() {
    let key = |id, secret: &str| Key::new(KeyId(id), Algorithm::Sha1, secret);
    let signed = encode(&hello(), IP, Some(&key(1, "one")));
    assert_eq!(decode(&signed, IP, &[key(2, "two"), key(1, "one")]), Ok(hello()));
    assert_eq!(decode(&signed, IP, &[]), Err(Rejection::KeyUnknown));
    assert_eq!(decode(&signed, IP, &[key(1, "other")]), Err(Rejection::KeyMismatch));
    let unsigned = encode(&hello(), IP, None);
    assert_eq!(decode(&unsigned, IP, &[key(0, "one")]), Err(Rejection::KeyMissing));
    assert_eq!(format!("{:?}", key(1, "one")), "Key(1, sha1)");
}

#[test]
fn a_pim_hello_is_told_apart() {
    let pim_hello = hex::decode("2000df93000100020069").unwrap();
    assert_eq!(decode(&pim_hello, IP, &[]), Err(Rejection::PimRouter));
}

#[test]
fn unknown_options_are_skipped_but_hold_time_is_required() {
    let mut bytes = encode(&hello(), IP, None);
    bytes.extend([0, 99, 0, 3, 1, 2, 3]);
    assert_eq!(decode(&bytes, IP, &[]), Ok(hello()));
    assert_eq!(decode(&bytes[..8], IP, &[]), Err(Rejection::MalformedMessage));
}

#[test]
fn a_general_query_has_the_bytes_of_rfc_9776() {
    let query = |interval| {
        membership::Message::Query(Query {
            version: Version::SourceFilters,
            group: None,
            sources: Vec::new(),
            max_response: Duration::from_secs(10),
            suppress: false,
            robustness: 2,
            interval: Duration::from_secs(interval),
        })
    };
    assert_eq!(hex::encode(membership::encode(&query(125), IP)), "1164ec1e00000000027d0000");
    // 0xa3 is (0x10 | 3) << (2 + 3).
    let bytes = membership::encode(&query(608), IP);
    assert_eq!(bytes[9], 0xa3);
    assert_eq!(membership::decode(&bytes, IP), Ok(Some(query(608))));
}

/// The bytes are written by hand, after `docs/protocol.md`.
#[test]
fn bundles_and_their_acknowledgments_have_the_documented_bytes() {
    let (boot_time, tree) = (BootTime(0x6b00_0000), "0a000005ef010101");
    let sg = Sg { source: Ipv4Addr::new(10, 0, 0, 5), group: Ipv4Addr::new(239, 1, 1, 1) };
    let read = |kind: &str, body: &str| {
        let bytes = hex::decode(format!("6b000000{kind}000000{body}").replace(' ', "")).unwrap();
        let packet = decode_packet(&bytes, IP, &[]);
        assert!(packet.iter().all(|packet| encode_packet(packet, IP, None) == bytes));
        packet
    };
    let entries =
        vec![(sg, Sn(7), Statement::IamUpstream(Rpc::new(2, 3))), (sg, Sn(8), Statement::Interest)];
    let interest = format!("04 {tree} 00000008");
    assert_eq!(
        read("09", &format!("02 {tree} 00000007 00000002 00000003 {interest}")),
        Ok(Packet::Bundle(boot_time, entries))
    );
    let ack = BundleAck {
        neighbor_boot_time: BootTime(1),
        neighbor_snapshot_sn: Sn(2),
        my_snapshot_sn: Sn(3),
        sns: vec![Sn(7)..=Sn(8)],
    };
    let numbers = "00000001 00000002 00000003";
    assert_eq!(
        read("0a", &format!("{numbers} 00000007 00000008")),
        Ok(Packet::BundleAck(boot_time, ack))
    );

    assert!(read("09", &interest.repeat(64)).is_ok());
    for (kind, body) in [
        ("09", interest.repeat(65)),
        ("09", String::new()),
        ("09", format!("06 {tree} 00000008")),
        ("0a", numbers.into()),
        ("0a", format!("{numbers} 00000008 00000007")),
    ] {
        assert_eq!(read(kind, &body), Err(Rejection::MalformedMessage));
    }
}

/// The bytes are written by hand, after `docs/protocol.md`.
#[test]
fn a_demand_is_as_the_manual_describes_it() {
    let (boot_time, border) = (BootTime(0x6b00_0001), BorderId(7));
    let header = DemandHeader {
        neighbor_boot_time: BootTime(2),
        neighbor_snapshot_sn: Sn(3),
        my_snapshot_sn: Sn(4),
        sn: Sn(5),
    };
    let (group, filter) =
        (Ipv4Addr::new(239, 1, 1, 1), hpim_proto::SourceFilter::include([IP.source]));
    let entries = vec![
        DemandEntry::Border(border, Way::Offers(Hops(2))),
        DemandEntry::Border(border, Way::Follows),
        DemandEntry::Wish(border, group, filter),
    ];
    let numbers = "00000002 00000003 00000004 00000005";
    let ways = "00 0000000000000007 02  00 0000000000000007 ff";
    let demand =
        format!("6b000001 0b000000 {numbers} {ways} 01 0000000000000007 01 ef010101 0a000001");
    let bytes = |text: &str| hex::decode(text.replace(' ', "")).unwrap();
    for (packet, text) in [
        (Packet::Demand(boot_time, header, entries), demand.clone()),
        (Packet::DemandAck(boot_time, header), format!("6b000001 0c000000 {numbers}")),
    ] {
        assert_eq!(encode_packet(&packet, IP, None), bytes(&text));
        assert_eq!(decode_packet(&bytes(&text), IP, &[]), Ok(packet));
    }
    for (good, bad) in [("ef010101", "e0000001"), (" 01 ef", " 02 ef"), ("ff 01", "ff 03")] {
        let decoded = decode_packet(&bytes(&demand.replace(good, bad)), IP, &[]);
        assert_eq!(decoded, Err(Rejection::MalformedMessage));
    }
}

#[test]
fn the_handover_statements_have_these_bytes() {
    let sg = Sg { source: Ipv4Addr::new(10, 0, 0, 5), group: Ipv4Addr::new(239, 1, 1, 1) };
    let ip = Envelope { source: sg.source, destination: sg.source };
    let standby = |rpc, is_interested, is_forwarding| {
        AnyStatement::Standby(Standby { rpc, is_interested, is_forwarding })
    };
    for (statement, kind, rpc) in [
        (AnyStatement::Overlap(Rpc::new(4, 5)), "10", "0000000400000005"),
        (standby(Some(Rpc::new(4, 5)), false, true), "1d", "0000000400000005"),
        (standby(None, true, false), "1a", "0000000000000000"),
    ] {
        let packet = Packet::HandoverBundle(BootTime(1), vec![(sg, Sn(2), statement)]);
        let bytes =
            hex::decode(format!("0000000109000000{kind}0a000005ef01010100000002{rpc}")).unwrap();
        assert_eq!(encode_packet(&packet, ip, None), bytes);
        assert_eq!(decode_packet(&bytes, ip, &[]), Ok(packet));
        assert!(decode_packet(&bytes[..bytes.len() - 1], ip, &[]).is_err());
    }
}
