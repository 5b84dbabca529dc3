//! Reading IP headers, the same for XDP and TC.

use hpim_ebpf_common::{DropReason, FlowKey, Mac};

pub const ETHERNET_LEN: usize = 14;
/// Ethernet pads what is shorter.
pub const SHORTEST_PAYLOAD: u32 = 46;
pub const VLAN_ID: u16 = 0xfff;
pub const ETHERTYPE_IPV4: u16 = 0x0800_u16.to_be();
pub const ETHERTYPE_IPV6: u16 = 0x86dd_u16.to_be();

pub const HOP_BY_HOP: u8 = 0;
const IGMP: u8 = 2;
pub const UDP: u8 = 17;
pub const IPV6_FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;

const DSCP: u8 = 0x3f;
pub const MAPPED: u32 = 0xffff_u32.to_be();
pub const DONT_FRAGMENT: u16 = 0x4000;

/// The fixed part of an IPv4 header, as words in network order.
pub type Ipv4Words = [u32; 5];
pub type Ipv6Words = [u32; 10];

/// A packet for a routable group.
///
/// The parsers fill one in place. As the payload of an enum its fields would be undefined on some
/// paths, and the verifier refuses the moves that the compiler then makes of them.
#[derive(Default)]
pub struct Packet {
    pub key: FlowKey,
    pub ipv6: bool,
    pub header_len: u32,
    /// As the header gives it.
    pub length: u32,
    pub ttl: u8,
    pub protocol: u8,
    pub may_fragment: bool,
    /// The IPv4 header checksum, in network order.
    checksum: u16,
}

pub enum Parsed {
    Multicast,
    /// IGMP or MLD.
    Membership,
    /// Unicast, link-local groups and all else that is the stack's business.
    NotOurs,
    Invalid(DropReason),
}

#[inline(always)]
pub fn sum(words: &[u32]) -> u64 {
    words.iter().map(|&word| u64::from(word)).sum()
}

#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum & 0xffff) + (sum >> 16);
    ((sum & 0xffff) + (sum >> 16)) as u16
}

/// The checksum of a header in which one word has changed (RFC 1624).
#[inline(always)]
pub fn mend_checksum(checksum: u16, old: u16, new: u16) -> u16 {
    !fold(u64::from(!checksum) + u64::from(!old) + u64::from(new))
}

#[inline(always)]
fn dscp_shift(is_ipv6: bool) -> u32 {
    if is_ipv6 { 6 } else { 2 }
}

/// `first` is an IP header's first two bytes, in network order.
#[inline(always)]
pub fn dscp(first: u16, is_ipv6: bool) -> u8 {
    (u16::from_be(first) >> dscp_shift(is_ipv6)) as u8 & DSCP
}

/// Those bytes with another DSCP, and the same ECN bits.
#[inline(always)]
pub fn with_dscp(first: u16, is_ipv6: bool, new: u8) -> u16 {
    first ^ (u16::from((dscp(first, is_ipv6) ^ new) & DSCP) << dscp_shift(is_ipv6)).to_be()
}

/// `available` counts from the IP header. `options_sum` sums so many words of options.
#[inline(always)]
pub fn parse_ipv4(
    packet: &mut Packet,
    words: &Ipv4Words,
    available: u32,
    options_sum: impl FnOnce(u32) -> Option<u64>,
) -> Parsed {
    let [first, fragment, middle, source, group] = words.map(u32::from_be);
    let protocol = (middle >> 16) as u8;
    if protocol == IGMP {
        return Parsed::Membership;
    }
    if group >> 28 != 0xe || group >> 8 == 0xe0_0000 {
        return Parsed::NotOurs;
    }
    let (version, header_words, length) = (first >> 28, first >> 24 & 0xf, first & 0xffff);
    if version != 4 || header_words < 5 || length < header_words * 4 || length > available {
        return Parsed::Invalid(DropReason::Malformed);
    }
    let options = if header_words == 5 { Some(0) } else { options_sum(header_words - 5) };
    if options.is_none_or(|options| fold(sum(words) + options) != 0xffff) {
        return Parsed::Invalid(DropReason::Malformed);
    }
    if matches!(source >> 24, 0 | 127 | 224..=239) || source >> 16 == 0xa9fe || source == u32::MAX {
        return Parsed::Invalid(DropReason::SourceScope);
    }
    *packet = Packet {
        key: FlowKey { source: [0, 0, MAPPED, words[3]], group: [0, 0, MAPPED, words[4]] },
        ipv6: false,
        header_len: header_words * 4,
        length,
        ttl: (middle >> 24) as u8,
        protocol,
        may_fragment: fragment as u16 & DONT_FRAGMENT == 0,
        checksum: (middle as u16).to_be(),
    };
    Parsed::Multicast
}

/// `is_mld` looks past the fixed header, given its Next Header.
#[inline(always)]
pub fn parse_ipv6(
    packet: &mut Packet,
    words: &Ipv6Words,
    available: u32,
    is_mld: impl FnOnce(u8) -> bool,
) -> Parsed {
    let [first, second, source, group] = [words[0], words[1], words[2], words[6]].map(u32::from_be);
    let protocol = (second >> 8) as u8;
    if group >> 24 != 0xff {
        return Parsed::NotOurs;
    }
    if (protocol == HOP_BY_HOP || protocol == ICMPV6) && is_mld(protocol) {
        return Parsed::Membership;
    }
    if group >> 16 & 0xf <= 2 {
        return Parsed::NotOurs;
    }
    let length = 40 + (second >> 16);
    if first >> 28 != 6 || length > available {
        return Parsed::Invalid(DropReason::Malformed);
    }
    if source >> 24 == 0xff || source >> 22 == 0xfe80 >> 6 || words[2] | words[3] == 0 {
        return Parsed::Invalid(DropReason::SourceScope);
    }
    *packet = Packet {
        key: FlowKey {
            source: [words[2], words[3], words[4], words[5]],
            group: [words[6], words[7], words[8], words[9]],
        },
        ipv6: true,
        header_len: 40,
        length,
        ttl: second as u8,
        protocol,
        may_fragment: false,
        checksum: 0,
    };
    Parsed::Multicast
}

impl Packet {
    pub const IPV4_TTL_OFFSET: usize = 8;
    pub const IPV6_HOP_LIMIT_OFFSET: usize = 7;

    /// The word at [`Self::IPV4_TTL_OFFSET`] with another TTL, and the checksum to match.
    #[inline(always)]
    pub fn ipv4_ttl_word(&self, ttl: u8) -> [u16; 2] {
        let [old, new] = [self.ttl, ttl].map(|ttl| u16::from_ne_bytes([ttl, self.protocol]));
        [new, mend_checksum(self.checksum, old, new)]
    }

    #[inline(always)]
    pub fn may_hold_udp(&self) -> bool {
        self.protocol == UDP || (self.ipv6 && self.protocol == IPV6_FRAGMENT)
    }

    /// Checksum offload leaves just the pseudo-header's sum in the UDP header.
    #[inline(always)]
    pub fn awaits_checksum(&self, [_, _, length, checksum]: [u16; 4]) -> bool {
        // The word that marks a mapped IPv4 address is zero in ones' complement.
        let addresses = sum(&self.key.source) + sum(&self.key.group);
        let protocol = u16::from(UDP).to_be();
        self.protocol == UDP
            && fold(addresses + u64::from(protocol) + u64::from(length)) == checksum
    }

    /// The group's Ethernet address (RFC 1112, RFC 2464).
    #[inline(always)]
    pub fn group_mac(&self) -> Mac {
        let low = u32::from_be(self.key.group[3]);
        let (high, low) =
            if self.ipv6 { (0x3333, low) } else { (0x0100, 0x5e00_0000 | low & 0x7f_ffff) };
        [high, (low >> 16) as u16, low as u16].map(u16::to_be)
    }
}
