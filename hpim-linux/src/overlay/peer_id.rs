//! A peer's addresses within an overlay. All follow from its address in the underlay, so that nobody
//! has to assign them or ask for them. Routers of different releases must agree on these rules.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// 244.0.0.0/6, a part of the reserved class E.
const MADE_UP: u32 = 244 << 24;
const MADE_UP_BITS: u32 = 26;
const MAC_START: [u8; 2] = [0x02, 0x68];
const LINK_LOCAL: u128 = 0xfe80 << 112 | 0x68 << 32;
const UNIQUE_LOCAL: u128 = 0xfd68_7069_6d00 << 80;

/// Names a peer within its overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(u32);

impl PeerId {
    /// An IPv4 address is its own id. IPv6 addresses that differ only at the end never share one.
    pub fn of(underlay: IpAddr) -> Self {
        let bits = match underlay {
            IpAddr::V4(address) => return Self(address.to_bits()),
            IpAddr::V6(address) => address.to_bits(),
        };
        let start = (bits >> MADE_UP_BITS).to_be_bytes().into_iter();
        let fnv = start
            .fold(0x811c_9dc5, |hash: u32, it| (hash ^ u32::from(it)).wrapping_mul(0x100_0193));
        Self(MADE_UP | ((bits as u32 ^ fnv) % (1 << MADE_UP_BITS)))
    }

    /// From the source of the peer's control messages, in either family.
    pub fn of_neighbor(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(address.to_bits()),
            IpAddr::V6(address) => Self(address.to_bits() as u32),
        }
    }

    /// The way back from [`Self::mac`].
    pub fn of_mac([_, _, id @ ..]: [u8; 6]) -> Self {
        Self(u32::from_be_bytes(id))
    }

    /// That of its overlay device.
    pub fn mac(self) -> [u8; 6] {
        let ([a, b], [c, d, e, f]) = (MAC_START, self.0.to_be_bytes());
        [a, b, c, d, e, f]
    }

    /// The sources of its control messages, for IPv4 and IPv6.
    pub fn neighbor_addresses(self) -> [IpAddr; 2] {
        [
            Ipv4Addr::from_bits(self.0).into(),
            Ipv6Addr::from_bits(LINK_LOCAL | u128::from(self.0)).into(),
        ]
    }

    /// The addresses of the device, with their prefix lengths. Programs send from the underlay's address,
    /// so that answers find them. In the other family they get one that is made up.
    pub(super) fn device_addresses(underlay: IpAddr) -> [(IpAddr, u8); 3] {
        let id = Self::of(underlay);
        let [ipv4, link_local] = id.neighbor_addresses();
        let unique_local = Ipv6Addr::from_bits(UNIQUE_LOCAL | u128::from(id.0));
        match underlay {
            IpAddr::V4(_) => [(ipv4, 32), (link_local, 64), (unique_local.into(), 64)],
            IpAddr::V6(_) => [(ipv4, 32 - MADE_UP_BITS as u8), (link_local, 64), (underlay, 128)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_addresses_stay_as_other_releases_expect_them() {
        let of = |text: &str| PeerId::of(text.parse().unwrap());
        let id = of("10.0.5.7");
        assert_eq!(
            id.neighbor_addresses().map(|it| it.to_string()),
            ["10.0.5.7", "fe80::68:a00:507"]
        );
        assert_eq!(id.mac(), [2, 0x68, 10, 0, 5, 7]);
        assert_eq!(id.neighbor_addresses().map(PeerId::of_neighbor), [PeerId::of_mac(id.mac()); 2]);
        assert_eq!(of("2001:db8::7").neighbor_addresses()[0].to_string(), "245.137.221.165");
        assert_ne!(of("2001:db8:1::7"), of("2001:db8:2::7"));
    }
}
