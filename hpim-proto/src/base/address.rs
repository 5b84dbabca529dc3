//! The little that differs between IPv4 and IPv6 addresses.

use std::fmt::{self, Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

/// IPv4 or IPv6. Each has a router of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display)]
pub enum Family {
    /// IPv4, with IGMP.
    #[strum(to_string = "IPv4")]
    V4,
    /// IPv6, with MLD.
    #[strum(to_string = "IPv6")]
    V6,
}

impl Family {
    /// What every link must carry (RFC 791, RFC 8200).
    pub(crate) fn smallest_mtu(self) -> usize {
        if self == Self::V4 { 576 } else { 1280 }
    }
}

/// An IPv4 or IPv6 address.
pub trait Address:
    Copy + Ord + Hash + Debug + Display + Into<IpAddr> + Send + Sync + 'static
{
    /// The family of this type of address.
    const FAMILY: Family;
    /// Bytes on the wire.
    const LEN: usize;
    /// Bytes in an IP header without options.
    const HEADER_LEN: usize;
    /// The address of all zeros.
    const UNSPECIFIED: Self;
    /// The address of all ones, which sorts last.
    const MAX: Self;
    /// Where General Queries go.
    const ALL_NODES: Self;
    /// Where Hellos and upstream messages go.
    const ALL_HPIM_ROUTERS: Self;
    /// Where Multicast Router Advertisements go (RFC 4286).
    const ALL_SNOOPERS: Self;

    /// The address as a number, with IPv4 in the low bits.
    fn to_u128(self) -> u128;
    /// Takes the low `LEN` bytes.
    fn from_u128(bits: u128) -> Self;
    /// Gives `None` for an address of the other family.
    fn from_ip(address: IpAddr) -> Option<Self>;
    /// A group whose scope is wider than one link.
    fn is_routable_group(self) -> bool;
    /// A group in the source-specific range (RFC 4607).
    fn is_source_specific(self) -> bool;
    /// A unicast address that means something beyond its link.
    fn is_routable_source(self) -> bool;
}

impl Address for Ipv4Addr {
    const FAMILY: Family = Family::V4;
    const LEN: usize = 4;
    const HEADER_LEN: usize = 20;
    const UNSPECIFIED: Self = Self::UNSPECIFIED;
    const MAX: Self = Self::BROADCAST;
    const ALL_NODES: Self = Self::new(224, 0, 0, 1);
    const ALL_HPIM_ROUTERS: Self = Self::new(224, 0, 0, 13);
    const ALL_SNOOPERS: Self = Self::new(224, 0, 0, 106);

    fn to_u128(self) -> u128 {
        self.to_bits().into()
    }

    fn from_u128(bits: u128) -> Self {
        Self::from_bits(bits as u32)
    }

    fn from_ip(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        }
    }

    fn is_routable_group(self) -> bool {
        self.is_multicast() && !matches!(self.octets(), [224, 0, 0, _])
    }

    fn is_source_specific(self) -> bool {
        matches!(self.octets(), [232, ..])
    }

    fn is_routable_source(self) -> bool {
        !matches!(self.octets(), [0 | 127 | 224..=239, ..] | [169, 254, ..] | [255, 255, 255, 255])
    }
}

impl Address for Ipv6Addr {
    const FAMILY: Family = Family::V6;
    const LEN: usize = 16;
    const HEADER_LEN: usize = 40;
    const UNSPECIFIED: Self = Self::UNSPECIFIED;
    const MAX: Self = Self::from_bits(u128::MAX);
    const ALL_NODES: Self = Self::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    const ALL_HPIM_ROUTERS: Self = Self::new(0xff02, 0, 0, 0, 0, 0, 0, 0xd);
    const ALL_SNOOPERS: Self = Self::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6a);

    fn to_u128(self) -> u128 {
        self.to_bits()
    }

    fn from_u128(bits: u128) -> Self {
        Self::from_bits(bits)
    }

    fn from_ip(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(_) => None,
            IpAddr::V6(address) => Some(address),
        }
    }

    fn is_routable_group(self) -> bool {
        matches!(self.octets(), [0xff, flags_and_scope, ..] if flags_and_scope & 0xf > 2)
    }

    fn is_source_specific(self) -> bool {
        matches!(self.octets(), [0xff, 0x30..=0x3f, 0, 0, ..])
    }

    fn is_routable_source(self) -> bool {
        // ::/64 holds the unspecified, loopback and IPv4-mapped addresses.
        !(self.is_multicast() || self.is_unicast_link_local() || self.to_bits() >> 64 == 0)
    }
}

/// A source and a group: the name of a tree. Ordered by source first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sg<A> {
    /// The unicast address of the sender.
    pub source: A,
    /// The multicast address that it sends to.
    pub group: A,
}

impl<A: Address> Sg<A> {
    /// Whether both addresses mean something beyond one link.
    pub fn is_routable(self) -> bool {
        self.source.is_routable_source() && self.group.is_routable_group()
    }

    /// The same pair, in a type that fits both families.
    pub fn to_ip(self) -> Sg<IpAddr> {
        Sg { source: self.source.into(), group: self.group.into() }
    }

    /// Gives `None` unless both addresses are of this family.
    pub fn from_ip(sg: Sg<IpAddr>) -> Option<Self> {
        Some(Self { source: A::from_ip(sg.source)?, group: A::from_ip(sg.group)? })
    }
}

impl<A: Display> Display for Sg<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.source, self.group)
    }
}

/// The addresses that share their leading bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Prefix<A> {
    first: A,
    last: A,
}

impl<A: Address> Prefix<A> {
    /// Every address of the family.
    pub const ALL: Self = Self { first: A::UNSPECIFIED, last: A::MAX };

    /// The prefix of `length` bits that has `address`. Too high a length means that address alone.
    pub fn new(address: A, length: u8) -> Self {
        let host = A::MAX.to_u128().checked_shr(length.into()).unwrap_or(0);
        let bits = address.to_u128();
        Self { first: A::from_u128(bits & !host), last: A::from_u128(bits | host) }
    }

    /// Whether the address has the prefix's leading bits.
    pub fn contains(&self, address: A) -> bool {
        (self.first..=self.last).contains(&address)
    }

    pub(crate) fn first(&self) -> A {
        self.first
    }

    pub(crate) fn length(&self) -> u8 {
        (8 * A::LEN as u32 - (self.first.to_u128() ^ self.last.to_u128()).count_ones()) as u8
    }

    pub(crate) fn addresses(&self) -> RangeInclusive<A> {
        self.first..=self.last
    }

    pub(crate) fn is_single_address(&self) -> bool {
        self.first == self.last
    }

    /// The trees whose source lies in this prefix.
    pub(crate) fn trees(&self) -> RangeInclusive<Sg<A>> {
        Sg { source: self.first, group: A::UNSPECIFIED }..=Sg { source: self.last, group: A::MAX }
    }
}
