//! Addresses as the maps hold them.

use std::net::{IpAddr, Ipv6Addr};

use hpim_ebpf_common::Address;

pub fn words_of(address: IpAddr) -> Address {
    match address {
        IpAddr::V4(address) => bytemuck::cast(address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => bytemuck::cast(address.octets()),
    }
}

pub fn address_of(words: Address) -> IpAddr {
    Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(words)).to_canonical()
}
