//! The codecs are tried from both ends. Messages that are made up must be accepted as they were
//! written. Bytes that are made up may be refused, but some of every kind must get through.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use hpim_proto::membership::{self, Query, Record, RecordKind, Version};
use hpim_proto::pim::{self, Entry};
use hpim_proto::wire::{
    self, Ack, Body, Envelope, Extension, Message, Options, Packet, ProbeNumber, Statement, Sync,
};
use hpim_proto::{Address, BootTime, Family, Prefix, Rpc, Sg, Sn, SyncSn};
use hpim_sim::arbitrary::*;
use hpim_sim::{Numbering, for_both_families};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use proptest::{option, sample};

for_both_families!(
    every_hpim_packet_is_read_as_it_was_written,
    an_offer_is_read_from_its_options_and_survives,
    hpim_bytes_of_every_kind_survive_a_round_trip,
    every_membership_message_is_read_as_it_was_written,
    membership_bytes_of_every_kind_survive_a_round_trip,
    damaged_pim_messages_of_every_kind_survive_and_disturb_nothing,
);

#[track_caller]
fn for_all<S: Strategy>(values: S, check: impl Fn(S::Value)) {
    let config = ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let check = |value| {
        check(value);
        Ok(())
    };
    TestRunner::new(config).run(&values, check).unwrap();
}

/// Small numbers are common, so that lengths and counts often fit.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![3 => Just(0), 2 => 0..7u8, 2 => any::<u8>()], 0..100)
}

fn address<A: Address>() -> impl Strategy<Value = A> {
    (1..=u128::MAX >> (128 - 8 * A::LEN)).prop_map(A::from_u128)
}

fn sg<A: Address>() -> impl Strategy<Value = Sg<A>> {
    (0..100_u8, 0..1000_u32)
        .prop_map(|(host, group)| Sg { source: A::on_link(1, host), group: A::group(group) })
}

fn rpc() -> impl Strategy<Value = Rpc> {
    any::<(u32, u32)>().prop_map(|(preference, metric)| Rpc::new(preference, metric))
}

fn options() -> impl Strategy<Value = Options> {
    (any::<u16>(), option::of(any::<u32>())).prop_map(|(seconds, checkpoint)| Options {
        hold_time: Some(Duration::from_secs(seconds.into())),
        checkpoint_sn: checkpoint.map(Sn),
    })
}

fn body<A: Address>() -> impl Strategy<Value = Body<A>> {
    let statement = prop_oneof![
        rpc().prop_map(Statement::IamUpstream),
        Just(Statement::IamNoLongerUpstream),
        Just(Statement::Interest),
        Just(Statement::NoInterest),
    ];
    let sync = (any::<([u32; 3], bool)>(), 0..1_u32 << 30, vec((sg(), rpc()), 0..3), options())
        .prop_map(|(([mine, theirs, boot_time], master), sync_sn, entries, options)| Sync {
            my_snapshot_sn: Sn(mine),
            neighbor_snapshot_sn: Sn(theirs),
            neighbor_boot_time: BootTime(boot_time),
            master,
            sync_sn: SyncSn(sync_sn),
            options: if entries.is_empty() { options } else { Options::default() },
            entries,
        });
    let ack = (sg(), any::<[u32; 4]>()).prop_map(|(sg, [boot_time, theirs, mine, sn])| Ack {
        sg,
        neighbor_boot_time: BootTime(boot_time),
        neighbor_snapshot_sn: Sn(theirs),
        my_snapshot_sn: Sn(mine),
        sn: Sn(sn),
    });
    prop_oneof![
        options().prop_map(Body::Hello),
        sync.prop_map(Body::Sync),
        (sg(), any::<u32>(), statement).prop_map(|(sg, sn, statement)| Body::Statement {
            sg,
            sn: Sn(sn),
            statement
        }),
        ack.prop_map(Body::Ack),
    ]
}

fn every_hpim_packet_is_read_as_it_was_written<A: Address>() {
    for_all((any::<[u32; 2]>(), body::<A>(), address(), address()), |(numbers, body, from, to)| {
        let (boot_time, number) = (BootTime(numbers[0]), ProbeNumber(numbers[1]));
        for packet in [
            Packet::Message(Message { boot_time, body }, None),
            Packet::Probe(boot_time, number),
            Packet::Echo(boot_time, number),
        ] {
            expect_packet_to_survive(&packet, Envelope { source: from, destination: to });
        }
    });
}

/// The options are written by hand here, after `docs/protocol.md`.
fn an_offer_is_read_from_its_options_and_survives<A: Address>() {
    let subnets = vec((address::<A>(), 0..=8 * A::LEN as u8), 0..=16);
    for_all((any::<(u32, bool)>(), subnets, options()), |((bits, ignores), subnets, options)| {
        let hello = Message { boot_time: BootTime(0x6b00_0000), body: Body::<A>::Hello(options) };
        let ip = Envelope { source: A::UNSPECIFIED, destination: A::ALL_HPIM_ROUTERS };
        let mut bytes = wire::encode(&hello, ip, None);
        bytes.extend([0x68, 1, 0, 4].into_iter().chain(bits.to_be_bytes()));
        bytes.extend([0x68, 2]);
        bytes.extend((1 + subnets.len() as u16 * (A::LEN as u16 + 1)).to_be_bytes());
        bytes.push(ignores.into());
        for (address, length) in &subnets {
            bytes.extend(&address.to_u128().to_be_bytes()[16 - A::LEN..]);
            bytes.push(*length);
        }
        let Some(Packet::Message(message, Some(offer))) = hpim_round_trip::<A>(&bytes) else {
            panic!("no offer was read");
        };
        let subnets = Vec::from_iter(subnets.into_iter().map(|(a, length)| Prefix::new(a, length)));
        let listed =
            [Extension::Liveness, Extension::Attachment].map(|e| offer.extensions.contains(e));
        assert_eq!((message, offer.ignores_hosts, offer.subnets), (hello, ignores, subnets));
        assert_eq!(listed, [bits & 1 != 0, bits & 2 != 0]);
    });
}

fn hpim_bytes_of_every_kind_survive_a_round_trip<A: Address>() {
    // A Hello needs its Hold Time, a probe its mark, and a tree a source and a group that are valid.
    let hold_time = [0, 1, 0, 2, 0, 40];
    let tree =
        [A::on_link(1, 1), A::group(0)].map(|a| a.to_u128().to_be_bytes()[16 - A::LEN..].to_vec());
    let entry = [&[4], &tree.concat()[..]].concat();
    let zeros = [16, 100].map(|length| vec![0; length]);
    let starts =
        [&[Vec::new(), hold_time.into(), b"live".into(), tree.concat(), entry], &zeros[..]]
            .concat();
    let accepted = RefCell::new(BTreeSet::new());
    for_all((0..16_u8, sample::select(starts), bytes()), |(kind, start, rest)| {
        for length in [0, 4, 100] {
            let header = [0x6b, 0, 0, 0, kind, 0, 0, 0];
            let bytes = [&header, &start[..], &rest[..rest.len().min(length)]].concat();
            if hpim_round_trip::<A>(&bytes).is_some() {
                accepted.borrow_mut().insert(kind);
            }
        }
    });
    assert_eq!(accepted.take(), BTreeSet::from_iter(0..=14));
}

fn membership_message<A: Address>() -> impl Strategy<Value = membership::Message<A>> {
    let record = (1..=6_u8, address(), vec(address(), 0..4)).prop_map(|(kind, group, sources)| {
        Record { kind: RecordKind::from_repr(kind).unwrap(), group, sources }
    });
    let mut older =
        vec![(Version::Leaves, RecordKind::IsExclude), (Version::Leaves, RecordKind::ToInclude)];
    if A::FAMILY == Family::V4 {
        older.push((Version::Joins, RecordKind::IsExclude));
    }
    let older_report = (sample::select(older), address()).prop_map(|((version, kind), group)| {
        membership::Message::Report(version, vec![Record { kind, group, sources: Vec::new() }])
    });
    // Times below 128 units have an exact code in every version.
    let times = (1..128_u32, 0..128_u64);
    let query = (option::of(address()), vec(address(), 0..4), times, any::<[bool; 2]>(), 0..8_u8)
        .prop_map(|(group, sources, (tenths, seconds), [is_older, suppress], robustness)| {
            let max_response = Duration::from_millis(100) * tenths;
            let older = Query {
                version: Version::Leaves,
                group,
                sources: Vec::new(),
                max_response,
                suppress: false,
                robustness: 0,
                interval: Duration::ZERO,
            };
            let (version, interval) = (Version::SourceFilters, Duration::from_secs(seconds));
            let newer = Query { version, sources, suppress, robustness, interval, ..older.clone() };
            membership::Message::Query(if is_older { older } else { newer })
        });
    let report = |records| membership::Message::Report(Version::SourceFilters, records);
    prop_oneof![query, older_report, vec(record, 0..4).prop_map(report)]
}

fn every_membership_message_is_read_as_it_was_written<A: Address>() {
    for_all((membership_message::<A>(), address(), address()), |(message, source, destination)| {
        let ip = Envelope { source, destination };
        assert_eq!(membership::decode(&membership::encode(&message, ip), ip), Ok(Some(message)));
    });
}

fn membership_bytes_of_every_kind_survive_a_round_trip<A: Address>() {
    let kinds: [&[u8]; 2] = [&[0x11, 0x12, 0x16, 0x17, 0x22], &[130, 131, 132, 143]];
    let accepted = RefCell::new(BTreeSet::new());
    for_all((sample::select(kinds.concat()), bytes()), |(kind, body)| {
        for length in [7, 23, 100] {
            let bytes = [&[kind], &body[..body.len().min(length)]].concat();
            if membership_round_trip::<A>(&bytes).is_some() {
                accepted.borrow_mut().insert(kind);
            }
        }
    });
    assert_eq!(Vec::from_iter(accepted.take()), kinds[usize::from(A::FAMILY == Family::V6)]);
}

#[test]
fn no_sequence_of_events_panics_or_leaves_a_tree() {
    for_all(vec(any::<u8>(), 0..400), |bytes| play_events(&bytes));
}

fn damaged_pim_messages_of_every_kind_survive_and_disturb_nothing<A: Address>() {
    let (sg, own) = (Sg { source: A::on_link(2, 100), group: A::group(0) }, A::on_link(1, 1));
    let samples = [
        hpim_sim::pim::hello(7, vec![own]),
        hpim_sim::pim::join(own, sg.group, Entry::Source(sg.source)),
        hpim_sim::pim::prune(A::on_link(1, 100), sg.group, Entry::Shared(own)),
        hpim_sim::pim::assert(sg, true, 0),
        pim::Message::Register(vec![1; 50]),
        pim::Message::NullRegister(sg),
        pim::Message::RegisterStop(sg),
    ];
    let (ip, kinds) = (Envelope { source: own, destination: own }, RefCell::new(HashSet::new()));
    let damage = (vec(any::<(sample::Index, u8)>(), 0..3), option::of(0..80_usize));
    for_all((sample::select(samples.to_vec()), damage), |(message, (changes, length))| {
        let mut bytes = pim::encode(&message, ip);
        assert_eq!(pim::decode(&bytes, ip), Ok(message));
        changes.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        bytes.truncate(length.unwrap_or(usize::MAX));
        if let Some(message) = pim_round_trip::<A>(&bytes) {
            kinds.borrow_mut().insert(std::mem::discriminant(&message));
            play_pim::<A>(&bytes);
        }
    });
    assert_eq!(kinds.borrow().len(), 6);
}
