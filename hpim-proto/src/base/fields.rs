//! Fields that HPIM-DM, PIM, IGMP and MLD have in common.

use bytes::{Buf, BufMut, TryGetError};
use etherparse::checksum::Sum16BitWords;

use super::{Address, Family, Rejection};

/// The IP addresses of a message, which its MAC or checksum covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Envelope<A> {
    /// The sender.
    pub source: A,
    /// One neighbor, or a group.
    pub destination: A,
}

impl<A> Envelope<A> {
    pub(crate) fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source }
    }
}

impl From<TryGetError> for Rejection {
    fn from(_: TryGetError) -> Self {
        Self::MalformedMessage
    }
}

pub fn get_address<A: Address>(bytes: &mut &[u8]) -> Result<A, Rejection> {
    Ok(A::from_u128(match A::FAMILY {
        Family::V4 => bytes.try_get_u32()?.into(),
        Family::V6 => bytes.try_get_u128()?,
    }))
}

pub fn put_address<A: Address>(bytes: &mut Vec<u8>, address: A) {
    match A::FAMILY {
        Family::V4 => bytes.put_u32(address.to_u128() as u32),
        Family::V6 => bytes.put_u128(address.to_u128()),
    }
}

pub fn take<'a>(bytes: &mut &'a [u8], length: usize) -> Result<&'a [u8], Rejection> {
    bytes.split_off(..length).ok_or(Rejection::MalformedMessage)
}

/// The Internet checksum, with a pseudo-header for IPv6 only. Zero for an intact message.
pub fn checksum<A: Address>(envelope: Envelope<A>, protocol: u8, payload: &[u8]) -> [u8; 2] {
    let sum = match A::FAMILY {
        Family::V4 => Sum16BitWords::new(),
        Family::V6 => Sum16BitWords::new()
            .add_slice(&envelope.source.to_u128().to_be_bytes())
            .add_slice(&envelope.destination.to_u128().to_be_bytes())
            .add_4bytes((payload.len() as u32).to_be_bytes())
            .add_2bytes([0, protocol]),
    };
    sum.add_slice(payload).ones_complement().to_ne_bytes()
}
