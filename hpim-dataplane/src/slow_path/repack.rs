//! Checksums, segmentation and fragmentation. The kernel does these late, so a packet that comes
//! through a ring buffer may still need them.

use std::hash::{BuildHasher, RandomState};

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, IpSlice};

const UDP_HEADER_LEN: usize = 8;
const IPV4_HEADER_LEN: usize = 20;
const IPV6_HEADER_LEN: usize = 40;
const SMALLEST_IPV6_MTU: usize = 1280;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

fn get(bytes: &[u8], offset: usize) -> u16 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u16::from_be_bytes(word))
}

fn put(bytes: &mut [u8], offset: usize, value: u16) {
    if let Some(word) = bytes.get_mut(offset..).and_then(<[u8]>::first_chunk_mut) {
        *word = value.to_be_bytes();
    }
}

pub fn ttl(packet: &[u8]) -> u8 {
    let offset = if is_ipv4(packet) { 8 } else { 7 };
    packet.get(offset).copied().unwrap_or(0)
}

fn is_ipv4(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first >> 4 == 4)
}

fn ipv4_header_len(packet: &[u8]) -> usize {
    usize::from(get(packet, 0) >> 8 & 0xf) * 4
}

/// Makes the IP header agree with the packet's size.
fn seal(packet: &mut [u8]) {
    if is_ipv4(packet) {
        put(packet, 2, packet.len() as u16);
        put(packet, 10, 0);
        let header = packet.get(..ipv4_header_len(packet)).unwrap_or_default();
        put(packet, 10, Sum16BitWords::new().add_slice(header).ones_complement().to_be());
    } else {
        put(packet, 4, packet.len().saturating_sub(IPV6_HEADER_LEN) as u16);
    }
}

fn pseudo_header(packet: &[u8], udp_length: usize) -> Sum16BitWords {
    let addresses =
        packet.get(if is_ipv4(packet) { 12..IPV4_HEADER_LEN } else { 8..IPV6_HEADER_LEN });
    let sum = Sum16BitWords::new().add_slice(addresses.unwrap_or_default());
    sum.add_2bytes([0, IpNumber::UDP.0]).add_2bytes((udp_length as u16).to_be_bytes())
}

/// Carries out the UDP segmentation and checksum offloads that a packet may await.
pub fn finish_offloads(packet: Vec<u8>, segment_size: usize) -> Vec<Vec<u8>> {
    let payload = IpSlice::from_slice(&packet).ok().map(|ip| ip.payload().clone());
    let udp = payload.filter(|p| {
        p.ip_number == IpNumber::UDP && !p.fragmented && p.payload.len() >= UDP_HEADER_LEN
    });
    let Some(udp_length) = udp.map(|udp| udp.payload.len()) else { return vec![packet] };
    let udp_start = packet.len() - udp_length;
    // Offload leaves the pseudo-header's sum in the field. Any other value is a finished checksum.
    let unfinished = get(&packet, udp_start + 6)
        == !pseudo_header(&packet, udp_length).ones_complement().to_be();
    if segment_size == 0 && !unfinished {
        return vec![packet];
    }
    let (headers, data) = packet.split_at(udp_start + UDP_HEADER_LEN);
    let size = if segment_size == 0 { data.len().max(1) } else { segment_size };
    let segment = |(number, data): (u16, &[u8])| {
        let (mut segment, udp_length) = ([headers, data].concat(), UDP_HEADER_LEN + data.len());
        if is_ipv4(headers) {
            put(&mut segment, 4, get(headers, 4).wrapping_add(number));
        }
        seal(&mut segment);
        put(&mut segment, udp_start + 4, udp_length as u16);
        put(&mut segment, udp_start + 6, 0);
        let sum = pseudo_header(headers, udp_length)
            .add_slice(segment.get(udp_start..).unwrap_or_default());
        put(&mut segment, udp_start + 6, sum.to_ones_complement_with_no_zero().to_be());
        segment
    };
    (0..=u16::MAX)
        .zip(data.chunks(size).chain(data.is_empty().then_some(data)))
        .map(segment)
        .collect()
}

/// Cuts a packet to fit `mtu`. One of IPv6 must have been joined from fragments.
pub fn fragment(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    if is_ipv4(packet) { fragment_ipv4(packet, mtu) } else { fragment_ipv6(packet) }
}

/// The size of its source's fragments is not known, and no router behind could cut ours again. So
/// they fit every link (RFC 8200, 4.5 and 5).
fn fragment_ipv6(packet: &[u8]) -> Vec<Vec<u8>> {
    const NEXT_HEADER: usize = 6;
    let (next_header, header_len) = match packet.get(NEXT_HEADER) {
        Some(0) => (
            IPV6_HEADER_LEN,
            IPV6_HEADER_LEN + 8 + 8 * usize::from(get(packet, IPV6_HEADER_LEN) & 0xff),
        ),
        _ => (NEXT_HEADER, IPV6_HEADER_LEN),
    };
    let Some((header, data)) = packet.split_at_checked(header_len) else { return Vec::new() };
    let mut header = header.to_vec();
    let Some(next) = header.get_mut(next_header) else { return Vec::new() };
    let protocol = std::mem::replace(next, IpNumber::IPV6_FRAGMENTATION_HEADER.0);
    let size = (SMALLEST_IPV6_MTU.saturating_sub(header_len + 8) / 8).max(1) * 8;
    let id = RandomState::new().hash_one(()) as u32;
    let piece = |(number, piece): (usize, &[u8])| {
        let start = number * size;
        let place = start as u16 | u16::from(start + piece.len() < data.len());
        let mut fragment =
            [&header[..], &[protocol, 0], &place.to_be_bytes(), &id.to_be_bytes(), piece].concat();
        seal(&mut fragment);
        fragment
    };
    data.chunks(size).enumerate().map(piece).collect()
}

/// It may be a fragment itself (RFC 791).
fn fragment_ipv4(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    let Some((header, data)) = packet.split_at_checked(ipv4_header_len(packet)) else {
        return Vec::new();
    };
    let size = (mtu.saturating_sub(header.len()) / 8).max(1) * 8;
    let (original, later_header) = (get(header, 6), without_uncopied_options(header));
    let piece = |(number, piece): (usize, &[u8])| {
        let start = number * size;
        let mut fragment = [if number == 0 { header } else { &later_header }, piece].concat();
        let more = if start + piece.len() < data.len() {
            MORE_FRAGMENTS
        } else {
            original & MORE_FRAGMENTS
        };
        put(&mut fragment, 6, more | (original & OFFSET).wrapping_add((start / 8) as u16) & OFFSET);
        seal(&mut fragment);
        fragment
    };
    data.chunks(size).enumerate().map(piece).collect()
}

/// Options without the "copied" bit belong to the first fragment, and turn into padding.
fn without_uncopied_options(header: &[u8]) -> Vec<u8> {
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    let (mut header, mut offset) = (header.to_vec(), IPV4_HEADER_LEN);
    while let Some(&[kind @ 1..=255, length, ..]) = header.get(offset..) {
        let end = offset + if kind == NO_OPERATION { 1 } else { usize::from(length.max(2)) };
        if kind & COPIED == 0
            && let Some(option) = header.get_mut(offset..end)
        {
            option.fill(NO_OPERATION);
        }
        offset = end;
    }
    header
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fragments_of_a_fragment_keep_its_place_and_only_the_copied_options() {
        let (router_alert, record_route) = ([0x94, 4, 0, 0], [7, 3, 4, 0]);
        let fixed = [0x47, 0, 0, 0, 0, 9, 0x20, 10, 8, 17, 0, 0, 10, 0, 0, 1, 239, 0, 0, 1];
        let packet = [&fixed[..], &router_alert, &record_route, &[0xaa; 80]].concat();
        let fragments = fragment(&packet, 70);
        let summary: Vec<_> =
            fragments.iter().map(|f| (f.len(), get(f, 6), f[20..28].to_vec())).collect();
        assert_eq!(
            summary,
            [(68, 0x200a, packet[20..28].to_vec()), (68, 0x200f, vec![0x94, 4, 0, 0, 1, 1, 1, 0])]
        );
        assert!(
            fragments
                .iter()
                .all(|f| Sum16BitWords::new().add_slice(&f[..28]).ones_complement() == 0)
        );
    }

    #[test]
    fn no_packet_causes_a_panic_or_loses_its_last_byte() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut packet: Vec<u8> = (0..rng.usize(61..200))
                .map(|_| rng.u8(..) & [0xff, 0x11][rng.usize(..2)])
                .collect();
            (packet[0], packet[6], packet[7], packet[9]) = (0x45 + rng.u8(..11), 0, 0, 17);
            seal(&mut packet);
            for pieces in [
                fragment(&packet, rng.usize(..200)),
                finish_offloads(packet.clone(), rng.usize(..50)),
            ] {
                let in_udp_header = packet.len() == ipv4_header_len(&packet) + UDP_HEADER_LEN;
                assert!(in_udp_header || pieces.last().unwrap().last() == packet.last());
            }
        }
    }
}
