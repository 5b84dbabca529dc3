//! Frames made by hand, for what a socket will not send.

use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep};
use hpim_proto::Address;
use hpim_proto::membership::{self, Message};
use hpim_proto::wire::{self, Envelope, Key};

use crate::PORT;

pub const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

pub fn group_mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(group) => {
            [1, 0, 0x5e, group.octets()[1] & 0x7f, group.octets()[2], group.octets()[3]]
        }
        IpAddr::V6(group) => [
            0x33,
            0x33,
            group.octets()[12],
            group.octets()[13],
            group.octets()[14],
            group.octets()[15],
        ],
    }
}

fn builder(source: IpAddr, destination: IpAddr, ttl: u8) -> PacketBuilderStep<IpHeaders> {
    let headers = match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header = Ipv4Header {
                source: from.octets(),
                destination: to.octets(),
                time_to_live: ttl,
                ..Default::default()
            };
            IpHeaders::Ipv4(header, Default::default())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                source: from.octets(),
                destination: to.octets(),
                hop_limit: ttl,
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => panic!("mixed families"),
    };
    PacketBuilder::ethernet2(SOURCE_MAC, group_mac(destination)).ip(headers)
}

pub fn udp<A: Address>(source: A, group: A, ttl: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    builder(source.into(), group.into(), ttl)
        .udp(PORT, PORT)
        .write(&mut frame, payload)
        .expect("a frame");
    frame
}

/// A packet with a TTL of 1.
pub fn control<A: Address>(ip: Envelope<A>, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    builder(ip.source.into(), ip.destination.into(), 1)
        .write(&mut frame, IpNumber(protocol), payload)
        .expect("a frame");
    frame
}

pub fn hpim<A: Address>(source: A, message: &wire::Message<A>, key: Option<&Key>) -> Vec<u8> {
    let ip = Envelope { source, destination: A::ALL_HPIM_ROUTERS };
    control(ip, wire::IP_PROTOCOL, &wire::encode(message, ip, key))
}

/// IGMP without the Router Alert option, or MLD with it.
pub fn membership<A: Address>(source: A, message: &Message<A>) -> Vec<u8> {
    let router_alert: &[u8] = if A::LEN == 4 { &[] } else { &[5, 2, 0, 0, 1, 0] };
    membership_with_options(source, message, router_alert)
}

/// With six bytes of IPv6 Hop-by-Hop options, or with none.
pub fn membership_with_options<A: Address>(
    source: A,
    message: &Message<A>,
    options: &[u8],
) -> Vec<u8> {
    let (ip, protocol) =
        (Envelope { source, destination: A::ALL_NODES }, membership::ip_protocol::<A>());
    let payload = membership::encode(message, ip);
    if options.is_empty() {
        return control(ip, protocol, &payload);
    }
    let mut frame = control(ip, protocol, &[&[protocol, 0], options, &payload].concat());
    frame[20] = libc::IPPROTO_HOPOPTS as u8;
    frame
}

/// Ethernet frames as a pcap file.
pub fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let record = |frame: &Vec<u8>| {
        [words(&[0, 0, frame.len() as u32, frame.len() as u32]), frame.clone()].concat()
    };
    words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1])
        .into_iter()
        .chain(frames.iter().flat_map(record))
        .collect()
}
