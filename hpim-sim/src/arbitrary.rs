//! What must hold for any bytes at all. The fuzzers and the property tests share these.

use std::net::Ipv4Addr;
use std::time::Duration;

use hpim_proto::membership::{self, Query, RecordKind, Version};
use hpim_proto::pim;
use hpim_proto::wire::{
    self, Ack, Algorithm, Body, BorderId, BundleAck, DemandEntry, DemandHeader, Envelope, Hops,
    Key, KeyId, Message, Offer, Options, Packet, PathId, PathMessage, Statement, Sync, Way,
};
use hpim_proto::{
    Address, BootTime, Protocol, Rejection, Rpc, Sg, Sn, SourceFilter, SyncSn, Transmit,
};

use crate::{Metrics, Network, Numbering, Topology};

/// Whatever the decoder accepts must be written and read back as the same, with a key and without.
/// Gives what was accepted, so that a caller can make sure that something is.
pub fn hpim_round_trip<A: Address>(bytes: &[u8]) -> Option<Packet<A>> {
    let ip = Envelope { source: A::on_link(1, 1), destination: A::on_link(1, 2) };
    let (decoded, echo) = (wire::decode_packet(bytes, ip, &[]), wire::echo(bytes));
    let without_extensions = match decoded.clone() {
        Ok(Packet::Message(message, _)) => Ok(message),
        Ok(_) => Err(Rejection::MalformedMessage),
        Err(why) => Err(why),
    };
    assert_eq!(wire::decode(bytes, ip, &[]), without_extensions);
    if let Some(echo) = &echo {
        let changed = bytes.iter().zip(echo).filter(|(before, after)| before != after).count();
        assert_eq!((echo.len(), changed), (bytes.len(), 1), "an echo differs only in its type");
        assert!(matches!(decoded, Ok(Packet::Probe(..)) | Err(_)), "only a probe is echoed");
        assert_eq!(wire::echo(echo), None, "an echo is not echoed");
    }
    let packet = decoded.ok()?;
    expect_packet_to_survive(&packet, ip);
    Some(packet)
}

/// The packet must be read back as it was written, and a probe's echo must come back to its sender.
pub fn expect_packet_to_survive<A: Address>(packet: &Packet<A>, ip: Envelope<A>) {
    let expect = |bytes: &[u8], ip, keys, wanted: Packet<A>| {
        let decoded = wire::decode_packet(bytes, ip, keys);
        // A BootTime from before 1996 can make a message look like PIM.
        if !(matches!(bytes, [0x20..=0x2f, ..]) && decoded == Err(Rejection::PimRouter)) {
            assert_eq!(decoded, Ok(wanted));
        }
    };
    let key = [Key::new(KeyId(3), Algorithm::Md5, "secret")];
    for keys in [&[][..], &key] {
        let bytes = wire::encode_packet(packet, ip, keys.first());
        expect(&bytes, ip, keys, packet.clone());
        match (packet, wire::echo(&bytes)) {
            (&Packet::Probe(boot_time, number), echo) => {
                let back = Envelope { source: ip.destination, destination: ip.source };
                let echo = echo.expect("a probe is echoed");
                expect(&echo, back, keys, Packet::Echo(boot_time, number));
            }
            (_, echo) => assert_eq!(echo, None),
        }
    }
}

/// Like [`hpim_round_trip`], for IGMP or MLD. The bytes get the right checksum first.
pub fn membership_round_trip<A: Address>(bytes: &[u8]) -> Option<membership::Message<A>> {
    let ip = Envelope { source: A::UNSPECIFIED, destination: A::ALL_NODES };
    let message = membership::decode(&membership::sealed(bytes.to_vec(), ip), ip).ok()??;
    let again = membership::decode(&membership::encode(&message, ip), ip);
    assert_eq!(again, Ok(Some(message.clone())));
    Some(message)
}

/// Like [`hpim_round_trip`], for PIM. The bytes get the right checksum first.
pub fn pim_round_trip<A: Address>(bytes: &[u8]) -> Option<pim::Message<A>> {
    let ip = Envelope { source: A::on_link(1, 1), destination: A::ALL_HPIM_ROUTERS };
    let mut message = pim::decode(&pim::sealed(bytes.to_vec(), ip), ip).ok()?;
    if let pim::Message::JoinPrune(it) = &mut message {
        it.has_unsupported = false;
    }
    assert_eq!(pim::decode(&pim::encode(&message, ip), ip), Ok(message.clone()));
    Some(message)
}

/// Has a neighbor say the parts of the bytes to a border that joins, forwards and registers. Nothing may
/// panic, and once that neighbor has gone, the border must ask the other one as before.
pub fn play_pim<A: Address>(bytes: &[u8]) {
    let mut network = Network::<A>::stopped(
        Topology::parse("wan: Peer X R1.pim; lan: R1.lan Host"),
        Metrics::Growing,
        0,
    );
    let [peer, stranger] = ["Peer", "X"].map(|name| network.topology().port(name).clone());
    network.configure_options("R1.pim", |it| it.pim = Some(crate::pim::options(peer.address())));
    network.start_all();
    network.say_pim("Peer", &crate::pim::hello(1, vec![peer.address()]));
    network.say_pim("X", &crate::pim::hello(1, Vec::new()));
    network.join("Host", A::group(0));
    network.send("Host", A::group(0));
    let ip = Envelope { source: stranger.control_address(), destination: A::ALL_HPIM_ROUTERS };
    for part in bytes.split(|&byte| byte == 0xaa).take(16) {
        network.send_pim("X", ip, pim::sealed(part.to_vec(), ip));
        network.run_for(Duration::from_millis(100));
    }
    network.say_pim("X", &crate::pim::goodbye());
    network.run_for(Duration::from_secs(1));
    let messages = network.pim_messages("R1.pim").into_iter().map(|(_, message)| message);
    let held = crate::pim::held_by(peer.control_address(), messages);
    assert!(held.contains(&(A::group(0), pim::Entry::Shared(peer.address()))), "{held:?}");
}

type Net = Network<Ipv4Addr>;

/// Reads the bytes as events for two routers, whose neighbor `X` says whatever it likes. Nothing
/// may panic, and once all is quiet no tree may be left.
pub fn play_events(bytes: &[u8]) {
    let mut network = Net::synced(
        "src: Source R1.up; lan: R1.down R2.up X; far: R2.down Host; wan: R1.up2",
        Metrics::Flat(20),
    );
    for router in ["R1", "R2"] {
        if bytes.first().is_some_and(|first| first & 1 == 1) {
            network.offer_extensions(router, None);
        }
        network.configure(router, |settings| {
            (settings.limits.flows, settings.limits.sources_per_interface) = (5, 6);
            settings.timers.source_active = Duration::from_secs(20);
        });
    }
    for &[kind, a, b, c] in bytes.as_chunks().0.iter().take(200) {
        play_event(&mut network, kind, [a, b, c]);
        while network.step(network.now + Duration::from_millis(u64::from(kind >> 6))) {}
    }
    network.run_for(Duration::from_secs(100));
    for router in ["R1", "R2"].into_iter().filter_map(|name| network.router(name)) {
        assert!(router.tree_count() == 0 && router.is_settled());
    }
}

fn play_event(network: &mut Net, kind: u8, [a, b, c]: [u8; 3]) {
    let (router, port) = if kind & 0x20 == 0 { ("R1", "R1.down") } else { ("R2", "R2.up") };
    let (group, outsider) =
        (Ipv4Addr::group(u32::from(a % 8)), network.topology().port("X").clone());
    let sources: Vec<_> = (0..4)
        .filter(|bit| c >> bit & 1 == 1)
        .map(|host| Ipv4Addr::on_link(1, 100 + host))
        .collect();
    let version =
        [Version::Joins, Version::Leaves, Version::SourceFilters][usize::from(c >> 4) % 3];
    match kind % 16 {
        0 => _ = network.send("Source", group),
        1 => network.run_for(Duration::from_millis(u64::from(a) * u64::from(b))),
        2 => network.start(router),
        3 => network.set_up(port, a % 4 > 0),
        4 if a % 2 == 0 => network.set_route(router, "src", None),
        4 => network.reroute(),
        5 => network.skip_to_sn(port, Sn(u32::MAX - (1 << 16) - u32::from(a % 4))),
        6 => network.report(
            "X",
            version,
            RecordKind::from_repr(b % 6 + 1).expect("one of six"),
            group,
            &sources,
        ),
        7 => {
            let (max_response, interval) =
                (Duration::from_millis(100) * u32::from(b), Duration::from_secs(b.into()));
            let query = Query {
                version,
                group: (a < 200).then_some(group),
                sources,
                max_response,
                suppress: c > 200,
                robustness: a >> 5,
                interval,
            };
            network.send_membership(
                outsider.id,
                Ipv4Addr::on_link(2, b % 4),
                &membership::Message::Query(query),
            );
        }
        _ => {
            let ip = Envelope {
                source: outsider.address(),
                destination: network.topology().port(port).address(),
            };
            let message = forged(network, router, kind % 8, [a, b, c]);
            let packet = match kind & 0x10 {
                0 => Packet::Message(message, None),
                _ => extended(message, [a, c], &sources),
            };
            let payload = wire::encode_packet(&packet, ip, None);
            let Envelope { source, destination } = ip;
            network.transmit(
                outsider.id,
                Transmit {
                    interface: outsider.id.interface(),
                    protocol: Protocol::Hpim,
                    source,
                    destination,
                    payload,
                },
            );
        }
    }
}

/// What the extensions make of a message: a statement or an ACK comes with those for the next few SNs,
/// an ACK may become a Demand, and any other lists the extensions.
fn extended(message: Message<Ipv4Addr>, [a, c]: [u8; 2], sources: &[Ipv4Addr]) -> Packet<Ipv4Addr> {
    let more = u32::from(c % 8);
    match message.body {
        Body::Ack(Ack { sg, neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, sn })
            if a >= 64 =>
        {
            let sn = Sn(sn.0 % 4);
            let header =
                DemandHeader { neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, sn };
            let (border, sources) = (BorderId((c >> 6).into()), sources.iter().copied());
            let way =
                [Way::Unknown, Way::Follows, Way::Offers(Hops(a.min(254)))][usize::from(a % 3)];
            let wish = if a < 160 {
                SourceFilter::include(sources)
            } else {
                SourceFilter::exclude(sources)
            };
            let entries =
                [DemandEntry::Border(border, way), DemandEntry::Wish(border, sg.group, wish)];
            Packet::Demand(message.boot_time, header, entries.into())
        }
        Body::Statement { sg, sn, .. } if a >= 224 => {
            Packet::Path(message.boot_time, PathId(sn.0.into()), PathMessage::Query(sg, Hops(c)))
        }
        Body::Statement { sg, sn, statement } => {
            let entry =
                |n| (Sg { group: Ipv4Addr::group((sn.0 + n) % 8), ..sg }, Sn(sn.0 + n), statement);
            Packet::Bundle(message.boot_time, (0..=more).map(entry).collect())
        }
        Body::Ack(Ack { neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, sn, .. }) => {
            let sns = vec![sn..=Sn(sn.0.saturating_add(more))];
            let ack = BundleAck { neighbor_boot_time, neighbor_snapshot_sn, my_snapshot_sn, sns };
            Packet::BundleAck(message.boot_time, ack)
        }
        _ => Packet::Message(message, every_extension()),
    }
}

/// Only the decoder can make an offer.
fn every_extension() -> Option<Offer<Ipv4Addr>> {
    let hello = [0x6b, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 2, 0, 40, 0x68, 1, 0, 4, 0, 0, 0, 0x1f];
    match hpim_round_trip(&hello) {
        Some(Packet::Message(_, offer @ Some(_))) => offer,
        other => panic!("{other:?} has no offer"),
    }
}

/// A message with numbers near those that the router expects, so that it gets past the first checks.
fn forged(network: &Net, router: &str, kind: u8, [a, b, c]: [u8; 3]) -> Message<Ipv4Addr> {
    let outsider: Ipv4Addr = network.topology().port("X").address();
    let known = network
        .router(router)
        .and_then(|router| router.neighbors().find(|(_, n)| n.address == outsider));
    let (boot_time, mine, neighbor_boot_time, theirs) = known
        .map_or((BootTime(1), Sn(1), BootTime(0), Sn(0)), |(_, n)| {
            (n.boot_time, n.snapshot_sn.max(Sn(1)), n.my_boot_time, n.my_snapshot_sn)
        });
    let (sg, sn) = (network.sg("Source", Ipv4Addr::group(u32::from(a % 8))), Sn(b.into()));
    let rpc = [
        Rpc::new(0, 0),
        Rpc::new(11, c.into()),
        Rpc::new(11, u32::MAX),
        Rpc::new(u32::MAX, u32::MAX),
    ][usize::from(c % 4)];
    let options = Options {
        hold_time: Some(Duration::from_secs(u64::from(a % 32))),
        checkpoint_sn: Some(Sn(u32::from(b / 8))),
    };
    let statement = |statement| Body::Statement { sg, sn, statement };
    let body = match kind {
        0 => Body::Hello(options),
        1 | 2 => Body::Sync(Sync {
            my_snapshot_sn: Sn(mine.0 + u32::from(c == 254)),
            neighbor_snapshot_sn: theirs,
            neighbor_boot_time,
            master: kind == 1,
            sync_sn: SyncSn(u32::from(b % 4)),
            entries: (a > 127).then_some((sg, rpc)).into_iter().collect(),
            options,
        }),
        3 => statement(Statement::IamUpstream(rpc)),
        4 => statement(Statement::IamNoLongerUpstream),
        5 => statement(Statement::Interest),
        6 => statement(Statement::NoInterest),
        _ => Body::Ack(Ack {
            sg,
            neighbor_boot_time,
            neighbor_snapshot_sn: theirs,
            my_snapshot_sn: mine,
            sn,
        }),
    };
    Message { boot_time: if c == 255 { boot_time.next() } else { boot_time }, body }
}
