//! What the sockets of both protocols receive.

use std::net::IpAddr;

use hpim_proto::Address;
use hpim_proto::wire::Envelope;

/// A control message as it arrived.
pub struct Datagram<'a, A> {
    pub ip: Envelope<A>,
    pub ttl: u8,
    pub payload: &'a [u8],
}

impl<'a, A: Address> Datagram<'a, A> {
    pub(super) fn new(
        source: IpAddr,
        destination: IpAddr,
        ttl: u8,
        payload: &'a [u8],
    ) -> Option<Self> {
        Some(Self {
            ip: Envelope { source: A::from_ip(source)?, destination: A::from_ip(destination)? },
            ttl,
            payload,
        })
    }
}
